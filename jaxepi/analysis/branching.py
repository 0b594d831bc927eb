"""The chance of a major outbreak, from the branching process that the flows imply.

While the infected are few, every rate is linear in them, so each acts alone. A case of type i, a
compartment in one group, turns into one of type j at the rate T[i, j], or makes a new one at the
rate B[i, j]. The diagonal of T has minus all its exits. The chance p that its line of descent never
ends obeys

    −dp/dt = T p + (1 − p) ∘ B p.

With constant rates p is the largest root of the right side, which Newton's method reaches from 1.
Otherwise the equation is solved backwards, along the path of the uninfected.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.equilibria.uninfected import can_move, uninfected
from jaxepi.errors import warn_accuracy
from jaxepi.models.base import AbstractModel, require_flows
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State, transfer
from jaxepi.models.labels import Labels
from jaxepi.models.layout import Vector
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.stage_names import stages_of, whole_names
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.models.structure.periodicity import has_stops
from jaxepi.models.structure.size import fastest_rate, is_large
from jaxepi.numerics.arrays import (
    Numbers,
    Scalar,
    derivative_of,
    epsilon,
    floats,
    frozen,
    is_traced,
    nan_unless,
)
from jaxepi.numerics.linalg import krylov
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.runge_kutta import runge_kutta_step
from jaxepi.presenting import Described
from jaxepi.runtime.memory import require_room

from .next_generation import has_infection, obstacle_to_r0

Chances = Float[Array, " types"]

_TAKEN_OFF = 100.0
"""An outbreak of so many cases no longer dies out by chance."""
_IGNORES_SWITCHES = (
    "A rate switches while the cases are still few, and the chance of an outbreak is that with the "
    "rates before the switch. Simulate whole counts with a fade-out outcome instead."
)
_IGNORES_NOISE = (
    "The branching process has demographic noise alone, and leaves out the model's other noise."
)
_NEWTON_STEPS = 64
"""So many are needed at R0 = 1, where each step only halves the error."""
_PROBES = 16
"""A large model is tried on so many random sets of cases, and any other on each type."""
_STEPS = 2048
_STEP = 0.4
"""The step along the path of the uninfected, in units of the time of the fastest process."""
_TOLERANCE = 1e-3
"""The error that is allowed in a chance, where the uninfected move."""


class Outbreak(Described, eqx.Module):
    """The chance of a major outbreak. It is NaN unless `status` is `Status.found`.

    Attributes:
        probability: that the infected of the initial state start one.
        by_case: infected compartment → that chance from one case there, in each group.
        error: of these chances, from solving along the uninfected's path. Zero if they rest.
        status: `Status[status]` explains a missing value.
        labels: the model's order of compartments, and the names of its groups.
    """

    probability: Scalar
    by_case: State
    error: Scalar
    status: Status
    labels: Labels = eqx.field(default=Labels(), static=True, kw_only=True)


def outbreak_probability(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None, *, start: Numbers = 0.0
) -> Outbreak:
    """The chance that the infected in `initial` start a major outbreak, in a large population.

    Args:
        model: any model in individuals, with groups, latent stages or smooth seasons. The result is
            differentiable in it.
        initial: compartment → a number, or one per group. The uninfected set the rates.
        start: the time of `initial`.

    Returns:
        The chance, for those infected and for one case of each kind.

    Example:
        ```python
        jaxepi.outbreak_probability(model, {"S": 9999, "I": 1}).probability
        ```
    """
    dynamics = Dynamics(*stated(model, initial, start))
    require_flows(dynamics.model, "the chance of an outbreak")
    found = outbreak_of(dynamics)
    if not is_traced(found) and found.status == Status.found and (caveat := caveat_of(dynamics)):
        warn_accuracy(caveat)
    return found


def caveat_of(dynamics: Dynamics) -> str | None:
    """What the branching process leaves out of this model, if anything."""
    modules = any(not noise.inherent for noise in dynamics.model.noises)
    noisy = modules or any(flow.noise is not None for flow in dynamics.routes())
    caveats = [_IGNORES_NOISE] * noisy + [_IGNORES_SWITCHES] * _switches_with_cases(dynamics)
    return " ".join(caveats) or None


def _switches_with_cases(dynamics: Dynamics) -> bool:
    """Whether some rate takes another branch with a few dozen infected than with hardly any."""
    if not count_switches(dynamics).in_state:
        return False

    def sides(cases: float) -> Array:
        ill = {name: jnp.full(dynamics.groups, cases) for name in dynamics.model.infected}
        return dynamics.switched(0.0, dynamics.at_rest(dynamics.initial | ill)).in_state.side

    return bool((sides(0.5) != sides(_TAKEN_OFF)).any())


def outbreak_of(dynamics: Dynamics) -> Outbreak:
    if not has_infection(dynamics):
        return _missing(dynamics, Status.no_infection)
    once = dynamics.named(lambda each: each.timed and each.repeats_every() is None)
    jumps = dynamics.named(lambda each: each.random or each.triggered)
    if once or jumps or dynamics.delayed or has_stops(dynamics):
        return _missing(dynamics, Status.not_branching)
    if not is_traced(dynamics) and _in_fractions(dynamics):
        return _missing(dynamics, Status.fractions)
    # A parameter can set the uninfected moving, which a gradient must follow.
    may_move = is_traced(dynamics) and can_move(dynamics)
    moving = (
        may_move or dynamics.depends_on_time() or (can_move(dynamics) and not _is_at_rest(dynamics))
    )
    if moving:
        size = 3 * _STEPS * len(dynamics.mask(())) * (2 if is_traced(dynamics) else 1)
        require_room({"Start the uninfected at their rest, or merge groups.": size})
    return dynamics.labels.attached_to(_outbreak(dynamics, moving))


def _missing(dynamics: Dynamics, status: Status) -> Outbreak:
    names = whole_names(dynamics.model.infected)
    unknown = {name: jnp.full(dynamics.groups, jnp.nan) for name in names}
    return Outbreak(floats(jnp.nan), unknown, error=floats(jnp.nan), status=status)


@jit_once
def _in_fractions(dynamics: Dynamics) -> Bool[Array, ""]:
    cases = _cases(dynamics)
    return ((cases > 0) & (cases < 1)).any()


def _cases(dynamics: Dynamics) -> Float[Array, " types"]:
    return jnp.concatenate([dynamics.initial[name] for name in dynamics.model.infected])


@jit_once
def _is_at_rest(dynamics: Dynamics) -> Bool[Array, ""]:
    y = dynamics.at_rest(uninfected(dynamics))
    turnover = jnp.stack([jnp.abs(flow.rate) for flow in dynamics.flows(0.0, y)]).max()
    return jnp.abs(dynamics.field(dynamics.pack(y))).max() <= epsilon() ** 0.75 * turnover


@jit_once
def _outbreak(dynamics: Dynamics, moving: bool) -> Outbreak:
    names = dynamics.model.infected
    state = uninfected(dynamics)
    x = dynamics.pack(dynamics.at_rest(state))
    problem = _obstacle(*frozen((dynamics, x)))
    chances = _largest_root(dynamics, x)
    error = floats(0)
    if moving:
        resting = _is_at_rest(frozen(dynamics)) & (not dynamics.depends_on_time())
        chances, error = _along_path(dynamics, x, jnp.where(resting, chances, 1))
    obstacle = obstacle_to_r0(*frozen((dynamics, state)))
    status = first_problem(
        (problem != Status.found, problem),
        (obstacle != Status.found, obstacle),
        (_in_fractions(frozen(dynamics)), Status.fractions),
        (~(error <= _TOLERANCE) | ~jnp.isfinite(chances).all(), Status.undecided),
    )
    chances = nan_unless(status == Status.found, jnp.where(chances < _no_chance(), 0, chances))
    all_end = jnp.sum(_cases(dynamics) * jnp.log1p(-jnp.minimum(chances, 1 - epsilon())))
    by_stage = dict(zip(names, jnp.split(chances, len(names)), strict=True))
    return Outbreak(
        # A plain minus sign would make a chance of zero print as -0.
        probability=0 - jnp.expm1(all_end),
        by_case={name: by_stage[stages_of(name, names)[0]] for name in whole_names(names)},
        error=error,
        status=status,
    )


class _LinearRates(NamedTuple):
    """The products with T and with B."""

    transitions: Callable[[Chances], Chances]
    births: Callable[[Chances], Chances]


def _with_cases(dynamics: Dynamics, x: Vector, cases: Array) -> tuple[State, State]:
    """A packed state with these cases, and its infected alone."""
    names = dynamics.model.infected
    infected = dict(zip(names, jnp.split(cases, len(names)), strict=True))
    return dynamics.unpack(x) | infected, infected


def _linear_rates(dynamics: Dynamics, t: Scalar, x: Vector) -> _LinearRates:
    """At a packed state with nobody infected."""

    def changes(cases: Array) -> tuple[Array, Array]:
        """Tᵀ and Bᵀ times the cases: what the flows out of them change, and what others do."""
        y, infected = _with_cases(dynamics, x, cases)
        flows = dynamics.flows(t, y)
        parts = ([f for f in flows if (f.source in infected) == own] for own in (True, False))
        moved = (
            transfer([f.link for f in part], [f.rate for f in part], infected) for part in parts
        )
        own, others = (jnp.concatenate(list(each.values())) for each in moved)
        return own, others

    nobody = jnp.zeros(len(dynamics.model.infected) * dynamics.groups)
    pull = jax.vjp(changes, nobody)[1]
    return _LinearRates(lambda p: pull((p, nobody))[0], lambda p: pull((nobody, p))[0])


def _obstacle(dynamics: Dynamics, x: Vector) -> Status:
    """Whether cases come from none, or do not act alone: each must leave at a rate of its own."""
    names = dynamics.model.infected
    size = len(names) * dynamics.groups
    flows = dynamics.flows(0.0, dynamics.unpack(x))
    touching = [at for at, flow in enumerate(flows) if {flow.source, flow.target} & set(names)]

    def rates(cases: Array) -> list[Array]:
        flows = dynamics.flows(0.0, _with_cases(dynamics, x, cases)[0])
        return [flows[at].rate for at in touching]

    def is_tangled(cases: Array) -> Bool[Array, ""]:
        slopes = jax.jvp(rates, (jnp.zeros(size),), (cases,))[1]
        present = _with_cases(dynamics, x, cases)[1]
        faults = [slope < 0 for slope in slopes]
        for at, slope in zip(touching, slopes, strict=True):
            if (source := flows[at].source) in present:
                faults += [(slope != 0) & (present[source] == 0), flows[at].rate != 0]
        return jnp.array(faults).any()

    if is_large(dynamics):
        probes = floats(np.random.default_rng(0).random((_PROBES, size)) < 0.5)
    else:
        probes = jnp.eye(size)
    imported = [(flows[at].rate > 0).any() for at in touching if flows[at].target in names]
    return first_problem(
        (jnp.array(imported, dtype=bool).any(), Status.imported),
        (jax.vmap(is_tangled)(probes).any(), Status.not_branching),
    )


def _no_chance() -> float:
    """The chance below which a result is zero but for rounding."""
    return 1e3 * epsilon()


def _growth(rates: _LinearRates, p: Chances, fastest: Scalar) -> Chances:
    # A trace of loss ends the line of a case that neither leaves nor infects.
    return rates.transitions(p) + (1 - p) * rates.births(p) - 16 * epsilon() * fastest * p


def _fastest(dynamics: Dynamics, x: Vector) -> Scalar:
    """The highest rate at which a case infects, plus that at which any entry changes."""
    still, point = frozen((dynamics, x))
    everyone = jnp.ones(len(dynamics.model.infected) * dynamics.groups)
    return _linear_rates(still, floats(0), point).births(everyone).max() + fastest_rate(
        still, point
    )


def _largest_root(dynamics: Dynamics, x: Vector) -> Chances:
    fastest = _fastest(dynamics, x)
    known = _linear_rates(*frozen((dynamics, floats(0), x)))
    everyone = jnp.ones(len(dynamics.model.infected) * dynamics.groups)

    def move(p: Chances, growth: Chances) -> Chances:
        """Newton's."""
        slope = jax.linearize(lambda p: _growth(known, p, fastest), p)[1]
        if not is_large(dynamics):
            return jnp.linalg.solve(jax.vmap(slope, 1, 1)(jnp.eye(len(p))), growth)
        sizes = jnp.ones(dynamics.groups)
        return krylov.System.of(slope, krylov.local_blocks(slope, len(p), sizes), sizes).solve(
            growth
        )

    def newton(state: tuple[Chances, Scalar, Array]) -> tuple[Chances, Scalar, Array]:
        p, _, count = state
        change = move(p, _growth(known, p, fastest))
        return p - change, jnp.abs(change).max(), count + 1

    def unfinished(state: tuple[Chances, Scalar, Array]) -> Bool[Array, ""]:
        return (state[1] > _no_chance() / 16) & (state[2] < _NEWTON_STEPS)

    root = jax.lax.while_loop(unfinished, newton, (everyone, floats(1), jnp.int32(0)))[0]
    # One more step, of no length, has its derivative.
    growth = _growth(_linear_rates(dynamics, floats(0), x), root, fastest)
    return jnp.where(root < _no_chance(), 0, root - move(root, derivative_of(growth)))


