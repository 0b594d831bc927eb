"""Simulating an ensemble of paths."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..errors import InputError, warn_accuracy
from ..models.bandwidth import warn_if_narrow
from ..models.base import AbstractModel
from ..models.dynamics import Dynamics
from ..models.sde import SDE
from ..numerics.arrays import floats, is_traced, require_count
from ..numerics.journal import Journal, Store
from ..numerics.loops import Progress
from . import devices
from .blocks import PILOT_PATHS, Job, PerPath, Tally, run_wave
from .brownian import Brownian
from .grid import grid_through, known_times
from .memory import require_room
from .outcomes import AbstractOutcome, OfPath
from .quantiles import BINS, Binning
from .solvers import Milstein
from .stepper import Stepper
from .summary import Ensemble, summarise, warn_of_doubts

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
MAX_PATHS = 2_000_000_000
_WAVES = 25
_COPIES = 3
"""What is kept of the paths is held about this many times over while it is joined and sorted."""


def simulate(
    model: AbstractModel,
    initial: Mapping[str, Any],
    times: Any,
    *,
    paths: int,
    step: float,
    key: PRNGKeyArray,
    solver: str | diffrax.AbstractSolver = "euler",
    negative: str | None = None,
    quantiles: Sequence[float] = LEVELS,
    outcomes: Mapping[str, AbstractOutcome | Callable] | None = None,
    keep_paths: bool = False,
    keep_outcomes: bool = True,
    antithetic: bool = False,
    block_size: int | None = None,
    checkpoint: Store | None = None,
    progress: Progress | None = None,
) -> Ensemble:
    """Simulate `paths` paths of `model`, on every device.

    The result has reverse-mode gradients in the model, its noise and `initial`. Path i depends
    on `key` and the steps alone, not on `paths`, `block_size` or the devices.

    Args:
        initial: compartment → a number, or one per group. Those left out are empty.
        times: when to save. The first is the start. They cannot be traced.
        step: the longest step. It is shortened where needed to land on each time.
        solver: `"euler"`, `"milstein"`, `"splitting"`, `"positive"` or a Diffrax Itô solver.
        negative: `"keep"` or `"clip"` values below zero. The default keeps them under noise
            around an equilibrium, and clips them otherwise.
        quantiles: the levels to report. `()` saves their cost.
        outcomes: name → an outcome such as `PeakSize()`, or any function `f(times, path)`.
        keep_paths: return every path too. Memory then grows with `paths`.
        keep_outcomes: return each path's outcomes, at eight bytes apiece.
        antithetic: mirror the noise of every second path, which often shrinks the error of means.
        block_size: how many paths are stepped together. The default suits the device.
        checkpoint: a mapping that records the work. Pass it again to resume.
        progress: called with the share of paths done. Both are ignored under tracing.
    """
    times, levels = known_times(times), tuple(float(level) for level in quantiles)
    _check(paths, levels, antithetic, block_size)
    named = {
        name: outcome if isinstance(outcome, AbstractOutcome) else OfPath(outcome)
        for name, outcome in (outcomes or {}).items()
    }
    dynamics = Dynamics(model, initial, times[0])
    totals = tuple(dict.fromkeys(flow for each in named.values() for flow in each.totals(dynamics)))
    sde = SDE.of(Dynamics(model, initial, times[0], totals) if totals else dynamics)
    stepper, routes = Stepper.of(sde, solver, negative), sde.routes()
    noises = len(routes) * dynamics.groups
    if isinstance(stepper.solver, Milstein) and noises > 1 and any(r.slope is None for r in routes):
        warn_accuracy(
            "Noise on flows does not commute in general, so Milstein has Euler's strong order 1/2."
        )

    columns = len(times) * len(model.compartments) * dynamics.groups
    size = sum(int(np.prod(shape)) for shape in sde.dynamics.shapes().values())
    # A backward pass keeps several times as many arrays in the cache.
    lanes = block_size or devices.block_size(paths, size * (3 if is_traced(sde) else 1), columns)
    # Below this size the paths themselves take less room than a histogram of them.
    store = keep_paths or (bool(levels) and paths <= 2 * BINS)
    needs = {
        "Use fewer paths, or keep none.": _COPIES * paths * columns * keep_paths,
        "Use fewer paths, or set keep_outcomes=False.": (
            _COPIES * paths * len(named) * keep_outcomes
        ),
        "Save at fewer times, or ask for no quantiles.": (
            _COPIES * min(paths, 2 * BINS) * columns * bool(levels)
        ),
        "Save at fewer times, or use a smaller block_size.": _COPIES * lanes * (columns + size),
    }
    require_room(needs)
    binning = Binning(jnp.zeros(columns), jnp.ones(columns)) if levels and not store else None
    brownian, grid = Brownian(key, noises, antithetic), grid_through(times, step)
    job = Job(stepper, brownian, grid, floats(times), named, binning, lanes, store, keep_outcomes)
    job, total, each = _run(
        job, paths, *((None, None) if is_traced(job) else (checkpoint, progress))
    )
    ensemble = summarise(job, total, each, paths, levels, keep_paths)
    if not is_traced(ensemble):
        warn_if_narrow(dynamics, dynamics.start())
        warn_of_doubts(ensemble)
    return ensemble


def _check(paths: int, levels: tuple[float, ...], antithetic: bool, lanes: int | None) -> None:
    require_count("paths", paths)
    if paths > MAX_PATHS:
        raise InputError(f"paths is {paths:,}, above the limit of {MAX_PATHS:,}. Use fewer.")
    if lanes is not None:
        require_count("block_size", lanes)
    if antithetic and (paths % 2 or (lanes or 0) % 2):
        raise InputError("antithetic paths come in pairs. Make paths and block_size even.")
    if not all(0 <= level <= 1 for level in levels) or len(set(levels)) < len(levels):
        raise InputError(f"quantiles are {list(levels)}. Give distinct levels from 0 to 1.")


_merge = eqx.filter_jit(Tally.merge)


def _run(
    job: Job, paths: int, store: Store | None, progress: Progress | None
) -> tuple[Job, Tally, PerPath]:
    """Run all blocks, in several waves if there is something to do between them."""
    row = job.lanes * len(devices.devices())
    blocks = -(-paths // (row * (_WAVES if progress or store is not None else 1)))
    if job.binning is not None:
        job = devices.replicated(job)
        pilot = run_wave(job, jnp.int32(0), jnp.int32(PILOT_PATHS), blocks)[2]
        job = eqx.tree_at(lambda job: job.binning, job, eqx.filter_jit(Binning.around)(pilot))
    total, kept, journal = None, [], Journal(store, (job, paths, blocks))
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
