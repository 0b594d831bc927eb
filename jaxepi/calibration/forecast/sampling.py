"""Samples of the state and of new data, with the uncertainty of a fit's parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.analysis.next_generation import effective_reproduction
from jaxepi.calibration.data.rows import Row, expected, snapshots
from jaxepi.calibration.data.schedule import Schedule, columns_of
from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.likelihood import (
    AbstractLikelihood,
    padded_for,
    placed_for,
    with_padded_covariates,
)
from jaxepi.calibration.observations.base import AbstractObservation
from jaxepi.calibration.result import Fitted
from jaxepi.errors import ComputationError
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Scalar, as_array, floats, host_generator
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.padding import pad_rows
from jaxepi.numerics.programs.compiling import jit_loop, shapes_of
from jaxepi.runtime.devices import devices, map_over_devices
from jaxepi.runtime.journal import Journal, Store
from jaxepi.simulation.diagnostics.step_checks import check_step, warn_of_step_checks
from jaxepi.simulation.engine import alarms
from jaxepi.simulation.engine.past import for_analysis
from jaxepi.simulation.engine.process import Process

from .samples import PredictiveSamples

_SAMPLES = 2048
_FORECAST_SAMPLES = 8192
"""A forecast has few rows, and the hubs ask for its 1% and 99% quantiles."""
_SMOOTH_DRAWS = 512
_NOISY_DRAWS = 128
"""The default numbers of parameter draws. Each costs a pass over the data."""
_RT_SHARE = 4
"""Rₜ takes an eigenvalue for each sample, so it is found for one in this many."""
_MOST_MATRIX_WORK = 1000
"""One batch of eigenvalues takes at most so many operations. JAX shares a larger one out among
XLA's threads and waits for them, so with a device on each thread it never ends."""
_CHUNKS = 8
"""The parameter draws are taken in this many calls, each of which a checkpoint records."""


