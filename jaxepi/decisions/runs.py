"""Many small ensembles of one problem, each at its own values, as the outcomes of every path."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypedDict

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxepi.errors import InputError, require_known, warn_accuracy
from jaxepi.models.flows import State
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection, Values
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Numbers, require_count
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit_loop
from jaxepi.runtime.devices import devices, map_over_devices
from jaxepi.runtime.journal import Journal, Store
from jaxepi.runtime.memory import require_room
from jaxepi.simulation.engine.grid import known_times
from jaxepi.simulation.engine.underway import Underway
from jaxepi.simulation.ensemble.blocks import block_of
from jaxepi.simulation.ensemble.integration import Job
from jaxepi.simulation.ensemble.outcomes import AbstractOutcome
from jaxepi.simulation.ensemble.plans import plan
from jaxepi.simulation.ensemble.summary import warn_of_shares
from jaxepi.simulation.schemes.solvers import AUTO

_SIDE_BY_SIDE = 64
"""A core steps ensembles together until they have this many paths."""
_CHUNKS = 16
"""A long batch is cut into this many calls, each of which a checkpoint records."""
_COPIES = 4

Outcomes = Mapping[str, AbstractOutcome | Callable]


class SolverOptions(TypedDict, total=False):
    """How `project`, `optimal_control` and `global_sensitivity` take their steps.

    They are `step`, `solver`, `negative` and `antithetic`, as in `simulate`. Here `solver` defaults
    to `"auto"`.
    """

    step: float | None
    solver: str | diffrax.AbstractSolver
    negative: str | None
    antithetic: bool


class Cases(NamedTuple):
    """What differs from one ensemble to the next. Each array has the ensembles on a first axis.

    Attributes:
        points: the chosen values.
        seeds: each is folded into the key. Without them, all the ensembles have the same noise.
        states: those from which the paths go on, if each ensemble has its own.
    """

    points: Float[Array | np.ndarray, "*cases entries"]
    seeds: Int[Array | np.ndarray, "*cases"] | None = None
    states: State | None = None

    def at(self, rows: np.ndarray | Array) -> "Cases":
        return jax.tree.map(lambda x: x[rows], self)


class Ends(NamedTuple):
    """What has come of the paths of some ensembles, which are on a first axis.

    Attributes:
        outcomes: with the paths on a last axis. They are NaN on a path that diverged.
        diverged, negative, alarms: on how many paths each of those happened.
    """

    outcomes: dict[str, Any]
    diverged: Any
    negative: Any
    alarms: dict[str, Any]


class Runs(eqx.Module):
    """What the ensembles share.

    Attributes:
        chosen: the values that a point of `Cases` holds.
        paths: in each ensemble. It is 1 unless the model is `random`.
        options: further arguments of `plan`.
    """

    problem: AbstractProblem
    chosen: Selection
    outcomes: dict[str, AbstractOutcome | Callable]
    times: tuple[float, ...] = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    random: bool = eqx.field(static=True)
    options: dict[str, Any]
    resume: Underway | None = None

    @classmethod
    def of(
        cls,
        problem: AbstractProblem,
        chosen: Selection,
        times: Numbers,
        outcomes: Outcomes,
        paths: int,
        options: Mapping[str, Any],
        resume: Underway | None = None,
    ) -> "Runs":
        """Such ensembles, once all that `simulate` would refuse has been refused."""
        require_known("option", options, SolverOptions.__annotations__)
        require_count("paths", paths)
        options = {"solver": AUTO, **options}
        paths += paths % 2 * options.get("antithetic", False)
        saved = tuple(known_times(times).tolist())
        runs = cls(problem, chosen, dict(outcomes), saved, paths, True, options, resume)
        process = runs.job().process
        if process.sde.random or process.scheme.whole:
            return runs
        options["antithetic"] = False
        return dataclasses.replace(runs, paths=1, random=False, options=options)

    def job(self, values: Values | None = None, key: PRNGKeyArray | None = None) -> Job:
        """One ensemble at these `values`, which by default are the problem's own."""
        values = self.problem.values if values is None else values
        setup = self.problem.build(values)
        return plan(
            setup.model,
            setup.initial,
            self.times,
            paths=self.paths,
            key=jax.random.key(0) if key is None else key,
            outcomes={name: self.problem.rebound(x, values) for name, x in self.outcomes.items()},
            block_size=self.paths,
            resume=self.resume,
            **self.options,
        )

    def for_case(self, case: Cases) -> "Runs":
        """These runs with the values and the states of one `case`."""
        problem = self.problem.updated(self.chosen.put(self.problem.values, case.points))
        resume = self.resume
        if resume is not None and case.states is not None:
            resume = dataclasses.replace(resume, states=case.states)
        if resume is not None and case.seeds is not None:
            # Ensembles with their own noise also take their own turn of the states.
            turned = {
                k: jnp.roll(x, -case.seeds * self.paths, -1) for k, x in resume.states.items()
            }
            resume = dataclasses.replace(resume, states=turned)
        return dataclasses.replace(self, problem=problem, resume=resume)

    def side_by_side(self, count: int) -> int:
        """How many of `count` ensembles one core steps together. A card takes all that fit."""
        if is_accelerated():
            return 1
        return max(1, min(_SIDE_BY_SIDE // self.paths, -(-count // len(devices()))))

    def warn_of_faults(self, ends: Ends) -> None:
        """Say what went wrong along the paths, over all the ensembles together."""
        job = self.job()
        paths = np.size(ends.diverged) * self.paths
        shares = {key: np.sum(count) / paths for key, count in ends.alarms.items()}
        warn_of_shares(job.process, shares, np.sum(ends.negative) / paths)
        if lost := int(np.sum(ends.diverged)):
            warn_accuracy(
                f"{lost:,} of {paths:,} paths diverged, and are left out. A shorter step may keep"
                " them."
            )
        for name, values in ends.outcomes.items():
            undefined = int(np.isnan(values).any(axis=tuple(range(1, values.ndim - 1))).sum())
            if job.outcomes[name].censorable and undefined > lost:
                warn_accuracy(
                    f"{undefined - lost:,} of {paths:,} paths last to the end, and are censored."
                    f" The mean of '{name}' is over the others, so it is too low. Lengthen the run."
                )


def key_of(case: Cases, key: PRNGKeyArray) -> PRNGKeyArray:
    return key if case.seeds is None else jax.random.fold_in(key, case.seeds)


def over_cases(
    function: Callable[[Any, Cases], Any], shared: object, cases: Cases, together: int
) -> Any:
    """`function(shared, case)` for each case, on every device and `together` at a time."""
    count = len(cases.points)
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(shared, cases.at(np.array(0))))
    if together == 1:
        return map_over_devices(function, shared, cases)
    rows = (np.arange(count + -count % together) % count).reshape(-1, together)

    def of_several(shared: object, several: Cases) -> Any:
        return jax.vmap(lambda case: function(shared, case))(several)

    found = map_over_devices(of_several, shared, cases.at(rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


Change = tuple[Selection, Float[Array, " entries"]]
"""Values that hold in every ensemble, even where a case has its own."""


def ends_of(runs: Runs, cases: Cases, key: PRNGKeyArray, change: Change | None = None) -> Ends:
    """An ensemble for each of the `cases`. The outcomes have derivatives along each path."""
    count = len(cases.points)

    def one(shared: tuple[Runs, PRNGKeyArray, Change | None], case: Cases) -> Ends:
        runs, key, change = shared
        runs = runs.for_case(case)
        values = change[0].put(runs.problem.values, change[1]) if change else None
        job = runs.job(values, key_of(case, key))
        numbers = jnp.arange(runs.paths, dtype=jnp.int32)
        block = block_of(job, numbers, numbers >= 0, count)
        return Ends(
            outcomes={name: block.outcomes[name] for name in runs.outcomes},
            diverged=(~block.keep).sum(dtype=jnp.int32),
            negative=block.tally.negative,
            alarms=block.tally.alarms,
        )

    return over_cases(one, (runs, key, change), cases, runs.side_by_side(count))


_compiled_ends = jit_loop(ends_of)


def all_ends(
    runs: Runs, cases: Cases, key: PRNGKeyArray, checkpoint: Store | None, progress: Progress | None
) -> Ends:
    """`ends_of` for any number of cases, as NumPy arrays."""
    size = len(cases.points) * runs.paths * len(runs.outcomes)
    require_room({"Use fewer paths, draws or samples.": _COPIES * size})
    found = in_chunks(_compiled_ends, runs, cases, key, checkpoint, progress)
    if found.diverged.sum() == found.diverged.size * runs.paths:
        raise InputError("every path diverged. Use a shorter step, or less noise.")
    return found


def in_chunks(
    function: Callable[[Any, Cases, PRNGKeyArray], Any],
    shared: object,
    cases: Cases,
    key: PRNGKeyArray,
    checkpoint: Store | None,
    progress: Progress | None,
) -> Any:
    """`function(shared, some cases, key)`, joined over all the `cases`."""
    count = len(cases.points)
    width = _SIDE_BY_SIDE * len(devices())
    length = count if is_accelerated() else min(count, width * -(-count // (width * _CHUNKS)))
    journal = Journal(checkpoint, (function.__name__, shared))
    parts = []
    for first in range(0, count, length):
        rows = np.minimum(np.arange(first, first + length), count - 1)
        some = jax.tree.map(jnp.asarray, cases.at(rows))
        parts.append(jax.device_get(journal.call(function, (shared,), (some, key))))
        if progress:
            progress(min(1.0, (first + length) / count))
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)
