"""Disease-free and endemic equilibria of any model, differentiable in its parameters."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Int

from jaxepi.errors import warn_accuracy
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.labels import Labels
from jaxepi.models.layout import Vector
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.stage_names import merged_stages
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.environment import jumps_at_random, jumps_move
from jaxepi.models.structure.periodicity import period_of
from jaxepi.models.structure.size import fastest_rate, group_sizes, is_large
from jaxepi.models.structure.slopes import obstacle_to_slope
from jaxepi.numerics import steady, steady_large
from jaxepi.numerics.arrays import (
    Time,
    epsilon,
    floats,
    frozen,
    is_outermost,
    is_traced,
    nan_unless,
    select,
)
from jaxepi.numerics.linalg.spectral import as_eigenvalue
from jaxepi.numerics.programs.compiling import jit, jit_once
from jaxepi.presenting import Tabulated

from .endemic_search import HASTY, THOROUGH, USUAL, Candidates, search_endemic
from .large_search import search_large
from .uninfected import (
    Settled,
    has_vanished,
    population,
    search_start,
    settle_uninfected,
    uninfected,
    uninfected_start,
)

IMPORT_SHARE = 1e-13
"""With nobody infected, a smaller flow than this share of the population's is rounding."""
_PHASES = np.arange(17) / np.sqrt(2) % 1
"""The origin, and shares of a period that miss the round times at which a season has no effect."""


def _no_root() -> Complex[Array, ""]:
    return jnp.asarray(np.array(complex(np.nan, np.nan), dtype=jnp.result_type(complex)))


