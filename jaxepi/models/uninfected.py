"""Where a population comes to rest when nobody in it is infected."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..numerics import steady
from ..numerics.arrays import Scalar, epsilon, floats, frozen
from ..numerics.compiling import jit_once
from ..numerics.dependence import depends_on
from ..numerics.spectral import eigenvalues
from .dynamics import Dynamics
from .flows import State
from .layout import Role, Vector
from .status import Status, first_problem

_GROWN = 2.0
"""A population that has not come to rest at this many times its size is taken to grow on."""


class Settled(NamedTuple):
    """A packed state with nobody infected, and why it is not where they come to rest, if so."""

    x: Vector
    converged: Bool[Array, ""]
    status: Status


@jit_once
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


@jit_once
def uninfected_start(dynamics: Dynamics) -> Vector:
    """`uninfected` as a packed state, with its delays at rest."""
    return dynamics.pack(dynamics.at_rest(uninfected(dynamics)))


def population(dynamics: Dynamics, x: Vector) -> Scalar:
    """The sum of the compartments that are not signed."""
    return jnp.where(dynamics.mask(dynamics.layout.nonnegative), x, 0).sum()


def has_vanished(dynamics: Dynamics, x: Vector, before: Vector) -> Bool[Array, ""]:
    """Whether no more than rounding is left of the population."""
    return jnp.abs(population(dynamics, x)) < epsilon() ** 0.75 * population(dynamics, before)


def search_start(dynamics: Dynamics) -> Vector:
    """Per-capita rates are 0/0 in an empty population, so a search starts from a filled one."""
    state = uninfected(dynamics)
    empty = population(dynamics, uninfected_start(dynamics)) == 0
    hosts = set(dynamics.layout.nonnegative) - set(dynamics.model.infected)
    filled = {name: jnp.where(empty, 1, x) if name in hosts else x for name, x in state.items()}
    return dynamics.pack(dynamics.at_rest(filled))


@jit_once
def settle_uninfected(dynamics: Dynamics) -> Settled:
    """Follow the uninfected to their rest, under the rates at the origin of time.

    Totals that their flows conserve keep the initial values. The state is differentiable.
    """
    given = uninfected_start(dynamics)
    free = np.flatnonzero(~dynamics.mask(dynamics.model.infected))
    if not len(free) or not _can_move(dynamics):
        return Settled(given, jnp.array(True), Status.found)

    def embed(part: Array) -> Vector:
        return jnp.zeros(len(given)).at[free].set(part)

    def field(system: Dynamics) -> steady.Field:
        return lambda part: system.field(embed(part))[free]

    positive = dynamics.mask(dynamics.layout.nonnegative)
    still, guess = frozen((dynamics, search_start(dynamics)))

    def settle(reference: Vector) -> tuple[Vector, tuple[steady.Steady, steady.Continuation]]:
        totals = reference[free]
        found, flow = steady.settle(
            field(still), guess[free], frozen(totals), positive[free], floats(0.5)
        )
        x = embed(found.x)
        rounding = (jnp.abs(x) < 4 * epsilon() * x.max()) | has_vanished(still, x, guess)
        part = jnp.where(positive & rounding, 0, x)[free]
        part = steady.differentiable(field(dynamics), part, totals, totals_vary=True)
        return embed(part), (found, flow)

    if under_way := _under_way(dynamics):
        with_past = dynamics.pack(dynamics.unpack(given) | under_way)
        both, results = jax.vmap(settle)(jnp.stack([given, with_past]))
        x = _as_far_as_possible(both[0], both[1], positive)
        found, flow = jax.tree.map(lambda rows: rows[0], results)
        found = found._replace(converged=results[0].converged.all())
    else:
        x, (found, flow) = settle(given)

    end = frozen(x)
    size = population(still, embed(flow.x))
    rests_there = found.converged & (population(still, end) > size / _GROWN)
    grows = ~flow.arrived & ~rests_there & (size > _GROWN * population(still, guess))
    on_the_way = jnp.stack([guess[free], (guess[free] + flow.x) / 2])
    keeps_totals = steady.conserves(field(still), found, on_the_way)
    negative = (positive & (end < -(epsilon() ** 0.6) * jnp.abs(end).max())).any()
    # A model without infection is often asked whether noise can steady an unstable state.
    repels = bool(dynamics.model.infected) and _repels(found.jacobian, end[free], guess[free])
    status = first_problem(
        (grows, Status.grows),
        (has_vanished(still, end, guess), Status.found),
        (flow.arrived & ~keeps_totals, Status.path_dependent),
        (~found.converged | negative | repels, Status.no_disease_free),
    )
    return Settled(x, found.converged, status)


def _can_move(dynamics: Dynamics) -> bool:
    """Whether any flow can go on with nobody infected. None does in a closed SIR model."""
    infected = dynamics.model.infected
    return not all(
        flow.source in infected or (flow.infection and flow.target in infected)
        for flow in dynamics.routes()
    )


def _under_way(dynamics: Dynamics) -> State:
    """The initial slots of the delays that move the uninfected alone.

    Their past still has to act. Under immunity of a fixed length, for one, it holds the times at
    which those who are immune at the start will return.
    """
    infected = set(dynamics.model.infected)
    start = dynamics.start()

    def rates_of_the_infected(key: str, slot: Array) -> list[Array]:
        flows = dynamics.flows(0.0, start | {key: slot})
        return [f.rate for f in flows if f.infection or {f.source, f.target} & infected]

    return {
        key: start[key]
        for key in dynamics.layout.only(Role.delay).keys
        if not depends_on(functools.partial(rates_of_the_infected, key), start[key])
    }


def _as_far_as_possible(start: Vector, end: Vector, positive: np.ndarray) -> Vector:
    """The point nearest `end`, on the line from `start`, at which no count is negative.

    A history can promise more returns than there are people to make them.
    """
    overdrawn = positive & (end < -(epsilon() ** 0.6) * jnp.abs(end).max()) & (start >= 0)
    share = jnp.where(overdrawn, start / jnp.where(overdrawn, start - end, 1), 1).min()
    x = start + share * (end - start)
    rounding = positive & (jnp.abs(x) < epsilon() ** 0.75 * jnp.abs(x).max())
    return x - frozen(jnp.where(rounding, x, 0))


def _repels(jacobian: Array, x: Array, start: Array) -> Bool[Array, ""]:
    """Whether the flow leads away from `x`. Entries that are zero throughout are not perturbed."""
    present = (x != 0) | (start != 0)
    jacobian = jnp.where(present[:, None] & present[None], jacobian, 0)
    return eigenvalues(jacobian).real.max() > epsilon() ** 0.5 * steady.speed(jacobian)
