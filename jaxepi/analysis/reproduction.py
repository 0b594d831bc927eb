"""The basic reproduction number, of a constant or of a periodic model.

Under periodic rates, R0 is the factor by which new infections must be divided for a few infected
neither to grow nor to fall over one period (Bacaër and Guernaoui, 2006; Wang and Zhao, 2008).
Events enter that period as they happen, so this covers pulses too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.equilibria.states import locate_disease_free
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.layout import Role, Vector
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.periodicity import period_of, repeats, with_period
from jaxepi.models.structure.size import state_size
from jaxepi.numerics.arrays import (
    Numbers,
    Scalar,
    epsilon,
    floats,
    frozen,
    is_outermost,
    is_traced,
    nan_unless,
)
from jaxepi.numerics.linalg.spectral import abscissa
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.roots import first_root, implicit
from jaxepi.simulation.engine.grid import Grid

from .cycle import INTERVALS, MOST_IN_A_CYCLE, TOLERANCE, PeriodMap, at_phases, locate_cycle
from .next_generation import (
    Matrix,
    Reproduction,
    constant_reproduction,
    has_infection,
    linearised_flows,
    obstacle_to_r0,
)

_BELOW_GUESS = 4.0
"""The search starts this far below the averaged model's log(1/R0), and goes up in steps of 1."""
_TRIALS = 14


def reproduction_number(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None, *, start: Numbers = 0.0
) -> Reproduction:
    """R0 = ρ(FV⁻¹) at the disease-free state (van den Driessche and Watmough, 2002).

    F is the Jacobian of the flows marked `infection`, and −V that of all other flows, both on
    the infected compartments. A delay counts with its mass, and a driver is at rest. If the model
    has a period, this is the periodic R0 on its disease-free cycle.

    Args:
        model: any model. The result is differentiable in it.
        initial: needed only where the disease-free state depends on it.
        start: the time of `initial`.

    Returns:
        R0 as its `value`, with the next-generation matrix.

    Example:
        ```python
        jaxepi.reproduction_number(model).value
        ```
    """
    return reproduction_of(with_period(Dynamics(*stated(model, initial, start))))


def reproduction_of(dynamics: Dynamics) -> Reproduction:
    if not has_infection(dynamics):
        return Reproduction(jnp.array(jnp.nan), jnp.zeros((0, 0)), Status.no_infection)
    period = period_of(dynamics)
    if period is None or not dynamics.depends_on_time():
        return constant_reproduction(dynamics, locate_disease_free(dynamics))
    if state_size(dynamics) > MOST_IN_A_CYCLE:
        return Reproduction(jnp.array(jnp.nan), jnp.zeros((0, 0)), Status.too_large, period=period)
    # A yearly event beside covariates has a period but no cycle, which takes seconds to find out.
    if not is_traced(dynamics) and is_outermost() and not _repeats(dynamics, period):
        return Reproduction(
            jnp.array(jnp.nan), jnp.zeros((0, 0)), Status.not_periodic, period=period
        )
    return _periodic_reproduction(dynamics, period)


@jit_once
def _repeats(dynamics: Dynamics, period: float) -> Array:
    return repeats(dynamics, period)


@jit_once
def _periodic_reproduction(dynamics: Dynamics, period: float) -> Reproduction:
    cycle = locate_cycle(dynamics, period)
    matrix = _averaged_matrix(dynamics, period, cycle.xs)
    still, x, averaged = frozen((dynamics, cycle.xs[0], abscissa(matrix)))

    def growth(log_factor: Scalar, steps: Array = cycle.steps) -> Scalar:
        return _log_multiplier(PeriodMap(still, period, steps, jnp.exp(log_factor)), x)

    usable = (cycle.status == Status.found) & (averaged > 0)
    lowest = -jnp.log(jnp.where(usable, averaged, 1)) - _BELOW_GUESS
    root = first_root(growth, lowest, lambda count: lowest + count, jnp.where(usable, _TRIALS, 0))
    log_factor = implicit(
        lambda log: _log_multiplier(
            PeriodMap(dynamics, period, cycle.steps, jnp.exp(log)), cycle.xs[0]
        ),
        root.value,
    )

    nudge = epsilon() ** 0.25
    coarse, nudged = jax.lax.map(
        lambda pair: growth(*pair),
        (root.value + floats([0, nudge]), jnp.stack([cycle.steps // 2, cycle.steps])),
    )
    relative_error = jnp.where(root.found, jnp.abs(coarse / nudged * nudge), 0)
    obstacles = at_phases(
        lambda now, x: obstacle_to_r0(now, now.visible(now.unpack(x))),
        still,
        period,
        frozen(cycle.xs),
    )
    worst = jnp.argmax(jnp.asarray(obstacles != Status.found))
    obstacle = jax.tree.map(lambda each: each[worst], obstacles)
    status = first_problem(
        (cycle.status != Status.found, cycle.status),
        (obstacle != Status.found, obstacle),
        (~jnp.isfinite(averaged) | (root.found & (root.trials == 1)), Status.no_r0),
        (~(relative_error <= TOLERANCE), Status.unresolved_cycle),
    )
    # Without a root, no factor makes the infected grow: they infect nobody, or all are removed.
    value = nan_unless(status == Status.found, jnp.where(root.found, jnp.exp(-log_factor), 0))
    error = relative_error * jax.lax.stop_gradient(value)
    return Reproduction(value, matrix, status, error=error, period=period)


def _averaged_matrix(dynamics: Dynamics, period: float, xs: Array) -> Matrix:
    def at(t: Scalar, x: Vector) -> tuple[Matrix, Matrix]:
        now = dynamics.at(dynamics.origin + t)
        return linearised_flows(now, dynamics.visible(dynamics.unpack(x)))

    new, other = jax.vmap(at)(floats(np.arange(INTERVALS) * period / INTERVALS), xs[:-1])
    return jnp.linalg.solve(-other.mean(axis=0).T, new.mean(axis=0).T).T


def _log_multiplier(solution: PeriodMap, x: Vector) -> Scalar:
    """The log of the factor by which a few infected grow in one period: Floquet's largest."""
    dynamics = solution.dynamics
    keys = [*dynamics.model.infected, *dynamics.layout.only(Role.delay).keys]
    followed = np.flatnonzero(dynamics.mask(keys))

    def advance(carry: tuple[State, Array], interval: Grid) -> tuple[tuple[State, Array], Scalar]:
        y, product = carry
        jacobian, y = solution.linearised(lambda y: solution.advance(y, interval), y, followed)
        product = jacobian @ product
        # Over a period the infected can change by more than a float can hold.
        size = jax.lax.stop_gradient(jnp.abs(product).max()) + jnp.finfo(product.dtype).tiny
        return (y, product / size), jnp.log(size)

    start = solution.start(x), jnp.eye(len(followed))
    (_, product), logs = jax.lax.scan(advance, start, solution.grid)
    return logs.sum() + jnp.log(jnp.maximum(abscissa(product), jnp.finfo(product.dtype).tiny))
