"""Disease-free and endemic equilibria of any model, differentiable in its parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..numerics import steady
from ..numerics.arrays import epsilon, floats, frozen, is_steep, nan_unless, select
from ..numerics.spectral import eigenvalues, left_null_space
from .base import AbstractModel
from .dynamics import Dynamics
from .environment import jumps_at_random, jumps_move
from .flows import Initial, Link, State, transfer
from .layout import Vector
from .periodicity import period_of
from .status import Status, first_problem

IMPORT_SHARE = 1e-13
"""With nobody infected, a smaller flow than this share of the population's is rounding."""
# Each start is (share of the susceptible that is infected, boldness of the first step).
_FOLLOW_THE_FLOW = ((0.0, 0.5), (0.05, 0.5), (0.7, 0.5))
_NEWTON = ((0.01, 1e9), (0.08, 1e9), (0.2, 1e9), (0.4, 1e9))


class Equilibrium(eqx.Module):
    """An equilibrium, or the reason why there is none.

    Attributes:
        state: compartment → one value per group. NaN unless `status` is `Status.found`.
        status: `Status[status]` explains a missing state.
        stable: whether it is asymptotically stable without noise, given any conserved totals.
            Drivers are at rest for this, and a chain in its likeliest regime.
        count: how many distinct stable states of this kind were met.
    """

    state: State
    status: Status
    stable: Bool[Array, ""]
    count: Int[Array, ""]

    @property
    def found(self) -> Bool[Array, ""]:
        return jnp.asarray(self.status == Status.found)


class Located(eqx.Module):
    """An equilibrium as a packed full state. `x` is finite even where none was found."""

    x: Vector
    status: Status
    stable: Bool[Array, ""]
    count: Int[Array, ""]

    def public(self, dynamics: Dynamics) -> Equilibrium:
        x = nan_unless(self.status == Status.found, self.x)
        return Equilibrium(
            dynamics.visible(dynamics.unpack(x)), self.status, self.stable, self.count
        )


def disease_free_state(model: AbstractModel, initial: Initial | None = None) -> Equilibrium:
    """The equilibrium with nobody infected.

    A model without births has no isolated one. It gets `initial`, with the infected moved back
    to the compartment that infection draws from.
    """
    dynamics = Dynamics(model, initial)
    return locate_disease_free(dynamics).public(dynamics)


def endemic_state(model: AbstractModel, initial: Initial | None = None) -> Equilibrium:
    """The stable equilibrium with infection.

    `initial` sets any conserved totals. Among several stable states, the search prefers the one
    that it reaches from `initial`.
    """
    dynamics = Dynamics(model, initial)
    return locate_endemic(dynamics).public(dynamics)


def endemic_states(model: AbstractModel, initial: Initial | None = None) -> list[Equilibrium]:
    """Every endemic state met from seven starts, unstable ones too. Not for `jit` or `grad`."""
    dynamics = Dynamics(model, initial)
    if dynamics.depends_on_time() or not model.infected:
        return []
    xs, endemic, stable = _candidates(dynamics, _FOLLOW_THE_FLOW + _NEWTON)
    return [
        Located(xs[i], Status.found, stable[i], stable[i].astype(int)).public(dynamics)
        for i in np.flatnonzero(_distinct(xs, endemic))
        if not _disturbed(dynamics, xs[i])
    ]


def _timed_status(dynamics: Dynamics) -> Status:
    return Status.time_dependent if period_of(dynamics) is None else Status.seasonal


def _disturbed(dynamics: Dynamics, x: Vector) -> Array | bool:
    return jumps_at_random(dynamics) and eqx.filter_jit(jumps_move)(*frozen((dynamics, x)))


def uninfected(dynamics: Dynamics) -> State:
    """The initial state, with its infected moved back to where infection draws from."""
    infected = dynamics.model.infected
    routes = dynamics.routes()
    state = dict(dynamics.initial)
    for name in infected:
        # Walk upstream from this compartment, taking infection flows first.
        seen = [name]
        for here in seen:
            inflows = sorted((f for f in routes if f.target == here), key=lambda f: not f.infection)
            seen += [f.source for f in inflows if f.source is not None and f.source not in seen]
            if here not in infected:
                state[here] = state[here] + dynamics.initial[name]
                break
        state[name] = jnp.zeros(dynamics.groups)
    return state


