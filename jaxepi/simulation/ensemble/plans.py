"""From the arguments of `simulate` to the job that its blocks of paths share."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel, check_run
from jaxepi.models.delays.tape import Resolution
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.layout import Role
from jaxepi.models.sde import SDE
from jaxepi.models.structure.positivity import is_demographic
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Numbers, floats, is_traced, require_count
from jaxepi.runtime import devices
from jaxepi.runtime.memory import require_room
from jaxepi.simulation.engine.grid import grid_through, known_times
from jaxepi.simulation.engine.past import along_paths, longest_window
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.engine.underway import Underway
from jaxepi.simulation.random.draws import Draws
from jaxepi.simulation.schemes.choice import scheme_for

from .crossings import bridged
from .integration import Job
from .outcomes import AbstractOutcome, OfPath
from .quantiles import BINS, Binning
from .sums import Sums

MAX_PATHS = 2_000_000_000
_COLDER = 16
"""A step touches little of a stored past, which may therefore lie in a cache this much larger."""
_SUMMARIES = 16
"""The moments and the quantiles take about as much room as so many paths."""
_COPIES = 3
"""What is kept of the paths is held about this many times over while it is joined and sorted."""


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
    by: Sequence[str] | None = None,
    resume: Underway | None = None,
) -> Job:
    """The job of an ensemble that keeps only its moments. The arguments are as in `simulate`."""
    times = known_times(times)
    _check(paths, antithetic, block_size)
    origin = times[0] if resume is None else resume.origin
    check_run(model, origin, times[-1])
    named = {
        name: outcome if isinstance(outcome, AbstractOutcome) else OfPath(outcome)
        for name, outcome in (outcomes or {}).items()
    }
    dynamics = Dynamics(model, initial, origin)
    totals = tuple(dict.fromkeys(flow for each in named.values() for flow in each.totals(dynamics)))
    if totals:
        dynamics = Dynamics(model, initial, origin, totals)
    sde, scheme = scheme_for(dynamics, solver, negative)
    scheme.require_feasible(dynamics, times[-1] - times[0], paths)
    if scheme.is_exact and not dynamics.depends_on_time():
        step = float(np.diff(times).max())
    if step is None:
        raise InputError("step is missing, and this solver needs it for this model. Give one.")
    grid = grid_through(times, step, origin)
    if (reach := longest_window(list(model.kernels().values()))) is not None:
        resolution = Resolution.of(grid.longest_step, reach, dynamics.groups, smooth=False)
        resolution = resolution if resume is None else resume.resolution
        sde = sde.with_dynamics(along_paths(sde.dynamics, resolution))
    named = {name: each.for_run(sde.dynamics, scheme.is_exact) for name, each in named.items()}
    sums = Sums.of(dynamics.axes, by)
    watched = sde if resume is None else sde.at(dynamics.origin + grid.start[0])
    may_dip = is_demographic(sde) and not scheme.whole and resume is None
    return Job(
        process=Process.of(sde, scheme, float(step)),
        draws=Draws(key, sde, antithetic),
        grid=grid,
        times=floats(times),
        outcomes={name: bridged(name, each, watched, float(step)) for name, each in named.items()},
        lanes=block_size or block_size_for(sde, len(times), sums, paths),
        counts_added=scheme.clips,
        unfilled=_unfilled(sde) if may_dip else None,
        sums=sums,
        resume=resume,
    )


def _unfilled(sde: SDE) -> tuple[str, ...] | None:
    initial = sde.dynamics.initial
    if is_traced(initial):
        return None
    empty = [name for name in sde.dynamics.layout.nonnegative if not np.any(initial[name])]
    return tuple(empty) if 0 < len(empty) < len(initial) else None


def block_size_for(sde: SDE, times: int, sums: Sums | None, paths: int, even: bool = False) -> int:
    dynamics = sde.dynamics
    columns = times * len(dynamics.reported) * (sums.width if sums else dynamics.groups)
    past = dynamics.layout.only(Role.past).size
    size = dynamics.layout.size - past + past // _COLDER
    # A backward pass keeps several times as many arrays in the cache.
    return devices.block_size(paths, size * (3 if is_traced(sde) else 1), columns + past, even=even)


def keeping(
    job: Job, paths: int, levels: tuple[float, ...], keep_paths: bool, keep_outcomes: bool
) -> Job:
    """`job`, with what it must keep of each path, if there is room for that."""
    dynamics = job.process.dynamics
    columns = job.columns
    coarser = ", keep fewer axes with by" if job.sums and job.sums.kept else ""
    side_by_side = job.lanes * (1 if is_accelerated() else len(devices.devices()))
    needs = {
        "Use fewer paths, or keep none.": _COPIES * paths * columns * keep_paths,
        "Use fewer paths, or set keep_outcomes=False.": (
            _COPIES * paths * len(job.outcomes) * keep_outcomes
        ),
        f"Save at fewer times{coarser}, or ask for no quantiles.": (
            _COPIES * min(paths, 2 * BINS) * columns * bool(levels)
        ),
        f"Save at fewer times{coarser}, or use a smaller block_size.": (
            _COPIES * (side_by_side + _SUMMARIES) * (columns + dynamics.layout.size)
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


def _check(paths: int, antithetic: bool, lanes: int | None) -> None:
    require_count("paths", paths)
    if paths > MAX_PATHS:
        raise InputError(f"paths is {paths:,}, above the limit of {MAX_PATHS:,}. Use fewer.")
    if lanes is not None:
        require_count("block_size", lanes)
    if antithetic and (paths % 2 or (lanes or 0) % 2):
        raise InputError("antithetic paths come in pairs. Make paths and block_size even.")
