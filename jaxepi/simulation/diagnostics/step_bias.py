"""The bias of an ensemble's step, from a few paths that take the same noise at half of it too.

A bias of c·h is twice the change that halving h makes. For a solver of order 2 that overstates it
by half.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxepi.errors import warn_accuracy
from jaxepi.models.flows import State
from jaxepi.numerics.accelerator import is_accelerated, map_within_memory
from jaxepi.numerics.arrays import frozen, safe_sqrt
from jaxepi.numerics.programs.compiling import jit, jit_loop, jit_summary
from jaxepi.runtime.devices import devices, map_over_devices
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.ensemble.integration import Job, integrate
from jaxepi.simulation.ensemble.moments import Moments
from jaxepi.simulation.ensemble.outcomes import Outcome
from jaxepi.simulation.ensemble.summary import Ensemble, by_name, coarser_places
from jaxepi.simulation.ensemble.sums import Remaining
from jaxepi.simulation.schemes.diffusion import Diffusion

from .step_checks import StepChecks, check_step, round_down, warn_of_step_checks

ONE_IN = 36
"""One path in so many is compared. It costs three or four paths, so this adds a tenth."""
_PLENTY = 1000
_ONE_IN_MANY = 120
"""Beyond a thousand such paths, a smaller share shows any bias that matters."""
_FEWEST_PATHS = 3
_MOST_PATHS = 2**18
_FEWEST_ON_A_DEVICE = 64
_SIGNIFICANT = 4.0
"""A bias is certain at this many of its own standard errors."""
_DOMINANT = 2.0
"""A bias dominates at this many standard errors of the mean."""
_NEGLIGIBLE = 1e-4
"""A bias below this share of the mean is ignored."""
_NEGLIGIBLE_WITHOUT_NOISE = 5e-3
"""The same where there is no sampling error, beside which any bias would dominate."""
_ROUNDING = 1e-7
"""A relative sampling error below this comes from paths that are all alike."""


class Bias(NamedTuple):
    """An estimate of the step's bias in some means.

    Attributes:
        error: its own standard error.
        size: its size, less what it has by chance.
    """

    signed: Array
    error: Array
    size: Array

    @classmethod
    def of(cls, moments: Moments) -> "Bias":
        error = jnp.nan_to_num(moments.mean_error)
        return cls(moments.mean, error, size=safe_sqrt(moments.mean**2 - error**2))

    def added_to(self, outcome: Outcome) -> Outcome:
        bound = jnp.abs(self.signed) + 2 * self.error
        return dataclasses.replace(outcome, step_error=self.size, step_error_bound=bound)


class Review(NamedTuple):
    """The bias of an ensemble's means, and what else shows along the paths that measure it."""

    states: dict[str, Bias]
    outcomes: dict[str, Bias]
    checks: StepChecks
    sums: dict[Remaining, State] | None = None

    def added_to(self, ensemble: Ensemble) -> Ensemble:
        sums = ensemble.sums and {
            key: dataclasses.replace(each, step_error=(self.sums or {})[key])
            for key, each in ensemble.sums.items()
        }
        return dataclasses.replace(
            ensemble,
            sums=sums,
            step_error={name: self.states[name].size for name in ensemble.mean},
            outcomes={
                name: self.outcomes[name].added_to(outcome)
                for name, outcome in ensemble.outcomes.items()
            },
        )


def review(job: Job, paths: int) -> Review:
    """Review the step of an ensemble of this many paths. Nothing in the result has a gradient."""
    job = frozen(job).for_any_horizon()
    if job.process.scheme.is_exact:
        return _of_exact(job)
    states, outcomes, sums, typical = _merged(job, *_compare_blocks(job, _paths_to_compare(paths)))
    course = job.elapsed, typical
    if job.sums is not None and not job.sums.by_group:
        course = _start_alone(job)
    return Review(states, outcomes, check_step(job.process, job.grid, *course), sums)


def _start_alone(job: Job) -> tuple[Array, State]:
    return jnp.zeros(1), {name: x[None] for name, x in job.process.dynamics.initial.items()}


def _of_sums(job: Job, columns: Array) -> dict[Remaining, State] | None:
    places = coarser_places(job)
    if places is None:
        return None
    return {key: by_name(job, columns, place) for key, place in places.items()}