@eqx.filter_jit
def locate_disease_free(
    dynamics: Dynamics, *, always_settle: bool = False, freeze_time: bool = False
) -> Located:
    """With `freeze_time`, rates keep the values they have at the origin, and nothing jumps."""
    state = uninfected(dynamics)
    x = dynamics.pack(dynamics.at_rest(state))
    if not freeze_time and dynamics.depends_on_time():
        return Located(x, _timed_status(dynamics), jnp.array(False), jnp.array(0))
    infected = dynamics.mask(dynamics.model.infected)
    free = np.flatnonzero(~infected)
    converged = jnp.array(True)
    if len(free) and (always_settle or any(flow.source is None for flow in dynamics.routes())):
        # Per-capita rates are 0/0 in an empty population, so the search starts from a filled one.
        empty = (x == 0).all()
        guess = dynamics.pack(
            dynamics.at_rest(
                {
                    name: value if name in dynamics.model.infected else jnp.where(empty, 1, value)
                    for name, value in state.items()
                }
            )
        )

        def embed(part: Array) -> Vector:
            return jnp.zeros(len(infected)).at[free].set(part)

        def field(system: Dynamics) -> steady.Field:
            return lambda part: system.field(embed(part))[free]

        positive = dynamics.mask(dynamics.layout.nonnegative)[free]
        system, start, reference = frozen((dynamics, guess[free], x[free]))
        found = steady.settle(field(system), start, reference, positive, floats(0.5))
        part = jnp.where(positive & (found.x < epsilon() * found.x.max()), 0, found.x)
        varies = dynamics.delayed
        settled = embed(steady.differentiable(field(dynamics), part, x[free], totals_vary=varies))
        # A counter of cases, or a random walk, has no source either, but brings nobody in.
        sources = [f.rate for f in dynamics.flows(0.0, dynamics.unpack(guess)) if f.source is None]
        moves = always_settle | (jnp.stack([jnp.zeros(dynamics.groups), *sources]) != 0).any()
        x = jnp.where(moves, settled, x)
        converged = found.converged | ~moves
    inflow = dynamics.field(x)[np.flatnonzero(infected)]
    jacobian = jax.jacfwd(dynamics.field)(x)
    rounding = IMPORT_SHARE * jnp.abs(x).max() * steady.speed(jnp.nan_to_num(jacobian))
    status = first_problem(
        ((jnp.abs(inflow) > rounding).any(), Status.imported),
        (~converged | ~jnp.isfinite(inflow).all(), Status.no_disease_free),
        (not freeze_time and _disturbed(dynamics, x), Status.random_environment),
    )
    still, point = frozen((dynamics, x))
    stable = is_stable(jacobian) & ~is_steep(still.field, point)
    return Located(x, status, stable, stable.astype(int))


def seasonal_start(dynamics: Dynamics, *, always_settle: bool = False) -> Located:
    """A state with nobody infected, from which a model whose rates change can start to settle.

    That is the equilibrium of the rates as they first are. But births that are low in that season
    would empty the population, and high ones never settle, so the initial state then serves.
    """
    frozen_rates = locate_disease_free(dynamics, always_settle=always_settle, freeze_time=True)
    if not dynamics.depends_on_time():
        return frozen_rates
    given = dynamics.pack(dynamics.at_rest(uninfected(dynamics)))
    emptied = jnp.abs(frozen_rates.x).max() <= epsilon() ** 0.5 * jnp.abs(given).max()
    failed = (emptied | (frozen_rates.status == Status.no_disease_free)) & (given != 0).any()
    return Located(
        x=jnp.where(failed, given, frozen_rates.x),
        status=Status.where(failed, Status.found, frozen_rates.status),
        stable=frozen_rates.stable,
        count=frozen_rates.count,
    )