def _along_path(dynamics: Dynamics, x: Vector, last: Chances) -> tuple[Chances, Scalar]:
    """The chances at the start if they end as `last`, and their error from step and horizon."""
    still = frozen(dynamics)
    fastest = _fastest(dynamics, x)
    half = _STEP / fastest / 2
    times = half * jnp.arange(2.0 * _STEPS + 1)

    def forwards(x: Vector, t: Scalar) -> tuple[Vector, Vector]:
        return runge_kutta_step(lambda x, share: dynamics.field(x, t + share * half), x, half), x

    path = jax.lax.scan(forwards, x, times)[1]

    def solve(dynamics: Dynamics, times: Array, path: Array, last: Chances) -> Chances:
        """Runge and Kutta's steps, each over two of the gaps between `times`."""

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def backwards(p: Chances, index: Array) -> tuple[Chances, None]:
            def growth(p: Chances, share: Scalar) -> Chances:
                node = 2 * (index + 1) - jnp.round(2 * share).astype(index.dtype)
                return _growth(_linear_rates(dynamics, times[node], path[node]), p, fastest)

            return runge_kutta_step(growth, p, 2 * times[1]), None

        return jax.lax.scan(backwards, last, jnp.arange(len(times) // 2), reverse=True)[0]

    chances = solve(dynamics, times, path, last)
    # The check has twice the step and half the horizon.
    rough = solve(still, *frozen((times[: _STEPS + 1 : 2], path[: _STEPS + 1 : 2], last)))
    return chances, jnp.abs(jax.lax.stop_gradient(chances) - rough).max()
