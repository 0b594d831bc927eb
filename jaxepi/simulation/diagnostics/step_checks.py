"""Signs that a fixed step, or a diffusion, does not suit a model, and the warnings for them."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.errors import InputError, warn_accuracy
from jaxepi.models.flows import State
from jaxepi.models.outflows import gains_and_losses
from jaxepi.models.stage_names import evenly_staged
from jaxepi.models.structure.discontinuities import JUMP_HAS_NO_GRADIENT, jumps_along
from jaxepi.models.structure.exits import proportional_flows
from jaxepi.models.structure.positivity import is_demographic, warn_if_noise_leaves
from jaxepi.numerics.arrays import Scalar, as_array, epsilon, frozen, is_traced
from jaxepi.numerics.padding import pad_rows, take
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.simulation.counts.gillespie import Gillespie
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.schemes.diffusion import Diffusion
from jaxepi.simulation.schemes.solvers import Milstein, Positive

from .features import missed_shares

_MOST_LOOKS = 32
"""A path is judged at no more than this many of its times."""
_ALL = 1 + 1e-6
"""A step may take all that there is, to within rounding."""
_MISSED = 0.02
"""The share of a flow's course that steps may miss. A cycle of a dozen steps stays below it."""
_ROUNDED = 0.01
"""The share of what moves in a step that rounding may lose."""
_MANY_ROUNDINGS = 200
"""A compartment that moves by fewer roundings in the whole run is as good as constant anyway."""
_FEW_PATHS = 0.01
"""Fewer paths than this share can go below zero without a word."""


class StepChecks(eqx.Module):
    """The worst signs of a bad step along a path. A sweep has a first axis for its points.

    Attributes:
        taken: flow → the share of its source that it takes in one step, if that is what it does.
        missed: flow → the share of its course in time that lies unseen between the steps.
        rounded: compartment → its rounding, as a share of what moves there in one step.
    """

    step: Array
    taken: dict[str, Array]
    missed: dict[str, Array]
    rounded: dict[str, Array]