def sample_predictions(
    fitted: Fitted,
    data: Data,
    key: PRNGKeyArray,
    method: AbstractLikelihood,
    *,
    ahead: slice | None = None,
    draws: int | None = None,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> PredictiveSamples:
    """Run `method` through `data` once for each parameter draw.

    Normal draws are reweighted by the likelihood, which corrects their skew and discounts those
    that fell off a curved ridge.

    Args:
        ahead: rows after the last value. Only those are then kept, with no Rₜ or `one_step`.
    """
    setup = fitted.problem.setup()
    schedule = method.schedule(setup, data)
    if not method.uses_noise:
        draws = _SAMPLES // _RT_SHARE
        method = method.suited(setup, schedule, 0)
    draws = draws or (_NOISY_DRAWS if method.stochastic else _SMOOTH_DRAWS)
    count = min(draws, len(fitted.draws)) if fitted.selection.names else _CHUNKS
    samples = _SAMPLES if ahead is None else _FORECAST_SAMPLES
    each = _RT_SHARE * max(1, samples // (_RT_SHARE * count))
    method.check_run(setup, schedule)
    dynamics = schedule.dynamics(setup)
    if process := method.process(dynamics):
        _warn_of_step(process, schedule)
        dynamics = process.dynamics
    rows = np.arange(len(data.times))[ahead or slice(None)]
    shared = _Shared(fitted.problem, fitted.selection, method, schedule, key)
    with placed_for(method, setup, schedule):
        found = _in_chunks(
            shared,
            fitted.draws[np.arange(count) % len(fitted.draws)],
            _Plan(each, looks_back=ahead is None),
            rows + schedule.lead,
            Journal(checkpoint, shared),
            progress,
        )
    alarms.report(dynamics, {key: x.mean() for key, x in found.alarms.items()}, strict=False)
    weights = _weights(np.asarray(found.log_likelihood), fitted.proposal)
    filtered, predicted, reproduction = jax.tree.map(
        lambda x: np.moveaxis(x, 1, 2).reshape(count * x.shape[2], len(rows), *x.shape[3:]),
        (found.filtered, found.predicted, found.reproduction),
    )
    generator = host_generator(key)
    columns = columns_of(setup.observations, data)
    # A value that accumulates, or has times of its own, has no meaning at a row where none is due.
    blank = [
        ~data.due[name][rows] & (observation.gaps == "accumulate" or bool(data.own_times))
        for name, observation in zip(columns, setup.observations, strict=True)
    ]

    def by_column(samples: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        return {columns[at]: np.where(blank[at], np.nan, x) for at, x in enumerate(samples)}

    def drawn(laws: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        pairs = zip(setup.observations, laws, strict=False)
        return by_column([new_values(observation, law, generator) for observation, law in pairs])

    nothing = np.full((1, len(rows)), np.nan)
    return PredictiveSamples(
        weights=np.repeat(weights, each),
        observed=drawn(filtered),
        expected=by_column([law[..., 0] for law in filtered]),
        independent=float(weights.sum() ** 2 / (weights**2).sum()),
        one_step=drawn(predicted),
        reproduction=reproduction[0] if reproduction else nothing,
        smoothed=reproduction[-1] if reproduction else nothing,
    )


def _weights(totals: np.ndarray, proposal: np.ndarray | None) -> np.ndarray:
    possible = np.isfinite(totals)
    if not possible.any():
        raise ComputationError(
            "at none of the fitted values could the model follow the data. Use more particles."
        )
    if proposal is None:
        return possible.astype(float)
    ratios = np.where(possible, totals - proposal[: len(totals)], -np.inf)
    weights = np.exp(ratios - ratios.max())
    # Truncation (Ionides, 2008) keeps one lucky filter from taking all the weight.
    for _ in range(8):
        weights = np.minimum(weights, np.sqrt(len(totals)) * weights.mean())
    return weights


def new_values(
    observation: AbstractObservation, law: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """`law` has the mean and the spreads on its last axis."""
    arguments = np.moveaxis(law, -1, 0)
    sound = np.isfinite(arguments).all(axis=0)
    return np.where(sound, observation.sample(generator, *np.where(sound, arguments, 1)), np.nan)


def _warn_of_step(process: Process, schedule: Schedule) -> None:
    """The rates may have features in time beyond the data that the fit has seen."""
    if process.dynamics.depends_on_time():
        start = {name: value[None] for name, value in process.dynamics.initial.items()}
        warn_of_step_checks(process, check_step(process, schedule.grid, jnp.zeros(1), start))


class _Shared(NamedTuple):
    problem: AbstractProblem
    selection: Selection
    method: AbstractLikelihood
    schedule: Schedule
    key: PRNGKeyArray


class _Plan(NamedTuple):
    """How many samples each parameter draw gives, and whether they look back over the data."""

    each: int
    looks_back: bool


class _Found(NamedTuple):
    """Each array has the parameter draws first, and then any rows and samples.

    Attributes:
        filtered, predicted: for each observation, its mean and its spreads on a last axis.
        reproduction: from the filtered state and, where that differs, from the smoothed one.
        alarms: the share of paths that raised each.
    """

    log_likelihood: Array
    filtered: list[Array]
    predicted: list[Array]
    reproduction: list[Array]
    alarms: dict[str, Array]


def _in_chunks(
    shared: _Shared,
    points: np.ndarray,
    plan: _Plan,
    rows: np.ndarray,
    journal: Journal,
    progress: Progress | None,
) -> _Found:
    parts = 1 if is_accelerated() else _CHUNKS
    size = len(devices()) * -(-len(points) // (parts * len(devices())))
    padded = shared._replace(
        problem=with_padded_covariates(shared.problem),
        schedule=padded_for(shared.method, shared.schedule),
    )
    # A forecast has the same number of rows whatever the length of the data.
    padded_rows = pad_rows(as_array(rows)) if plan.looks_back else as_array(rows)

    def sample(points: Array, numbers: Array, rows: Array, plan: _Plan) -> _Found:
        return _first_rows(_sample(padded, points, numbers, padded_rows, plan), len(rows))

    def shapes(points: Array, numbers: Array, rows: Array, plan: _Plan) -> _Found:
        found = shapes_of(_sample, padded, points, numbers, padded_rows, plan)
        return _first_rows(found, len(rows))

    chunks = []
    for first in range(0, len(points), size):
        numbers = np.arange(first, first + size)
        inputs = floats(points[numbers % len(points)]), as_array(numbers), as_array(rows), plan
        chunks.append(jax.device_get(journal.call(sample, (), inputs, shapes)))
        if progress:
            progress(min(1.0, (first + size) / len(points)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *chunks)


def _first_rows(found: _Found, count: int) -> _Found:
    """`found` without its padded rows. It may hold arrays, or only their shapes."""

    def cut(x: Array | jax.ShapeDtypeStruct) -> np.ndarray | jax.ShapeDtypeStruct:
        if isinstance(x, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct((x.shape[0], count, *x.shape[2:]), x.dtype)
        return np.asarray(x)[:, :count]

    by_row = jax.tree.map(cut, (found.filtered, found.predicted, found.reproduction))
    return _Found(found.log_likelihood, *by_row, alarms=found.alarms)


@jit_loop
def _sample(shared: _Shared, points: Array, numbers: Array, rows: Array, plan: _Plan) -> _Found:
    def one(both: tuple[_Shared, Array], item: tuple[Array, Array]) -> _Found:
        (problem, selection, method, schedule, key), rows = both
        point, number = item
        setup = problem.build(selection.put(problem.values, point))
        dynamics = schedule.dynamics(setup)
        samples = method.sample_states(setup, schedule, jax.random.fold_in(key, number), plan.each)
        ends, seen_rows, predicted, filtered, smoothed = jax.tree.map(
            lambda x: x[rows], (schedule.ends, schedule.rows, *samples[1:])
        )

        def law(t: Scalar, row: Row, y: State) -> list[Array]:
            seen = snapshots(dynamics, t, y, row)
            means = expected(setup.observations, seen)
            return [
                jnp.append(means[at], observation.spread(seen[at]))
                for at, observation in enumerate(setup.observations)
            ]

        def laws(states: State) -> list[Array]:
            return jax.vmap(jax.vmap(law, (None, None, 0)))(ends, seen_rows, states)

        hindsight = [filtered, smoothed] if method.uses_noise else [filtered]
        return _Found(
            log_likelihood=samples.run.conditional.sum(),
            filtered=laws(filtered),
            predicted=laws(predicted) if plan.looks_back else [],
            reproduction=_reproduction(dynamics, ends, hindsight) if plan.looks_back else [],
            alarms={key: by_row.max() for key, by_row in samples.run.alarms.items()},
        )

    return map_over_devices(one, (shared, rows), (points, numbers))


def _reproduction(dynamics: Dynamics, ends: Array, kinds: list[State]) -> list[Array]:
    """Rₜ for each kind of states, which are by row and sample."""

    def rt(point: tuple[Scalar, State]) -> Scalar:
        t, y = point
        now = for_analysis(dynamics).at(dynamics.origin + t).holding(y)
        return effective_reproduction(now, dynamics.visible(y))

    states = jax.tree.map(lambda *x: jnp.stack(x)[:, :, ::_RT_SHARE], *kinds)
    shape = jax.tree.leaves(states)[0].shape[:3]
    points = jnp.broadcast_to(ends[:, None], shape), states
    types = max(len(dynamics.model.infected) * dynamics.groups, 1)
    found = jax.lax.map(
        rt,
        jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:]), points),
        batch_size=max(_MOST_MATRIX_WORK // types**3, 1),
    )
    return list(found.reshape(shape))
