"""The top of a panel's likelihood, by Newton's method on each unit's own curvature."""

from dataclasses import dataclass, replace

import numpy as np

from jaxepi.calibration.optimise import curvature
from jaxepi.calibration.optimise.quadratic import Quadratic
from jaxepi.numerics.loops import Progress

from .climb import FIRST_SPREAD, Joint
from .mixed import Approximation, Position

_MOST_ROUNDS = {False: 60, True: 8}
"""For a smooth likelihood, and for a noisy one, whose rounds cost far more."""
_LEAST_INFORMATION = 0.02
"""In a unit's flat direction. It keeps the algebra finite, and is too little to matter."""
_HELD = 1e12
"""The information that holds a shared value still."""
_SHARES = np.array([1, 0.5, 0.2, 0.05, 0.01, 0])
_SOLVER_ERROR = 1e-3
"""A step may lose this much of each unit's log-likelihood."""
_PATIENCE = 6
"""After so many rounds near the top without a gain, a unit is taken to be at a kink."""
_NUDGE = 0.01
_CLOSE = 3.0
"""A noisy unit that had less to gain has hardly moved, so its last curvature still counts. That of
the first round never does, since its axes were only a guess."""


@dataclass(frozen=True)
class Top:
    """A maximum of a panel's likelihood. Arrays have an entry for each unit.

    Attributes:
        quadratics: about it, for each unit and then for the common priors.
        approximation: the same, as a mixed model.
        gains, converged, stalled: as in `Maximum`.
        agreed: whether the common values have converged.
    """

    position: Position
    log_spreads: np.ndarray
    quadratics: list[Quadratic]
    approximation: Approximation
    gains: np.ndarray
    converged: np.ndarray
    stalled: np.ndarray
    agreed: bool


def heights_at(joint: Joint, positions: list[Position], log_spreads: np.ndarray) -> np.ndarray:
    """Each unit's share of the objective at each position. The common priors are shared out."""
    values = joint.objective(np.concatenate([each.units for each in positions]))[0]
    return joint.by_start(values) + beside_likelihood(joint, positions, log_spreads)


def beside_likelihood(
    joint: Joint, positions: list[Position], log_spreads: np.ndarray
) -> np.ndarray:
    """The part of `heights_at` that ties the units together."""
    pooled = np.array([each.log_density(joint.ties, log_spreads) for each in positions])
    priors = joint.prior.at(np.array([each.common for each in positions]))[0]
    return pooled + priors[:, None] / pooled.shape[1]


def settle(
    joint: Joint,
    position: Position,
    progress: Progress | None = None,
    *,
    held: tuple[int, Top] | None = None,
    most: int | None = None,
) -> Top:
    """Measure every unit's curvature, and take the steps that they promise together.

    Args:
        held: a shared entry that stays as it is, and the free maximum, whose spreads stay too.
        most: the rounds of measuring, if they are to be fewer than usual.
    """
    objective, ties = joint.objective, joint.ties
    method = curvature.method_for(objective)
    count, size = position.units.shape
    is_tied = ties.is_common.any()
    axes = np.tile(np.eye(size) * curvature.FIRST_WIDTH, (count, 1, 1))
    blank = Quadratic(np.zeros(size), np.zeros((size, size)), np.zeros((size, size)))
    quadratics = [blank] * (count + 1)
    log_spreads = held[1].log_spreads if held else np.full(sum(ties.pooled), np.log(FIRST_SPREAD))
    converged = np.zeros(count, bool)
    idle = np.zeros(count, int)
    most = most or _MOST_ROUNDS[joint.stochastic]
    gains = np.full(count, np.inf)
    agreed = False
    rounds = 0
    while True:
        rounds += 1
        active = np.flatnonzero(~converged | is_tied)
        moving = Joint(objective.only(np.array(objective.members)[active]), ties, joint.prior)
        found = curvature.measured(
            moving.objective, np.asarray(position.units)[active], axes[active]
        )
        lacking = np.zeros(count, bool)
        for unit, quadratic in zip(active, found, strict=True):
            lacking[unit] = quadratic is None
            fresh = quadratic.through(np.linalg.inv(axes[unit])) if quadratic else blank
            is_repeat = joint.stochastic and quadratic and rounds > 2 and gains[unit] < _CLOSE
            quadratics[unit] = _mean(quadratics[unit], fresh) if is_repeat else fresh
        quadratics[-1] = _of_prior(joint, np.asarray(position.common), held and held[0])
        floors = np.full(count, _LEAST_INFORMATION)
        approximation = Approximation.of(ties, position, quadratics, floors)
        log_spreads = log_spreads if held else approximation.likeliest_spreads(ties, log_spreads)
        gains, common_gain = _gains(joint, position, quadratics, log_spreads, method.step_floor)
        gains[lacking] = np.inf
        near = (gains < method.negligible_gain) & (rounds >= method.least_rounds)
        # By chance, one of many noisy units misses in nearly every round.
        converged = near | (idle >= _PATIENCE) | (converged & (joint.stochastic or not is_tied))
        was_agreed = agreed and joint.stochastic and rounds > method.least_rounds
        agreed = was_agreed or bool(common_gain < max(method.negligible_gain, curvature.NEARLY))
        done = (converged.all() and agreed) or rounds == most
        if not done or joint.stochastic:
            goal = _goal(joint, position, quadratics, log_spreads, axes, method)
            shares = np.zeros(count)
            shares[active], risen = _shares(moving, position, goal, active, log_spreads)
            idle[active] = np.where(
                ~risen & (gains[active] < curvature.NEARLY), idle[active] + 1, 0
            )
            position, quadratics = _moved(position, position.towards(goal, shares), quadratics)
        if done:
            stalled = converged & (idle >= _PATIENCE) & (gains > curvature.NEARLY / 10)
            verdicts = gains, converged, stalled, agreed
            return Top(position, log_spreads, quadratics, approximation, *verdicts)
        for unit in active:
            wider = curvature.matrix_power(quadratics[unit].information, -0.5, method.axis_floor)
            axes[unit] = axes[unit] / 4 if lacking[unit] else wider
        if progress:
            progress(1 - 0.75**rounds)