@eqx.filter_jit
def locate_endemic(dynamics: Dynamics) -> Located:
    reference = dynamics.pack(dynamics.start())
    if dynamics.depends_on_time() or not dynamics.model.infected:
        status = _timed_status(dynamics) if dynamics.model.infected else Status.no_infection
        return Located(reference, status, jnp.array(False), jnp.array(0))
    xs, endemic, stable = _candidates(dynamics, _FOLLOW_THE_FLOW)
    best = jnp.argmax(endemic.astype(int) + stable.astype(int))
    x = steady.differentiable(dynamics.field, xs[best], reference, totals_vary=dynamics.delayed)
    # Without an endemic state in one regime, any state shows whether the others differ from it.
    status = first_problem(
        (
            _disturbed(dynamics, jnp.where(endemic.any(), x, reference + 1)),
            Status.random_environment,
        ),
        (~endemic.any(), Status.no_endemic),
        (~stable.any(), Status.unstable_endemic),
    )
    return Located(x, status, stable[best], _distinct(xs, stable).sum())


@eqx.filter_jit
def locate(dynamics: Dynamics, about: str | None) -> Located:
    """The endemic or the disease-free state, stable or not. `None` prefers the endemic one."""
    if about == "disease-free":
        return locate_disease_free(dynamics, always_settle=True)
    endemic = locate_endemic(dynamics)
    exists = (endemic.status == Status.found) | (endemic.status == Status.unstable_endemic)
    status = Status.where(exists, Status.found, endemic.status)
    endemic = eqx.tree_at(lambda located: located.status, endemic, status)
    if about == "endemic":
        return endemic
    return jax.lax.cond(exists, lambda: endemic, lambda: locate(dynamics, "disease-free"))


def is_stable(jacobian: Array) -> Bool[Array, ""]:
    return eigenvalues(steady.deflate(jacobian, left_null_space(jacobian))).real.max() < 0


@eqx.filter_jit
def _candidates(
    dynamics: Dynamics, starts: tuple[tuple[float, float], ...]
) -> tuple[Array, Array, Array]:
    """Where each start leads, whether that is endemic, and whether it is also stable."""
    dynamics = frozen(dynamics)
    free = locate_disease_free(dynamics)
    healthy = dynamics.unpack(free.x)
    usable = (free.status == Status.found) & (free.x != 0).any()
    base = select(usable, dynamics.visible(healthy), uninfected(dynamics))
    size = sum(base.values(), jnp.zeros(dynamics.groups))
    size = jnp.where(size > 0, size, 1)
    reference = dynamics.pack(dynamics.start())
    infected = dynamics.mask(dynamics.model.infected)
    positive = dynamics.mask(dynamics.layout.nonnegative)
    routes = [flow for flow in dynamics.routes() if flow.infection]

    def seeded(share: Array) -> Vector:
        if routes:
            amounts = [share * (base[f.source] if f.source else size) / len(routes) for f in routes]
            change = transfer([Link(f.source, f.target) for f in routes], amounts, base)
        else:
            change = dict.fromkeys(dynamics.model.infected, share * size)
        state = {name: value + change.get(name, 0) for name, value in base.items()}
        return dynamics.pack(dynamics.at_rest(state))

    def search(start: Array) -> tuple[Array, Array, Array]:
        share, boldness = start
        as_given = (share == 0) & jnp.where(infected, reference > 0, False).any()
        guess = jnp.where(as_given, reference, seeded(jnp.where(share == 0, 1e-3, share)))
        x, remainder, converged = steady.settle(
            dynamics.field, guess, reference, positive, boldness
        )
        ill, uncertain = (jnp.where(infected, value, 0).sum() for value in (x, remainder))
        noticeable = ill > jnp.maximum(1e3 * uncertain, epsilon() ** 0.8 * jnp.abs(guess).max())
        physical = jnp.where(positive, x >= -(epsilon() ** 0.6) * x.max(), True).all()
        endemic = converged & noticeable & physical
        return x, endemic, endemic & is_stable(jax.jacfwd(dynamics.field)(x))

    return jax.lax.map(search, floats(starts))


def _distinct(xs: Array, keep: Array) -> Array:
    """`keep`, less the rows of `xs` that repeat an earlier kept one."""
    gaps = jnp.abs(xs[:, None] - xs[None]).max(axis=-1)
    same = gaps <= 1e-3 * jnp.abs(xs).max(axis=-1, keepdims=True)
    return keep & ~(jnp.tril(same, -1) & keep[None]).any(axis=1)