def check_step(
    process: Process, grid: Grid, times: Float[Array, " times"], path: State
) -> StepChecks:
    """Judge the steps of `grid` along a typical `path`, which is at `times` since the origin."""
    states = evenly_staged(path, process.dynamics.model.compartments)
    looks = take((times, states), slice(None, None, -(-len(times) // _MOST_LOOKS)))
    if is_traced((grid, looks)):
        return _checks(process, grid.step.max(), grid.count.sum(), grid.end[-1], *looks)
    # Only the worst look counts, so repeating one is harmless, and lets runs share a program.
    steps, counts, ends = jax.device_get((grid.step, grid.count, grid.end))
    extent = map(as_array, (steps.max(), counts.sum(), ends[-1]))
    return _checks(process, *extent, *pad_rows(looks, _MOST_LOOKS))  # pyright: ignore[reportCallIssue]


@jit_once
def _checks(
    process: Process, step: Scalar, count: Array, end: Scalar, times: Array, states: State
) -> StepChecks:
    """The checks of `count` steps up to `end`, of which the longest is `step`."""
    dynamics = process.dynamics
    proportional = proportional_flows(dynamics)
    names = dynamics.model.compartments

    def look(t: Scalar, state: State) -> tuple[State, State]:
        gain, loss = gains_and_losses(dynamics.flows(t, dynamics.at_rest(state)), state)
        # Only what is empty is filled: a walk, for one, is far smaller than any filling.
        filled = dynamics.filled(state)
        y = dynamics.at_rest({name: jnp.where(x > 0, x, filled[name]) for name, x in state.items()})
        flows = dynamics.flows(t, y)
        taken = {f.name: f.rate / y[str(f.source)] for f in flows if f.name in proportional}
        return taken, {name: jnp.maximum(gain[name], loss[name]) for name in names}

    taken, moving = jax.vmap(look)(times, states)

    def rounded(name: str) -> Scalar:
        most = step * moving[name].max(axis=0)
        rounding = epsilon() / 2 * jnp.abs(states[name]).max(axis=0)
        matters = most * count.astype(float) > _MANY_ROUNDINGS * rounding
        return jnp.where(matters, rounding / most, 0).max()

    missed = {}
    if dynamics.depends_on_time():
        missed = missed_shares(dynamics, dynamics.start(), end, count)
    return StepChecks(
        step=step,
        taken={name: step * jnp.nanmax(rates) for name, rates in taken.items()},
        missed=missed,
        rounded={name: rounded(name) for name in names},
    )


def round_down(step: float) -> float:
    """`step`, rounded down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(step) + 1e-9)
    return max(each for each in (1, 2, 5) if each * power <= step * (1 + 1e-8)) * power


def warn_of_step_checks(process: Process, checks: StepChecks) -> bool:
    """Warn of whatever is amiss, and say whether anything is."""
    step = float(np.max(checks.step))
    taken, missed, rounded = (
        {name: float(np.max(np.nan_to_num(value))) for name, value in each.items()}
        for each in (checks.taken, checks.missed, checks.rounded)
    )
    messages = _too_long(process, step, taken)
    messages += [
        f"The flow '{name}' changes in time within a step of {step:g}, which misses"
        f" {100 * min(share, 1):.0f}% of its course. Use a shorter step, or state a brief pulse as"
        " an event."
        for name, share in missed.items()
        if share > _MISSED
    ]
    stuck = [name for name, share in rounded.items() if share > _ROUNDED]
    if stuck and not process.scheme.whole:
        single = jnp.result_type(float) == jnp.float32
        messages.append(
            f"What moves {', '.join(stuck)} in one step is so small beside its size that rounding"
            f" loses much of it. Use {'precision 64, or ' if single else ''}a longer step."
        )
    for message in messages:
        warn_accuracy(message)
    return bool(messages)


def _too_long(process: Process, step: float, taken: dict[str, float]) -> list[str]:
    exact = isinstance(process.scheme, Diffusion) and isinstance(process.scheme.solver, Positive)
    most = _ALL * (process.scheme.substeps if isinstance(process.scheme, Diffusion) else 1)
    if exact or isinstance(process.scheme, Gillespie) or sum(taken.values()) <= most:
        return []
    exits: dict[str | None, list[str]] = {}
    for flow in process.dynamics.routes():
        if flow.name in taken:
            exits.setdefault(flow.source, []).append(flow.name)
    return [
        f"A step of {step:g} is too long for the flow '{max(names, key=taken.__getitem__)}': it"
        f" would take {total:.3g} times all that there is in {source}. Use a step of"
        f" {round_down(step / total / 4):g} or less."
        for source, names in exits.items()
        if (total := sum(taken[name] for name in names)) > most
    ]


def warn_below_zero(process: Process, negative: ArrayLike, came_down: ArrayLike) -> None:
    """Say why a share of the paths went `negative`, if the model's noise is the cause.

    Args:
        came_down: the share on which a compartment did that did not start empty.
    """
    share = float(np.max(came_down))
    keeps = isinstance(process.scheme, Diffusion) and process.scheme.negative == "keep"
    if np.max(negative) < _FEW_PATHS or keeps:
        return
    warn_if_noise_leaves(process.sde)
    if share >= _FEW_PATHS and is_demographic(process.sde):
        warn_accuracy(
            f"On {100 * share:.3g}% of paths a count came down to zero, and counts of a handful are"
            " too small for a diffusion. Whatever hinges on them, such as a fade-out or the size of"
            ' a small outbreak, is only rough. Use whole counts: the solver "multinomial" or'
            ' "gillespie".'
        )


def warn_of_order(process: Process) -> None:
    """Warn if Milstein's method cannot have its order under this noise."""
    sde = process.sde
    scheme = process.scheme
    if not (isinstance(scheme, Diffusion) and isinstance(scheme.solver, Milstein)):
        return
    if sde.noise_size > 1 and any(channel.slope is None for channel in sde.routes()):
        warn_accuracy(
            "Noise on flows does not commute in general, so Milstein has Euler's strong order 1/2."
        )


def refuse_gradient_of_jump(process: Process, times: Array, path: State) -> None:
    """Raise an `InputError` if `path` is being differentiated, and is known to cross a jump.

    Under `jit` it is not known, and the gradient is then NaN.
    """
    if not (process.guarded and is_traced(path)):
        return
    known = frozen(
        (process.dynamics, times, evenly_staged(path, process.dynamics.model.compartments))
    )
    if not is_traced(known) and jumps_along(*known):
        raise InputError(JUMP_HAS_NO_GRADIENT)