def _mean(old: Quadratic, new: Quadratic) -> Quadratic:
    """Of two independent measurements about one point."""
    return Quadratic(
        gradient=(old.gradient + new.gradient) / 2,
        gradient_covariance=(old.gradient_covariance + new.gradient_covariance) / 4,
        information=(old.information + new.information) / 2,
    )


def moved_to_mode(joint: Joint, top: Top) -> Top:
    """`top` after a change in the common priors, by one step on the quadratics that it has."""
    quadratics = [*top.quadratics[:-1], _of_prior(joint, np.asarray(top.position.common), None)]
    floors = np.full(len(top.gains), _LEAST_INFORMATION)
    approximation = Approximation.of(joint.ties, top.position, quadratics, floors)
    before, after = (
        each.given(joint.ties, top.log_spreads).mode for each in (top.approximation, approximation)
    )
    end = Position(*(x + b - a for x, a, b in zip(top.position, before, after, strict=True)))
    end, quadratics = _moved(top.position, end, quadratics)
    return replace(top, position=end, quadratics=quadratics, approximation=approximation)


def _of_prior(joint: Joint, common: np.ndarray, held: int | None) -> Quadratic:
    size = len(common)
    nudges = _NUDGE * np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
    ahead, behind, (gradient,) = np.split(joint.prior.at(common + nudges)[1], [size, 2 * size])
    information = np.diag(np.diag(behind - ahead) / (2 * _NUDGE))
    if held is not None:
        information[held, held] = _HELD
    return Quadratic(gradient, np.zeros((size, size)), information)


def _gains(
    joint: Joint,
    position: Position,
    quadratics: list[Quadratic],
    log_spreads: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, float]:
    """What a step would add beyond Monte Carlo noise: for each unit, and for the common values."""
    ties = joint.ties
    floors = np.full(len(position.units), floor)
    law = Approximation.of(ties, position, quadratics, floors).given(ties, log_spreads)
    noise = np.array([each.gradient_covariance for each in quadratics[:-1]])
    shift = law.mode.common - position.common
    # The step is taken apart into that of the common values, and each unit's given those.
    own_steps = law.mode.units - position.units - law.slopes @ shift
    whitened = np.linalg.pinv(law.unit_roots) @ own_steps[..., None]
    by_chance = np.trace(law.unit_roots.mT @ noise @ law.unit_roots, axis1=1, axis2=2)
    gains = np.maximum((whitened**2).sum(axis=(1, 2)) / 2 - by_chance, 0)
    through_common = law.slopes @ law.common_root
    by_chance = np.trace((through_common.mT @ noise @ through_common).sum(axis=0))
    common_gain = max(np.sum((np.linalg.pinv(law.common_root) @ shift) ** 2) / 2 - by_chance, 0)
    if joint.stochastic:
        return gains, common_gain
    local = np.flatnonzero(~ties.is_shared)
    pull = np.diag(ties.precisions(log_spreads))
    blocks = [(each.information + pull)[np.ix_(local, local)] for each in quadratics[:-1]]
    saddle = np.linalg.eigvalsh(np.array(blocks)).min(axis=1, initial=0) < curvature.SADDLE
    return np.where(saddle, np.maximum(gains, 1), gains + common_gain), common_gain


def _goal(
    joint: Joint,
    position: Position,
    quadratics: list[Quadratic],
    log_spreads: np.ndarray,
    axes: np.ndarray,
    method: curvature.Method,
) -> Position:
    """The end of a Newton step. Each unit whose step would be too long gets a higher floor."""
    floors = np.full(len(axes), method.step_floor if joint.stochastic else _LEAST_INFORMATION)
    while True:
        approximation = Approximation.of(joint.ties, position, quadratics, floors)
        goal = approximation.given(joint.ties, log_spreads).mode
        steps = goal.units - position.units
        along_axes = np.linalg.norm(np.linalg.solve(axes, steps[..., None]), axis=(1, 2))
        too_long = np.abs(steps).max(axis=1) > curvature.LONGEST_STEP
        too_long |= joint.stochastic & (along_axes > method.reach)
        if not too_long.any() or floors.max() > _HELD:
            return goal
        floors = np.where(too_long, 2 * floors, floors)


def _shares(
    moving: Joint, position: Position, goal: Position, active: np.ndarray, log_spreads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each active unit, the longest share of its step that holds up, and whether that gains."""
    if moving.stochastic:
        return np.ones(len(active)), np.ones(len(active), bool)
    tried = [position.towards(goal, share) for share in _SHARES]
    heights = heights_at(moving, [Position(x.common, x.units[active]) for x in tried], log_spreads)
    gained = heights - heights[-1]
    if moving.ties.is_common.any():
        gained = np.repeat(gained.sum(axis=1, keepdims=True), len(active), axis=1)
    chosen = np.argmax(gained >= -_SOLVER_ERROR, axis=0)
    return _SHARES[chosen], gained[chosen, np.arange(len(active))] > _SOLVER_ERROR


def _moved(
    start: Position, end: Position, quadratics: list[Quadratic]
) -> tuple[Position, list[Quadratic]]:
    """`end`, and the same quadratics about it."""
    steps = np.vstack([end.units - start.units, end.common - start.common])
    return end, [
        each._replace(gradient=each.gradient - each.information @ step)
        for each, step in zip(quadratics, steps, strict=True)
    ]
