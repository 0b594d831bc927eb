"""The disease-free cycle of a model whose rates and events repeat."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.equilibria.states import conditions_met, seasonal_start
from jaxepi.equilibria.uninfected import population
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.labels import Labels
from jaxepi.models.layout import Vector
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.sde import SDE
from jaxepi.models.stage_names import merged_stages, whole_names
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.environment import jumps_at_random, jumps_move
from jaxepi.models.structure.periodicity import period_of, repeats, with_period
from jaxepi.models.structure.size import require_dense, state_size
from jaxepi.numerics.arrays import (
    Numbers,
    Scalar,
    Tree,
    derivative_of,
    epsilon,
    floats,
    frozen,
    nan_unless,
)
from jaxepi.numerics.linalg.spectral import eigenvalues
from jaxepi.numerics.programs.compiling import jit
from jaxepi.presenting import Drawn
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.schemes.runge_kutta import RungeKutta

from .next_generation import needs_hosts

MOST_IN_A_CYCLE = 2000
"""The most entries of a state, each of which is followed over a period at every iteration."""
INTERVALS = 128
"""A period is cut into this many, at whose ends the cycle is reported."""
TOLERANCE = 1e-4
"""How far the solution at twice the step may differ, relative to its size."""
_STEPS_PER_RATE = 8
"""Steps in the time of the fastest process, for a relative error of about 1e-6."""
_FEWEST_STEPS = 16
_MOST_STEPS = 512
"""These two limit the steps in each interval."""
_SAMPLED_PHASES = 16
_MOST_ITERATIONS = 60


class Cycle(Drawn, eqx.Module):
    """The periodic solution with nobody infected, or the reason why there is none.

    Attributes:
        times: one period from the start, with both ends. A time at an event is after it.
        state: compartment → times × groups. NaN unless `status` is `Status.found`.
        status: `Status[status]` explains a missing cycle.
        period: `None` if the model has none.
        labels: the model's order of compartments, and the names of its groups.
    """

    times: Float[Array, " times"]
    state: State
    status: Status
    period: float | None = eqx.field(static=True)
    labels: Labels = eqx.field(default=Labels(), static=True, kw_only=True)


class LocatedCycle(NamedTuple):
    """A cycle as packed states at the ends of the intervals, and the steps in each that it took."""

    xs: Float[Array, "times size"]
    steps: Int[Array, ""]
    status: Status


def disease_free_cycle(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None, *, start: Numbers = 0.0
) -> Cycle:
    """The cycle on which the uninfected settle, under seasonal rates and repeating events.

    It is differentiable in the model. Drivers are at rest.

    Args:
        model: with a `forcing_period`, or with rates, curves or repeating events that imply one.
        initial: needed only where it sets a conserved total, as in a closed population.
        start: the time at which the reported period begins.

    Returns:
        The state over one period.

    Example:
        ```python
        season = jaxepi.LinearCurve(at=[0, 50], values=[8, 12], period=100)
        jaxepi.disease_free_cycle(model.with_components(recruitment=season)).state["S"].max()
        ```
    """
    dynamics = with_period(Dynamics(*stated(model, initial, start)))
    period = period_of(dynamics)
    if period is None or state_size(dynamics) > MOST_IN_A_CYCLE:
        names = whole_names(dynamics.model.compartments)
        state = {name: jnp.full((1, dynamics.groups), jnp.nan) for name in names}
        status = Status.not_periodic if period is None else Status.too_large
        return Cycle(dynamics.origin[None], state, status, period=period)
    located = locate_cycle(dynamics, period)
    xs = nan_unless(located.status == Status.found, located.xs)
    times = dynamics.origin + jnp.linspace(0, period, INTERVALS + 1)
    state = merged_stages(dynamics.visible(dynamics.unpack(xs)))
    return dynamics.labels.attached_to(Cycle(times, state, located.status, period))


class PeriodMap:
    """The map over one period of a model without noise, in `INTERVALS` intervals of `steps`."""

    def __init__(
        self, dynamics: Dynamics, period: float, steps: Array, infectivity: Scalar | float = 1.0
    ) -> None:
        self.dynamics = dynamics
        width = period / INTERVALS
        sde = SDE.unprepared(dynamics)
        self._process = Process.of(sde, RungeKutta(infectivity), width, endless=True)
        ends = floats(np.linspace(0, period, INTERVALS + 1))
        self.grid = Grid(
            start=ends[:-1],
            end=ends[1:],
            step=jnp.full(INTERVALS, width / steps.astype(float)),
            first=jnp.zeros(INTERVALS, jnp.int32),
            count=jnp.full(INTERVALS, steps),
            most=_MOST_STEPS,
            even=False,
        )

    def start(self, x: Vector) -> State:
        """The whole state at the origin, just after any stop there."""
        # A step curve must be read beyond the reach of rounding.
        after = (1e-10 + 16 * epsilon()) * (jnp.abs(self.dynamics.origin) + self.grid.end[-1])
        return self.dynamics.complete(after, self.dynamics.unpack(x))

    def advance(self, y: State, interval: Grid) -> State:
        return self._process.advance(y, interval, self._process.solve, _MOST_STEPS)

    def linearised(
        self, change: Callable[[State], State], y: State, entries: np.ndarray
    ) -> tuple[Float[Array, "entries entries"], State]:
        """The Jacobian of `change` among these `entries` of the packed state, and `change(y)`."""
        dynamics = self.dynamics

        def moved(nudge: Array) -> tuple[Array, State]:
            end = change(y | dynamics.unpack(dynamics.pack(y).at[entries].add(nudge)))
            return dynamics.pack(end)[entries], end

        return jax.jacfwd(moved, has_aux=True)(jnp.zeros(len(entries)))

    def run(self, x: Vector) -> tuple[Float[Array, "times size"], State]:
        """The packed state at the origin and after each interval, and the last whole state."""

        def advance(y: State, interval: Grid) -> tuple[State, Vector]:
            y = self.advance(y, interval)
            return y, self.dynamics.pack(y)

        end, xs = jax.lax.scan(advance, self.start(x), self.grid)
        return jnp.vstack([x, xs]), end


@jit
def locate_cycle(dynamics: Dynamics, period: float) -> LocatedCycle:
    """The fixed point of the map over one period, with its implicit derivative."""
    require_dense(dynamics, "the disease-free cycle")
    reference = seasonal_start(dynamics).x
    infected = dynamics.mask(dynamics.model.infected)
    still, guess = frozen((dynamics, reference))
    steps = _steps(still, period, guess)
    x, slope, settled = _settle(PeriodMap(still, period, steps), guess, ~infected)

    x = _differentiable(PeriodMap(dynamics, period, steps), x, slope, reference, infected)

    # The cycle, the same at twice the step, and one with a few infected for the events to act on.
    # Those infect nobody, or their epidemic would drain the others.
    few = infected * epsilon() ** 0.5 * jnp.abs(guess).max()
    paths, ends = jax.lax.map(
        lambda run: PeriodMap(dynamics, period, run[0], run[1]).run(run[2]),
        (jnp.stack([steps, steps // 2, steps]), floats([1, 1, 0]), jnp.stack([x, x, x + few])),
    )
    fine, coarse, _ = frozen(paths)
    overdrawn = jnp.array([ends[alarm.slot].any() for alarm in dynamics.alarms()], dtype=bool).any()
    size = jnp.abs(fine).max()
    # The iteration stops within this share of the first guess, also on its way to an empty cycle.
    emptied = population(still, fine[0]) < epsilon() ** 0.4 * population(still, guess)
    status = first_problem(
        (~repeats(dynamics, period), Status.not_periodic),
        ((jnp.abs(fine[:, infected]) > epsilon() * size).any(), Status.imported),
        (needs_hosts(still) and emptied, Status.no_disease_free),
        (~(jnp.abs(fine - coarse).max() <= TOLERANCE * size), Status.unresolved_cycle),
        (~settled, Status.no_disease_free),
        (
            jumps_at_random(still) and at_phases(jumps_move, still, period, fine).any(),
            Status.random_environment,
        ),
        (_fires(still, period, fine), Status.triggered),
        (overdrawn, Status.overdrawn),
    )
    return LocatedCycle(paths[0], steps, status)


def _differentiable(
    solution: PeriodMap, x: Vector, slope: Array, reference: Vector, infected: np.ndarray
) -> Vector:
    """The fixed point `x` with its derivative, by one Newton step of no length.

    Let M be the map's Jacobian, `slope`. A conserved total uᵀx, with uᵀ(I − M) = 0, keeps the value
    that it has at the `reference`. Its weights turn with the parameters, by duᵀ(I − M) = uᵀ dM. If
    the way from the reference is (I − M)z, that moves the total by uᵀ dM z.
    """
    identity = jnp.eye(len(x))
    conserved = _conserved(identity - slope)
    pinning = conserved @ conserved.T
    matrix = identity - slope + pinning
    z = frozen(jnp.linalg.solve(matrix, reference - x))
    end, turned = jax.jvp(lambda x: jnp.where(infected, 0, solution.run(x)[0][-1]), (x,), (z,))
    residual = (identity - pinning) @ (end - x) + pinning @ (reference - x + turned)
    return x + jnp.linalg.solve(matrix, derivative_of(residual))


def at_phases(
    function: Callable[[Dynamics, Vector], Tree], dynamics: Dynamics, period: float, xs: Array
) -> Tree:
    """`function` at several times of the cycle `xs`. It gets dynamics that start at that time."""
    stride = INTERVALS // _SAMPLED_PHASES
    # An offset keeps clear of the round phases at which a seasonal term is zero.
    rows = np.arange(stride // 2 - 1, INTERVALS, stride)
    return jax.lax.map(
        lambda at: function(dynamics.at(dynamics.origin + at[0]), at[1]),
        (floats(rows * period / INTERVALS), xs[rows]),
    )


def _steps(dynamics: Dynamics, period: float, x: Vector) -> Int[Array, ""]:
    """An even number of steps for each interval, from a bound on the fastest rate."""

    def fastest(t: Scalar) -> Scalar:
        return jnp.abs(jnp.nan_to_num(jax.jacfwd(dynamics.field)(x, t))).sum(axis=1).max()

    rate = jax.lax.map(fastest, jnp.linspace(0, period, _SAMPLED_PHASES, endpoint=False)).max()
    wanted = jnp.clip(_STEPS_PER_RATE * rate * period / INTERVALS, _FEWEST_STEPS, _MOST_STEPS)
    return 2 * jnp.ceil(wanted / 2).astype(jnp.int32)


class _Iterate(NamedTuple):
    x: Vector
    slope: Float[Array, "size size"]
    stride: Scalar
    settled: Array
    iterations: Array


def _settle(solution: PeriodMap, guess: Vector, free: np.ndarray) -> tuple[Vector, Array, Array]:
    """A fixed point in the `free` entries, the map's Jacobian there, and whether it converged.

    Each step is an implicit one over `stride` periods, which grows until this is Newton's method.
    Optimistix's own Newton iteration could as well end on an unstable cycle, such as an empty
    population, and a conserved total makes its matrix singular.
    """
    identity = jnp.eye(len(guess))
    longest = epsilon() ** -0.5

    def after_one_period(x: Vector) -> tuple[Vector, Vector]:
        end = jnp.where(free, solution.run(jnp.where(free, x, 0))[0][-1], 0)
        return end, end

    def advance(old: _Iterate) -> _Iterate:
        slope, end = jax.jacfwd(after_one_period, has_aux=True)(old.x)
        move = jnp.linalg.solve((1 + 1 / old.stride) * identity - slope, end - old.x)
        size = jnp.maximum(jnp.abs(old.x).max(), jnp.abs(guess).max())
        small = jnp.abs(move).max() <= epsilon() ** 0.4 * size
        # A state that already repeats must not be moved by rounding, which a long stride inflates.
        repeats_now = jnp.abs(end - old.x).max() <= epsilon() ** 0.8 * size
        # A small population can grow by more in one period than an implicit step can follow.
        turned = jnp.vdot(move, end - old.x) < 0
        usable = jnp.isfinite(move).all() & ~(turned & (eigenvalues(slope).real.max() > 1))
        return _Iterate(
            x=jnp.where(repeats_now, old.x, jnp.where(usable, old.x + move, end)),
            slope=slope,
            stride=jnp.where(usable, jnp.minimum(4 * old.stride, longest), 1),
            settled=repeats_now | (usable & small & (old.stride >= longest)),
            iterations=old.iterations + 1,
        )

    first = _Iterate(guess, identity, floats(1), jnp.array(False), jnp.int32(0))
    end = jax.lax.while_loop(
        lambda it: ~it.settled & (it.iterations < _MOST_ITERATIONS), advance, first
    )
    return end.x, end.slope, end.settled


def _conserved(matrix: Array) -> Array:
    """Orthonormal columns u with uᵀA = 0, padded with zero columns.

    A is the identity less a map, so its scale is 1, and thousands of steps leave much rounding.
    """
    left, values, _ = jnp.linalg.svd(jnp.nan_to_num(matrix))
    return jnp.where(values[None] < epsilon() ** 0.6, left, 0)


def _fires(dynamics: Dynamics, period: float, xs: Array) -> Array:
    """Whether any condition holds on part of the cycle only."""
    times = jnp.linspace(0, period, len(xs))
    held = jax.vmap(lambda t, x: conditions_met(dynamics, x, t))(times, xs)
    return (held != held[:1]).any()
