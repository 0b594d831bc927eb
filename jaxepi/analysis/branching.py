"""The chance of a major outbreak, from the branching process that the flows imply.

While the infected are few, every rate is linear in them, so each acts alone. A case of type i, a
compartment in one group, turns into one of type j at the rate T[i, j], or makes a new one at the
rate B[i, j]. The diagonal of T has minus all its exits. The chance p that its line of descent never
ends obeys

    −dp/dt = T p + (1 − p) ∘ B p.

With constant rates p is the largest root of the right side, which Newton's method reaches from 1.
Otherwise the equation is solved backwards, along the path of the uninfected.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.equilibria.uninfected import uninfected
from jaxepi.errors import warn_accuracy
from jaxepi.models.base import AbstractModel, require_flows
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.labels import Labels
from jaxepi.models.layout import Vector
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.models.structure.periodicity import has_stops
from jaxepi.numerics.arrays import Numbers, Scalar, epsilon, floats, frozen, is_traced, nan_unless
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.runge_kutta import runge_kutta_step
from jaxepi.presenting import Described

from .next_generation import has_infection, obstacle_to_r0

Chances = Float[Array, " types"]
Matrix = Float[Array, "types types"]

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
    moving = is_traced(dynamics) or dynamics.depends_on_time() or not _is_at_rest(dynamics)
    return dynamics.labels.attached_to(_outbreak(dynamics, moving))


def _missing(dynamics: Dynamics, status: Status) -> Outbreak:
    unknown = {name: jnp.full(dynamics.groups, jnp.nan) for name in dynamics.model.infected}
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
    transitions, births, problem = _linear_rates(dynamics, floats(0), x)
    chances = _largest_root(transitions, births)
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
    return Outbreak(
        # A plain minus sign would make a chance of zero print as -0.
        probability=0 - jnp.expm1(all_end),
        by_case=dict(zip(names, jnp.split(chances, len(names)), strict=True)),
        error=error,
        status=status,
    )


def _linear_rates(dynamics: Dynamics, t: Scalar, x: Vector) -> tuple[Matrix, Matrix, Status]:
    """T and B at a packed state with nobody infected, and whether the cases are independent."""
    names = dynamics.model.infected
    size = len(names) * dynamics.groups
    y = dynamics.unpack(x)
    rows = dict(zip(names, jnp.split(jnp.eye(size), len(names)), strict=True))

    def rates(cases: Array) -> list[Array]:
        infected = dict(zip(names, jnp.split(cases, len(names)), strict=True))
        return [flow.rate for flow in dynamics.flows(t, y | infected)]

    transitions = births = jnp.zeros((size, size))
    imported = tangled = jnp.array(False)
    slopes = jax.jacfwd(rates)(jnp.zeros(size))
    for flow, slope in zip(dynamics.flows(t, y), slopes, strict=True):
        if flow.source not in rows and flow.target not in rows:
            continue
        arrivals = jnp.zeros((size, size))
        if flow.target in rows:
            arrivals = jax.vmap(flow.link.arriving)(slope.T) @ rows[flow.target]
            imported |= (flow.rate > 0).any()
        tangled |= (slope < 0).any()
        if flow.source in rows:
            transitions += arrivals - jnp.diag(slope.sum(axis=0))
            tangled |= (slope * (1 - rows[flow.source]) != 0).any() | (flow.rate != 0).any()
        else:
            births += arrivals
    status = first_problem((imported, Status.imported), (tangled, Status.not_branching))
    return transitions, births, status


def _no_chance() -> float:
    """The chance below which a result is zero but for rounding."""
    return 1e3 * epsilon()


def _growth(transitions: Matrix, births: Matrix, p: Chances) -> Chances:
    # A trace of loss ends the line of a case that neither leaves nor infects.
    loss = 16 * epsilon() * jax.lax.stop_gradient(jnp.abs(transitions).max() + births.max())
    return transitions @ p + (1 - p) * (births @ p) - loss * p


def _largest_root(transitions: Matrix, births: Matrix) -> Chances:
    known = frozen((transitions, births))

    def newton(p: Chances, matrices: tuple[Matrix, Matrix]) -> Chances:
        slope = jax.jacfwd(lambda p: _growth(*known, p))(p)
        return p - jnp.linalg.solve(slope, _growth(*matrices, p))

    root = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, p: newton(p, known), jnp.ones(len(births)))
    # One more step, from the root, has its derivative.
    return jnp.where(root < _no_chance(), 0, newton(root, (transitions, births)))


def _along_path(dynamics: Dynamics, x: Vector, last: Chances) -> tuple[Chances, Scalar]:
    """The chances at the start if they end as `last`, and their error from step and horizon."""
    still = frozen(dynamics)
    transitions, births, _ = frozen(_linear_rates(dynamics, floats(0), x))
    fastest = jnp.maximum(
        (births.sum(axis=1) - jnp.diagonal(transitions)).max(),
        jnp.abs(jnp.diagonal(jax.jacfwd(still.field)(frozen(x)))).max(),
    )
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
                return _growth(*_linear_rates(dynamics, times[node], path[node])[:2], p)

            return runge_kutta_step(growth, p, 2 * times[1]), None

        return jax.lax.scan(backwards, last, jnp.arange(len(times) // 2), reverse=True)[0]

    chances = solve(dynamics, times, path, last)
    # The check has twice the step and half the horizon.
    rough = solve(still, *frozen((times[: _STEPS + 1 : 2], path[: _STEPS + 1 : 2], last)))
    return chances, jnp.abs(jax.lax.stop_gradient(chances) - rough).max()
