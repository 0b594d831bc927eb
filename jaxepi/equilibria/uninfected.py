"""Where a population comes to rest when nobody in it is infected."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import Role, Vector
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.size import group_sizes, is_large
from jaxepi.numerics import steady, steady_large
from jaxepi.numerics.arrays import Scalar, Tree, epsilon, floats, frozen, is_outermost
from jaxepi.numerics.linalg.spectral import eigenvalues
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.tracing.dependence import depends_on

_NEXT_TO_NONE = 1e-9
"""This share of the hosts stands for none, since with none a rate per head would be 0/0."""
_GROWN = 2.0
"""A population that has not come to rest at this many times its size is taken to grow on."""


class Settled(NamedTuple):
    """The packed state at which the uninfected come to rest, or why they do not."""

    x: Vector
    converged: Bool[Array, ""]
    status: Status


@jit_once
def uninfected(dynamics: Dynamics) -> State:
    """The initial state, with its infected moved back to where infection draws from."""
    if not dynamics.model.states_flows:
        return _returned_to_hosts(dynamics)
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


def _returned_to_hosts(dynamics: Dynamics) -> State:
    """Without flows, infection draws from the compartment that a few infected deplete the most."""
    infected = dynamics.model.infected
    hosts = [name for name in dynamics.layout.nonnegative if name not in infected]
    nobody = {name: jnp.zeros(dynamics.groups) for name in infected}
    state = dynamics.initial | nobody
    if not (hosts and infected):
        return state
    still = frozen(dynamics)
    filled = still.filled(frozen(state))

    def effect_of_infected(share_of_hosts: float) -> Array:
        y = filled | {name: share_of_hosts * filled[name] for name in hosts}
        ill, well = (still.drift(0.0, still.at_rest(each)) for each in (y, y | nobody))
        return jnp.stack([ill[name] - well[name] for name in hosts])

    # Recovery may return more than infection takes, but it does not need hosts, and so cancels.
    taken = effect_of_infected(_NEXT_TO_NONE) - effect_of_infected(1.0)
    cases = sum(dynamics.initial[name] for name in infected)
    chosen = (jnp.arange(len(hosts))[:, None] == taken.argmax(axis=0)[None]) & (taken > 0)
    return state | {
        h: state[h] + jnp.where(row, cases, 0) for h, row in zip(hosts, chosen, strict=True)
    }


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
    """`uninfected_start`, filled if it is empty, since rates per head would then be 0/0."""
    state = uninfected(dynamics)
    empty = population(dynamics, uninfected_start(dynamics)) == 0
    hosts = set(dynamics.layout.nonnegative) - set(dynamics.model.infected)
    filled = {name: jnp.where(empty, 1, x) if name in hosts else x for name, x in state.items()}
    return dynamics.pack(dynamics.at_rest(filled))


def settle_uninfected(dynamics: Dynamics) -> Settled:
    """Follow the uninfected to their rest, under the rates at the origin of time.

    Totals that their flows conserve keep the initial values. The state is differentiable.
    """
    if not len(_free(dynamics)) or not can_move(dynamics):
        return Settled(uninfected_start(dynamics), jnp.asarray(np.True_), Status.found)
    settled, ends = (_search_large if is_large(dynamics) else _search)(frozen(dynamics))
    return settled if is_outermost() else settled._replace(x=_differentiable(dynamics, ends))


def _free(dynamics: Dynamics) -> np.ndarray:
    """Where the entries that are not infected lie in a packed state."""
    return np.flatnonzero(~dynamics.mask(dynamics.model.infected))


def _embedded(dynamics: Dynamics, part: Array) -> Vector:
    """The packed state with these free entries, and nobody infected."""
    return jnp.zeros(len(dynamics.mask(()))).at[_free(dynamics)].set(part)


def _free_field(dynamics: Dynamics) -> steady.Field:
    return lambda part: dynamics.field(_embedded(dynamics, part))[_free(dynamics)]


def _for_each_start(
    dynamics: Dynamics, function: Callable[..., Tree], *rows: Float[Array, "starts free"]
) -> Tree:
    """`function` of the given start's free entries, and of those with the delays' past, if any."""
    free = _free(dynamics)
    given = uninfected_start(dynamics)
    if under_way := _under_way(dynamics):
        with_past = dynamics.pack(dynamics.unpack(given) | under_way)
        return jax.vmap(function)(jnp.stack([given[free], with_past[free]]), *rows)
    return jax.tree.map(lambda x: x[None], function(given[free], *(each[0] for each in rows)))


def _resting_state(dynamics: Dynamics, ends: Float[Array, "starts free"]) -> Vector:
    states = [_embedded(dynamics, end) for end in ends]
    if len(states) == 1:
        return states[0]
    return _as_far_as_possible(states[0], states[1], dynamics.mask(dynamics.layout.nonnegative))


@jit_once
def _differentiable(dynamics: Dynamics, ends: Float[Array, "starts free"]) -> Vector:
    def with_derivative(totals: Array, end: Array) -> Array:
        field = _free_field(dynamics)
        if is_large(dynamics):
            sizes = group_sizes(dynamics, _embedded(dynamics, end))
            return steady_large.differentiable(
                field, _free_field(frozen(dynamics)), end, totals, sizes
            )
        return steady.differentiable(field, end, totals, totals_vary=True)

    return _resting_state(dynamics, _for_each_start(dynamics, with_derivative, ends))


@jit_once
def _search(dynamics: Dynamics) -> tuple[Settled, Float[Array, "starts free"]]:
    """The result, and where each start led. Nothing may be differentiated."""
    free = _free(dynamics)
    field = _free_field(dynamics)
    positive = dynamics.mask(dynamics.layout.nonnegative)
    guess = search_start(dynamics)

    def settle(totals: Array) -> tuple[Array, steady.Steady, steady.Continuation]:
        found, flow = steady.settle(field, guess[free], totals, positive[free], floats(0.5))
        x = _embedded(dynamics, found.x)
        rounding = (jnp.abs(x) < 4 * epsilon() * x.max()) | has_vanished(dynamics, x, guess)
        return jnp.where(positive & rounding, 0, x)[free], found, flow

    ends, every, flows = _for_each_start(dynamics, settle)
    found, flow = jax.tree.map(lambda rows: rows[0], (every, flows))
    found = found._replace(converged=every.converged.all())

    end = _resting_state(dynamics, ends)
    size = population(dynamics, _embedded(dynamics, flow.x))
    rests_there = found.converged & (population(dynamics, end) > size / _GROWN)
    grows = ~flow.arrived & ~rests_there & (size > _GROWN * population(dynamics, guess))
    on_the_way = jnp.stack([guess[free], (guess[free] + flow.x) / 2])
    keeps_totals = steady.conserves(field, found, on_the_way)
    negative = (positive & (end < -(epsilon() ** 0.6) * jnp.abs(end).max())).any()
    # A model without infection is often asked whether noise can steady an unstable state.
    repels = bool(dynamics.model.infected) and _repels(found.jacobian, end[free], guess[free])
    status = first_problem(
        (grows, Status.grows),
        (has_vanished(dynamics, end, guess), Status.found),
        (flow.arrived & ~keeps_totals, Status.path_dependent),
        (~found.converged | negative | repels, Status.no_disease_free),
    )
    return Settled(end, found.converged, status), ends


@jit_once
def _search_large(dynamics: Dynamics) -> tuple[Settled, Float[Array, "starts free"]]:
    """As `_search`. Steps of two lengths end alike unless the way decides where the rest is."""
    free = _free(dynamics)
    field = _free_field(dynamics)
    positive = dynamics.mask(dynamics.layout.nonnegative)
    guess = search_start(dynamics)
    sizes = group_sizes(dynamics, guess)
    is_empty = population(dynamics, uninfected_start(dynamics)) == 0

    def settle(start: Array) -> steady_large.Rest:
        start = jnp.where(is_empty, guess[free], start)
        return jax.lax.map(
            lambda boldness: steady_large.settle(
                lambda x, _: field(x), start, positive[free], sizes, boldness
            ),
            floats([0.5, 20]),
        )

    rests = _for_each_start(dynamics, settle)
    largest = jnp.abs(rests.x).max()
    vanished = has_vanished(dynamics, _embedded(dynamics, rests.x[0, 0]), guess)
    # What is still falling when the steps end is less than its last move.
    rounding = (
        jnp.abs(rests.x[:, 0]) <= rests.remainder[:, 0] + 4 * epsilon() * largest
    ) | vanished
    ends = jnp.where(positive[free][None] & rounding, 0, rests.x[:, 0])
    end = _resting_state(dynamics, ends)
    converged = rests.converged.all()
    root = (
        steady_large.rightmost_root(field, field, ends[0], sizes) if dynamics.model.infected else 0j
    )
    status = first_problem(
        (
            ~converged & (population(dynamics, end) > _GROWN * population(dynamics, guess)),
            Status.grows,
        ),
        (vanished, Status.found),
        (~converged | (jnp.real(root) > 0), Status.no_disease_free),
        (
            jnp.abs(jnp.diff(rests.x, axis=1)).max() > epsilon() ** 0.35 * largest,
            Status.path_dependent,
        ),
    )
    return Settled(end, converged, status), ends


def can_move(dynamics: Dynamics) -> bool:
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
