"""The basic reproduction number, from the next-generation matrix by autodiff."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.equilibria.states import Located
from jaxepi.equilibria.uninfected import population, uninfected_start
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State, transfer
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.environment import environments, in_each, jumps_at_random
from jaxepi.numerics.arrays import Scalar, epsilon, floats, frozen, nan_unless
from jaxepi.numerics.linalg.spectral import abscissa
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.smoothness import is_kinked, is_lipschitz, is_steep
from jaxepi.presenting import Described

Matrix = Float[Array, "infected infected"]


class Reproduction(Described, eqx.Module):
    """R0, or the reason why there is none.

    Attributes:
        value: the spectral radius of `matrix` or, for a periodic model, of its next-generation
            operator. NaN unless `status` is `Status.found`.
        matrix: FV⁻¹, with one row per infected compartment and group. For a periodic model, F and
            V are averaged over the cycle, and their spectral radius is not `value`.
        status: `Status[status]` explains a missing value.
        error: for a periodic model, the estimated error of the solution over one period.
        period: that period, if there is one.
    """

    value: Scalar
    matrix: Float[Array, "infected infected"]
    status: Status
    error: Scalar = eqx.field(default=0.0, converter=floats, kw_only=True)
    period: float | None = eqx.field(default=None, static=True, kw_only=True)


@jit_once
def constant_reproduction(dynamics: Dynamics, free: Located) -> Reproduction:
    """R0 at the disease-free equilibrium `free`."""
    state = dynamics.visible(dynamics.unpack(free.x))
    new, other = linearised_flows(dynamics, state)
    matrix = jnp.linalg.solve(-other.T, new.T).T
    obstacle = obstacle_to_r0(*frozen((dynamics, state)))
    status = first_problem(
        (free.status != Status.found, free.status),
        (obstacle != Status.found, obstacle),
        (~jnp.isfinite(matrix).all(), Status.no_r0),
    )
    return Reproduction(nan_unless(status == Status.found, abscissa(matrix)), matrix, status)


def linearised_flows(dynamics: Dynamics, state: State) -> tuple[Matrix, Matrix]:
    """F and −V with nobody infected, at the origin of time."""
    nobody = jnp.zeros(len(dynamics.model.infected) * dynamics.groups)
    return jax.jacfwd(lambda x: _infected_flows(dynamics, state, x))(nobody)


def obstacle_to_r0(dynamics: Dynamics, state: State) -> Status:
    """Why the next generation is not defined at this disease-free state, if it is not."""
    everyone = jnp.concatenate(list(state.values()))
    size = jnp.abs(everyone).max()
    count = len(dynamics.model.infected) * dynamics.groups
    direction = jnp.full(count, 1e-3 * jnp.where(size > 0, size, 1))
    smooth = is_lipschitz(
        lambda x: _infected_flows(dynamics, state, x)[0], 0 * direction, direction
    )
    counts = jnp.concatenate([state[name] for name in dynamics.layout.nonnegative])
    deserted = needs_hosts(dynamics) & (counts == 0).all()
    return first_problem(
        (deserted & (population(dynamics, uninfected_start(dynamics)) > 0), Status.emptied),
        (deserted, Status.nobody),
        (_repeats_incidence(dynamics, state), Status.delayed_incidence),
        (_has_kink(dynamics, state, 0 * direction), Status.kinked),
        (~smooth, Status.no_r0),
        (jumps_at_random(dynamics) and _left_to_chance(dynamics, state), Status.random_environment),
    )


def _has_kink(dynamics: Dynamics, state: State, x: Array) -> Bool[Array, ""]:
    """Whether the flows of the infected have one where a compartment of them, in `x`, is empty."""
    compartments = jnp.repeat(jnp.eye(len(dynamics.model.infected)), dynamics.groups, axis=1)
    return is_kinked(
        lambda x: jnp.concatenate(_infected_flows(dynamics, state, x)), x, compartments
    )


def _left_to_chance(dynamics: Dynamics, state: State) -> Bool[Array, ""]:
    """Whether a change of regime, or a random event, changes what becomes of a few infected."""
    names = dynamics.model.infected
    ill = state | {name: state[name] + 1e-3 * (1 + sum(state.values())) for name in names}

    def look(setting: State) -> tuple[Array, Array]:
        held = dynamics.without_compensated().holding(setting)
        touched = [
            (effect.rate > 0) & (effect.state[name] != ill[name]).any()
            for effect in held.effects(0.0, held.at_rest(ill))
            for name in names
        ]
        return jnp.stack(linearised_flows(held, state)), jnp.array(touched, dtype=bool).any()

    rates, touched = in_each(look, environments(dynamics, reach=0))
    spread = jnp.abs(rates - rates[:1]).max()
    return touched.any() | (spread > epsilon() ** 0.5 * jnp.abs(rates).max())


def effective_reproduction(dynamics: Dynamics, state: State) -> Scalar:
    """Rₜ: ρ(FV⁻¹) at `state` and the origin of time, or NaN if the model has no infection.

    Each row of F is scaled to the infections that the infected actually cause. For incidence
    βSI/N that gives βS/N, also where N counts I. It is NaN where a rate has an infinite
    slope, as a power below one has with nobody infected.
    """
    if not has_infection(dynamics):
        return jnp.array(jnp.nan)
    x = jnp.concatenate([state[name] for name in dynamics.model.infected])
    new, other = jax.jacfwd(lambda x: _infected_flows(dynamics, state, x))(x)
    caused = _infected_flows(dynamics, state, x)[0] - _infected_flows(dynamics, state, 0 * x)[0]
    linear = new @ x
    usable = (linear > 0) & (caused > 0)
    new = new * jnp.where(usable, caused / jnp.where(usable, linear, 1), 1)[:, None]
    still, point = frozen((dynamics, state))
    steep = is_steep(lambda x: jnp.concatenate(_infected_flows(still, point, x)), frozen(x))
    defined = ~steep & ~_has_kink(still, point, frozen(x)) & ~_repeats_incidence(dynamics, state)
    return nan_unless(defined, abscissa(jnp.linalg.solve(-other.T, new.T)))


def has_infection(dynamics: Dynamics) -> bool:
    return bool(dynamics.model.infected) and any(flow.infection for flow in dynamics.routes())


def needs_hosts(dynamics: Dynamics) -> bool:
    return any(flow.infection and flow.source is not None for flow in dynamics.routes())


def _repeats_incidence(dynamics: Dynamics, state: State) -> Array:
    """Whether other flows of the infected depend, through a delay, on there being susceptibles."""
    if not dynamics.delayed:
        return jnp.array(False)
    names = dynamics.model.infected
    hosts = {f.source for f in dynamics.routes() if f.infection}
    ill = state | {name: state[name] + 1e-3 * (1 + sum(state.values())) for name in names}
    y = dynamics.at_rest(ill)
    without = dynamics.at_rest({n: 0 * x if n in hosts else x for n, x in ill.items()}) | ill
    pairs = zip(dynamics.flows(0.0, y), dynamics.flows(0.0, without), strict=True)
    changed = [
        a.rate != b.rate for a, b in pairs if not a.infection and {a.source, a.target} & set(names)
    ]
    return jnp.array(changed, dtype=bool).any()


def _infected_flows(dynamics: Dynamics, state: State, x: Array) -> tuple[Array, Array]:
    """New infections and all other changes in the infected, when those are `x`."""
    names = dynamics.model.infected
    infected = dict(zip(names, jnp.split(x, len(names)), strict=True))
    flows = dynamics.flows(0.0, dynamics.at_rest(state | infected))
    # An infection flow is new where it arrives; where it leaves, it is a transition like others.
    infections = [flow for flow in flows if flow.infection]
    arrivals = [dataclasses.replace(flow.link, source=None) for flow in infections]
    others = [dataclasses.replace(f.link, target=None) if f.infection else f.link for f in flows]
    new = transfer(arrivals, [flow.rate for flow in infections], infected)
    other = transfer(others, [flow.rate for flow in flows], infected)
    return jnp.concatenate(list(new.values())), jnp.concatenate(list(other.values()))
