"""Stating a model in whole counts, or saying why that cannot be done."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, note
from jaxepi.models.base import require_flows
from jaxepi.models.components.counts import WholeCounts
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.sde import SDE
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.models.structure.exits import overdrawing_flows
from jaxepi.numerics.arrays import floats, frozen, is_traced
from jaxepi.numerics.programs.compiling import jit_once, shapes_only
from jaxepi.numerics.tracing.dependence import depends_on

from .base import AbstractCounts
from .gillespie import Gillespie
from .multinomial import Multinomial

_DIFFUSION = 'use a diffusion, such as the solver "euler"'
_ROUNDING = 1e-6
"""A count such as 0.3 × 1000 misses a whole number by less, and is meant to be one."""


def in_whole_counts(dynamics: Dynamics, solver: str) -> tuple[SDE, AbstractCounts]:
    """The equation and the scheme by which a solver of whole counts runs a model."""
    require_flows(dynamics.model, f"the solver {solver}, which moves whole individuals,")
    _check_initial(dynamics)
    if compensated := dynamics.named(lambda component: component.compensated):
        raise InputError(
            f"event.{compensated[0]}.compensate adds a drift, which moves no whole individuals."
            f" State that drift as a flow, or {_DIFFUSION}."
        )
    flows = tuple(flow.name for flow in dynamics.routes())
    if not flows:
        raise InputError("whole counts move along flows, and there is none. Add one.")
    counts = WholeCounts(flows, overdrawing_flows(dynamics))
    sde = SDE.uncorrelated(dynamics.with_component("", counts))
    noises = _gamma_noises(sde, solver)
    switching = count_switches(sde.dynamics).in_state > 0
    if solver == "multinomial":
        return sde, Multinomial(counts=counts, switching=switching, noises=noises)
    leapers = tuple(dynamics.named(lambda component: component.leaping))
    stepped = set(dynamics.named(lambda component: component.random)) - set(leapers)
    return sde, Gillespie(
        counts=counts,
        switching=switching,
        timed=_rates_follow_the_clock(sde.dynamics),
        leapers=leapers,
        exact=not (stepped or dynamics.delayed or _conditions_follow_the_clock(sde.dynamics)),
    )


@shapes_only
def _rates_follow_the_clock(dynamics: Dynamics) -> bool:
    y = dynamics.layout.full(1)
    return depends_on(lambda t: (dynamics.flows(t, y), dynamics.leaps(t, y)), floats(0))


@shapes_only
def _conditions_follow_the_clock(dynamics: Dynamics) -> bool:
    if not dynamics.named(lambda component: component.triggered):
        return False
    return depends_on(lambda t: dynamics.triggers(t, dynamics.layout.full(1)), floats(0))


def _check_initial(dynamics: Dynamics) -> None:
    initial = frozen(dynamics.initial)
    if is_traced(initial):
        return
    given = {name: np.asarray(value, dtype=float) for name, value in initial.items()}
    broken = {
        name: value[np.abs(value - value.round()).argmax()]
        for name, value in given.items()
        if not np.allclose(value, value.round(), rtol=1e-12, atol=_ROUNDING)
    }
    shown = ", ".join(f"initial.{name} is {value:.10g}" for name, value in broken.items())
    if broken and max(np.abs(value).max() for value in given.values()) <= 1:
        raise InputError(
            f"{shown}, so the model is in fractions of a population, and whole counts need "
            "individuals. Multiply the initial state by the population's size N, and divide "
            f"transmission by it, or {_DIFFUSION}."
        )
    if broken:
        note(f"Whole counts start from the nearest whole numbers, and {shown}.")


def _gamma_noises(sde: SDE, solver: str) -> tuple[tuple[str, ...], ...]:
    """The flows that have noise on their rates. Those that share it are listed together."""
    dynamics = sde.dynamics
    for noise in dynamics.model.noises:
        if not noise.on_flows:
            raise InputError(
                f"{type(noise).__name__} noise acts on compartments, and has no meaning for whole "
                f'counts. Put it on flows (OnFlow, or kind = "flow"), or {_DIFFUSION}.'
            )
    channels = jax.eval_shape(lambda: sde.environmental(0.0, dynamics.start()))
    owners: dict[tuple[bool, str], list[str]] = {}
    for name, brownian in {each.link.flow: each.brownian for each in channels}.items():
        if name is None:
            raise InputError(
                "a noise moves individuals outside the model's flows, which has no meaning for "
                f"whole counts. Put it on a flow, or {_DIFFUSION}."
            )
        if solver == "gillespie":
            raise InputError(
                f"the flow '{name}' has white noise on its rate, which gillespie cannot follow "
                'exactly. Use the solver "multinomial", or let a driver vary that rate.'
            )
        if dynamics.model.convention != "ito":
            raise InputError(
                f"the noise on flow '{name}' is Stratonovich's, which has no meaning for whole "
                f'counts. Set the convention to "ito", or {_DIFFUSION}.'
            )
        owners.setdefault((bool(brownian), brownian or name), []).append(name)
    if owners and not is_traced(known := frozen(sde)):
        _require_proportion(known)
    return tuple(tuple(names) for names in owners.values())


def _require_proportion(sde: SDE) -> None:
    """Noise σ·rate has one σ in any state. Any other would be taken for what it is not."""
    for name, (first, second) in _intensities(sde).items():
        both = np.asarray([first, second])
        if np.isinf(both).any() or (np.abs(both[0] - both[1]) > 1e-4 * both[0]).any():
            raise InputError(
                f"the noise on flow '{name}' is not in proportion to its rate, so it has no "
                "meaning for whole counts, which have demographic noise anyway. Write it as "
                f"σ times the rate, remove it, or {_DIFFUSION}."
            )


@jit_once
def _intensities(sde: SDE) -> dict[str, jax.Array]:
    """For each noisy flow, its amplitude over its rate, in two unrelated states."""
    dynamics = sde.dynamics
    filled = dynamics.filled(dynamics.initial)

    def at(spread: jax.Array) -> dict[str, jax.Array]:
        state = {name: x * spread ** (1 + n) for n, (name, x) in enumerate(filled.items())}
        y = dynamics.at_rest(state)
        rates = {flow.name: flow.rate for flow in dynamics.flows(0.0, y)}
        found: dict[str, jax.Array] = {}
        for channel in sde.environmental(0.0, y):
            name = str(channel.link.flow)
            found[name] = found.get(name, 0) + jnp.abs(channel.amplitude / rates[name])
        return found

    return jax.vmap(at)(floats([1, 0.83]))
