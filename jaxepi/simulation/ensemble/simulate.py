"""Simulating an ensemble of paths."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.equilibria.bandwidth import warn_if_narrow
from jaxepi.errors import InputError, warn_accuracy
from jaxepi.models.base import AbstractModel, check_run
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.sde import SDE
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Numbers, floats, is_traced, require_count
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit_summary
from jaxepi.numerics.quantile_levels import LEVELS
from jaxepi.runtime import devices
from jaxepi.runtime.journal import Journal, Store, partition_of
from jaxepi.runtime.memory import require_room
from jaxepi.simulation.diagnostics.step_bias import review, warn_of_review
from jaxepi.simulation.diagnostics.step_checks import refuse_gradient_of_jump, warn_below_zero
from jaxepi.simulation.engine import alarms
from jaxepi.simulation.engine.grid import grid_through, known_times
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.random.draws import Draws
from jaxepi.simulation.schemes.choice import scheme_for
from jaxepi.simulation.schemes.diffusion import Diffusion
from jaxepi.simulation.schemes.solvers import Milstein

from .blocks import PILOT_PATHS, PerPath, first_columns, run_wave
from .integration import Job
from .outcomes import AbstractOutcome, OfPath, Outcome
from .quantiles import BINS, Binning
from .summary import Ensemble, summarise, warn_of_losses
from .tally import Tally

MAX_PATHS = 2_000_000_000
_WAVES = 25
"""With progress to show or a checkpoint to write, the work is done in this many parts."""
_LONG = 1e10
"""So is a job that updates more numbers, since an interrupt can only stop it between two parts."""
_COPIES = 3
"""What is kept of the paths is held about this many times over while it is joined and sorted."""


class SimulationOptions(TypedDict, total=False):
    """The keyword arguments that `sweep`, `compare` and `outcome_gradients` pass to `simulate`.

    They are `step`, `solver`, `negative`, `quantiles`, `keep_paths`, `keep_outcomes`, `antithetic`,
    `step_error` and `block_size`.
    """

    step: float | None
    solver: str | diffrax.AbstractSolver
    negative: str | None
    quantiles: Sequence[float]
    keep_paths: bool
    keep_outcomes: bool
    antithetic: bool
    step_error: bool
    block_size: int | None


def simulate(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    times: Numbers,
    *,
    paths: int,
    step: float | None = None,
    key: PRNGKeyArray,
    solver: str | diffrax.AbstractSolver = "euler",
    negative: str | None = None,
    quantiles: Sequence[float] = LEVELS,
    outcomes: Mapping[str, AbstractOutcome | Callable] | None = None,
    keep_paths: bool = False,
    keep_outcomes: bool = True,
    antithetic: bool = False,
    step_error: bool = True,
    block_size: int | None = None,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> Ensemble:
    """Simulate `paths` paths of `model`, on every device.

    The result has derivatives in the model, its noise and `initial`, in both modes. Path i depends
    on `key` and the steps alone, not on `paths`, `block_size` or the devices.

    Args:
        model: a model, or a scenario's `problem`, which has its own `initial` and `outcomes`.
        initial: compartment → a number, or one per group. Those left out are empty.
        times: when to save. The first is the start. They cannot be traced.
        paths: how many paths to simulate.
        step: the longest step. It is shortened where needed to land on each time. `"gillespie"`
            needs it only if the model follows the clock, or has a smooth driver or a delay.
        key: the source of its random numbers, such as `jax.random.key(0)`.
        solver: for a diffusion, `"euler"`, `"milstein"`, `"splitting"`, `"positive"`, or one of
            Diffrax's Itô or Stratonovich solvers, which gets the drift in its own convention.
            For whole counts, `"multinomial"` or `"gillespie"`.
        negative: what becomes of a value below zero. With `"carry"`, rates read it as zero, later
            inflows repay it, and no flow takes more than there is. With `"clip"` it is set to zero,
            which makes individuals. With `"keep"`, rates read it as it is. The default is `"keep"`
            under noise around an equilibrium, and `"carry"` otherwise.
        quantiles: the levels to report. `()` saves their cost.
        outcomes: name → an outcome such as `PeakSize()`, or any function `f(times, path)`.
        keep_paths: return every path too. Memory then grows with `paths`.
        keep_outcomes: return each path's outcomes, at eight bytes apiece.
        antithetic: mirror the noise of every second path, which often shrinks the error of means.
        step_error: estimate the step's bias, for a tenth more work, and warn of too long a step.
        block_size: how many paths are stepped together. The default suits the device.
        checkpoint: a mapping that records the work. Pass it again to resume.
        progress: called with the share of paths done. Both are ignored under tracing.

    Returns:
        The means, sds and quantiles at each saved time, and the outcomes, with their errors.

    Example:
        ```python
        jaxepi.simulate(model, initial, [0, 30], **quick).mean["I"]
        ```
    """
    if outcomes is None and isinstance(model, AbstractProblem):
        outcomes = model.outcomes()
    model, initial, _ = stated(model, initial)
    levels = tuple(float(level) for level in quantiles)
    if not all(0 <= level <= 1 for level in levels) or len(set(levels)) < len(levels):
        raise InputError(f"quantiles are {list(levels)}. Give distinct levels from 0 to 1.")
    planned = plan(
        model,
        initial,
        times,
        paths=paths,
        step=step,
        key=key,
        solver=solver,
        negative=negative,
        outcomes=outcomes,
        antithetic=antithetic,
        block_size=block_size,
    )
    process = planned.process
    _warn_of_order(process)
    job = _keeping(planned, paths, levels, keep_paths, keep_outcomes)
    if is_traced(job):
        checkpoint = progress = None
    partition = partition_of(checkpoint)
    job = dataclasses.replace(
        job,
        lanes=block_size or _block_size(process.sde, len(job.times), paths, partition.even),
        counts_added=job.counts_added and partition.with_clipping,
    )
    job, total, each = _run(job, paths, checkpoint, progress)
    ensemble = summarise(job, total, each, paths, levels, keep_paths)
    if planned.counts_added and not job.counts_added:
        ensemble = dataclasses.replace(ensemble, added=_added_apart(planned, ensemble))
    refuse_gradient_of_jump(process, job.times - job.times[0], ensemble.mean)
    found = review(planned, paths) if step_error else None
    if not is_traced(ensemble):
        known, reviewed = jax.device_get((_without_paths(ensemble), found))
        warn_of_paths(process, known)
        warn_if_narrow(process.dynamics, process.dynamics.start())
        warn_of_losses(known)
        if reviewed is not None:
            warn_of_review(process, reviewed, known)
    return process.dynamics.labels.attached_to(found.added_to(ensemble) if found else ensemble)


def _without_paths(ensemble: Ensemble) -> Ensemble:
    outcomes = {n: dataclasses.replace(each, values=None) for n, each in ensemble.outcomes.items()}
    return dataclasses.replace(ensemble, paths=None, outcomes=outcomes)


def _added_apart(job: Job, ensemble: Ensemble) -> Outcome | None:
    """What clipping has added to an ensemble whose records do not say."""
    if ensemble.went_negative:
        return summarise(*_run(job, ensemble.count, None, None), ensemble.count, (), False).added
    nothing = floats(0)
    return Outcome(nothing, nothing, nothing, ensemble.count - ensemble.diverged, values=None)


def warn_of_paths(process: Process, ensemble: Ensemble) -> None:
    """Report alarms, and paths below zero. A sweep is judged by its worst point."""
    shares = {key: np.asarray(count) / ensemble.count for key, count in ensemble.alarms.items()}
    alarms.report(process.dynamics, shares)
    warn_below_zero(process, np.asarray(ensemble.went_negative) / ensemble.count)


def plan(
    model: AbstractModel,
    initial: Initial,
    times: Numbers,
    *,
    paths: int,
    step: float | None = None,
    key: PRNGKeyArray,
    solver: str | diffrax.AbstractSolver = "euler",
    negative: str | None = None,
    outcomes: Mapping[str, AbstractOutcome | Callable] | None = None,
    antithetic: bool = False,
    block_size: int | None = None,
) -> Job:
    """The job of an ensemble that keeps only its moments. The arguments are as in `simulate`."""
    times = known_times(times)
    _check(paths, antithetic, block_size)
    check_run(model, times[0], times[-1])
    named = {
        name: outcome if isinstance(outcome, AbstractOutcome) else OfPath(outcome)
        for name, outcome in (outcomes or {}).items()
    }
    dynamics = Dynamics(model, initial, times[0])
    totals = tuple(dict.fromkeys(flow for each in named.values() for flow in each.totals(dynamics)))
    if totals:
        dynamics = Dynamics(model, initial, times[0], totals)
    sde, scheme = scheme_for(dynamics, solver, negative)
    scheme.require_feasible(dynamics, times[-1] - times[0], paths)
    if scheme.is_exact and not dynamics.depends_on_time():
        step = float(np.diff(times).max())
    if step is None:
        raise InputError("step is missing, and this solver needs it for this model. Give one.")
    grid = grid_through(times, step)
    return Job(
        process=Process.of(sde, scheme, float(step)),
        draws=Draws(key, sde, antithetic),
        grid=grid,
        times=floats(times),
        outcomes=named,
        lanes=block_size or _block_size(sde, len(times), paths),
        counts_added=scheme.clips,
    )


def _block_size(sde: SDE, times: int, paths: int, even: bool = False) -> int:
    dynamics = sde.dynamics
    columns = times * len(dynamics.reported) * dynamics.groups
    # A backward pass keeps several times as many arrays in the cache.
    size = dynamics.layout.size * (3 if is_traced(sde) else 1)
    return devices.block_size(paths, size, columns, even=even)


def planning(options: Mapping[str, object]) -> dict[str, Any]:
    """Those of the keyword arguments of `simulate` that `plan` takes."""
    taken = inspect.signature(plan).parameters
    return {name: option for name, option in options.items() if name in taken}


def _keeping(
    job: Job, paths: int, levels: tuple[float, ...], keep_paths: bool, keep_outcomes: bool
) -> Job:
    """`job`, with what it must keep of each path, if there is room for that."""
    dynamics = job.process.dynamics
    columns = len(job.times) * len(dynamics.reported) * dynamics.groups
    needs = {
        "Use fewer paths, or keep none.": _COPIES * paths * columns * keep_paths,
        "Use fewer paths, or set keep_outcomes=False.": (
            _COPIES * paths * len(job.outcomes) * keep_outcomes
        ),
        "Save at fewer times, or ask for no quantiles.": (
            _COPIES * min(paths, 2 * BINS) * columns * bool(levels)
        ),
        "Save at fewer times, or use a smaller block_size.": (
            _COPIES * job.lanes * (columns + dynamics.layout.size)
        ),
    }
    require_room(needs)
    # Below this size the paths themselves take less room than a histogram of them.
    store = keep_paths or (bool(levels) and paths <= 2 * BINS)
    return dataclasses.replace(
        job,
        binning=Binning(jnp.zeros(columns), jnp.ones(columns)) if levels and not store else None,
        keep_columns=store,
        keep_outcomes=keep_outcomes,
    )


def _warn_of_order(process: Process) -> None:
    sde = process.sde
    scheme = process.scheme
    if not (isinstance(scheme, Diffusion) and isinstance(scheme.solver, Milstein)):
        return
    if sde.noise_size > 1 and any(channel.slope is None for channel in sde.routes()):
        warn_accuracy(
            "Noise on flows does not commute in general, so Milstein has Euler's strong order 1/2."
        )


def _check(paths: int, antithetic: bool, lanes: int | None) -> None:
    require_count("paths", paths)
    if paths > MAX_PATHS:
        raise InputError(f"paths is {paths:,}, above the limit of {MAX_PATHS:,}. Use fewer.")
    if lanes is not None:
        require_count("block_size", lanes)
    if antithetic and (paths % 2 or (lanes or 0) % 2):
        raise InputError("antithetic paths come in pairs. Make paths and block_size even.")


@jit_summary
def _merge_moments(total: Tally, other: Tally) -> Tally:
    return total.merge(other)


def _merge(total: Tally, other: Tally) -> Tally:
    """A histogram is too large to go through a program that is not optimised."""
    merged = _merge_moments(*(dataclasses.replace(each, histogram=None) for each in (total, other)))
    histogram = jax.tree.map(jnp.add, total.histogram, other.histogram)
    return dataclasses.replace(merged, histogram=histogram)


_binning_around = jit_summary(Binning.around)


def _pilot(job: Job, blocks: int) -> Float[Array, "columns pilot"]:
    """The first few paths. On a CPU, a whole block of them costs less than a second program."""
    if is_accelerated():
        return first_columns(job)
    return run_wave(job.for_any_horizon(), jnp.int32(0), jnp.int32(PILOT_PATHS), blocks)[2]


def _as_recorded(pilot: Float[Array, "columns pilot"], store: Store | None) -> Array:
    """The same paths as the first record has them, which another engine rounds otherwise.

    The bins follow from them to the last bit, and are part of each record's key.
    """
    for record in (store or {}).values():
        if record and record[-1].shape == pilot.shape and record[-1].dtype == pilot.dtype:
            alike = np.isclose(record[-1], pilot, rtol=1e-3, equal_nan=True)
            if alike.mean() > 0.9 and record[-1].any():
                return devices.replicated(jnp.asarray(record[-1]))
    return pilot


def _is_long(job: Job, paths: int) -> bool:
    if is_traced(job):
        return False
    steps = int(np.asarray(job.grid.count).sum())
    return paths * steps * job.process.dynamics.layout.size > _LONG


def _run(
    job: Job, paths: int, store: Store | None, progress: Progress | None
) -> tuple[Job, Tally, PerPath]:
    """Run all blocks, in several waves if there is something to do between them."""
    row = job.lanes * len(devices.devices())
    in_waves = progress or store is not None or _is_long(job, paths)
    blocks = -(-paths // (row * (_WAVES if in_waves else 1)))
    if not (partition_of(store).even or is_traced(job) or job.keep_columns):
        # A block beyond the last path is skipped, so one program serves many numbers of paths.
        blocks = 1 << (blocks - 1).bit_length()
    if job.binning is not None:
        job = devices.replicated(job)
        pilot = _as_recorded(_pilot(job, blocks), store)
        job = eqx.tree_at(lambda job: job.binning, job, _binning_around(pilot))
    journal = Journal(store, (job, paths, row * blocks))
    job = job.for_any_horizon()
    total = None
    kept = []
    for first in range(0, paths, row * blocks):
        summary, each, _ = journal.call(
            run_wave, (job,), (jnp.int32(first), jnp.int32(paths), blocks)
        )
        total = summary if total is None else _merge(total, summary)
        kept.append(each)
        if progress:
            jax.block_until_ready(total)
            progress(min(1.0, (first + row * blocks) / paths))
    assert total is not None
    return job, total, jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *kept)