class Equilibrium(Tabulated, eqx.Module):
    """An equilibrium, or the reason why there is none.

    Attributes:
        state: compartment → one value per group. NaN unless `status` is `Status.found`.
        status: `Status[status]` explains a missing state.
        stable: whether it is asymptotically stable without noise, given any conserved totals.
            Drivers are at rest for this, and a chain in its likeliest regime.
        count: how many distinct stable states of this kind were met.
        root: the rightmost root of the characteristic equation, delays included. Small deviations
            grow at its real part, and oscillate at its imaginary part. It is also given under
            `Status.unstable_endemic`. It is NaN where the model cannot be linearised or, with a
            warning, where a large model's could not be resolved. `stable` then says nothing.
        labels: the model's order of compartments, and the names of its groups.
    """

    state: State
    status: Status
    stable: Bool[Array, ""]
    count: Int[Array, ""]
    root: Complex[Array, ""] = eqx.field(default_factory=_no_root, kw_only=True)
    labels: Labels = eqx.field(default=Labels(), static=True, kw_only=True)

    @property
    def found(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.found`."""
        return jnp.asarray(self.status == Status.found)

    @property
    def past_hopf(self) -> Bool[Array, ""]:
        """Whether it is unstable through a complex pair of roots, so that oscillations grow."""
        return is_past_hopf(self.root)


def is_past_hopf(root: Complex[Array, ""]) -> Bool[Array, ""]:
    # Rounding can split a double real root into a complex pair.
    return (root.real > 0) & (root.imag > epsilon() ** 0.25 * root.real)


class Located(eqx.Module):
    """An equilibrium as a packed full state. `x` is finite even where none was found.

    Attributes:
        count: `None` where the `root` is left until it is asked for, as it takes an iteration.
    """

    x: Vector
    status: Status
    count: Int[Array, ""] | None
    root: Complex[Array, ""]

    @classmethod
    def missing(cls, x: Vector, status: Status) -> "Located":
        return cls(x=x, status=status, count=jnp.array(0), root=_no_root())

    @property
    def stable(self) -> Bool[Array, ""]:
        return self.root.real < 0

    def state(self, dynamics: Dynamics) -> State:
        """The compartments, with any stages apart. They are NaN unless it was found."""
        return _compartments(dynamics, self.x, self.status)

    def with_root(self, dynamics: Dynamics) -> "Located":
        if self.count is not None:
            return self
        root = _large_root(dynamics, self.x, self.status)
        return dataclasses.replace(self, root=root, count=(root.real < 0).astype(int))

    def public(self, dynamics: Dynamics) -> Equilibrium:
        known = self.with_root(dynamics)
        root = known.root
        differentiated = is_traced((dynamics, self.x))
        if is_large(dynamics):
            if differentiated and known is self:
                root = _large_root(dynamics, self.x, self.status)
            _warn_if_unresolved(dynamics, self, root)
        elif differentiated:
            root = as_eigenvalue(jax.jacfwd(dynamics.field)(self.x), root)
        found = Equilibrium(
            state=merged_stages(self.state(dynamics)),
            status=self.status,
            stable=root.real < 0,
            count=jnp.asarray(known.count),
            root=root,
        )
        return dynamics.labels.attached_to(found)


@jit_once
def _large_root(dynamics: Dynamics, x: Vector, status: Status) -> Complex[Array, ""]:
    exists = _stable_or_not(status)[0] & (obstacle_to_slope(dynamics, x) == Status.found)
    return jax.lax.cond(
        exists,
        lambda: steady_large.rightmost_root(
            dynamics.field, frozen(dynamics).field, x, group_sizes(dynamics, x)
        ),
        _no_root,
    )


def _warn_if_unresolved(dynamics: Dynamics, located: Located, root: Complex[Array, ""]) -> None:
    known = frozen((dynamics, located, root))
    if is_traced(known) or located.status != Status.found or np.isfinite(known[2]):
        return
    if jit_once(obstacle_to_slope)(known[0], known[1].x) == Status.found:
        warn_accuracy(
            "The rightmost root at an equilibrium could not be resolved, as when many groups have"
            " nearly the same one. The state is right, but whether it is stable is not known."
            " Simulate from near it to see."
        )


@jit_once
def _compartments(dynamics: Dynamics, x: Vector, status: Status) -> State:
    # Rounding can leave an empty compartment just below zero.
    x = x - frozen(jnp.where(dynamics.mask(dynamics.layout.nonnegative) & (x < 0), x, 0))
    return dynamics.visible(dynamics.unpack(nan_unless(status == Status.found, x)))


def disease_free_state(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None
) -> Equilibrium:
    """The equilibrium at which the population comes to rest with nobody infected.

    The infected of `initial` are moved back to the compartment that infection draws from, and the
    other flows then run their course. Totals that they conserve keep their values.

    Args:
        model: the model.
        initial: needed only where it sets a conserved total, as in a closed population.

    Returns:
        The state, or the reason why there is none.

    Example:
        ```python
        jaxepi.disease_free_state(model).state["S"]
        ```
    """
    dynamics = Dynamics(*stated(model, initial))
    return locate_disease_free(dynamics).public(dynamics)


def endemic_state(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None
) -> Equilibrium:
    """The stable equilibrium with infection.

    `initial` sets any conserved totals. Among several stable states, the search prefers the one
    that it reaches from `initial`.

    Args:
        model: the model.
        initial: the initial state: compartment → a number, or one for each group.

    Returns:
        The state, or the reason why there is none.

    Example:
        ```python
        found = jaxepi.endemic_state(model)
        print(found.state["I"], found.stable, found.root)
        ```
    """
    dynamics = Dynamics(*stated(model, initial))
    return locate_endemic(dynamics).public(dynamics)


def endemic_states(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None
) -> list[Equilibrium]:
    """Every endemic state that the search meets, unstable ones too. Not for `jit` or `grad`.

    Args:
        model: the model.
        initial: needed only where it sets a conserved total, as in a closed population.

    Returns:
        The states. The list is empty if none was met.

    Example:
        ```python
        [each.stable for each in jaxepi.endemic_states(model)]
        ```
    """
    return every_endemic(Dynamics(*stated(model, initial)))


def every_endemic(dynamics: Dynamics) -> list[Equilibrium]:
    if dynamics.depends_on_time() or not dynamics.model.infected:
        return []
    met = _candidates(dynamics, THOROUGH)
    found = [_candidate(met, jnp.asarray(np.array(row))) for row in np.flatnonzero(met.distinct)]
    return [each.public(dynamics) for each in found if not _disturbed(dynamics, each.x)]


@jit_once
def _candidate(met: Candidates, row: Int[Array, ""]) -> Located:
    count = met.stable[row].astype(int)
    return Located(x=met.xs[row], status=Status.found, count=count, root=met.roots[row])


def _timed_status(dynamics: Dynamics) -> Status:
    return Status.time_dependent if period_of(dynamics) is None else Status.seasonal


def _disturbed(dynamics: Dynamics, x: Vector) -> Array | bool:
    return jumps_at_random(dynamics) and jit(jumps_move)(*frozen((dynamics, x)))


def locate_disease_free(dynamics: Dynamics, *, freeze_time: bool = False) -> Located:
    """With `freeze_time`, rates keep the values they have at the origin, and nothing jumps."""
    if not freeze_time and dynamics.depends_on_time():
        return Located.missing(uninfected_start(dynamics), _timed_status(dynamics))
    settled = settle_uninfected(dynamics)
    at_random = not freeze_time and jumps_at_random(dynamics)
    judged = _judge_disease_free(*frozen((dynamics, settled)), at_random)
    return dataclasses.replace(judged, x=settled.x)


@jit_once
def _judge_disease_free(still: Dynamics, settled: Settled, at_random: bool) -> Located:
    """Whether `settled` is an equilibrium. With `at_random`, no random jump may move it."""
    point, _, settling = settled
    start = uninfected_start(still)
    infected = np.flatnonzero(still.mask(still.model.infected))
    rates = still.field(point)
    undefined = ~jnp.isfinite(rates).all()
    rounding = IMPORT_SHARE * jnp.abs(point).max() * fastest_rate(still, point)
    # An event fires if its condition comes to hold on the way to rest.
    fires = False
    if not still.depends_on_time():
        fires = (conditions_met(still, point) & ~conditions_met(still, start)).any()
    status = first_problem(
        ((jnp.abs(rates[infected]) > rounding).any(), Status.imported),
        (settling == Status.grows, Status.grows),
        (undefined & has_vanished(still, point, start), Status.emptied),
        (undefined & (population(still, point) == 0), Status.nobody),
        (undefined, Status.undefined_rate),
        (settling != Status.found, settling),
        (fires, Status.triggered),
        (at_random and _disturbed(still, point), Status.random_environment),
    )
    if is_large(still):
        return Located(x=point, status=status, count=None, root=_no_root())
    linear = (status == Status.found) & (obstacle_to_slope(still, point) == Status.found)
    root = jnp.where(linear, steady.rightmost_root(jax.jacfwd(still.field)(point)), _no_root())
    return Located(x=point, status=status, count=(root.real < 0).astype(int), root=root)


def conditions_met(dynamics: Dynamics, x: Vector, t: Time = 0.0) -> Bool[Array, " triggers"]:
    """Which of the events' conditions hold at the packed state `x`."""
    return dynamics.triggers(t, dynamics.complete(t, dynamics.unpack(x))) > 0


def seasonal_start(dynamics: Dynamics, *, always_settle: bool = False) -> Located:
    """A state with nobody infected, from which a model whose rates change can start to settle.

    It is the equilibrium under the rates at the origin. If that season's births empty the
    population, or never let it settle, it is the initial state instead. The initial state also
    serves for a closed population that the seasons move, unless `always_settle`, because one
    season's flows could take people to a compartment from which they never return.
    """
    frozen_rates = locate_disease_free(dynamics, freeze_time=True)
    if not dynamics.depends_on_time() and not jumps_at_random(dynamics):
        return frozen_rates
    return _usable_start(dynamics, frozen_rates, always_settle)


@jit_once
def _usable_start(dynamics: Dynamics, frozen_rates: Located, always_settle: bool) -> Located:
    given = uninfected_start(dynamics)
    status = frozen_rates.status
    unsettled = (Status.no_disease_free, Status.grows, Status.path_dependent, Status.undefined_rate)
    failed = jnp.stack([status == each for each in unsettled]).any() & (given != 0).any()
    failed |= has_vanished(dynamics, frozen_rates.x, given)
    start_as_given = failed
    if dynamics.depends_on_time() and not always_settle:
        start_as_given |= _is_closed(frozen(dynamics)) & _moved_by_time(*frozen((dynamics, given)))
    x = jnp.where(start_as_given, given, frozen_rates.x)
    return dataclasses.replace(frozen_rates, x=x, status=Status.where(failed, Status.found, status))


def _is_closed(dynamics: Dynamics) -> Bool[Array, ""]:
    """Whether nobody enters. A counter or a random walk has no source, but brings nobody in."""
    flows = dynamics.flows(0.0, dynamics.unpack(search_start(dynamics)))
    births = [flow.rate for flow in flows if flow.source is None]
    return (jnp.stack([jnp.zeros(dynamics.groups), *births]) == 0).all()


def _moved_by_time(dynamics: Dynamics, x: Vector) -> Bool[Array, ""]:
    """Whether events or changing rates may act on the packed state `x`."""
    period = period_of(dynamics)
    if period is None or dynamics.named(lambda component: component.moves()):
        return jnp.array(True)
    rates = jax.vmap(lambda t: dynamics.field(x, t))(floats(period * _PHASES))
    return (rates != rates[:1]).any()


def locate_endemic(dynamics: Dynamics, effort: int = USUAL) -> Located:
    if dynamics.depends_on_time() or not dynamics.model.infected:
        status = _timed_status(dynamics) if dynamics.model.infected else Status.no_infection
        return Located.missing(dynamics.pack(dynamics.start()), status)
    located = _best_endemic(frozen(dynamics), _candidates(dynamics, effort))
    if is_outermost():
        return located
    return dataclasses.replace(located, x=_differentiable(dynamics, located.x))


@jit_once
def _best_endemic(dynamics: Dynamics, met: Candidates) -> Located:
    best = jnp.argmax(met.endemic.astype(int) + met.stable.astype(int))
    exists = met.endemic.any()
    x = met.xs[best]
    # Without an endemic state in one regime, any state shows whether the others differ from it.
    disturbed = _disturbed(dynamics, jnp.where(exists, x, dynamics.pack(dynamics.start()) + 1))
    status = first_problem(
        (disturbed, Status.random_environment),
        (~exists, Status.no_endemic),
        (
            ~met.stable.any() & ~(is_large(dynamics) & jnp.isnan(met.roots[best])),
            Status.unstable_endemic,
        ),
    )
    root = jnp.where(exists & ~jnp.asarray(disturbed), met.roots[best], _no_root())
    return Located(x=x, status=status, count=(met.distinct & met.stable).sum(), root=root)


@jit_once
def _differentiable(dynamics: Dynamics, x: Vector) -> Vector:
    reference = dynamics.pack(dynamics.start())
    if is_large(dynamics):
        return steady_large.differentiable(
            dynamics.field, frozen(dynamics).field, x, reference, group_sizes(dynamics, x)
        )
    return steady.differentiable(dynamics.field, x, reference, totals_vary=dynamics.delayed)


def locate(dynamics: Dynamics, about: str | None) -> Located:
    """The endemic or the disease-free state, stable or not. `None` prefers the endemic one.

    It does not go on to count the other stable states.
    """
    if about == "disease-free":
        return locate_disease_free(dynamics)
    endemic = locate_endemic(dynamics, HASTY)
    exists, status = _stable_or_not(endemic.status)
    endemic = dataclasses.replace(endemic, status=status)
    if about == "endemic":
        return endemic
    if is_traced(exists):
        return jax.lax.cond(
            exists, lambda: endemic, lambda: locate_disease_free(dynamics).with_root(dynamics)
        )
    return endemic if exists else locate_disease_free(dynamics)


@jit_once
def _stable_or_not(status: Status) -> tuple[Bool[Array, ""], Status]:
    exists = (status == Status.found) | (status == Status.unstable_endemic)
    return exists, Status.where(exists, Status.found, status)


def _candidates(dynamics: Dynamics, effort: int) -> Candidates:
    still = frozen(dynamics)
    return _search(still, frozen(settle_uninfected(still)), jnp.asarray(np.int32(effort)))


@jit_once
def _search(dynamics: Dynamics, free: Settled, effort: Int[Array, ""]) -> Candidates:
    usable = free.converged & (population(dynamics, free.x) > 0)
    healthy = select(usable, dynamics.visible(dynamics.unpack(free.x)), uninfected(dynamics))
    if is_large(dynamics):
        return search_large(dynamics, healthy)
    return search_endemic(dynamics, healthy, effort)
