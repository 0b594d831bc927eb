"""Simulating an ensemble of paths."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

import diffrax
import jax
from jaxtyping import PRNGKeyArray

from jaxepi.equilibria.bandwidth import warn_if_narrow
from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.numerics.arrays import Numbers, floats, is_traced
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.quantile_levels import LEVELS
from jaxepi.runtime.journal import Store, partition_of
from jaxepi.simulation.diagnostics.step_bias import review, warn_of_review
from jaxepi.simulation.diagnostics.step_checks import refuse_gradient_of_jump, warn_of_order
from jaxepi.simulation.engine.underway import Underway

from .integration import Job
from .outcomes import AbstractOutcome, Outcome
from .plans import block_size_for, keeping, plan
from .summary import Ensemble, summarise, warn_of_losses, warn_of_paths
from .waves import run_waves


class SimulationOptions(TypedDict, total=False):
    """The keyword arguments that `sweep`, `compare` and `outcome_gradients` pass to `simulate`.

    They are `step`, `solver`, `negative`, `quantiles`, `keep_paths`, `keep_outcomes`, `antithetic`,
    `step_error`, `block_size`, `by` and `resume`.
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
    by: Sequence[str] | None
    resume: Underway | None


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
    by: Sequence[str] | None = None,
    resume: Underway | None = None,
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
            For whole counts, `"multinomial"` or `"gillespie"`. `"auto"` is Euler's method,
            or the equation's own solution if nothing in the model is random.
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
        by: for groups with `Axes`, the only ones to keep. Paths are then saved as their sums over
            the others, which takes far less memory.
        resume: paths that have reached the first of the `times`, and go on from there. `project`
            and `optimal_control` get them from a fit's filter.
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
        by=by,
        resume=resume,
    )
    process = planned.process
    warn_of_order(process)
    job = keeping(planned, paths, levels, keep_paths, keep_outcomes)
    if is_traced(job):
        checkpoint = progress = None
    # A checkpoint of the first release has other blocks, and no count of what clipping added.
    partition = partition_of(checkpoint)
    job = dataclasses.replace(
        job,
        lanes=block_size
        or block_size_for(process.sde, len(job.times), job.sums, paths, partition.even),
        counts_added=job.counts_added and partition.with_clipping,
    )
    job, total, each = run_waves(job, paths, checkpoint, progress)
    ensemble = summarise(job, total, each, paths, levels, keep_paths)
    if planned.counts_added and not job.counts_added:
        ensemble = dataclasses.replace(ensemble, added=_added_apart(planned, ensemble))
    refuse_gradient_of_jump(process, job.elapsed, ensemble.mean)
    found = review(planned, paths) if step_error else None
    if not is_traced(ensemble):
        # One transfer brings all that the warnings read.
        known, reviewed = jax.device_get((_without_paths(ensemble), found))
        warn_of_paths(process, known)
        warn_if_narrow(process.dynamics, process.dynamics.start())
        warn_of_losses(process, known)
        if reviewed is not None:
            warn_of_review(process, reviewed, known)
    return job.labels.attached_to(found.added_to(ensemble) if found else ensemble)


def _without_paths(ensemble: Ensemble) -> Ensemble:
    outcomes = {n: dataclasses.replace(each, values=None) for n, each in ensemble.outcomes.items()}
    return dataclasses.replace(ensemble, paths=None, outcomes=outcomes, sums=None)


def _added_apart(job: Job, ensemble: Ensemble) -> Outcome | None:
    """What clipping has added to an ensemble whose records do not say."""
    if ensemble.went_negative:
        return summarise(
            *run_waves(job, ensemble.count, None, None), ensemble.count, (), False
        ).added
    nothing = floats(0)
    return Outcome(nothing, nothing, nothing, ensemble.count - ensemble.diverged, values=None)


def planning(options: Mapping[str, object]) -> dict[str, Any]:
    """Those of the keyword arguments of `simulate` that `plan` takes."""
    taken = inspect.signature(plan).parameters
    return {name: option for name, option in options.items() if name in taken}
