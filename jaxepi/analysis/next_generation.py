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
from jaxepi.models.layout import Vector
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.environment import environments, in_each, jumps_at_random
from jaxepi.models.structure.size import group_sizes, is_large
from jaxepi.numerics.arrays import Numbers, Scalar, epsilon, floats, frozen, nan_unless, replaced
from jaxepi.numerics.linalg.perron import Pencil, spectral_radius
from jaxepi.numerics.linalg.spectral import abscissa
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.smoothness import is_kinked, is_lipschitz, is_steep
from jaxepi.presenting import Described
from jaxepi.runtime.memory import require_room

Matrix = Float[Array, "infected infected"]


class Reproduction(Described, eqx.Module):
    """R0, or the reason why there is none.

    Attributes:
        value: the spectral radius of `matrix` or, for a periodic model, of its next-generation
            operator. NaN unless `status` is `Status.found`.
        status: `Status[status]` explains a missing value.
        error: the estimated error of the solution over one period, for a periodic model, or of the
            iteration, for a large one.
        period: that period, if there is one.
    """

    value: Scalar
    _matrix: "Matrix | _UnformedMatrix"
    status: Status
    error: Scalar
    period: float | None = eqx.field(static=True)

    def __init__(
        self,
        value: Scalar,
        matrix: Matrix,
        status: Status,
        *,
        error: Numbers = 0.0,
        period: float | None = None,
    ) -> None:
        self.value = value
        self._matrix = matrix
        self.status = status
        self.error = floats(error)
        self.period = period

    @property
    def matrix(self) -> Float[Array, "infected infected"]:
        """FV⁻¹, with a row for each infected compartment or stage, and group.

        That of a large model is formed only when it is read. For a periodic model, F and V are
        averaged over the cycle, and their spectral radius is not `value`.
        """
        known = self._matrix
        return known.formed() if isinstance(known, _UnformedMatrix) else known


class _UnformedMatrix(eqx.Module):
    dynamics: Dynamics
    x: Vector

    def formed(self) -> Matrix:
        size = len(self.dynamics.model.infected) * self.dynamics.groups
        require_room({"Take the gradient of R0 in place of its matrix.": 6 * size**2})
        return _next_generation(self.dynamics, self.x)


@jit_once
def _next_generation(dynamics: Dynamics, x: Vector) -> Matrix:
    new, other = linearised_flows(dynamics, dynamics.visible(dynamics.unpack(x)))
    return jnp.linalg.solve(-other.T, new.T).T


def constant_reproduction(
    dynamics: Dynamics, free: Located, factors: Float[Array, " groups"] | None = None
) -> Reproduction:
    """R0 at the disease-free equilibrium `free`, with any `factors` on each group's infections."""
    found = _constant_reproduction(dynamics, free, factors)
    return (
        replaced(found, _matrix=_UnformedMatrix(dynamics, free.x)) if is_large(dynamics) else found
    )


@jit_once
def _constant_reproduction(
    dynamics: Dynamics, free: Located, factors: Float[Array, " groups"] | None
) -> Reproduction:
    state = dynamics.visible(dynamics.unpack(free.x))
    by_group = jnp.ones(dynamics.groups) if factors is None else factors
    by_row = jnp.tile(by_group, len(dynamics.model.infected))
    if is_large(dynamics):
        matrix = jnp.zeros((0, 0))
        value, error, problem = _iterated(dynamics, state, jnp.zeros_like(by_row), by_row)
    else:
        matrix = _next_generation(dynamics, free.x)
        value, error = abscissa(by_row[:, None] * matrix), floats(0)
        problem = first_problem((~jnp.isfinite(matrix).all(), Status.no_r0))
    obstacle = obstacle_to_r0(*frozen((dynamics, state)))
    status = first_problem(
        (free.status != Status.found, free.status),
        (obstacle != Status.found, obstacle),
        (problem != Status.found, problem),
    )
    return Reproduction(nan_unless(status == Status.found, value), matrix, status, error=error)


def _iterated(
    dynamics: Dynamics, state: State, x: Array, factors: Array
) -> tuple[Scalar, Scalar, Status]:
    """ρ(FV⁻¹) where the infected are `x`, with these `factors` on F's rows, and its error."""

    def matrices(given: tuple[Dynamics, State, Array, Array]) -> Pencil:
        dynamics, state, x, factors = given
        slopes = jax.linearize(lambda x: _infected_flows(dynamics, state, x), x)[1]
        return Pencil(lambda v: factors * slopes(v)[0], lambda v: -slopes(v)[1])

    sizes = group_sizes(dynamics, dynamics.pack(dynamics.at_rest(state)))
    found = spectral_radius(matrices, (dynamics, state, x, factors), len(x), sizes)
    problem = first_problem((found.singular, Status.no_r0), (~found.resolved, Status.unresolved))
    return found.value, found.error, problem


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

    # Unequal numbers keep changes in several slopes from cancelling.
    few = jnp.sqrt(jnp.linspace(1, 2, len(names) * dynamics.groups))

    def look(setting: State) -> tuple[Array, Array]:
        held = dynamics.without_compensated().holding(setting)
        touched = [
            (effect.rate > 0) & (effect.state[name] != ill[name]).any()
            for effect in held.effects(0.0, held.at_rest(ill))
            for name in names
        ]
        slopes = jax.jvp(lambda x: _infected_flows(held, state, x), (0 * few,), (few,))[1]
        return jnp.stack(slopes), jnp.array(touched, dtype=bool).any()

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
    infections, linear = jax.jvp(lambda x: _infected_flows(dynamics, state, x)[0], (x,), (x,))
    caused = infections - _infected_flows(dynamics, state, 0 * x)[0]
    usable = (linear > 0) & (caused > 0)
    factors = jnp.where(usable, caused / jnp.where(usable, linear, 1), 1)
    still, point = frozen((dynamics, state))
    steep = is_steep(lambda x: jnp.concatenate(_infected_flows(still, point, x)), frozen(x))
    defined = ~steep & ~_has_kink(still, point, frozen(x)) & ~_repeats_incidence(dynamics, state)
    if is_large(dynamics):
        value, _, problem = _iterated(dynamics, state, x, factors)
        return nan_unless(defined & (problem == Status.found), value)
    new, other = jax.jacfwd(lambda x: _infected_flows(dynamics, state, x))(x)
    return nan_unless(defined, abscissa(jnp.linalg.solve(-other.T, (new * factors[:, None]).T)))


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