@jit_loop
def _compare_blocks(job: Job, count: int) -> tuple[Moments, dict[str, Moments], Moments]:
    """As `_compare`, for `count` paths, with a row for each block."""
    sharing = len(devices()) if count >= _FEWEST_ON_A_DEVICE * len(devices()) else 1
    blocks = sharing * -(-count // (sharing * job.lanes))
    lanes = count // blocks

    def block(job: Job, first: Array) -> tuple[Moments, dict[str, Moments], Moments]:
        return _compare(job, first + jnp.arange(lanes, dtype=jnp.int32))

    starts = lanes * jnp.arange(blocks, dtype=jnp.int32)
    if sharing > 1:
        return map_over_devices(block, job, starts)
    return map_within_memory(lambda first: block(job, first), starts)


@jit_summary
def _merged(
    job: Job, columns: Moments, outcomes: dict[str, Moments], typical: Moments
) -> tuple[dict[str, Bias], dict[str, Bias], dict[Remaining, State] | None, State]:
    """The biases of the states, of the outcomes and of the sums, and the mean path."""
    bias = Bias.of(columns.merge_rows())
    signed, error, size = (by_name(job, part) for part in bias)
    return (
        {name: Bias(signed[name], error[name], size[name]) for name in signed},
        {name: Bias.of(moments.merge_rows()) for name, moments in outcomes.items()},
        _of_sums(job, bias.size),
        by_name(job, typical.merge_rows().mean),
    )


@jit
def _of_exact(job: Job) -> Review:
    """The step of an exact scheme has no bias, but may pass over a feature of the rates."""
    run = jax.eval_shape(lambda: integrate(job, jnp.zeros(1, jnp.int32)))
    zeros = jnp.zeros(job.columns)

    def nothing(shape: tuple[int, ...]) -> Bias:
        return Bias(*jnp.zeros((3, *shape)))

    return Review(
        states={name: nothing(each.shape) for name, each in by_name(job, zeros).items()},
        outcomes={name: nothing(run.outcomes[name].shape[:-1]) for name in job.outcomes},
        checks=check_step(job.process, job.grid, *_start_alone(job)),
        sums=_of_sums(job, zeros),
    )


def _paths_to_compare(paths: int) -> int:
    wanted = min(paths // ONE_IN, max(_PLENTY, paths // _ONE_IN_MANY), _MOST_PATHS)
    return max(wanted, min(paths, _FEWEST_PATHS))


def _compare(job: Job, paths: Array) -> tuple[Moments, dict[str, Moments], Moments]:
    """The bias of the columns and of the outcomes, and the columns themselves."""

    def run(whole: Bool[Array, ""], grid: Grid) -> tuple[Array, dict[str, Array], Array]:
        found = integrate(
            dataclasses.replace(job, grid=grid, draws=job.draws.merging(whole)), paths
        )
        outcomes = {name: found.outcomes[name] for name in job.outcomes}
        return found.saved.reshape(-1, len(paths)), outcomes, found.finite

    if is_accelerated():
        # Each is compiled, so that the number of its steps is known.
        runs = run(jnp.array(True), job.grid), run(jnp.array(False), job.grid.halved())
        columns, outcomes, finite = jax.tree.map(lambda *both: jnp.stack(both), *runs)
    else:
        columns, outcomes, finite = jax.lax.map(
            lambda whole: run(whole, job.grid.divided(jnp.where(whole, 1, 2).astype(jnp.int32))),
            jnp.array([True, False]),
        )

    def bias(both: Array) -> Moments:
        values = 2 * (both[0] - both[1])
        defined = ~jnp.isnan(values).reshape(-1, len(paths)).any(axis=0)
        return Moments.of(values, finite.all(axis=0) & defined)

    return bias(columns), jax.tree.map(bias, outcomes), Moments.of(columns[1], finite[1])


class _Excess(NamedTuple):
    """A certain bias of this `amount`, which is `ratio` times the error that is there anyway."""

    ratio: float
    amount: float
    sampled: bool


def warn_of_review(process: Process, found: Review, ensemble: Ensemble) -> None:
    """Warn of a step that is too long, with a better one. A sweep is judged by its worst point."""
    if warn_of_step_checks(process, found.checks):
        return
    step = float(np.max(found.checks.step))
    other = ", or a solver of higher order"
    if isinstance(process.scheme, Diffusion) and not process.sde.random:
        own = ", or the equation's own solution (the solver 'auto', or none in a scenario)"
        other = "" if process.scheme.solver is None else own
    if warn_of_outcomes(found.outcomes, ensemble.outcomes, step, other=other):
        return
    # A compartment is judged on the scale of its whole course.
    overall = {"axis": (-2, -1), "keepdims": True}
    excess = {
        f"the mean of {name}": _excess(
            bias,
            sampling=np.max(ensemble.mean_error[name], **overall),
            size=np.max(np.abs(ensemble.mean[name]), **overall),
        )
        for name, bias in found.states.items()
    }
    _warn_of_worst(excess, step, other)


def warn_of_outcomes(
    biases: Mapping[str, Bias],
    outcomes: Mapping[str, Outcome],
    step: float,
    noun: str = "the outcome",
    other: str = "",
) -> bool:
    """Warn of the worst bias, if any matters. `other` is a second remedy."""
    excess = {
        f"{noun} '{name}'": _excess(biases[name], each.standard_error, np.abs(each.mean))
        for name, each in outcomes.items()
    }
    # On a single course a time, such as that of the peak, is known to one step and no better.
    kept = {
        what: each
        for what, each in excess.items()
        if each.sampled or not np.isclose(each.amount, step, rtol=0.05)
    }
    return _warn_of_worst(kept, step, other)


def _excess(bias: Bias, sampling: ArrayLike, size: ArrayLike) -> _Excess:
    amount = np.asarray(bias.size)
    size = np.fmax(size, amount)
    sampled = bool((np.asarray(sampling) > _ROUNDING * size).any())
    allowed = np.fmax(sampling, (_NEGLIGIBLE if sampled else _NEGLIGIBLE_WITHOUT_NOISE) * size)
    certain = np.abs(bias.signed) > _SIGNIFICANT * np.asarray(bias.error)
    ratios = np.divide(amount, allowed, out=np.zeros(amount.shape), where=certain & (allowed > 0))
    return _Excess(float(ratios.max()), float(amount.flat[ratios.argmax()]), sampled)


def _warn_of_worst(excess: Mapping[str, _Excess], step: float, other: str) -> bool:
    dominated = {what: each for what, each in excess.items() if each.ratio > _DOMINANT}
    if dominated:
        what = max(dominated, key=dominated.__getitem__)
        ratio, amount, sampled = dominated[what]
        share = f"{100 * ratio * _NEGLIGIBLE_WITHOUT_NOISE:.3g}% of it"
        warn_accuracy(
            f"The step biases {what} by about {float(f'{amount:.2g}'):g}, which is"
            f" {'more than its sampling error' if sampled else share}. Use a step of"
            f" {round_down(step / ratio):g} in place of {step:g}{other}."
        )
    return bool(dominated)
