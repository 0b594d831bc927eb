"""The probability that the full model leaves a ball around an equilibrium in a given time."""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.components.base import RelaxationRates
from jaxepi.models.components.event import AbstractEvent
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import SCORE, Vector
from jaxepi.models.sde import SDE
from jaxepi.models.stage_names import merged_stages
from jaxepi.models.status import Status
from jaxepi.models.structure.environment import environments, in_each, variations
from jaxepi.numerics.arrays import Scalar, derivative_of, floats, frozen, safe_sqrt, select
from jaxepi.numerics.kernels.mapping import over_paths
from jaxepi.numerics.loops import repeat
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.steady import speed
from jaxepi.simulation.engine.process import Piece, Process, Step
from jaxepi.simulation.random.brownian import Brownian
from jaxepi.simulation.random.draws import jump_draws
from jaxepi.simulation.schemes.diffusion import Diffusion
from jaxepi.stability.linear.equilibrium import around, noise_rate
from jaxepi.stability.sampling.estimator import (
    MAX_SEGMENTS,
    SEGMENT,
    AbstractEstimator,
    Effort,
    MarginSample,
    whole_segments,
)

from .level_switches import warn_if_levels_are_crossed
from .simulated import Prepared, searchable

_OVERSHOOT = 0.5826
"""A Brownian path's maximum passes that of its steps by this many sds of a step, on average
(Broadie, Glasserman and Kou, 1997)."""
_FOLLOWED = 2.0
"""A path is followed out to this many radii, which is as far as the smoothing can feel."""
_BANDWIDTH = 0.06
"""The logistic that smooths the gradient is this many sds of the farthest distance wide, at a bias
of about 1%."""

Run = tuple[State, Float[Array, "..."]]
"""Paths, each with the one number that says how near it has come to escaping."""


class Ball(NamedTuple):
    radius: Scalar
    horizon: Scalar
    level: Scalar


def check(dynamics: Dynamics) -> None:
    if obstacle := Diffusion.obstacle_to_gradient(dynamics):
        raise InputError(f"the search for an escape threshold needs a gradient, and {obstacle}")


def prepare(dynamics: Dynamics, about: str, ball: Ball, negative: str | None) -> Prepared:
    prepared, centre = _prepare(dynamics, about, ball, negative)
    warn_if_levels_are_crossed(dynamics, centre, jnp.full_like(centre, ball.radius))
    return prepared


@jit_once
def _prepare(
    dynamics: Dynamics, about: str, ball: Ball, negative: str | None
) -> tuple[Prepared, Vector]:
    kind = _Farthest if dynamics.draws else _Survival
    estimator = kind(dynamics, about, ball, negative)  # pyright: ignore[reportCallIssue]
    possible = searchable(estimator.status, estimator.noise)
    centre = dynamics.pack(dynamics.at_rest(estimator.centre))
    return Prepared(estimator, estimator.status, possible), centre


class _AbstractEscape(AbstractEstimator):
    """The margin is the probability of escape, less the level asked for."""

    paths: ClassVar[int] = 1024
    process: Process
    centre: State
    ball: Ball
    noise: Scalar
    fastest: Scalar
    status: Status

    def __init__(self, dynamics: Dynamics, about: str, ball: Ball, negative: str | None) -> None:
        # Random events kick paths away from the equilibrium that the flows have.
        flowing = dynamics.model.without_components(
            lambda component: component.random and isinstance(component, AbstractEvent)
        )
        sde, x, self.status = around(eqx.tree_at(lambda d: d.model, dynamics, flowing), about)
        sde = sde.with_dynamics(dynamics)
        scheme = Diffusion.of(sde, "splitting", negative)
        self.process = Process(sde, scheme, most_stops=0, endless=False)
        self.centre = dynamics.visible(dynamics.unpack(x))
        self.ball = ball
        self.noise, self.fastest = _rates(*frozen((sde, x, ball)))

    @abc.abstractmethod
    def _record(self, y: State) -> Scalar:
        """What a path at `y` starts with: its chance of survival, or its farthest distance."""

    @abc.abstractmethod
    def _after(self, run: Run, moved: State, variance: Callable[[State], Scalar]) -> Run:
        """One path after its step to `moved`. `variance` is that of a step, along the radius."""

    @abc.abstractmethod
    def _escaped(self, run: Run) -> Float[Array, " paths"]:
        """Each path's chance of having escaped."""

    @property
    def order(self) -> Scalar:
        return floats(1)

    @property
    def unit(self) -> Scalar:
        return jnp.sqrt(self.ball.level * (1 - self.ball.level))

    @property
    def first(self) -> Scalar:
        return jnp.sqrt(0.01 / self.ball.horizon / self.noise)

    @property
    def last(self) -> Scalar:
        horizon = self.ball.horizon
        rate = jnp.minimum(100 * (self.fastest + 1 / horizon), 1000 / horizon)
        return jnp.sqrt(jnp.maximum(rate, self.fastest) / self.noise)

    def effort(self, scale: Scalar, finer: Scalar, longer: Scalar) -> Effort:
        step = 0.25 / (4 * scale**2 * self.noise + self.fastest)
        segments = whole_segments(jnp.maximum(self.ball.horizon / step / SEGMENT, 8) * finer)
        return Effort(self.ball.horizon / (SEGMENT * segments.astype(float)), segments)

    def sample(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> MarginSample:
        noise_key, bridge_key = jax.random.split(key)
        process = self.process.with_equation(self.process.sde.scaled(scale))
        draws = process.dynamics.draws
        jumps = jump_draws(process.sde)
        lanes = jnp.arange(self.paths, dtype=jnp.int32)
        brownian = Brownian(noise_key, process.sde.noise_size + draws)
        marking = Brownian(jax.random.fold_in(key, 3), draws)
        movers = (
            self._mover(process, effort.step, marking),
            frozen(self)._mover(*frozen((process, 2 * effort.step)), marking),
        )

        def follow(y: State, path: Array) -> tuple[Run, ...]:
            def segment(runs: tuple[Run, ...], number: Array) -> tuple[Run, ...]:
                steps = SEGMENT * number + jnp.arange(SEGMENT, dtype=number.dtype)
                fine, coarse = effort.normals(brownian, path, number, jumps)
                drawn = (fine, steps), (coarse, steps[::2])
                moves = [partial(move, path) for move in movers]
                return tuple(jax.lax.scan(*x)[0] for x in zip(moves, runs, drawn, strict=True))

            run = y, self._record(y)
            return repeat(segment, (run, frozen(run)), effort.segments, MAX_SEGMENTS, chunk=128)

        normals = jax.random.normal(jax.random.fold_in(key, 2), (draws, self.paths))
        runs = over_paths(follow, jax.vmap(process.start, -1, -1)(normals), lanes)
        escaped, coarse = map(self._escaped, runs)
        drawn = floats(jax.random.uniform(bridge_key, escaped.shape) >= 1 - escaped)
        return MarginSample(
            value=escaped.mean() - self.ball.level,
            coarse=coarse.mean() - self.ball.level,
            drifts=jnp.zeros(2),
            unsmoothed=drawn.mean() - self.ball.level,
        )

    def _offset(self, y: State) -> Array:
        return self._shown({name: y[name] - value for name, value in self.centre.items()})

    def _shown(self, change: State) -> Array:
        """A change in the compartments as one vector, in which stages count by their sum."""
        return jnp.concatenate(
            list(merged_stages({key: change[key] for key in self.centre}).values())
        )

    def _distance(self, y: State) -> Scalar:
        return safe_sqrt(jnp.sum(self._offset(y) ** 2))

    def _mover(
        self, process: Process, length: Scalar, marking: Brownian
    ) -> Callable[[Array, Run, tuple[Array, Array]], tuple[Run, None]]:
        """Given a path's number, the body of a scan over each step's normals and its number."""
        sde = process.sde
        motions = sde.noise_size
        step = Step(floats(0), length, length, jnp.int32(0), process.dynamics.prepare(length))

        def radial_variance(y: State) -> Scalar:
            offset = self._offset(y)

            def outward(dw: Array) -> Scalar:
                kick = sde.kick(sde.channels(0.0, y), sde.split(dw), y)
                return self._shown(kick) @ offset

            pull = jax.grad(outward)(jnp.zeros(motions))
            square = jnp.maximum(jnp.sum(offset**2), 1e-12 * self.ball.radius**2)
            return length * jnp.sum(pull**2) / square

        def move(path: Array, run: Run, drawn: tuple[Array, Array]) -> tuple[Run, None]:
            normals, number = drawn

            def further(count: Array) -> Array:
                return marking.further(path, number, count).astype(float)

            whole = Piece(step.start, length, step.prepared)
            moved = process.flow(whole, run[0], jnp.sqrt(length) * normals[:motions])
            moved = process.kept(process.finish(step, moved, normals[motions:], further))
            return self._after(run, moved, radial_variance), None

        return move


class _Survival(_AbstractEscape):
    """Between two steps, a path is given the chance that a Brownian bridge has of touching the rim.

    That removes the O(√dt) bias of looking only at the steps, and it is also the smoothing:
    survival is continuous in the path, so it has a pathwise gradient.
    """

    def _record(self, y: State) -> Scalar:
        return floats(self._distance(y) < self.ball.radius)

    def _after(self, run: Run, moved: State, variance: Callable[[State], Scalar]) -> Run:
        y, alive = run
        before = self.ball.radius - self._distance(y)
        after = self.ball.radius - self._distance(moved)
        left = (alive <= 0) | (after <= 0)
        moved = select(left, y, moved)
        spread = variance(jax.tree.map(lambda a, b: (a + b) / 2, y, moved))
        product = jnp.where(left, 1, 2 * before * after)
        near = product < 30 * spread
        stays = jnp.where(near, -jnp.expm1(-product / jnp.where(near, spread, 1)), 1)
        return moved, jnp.where(left, 0, jnp.where(jnp.isnan(after), jnp.nan, alive * stays))

    def _escaped(self, run: Run) -> Float[Array, " paths"]:
        return 1 - run[1]


class _Farthest(_AbstractEscape):
    """Each path keeps its farthest distance, which is continuous however it crosses the rim.

    A driver or a jump can cross it where no Brownian motion smooths survival. The share that
    escapes is counted as it is, and only its gradient is smoothed.
    """

    def _record(self, y: State) -> Scalar:
        return self._distance(y)

    def _after(self, run: Run, moved: State, variance: Callable[[State], Scalar]) -> Run:
        y, farthest = run
        gone = farthest > _FOLLOWED * self.ball.radius
        moved = select(gone, y, moved)
        reached = self._distance(moved) + _OVERSHOOT * safe_sqrt(variance(moved))
        return moved, jnp.maximum(farthest, reached)

    def _escaped(self, run: Run) -> Float[Array, " paths"]:
        y, farthest = run
        known = frozen(jnp.minimum(farthest, _FOLLOWED * self.ball.radius))
        escaped = jnp.where(jnp.isnan(known), jnp.nan, known >= self.ball.radius)
        width = _BANDWIDTH * known.std() + 1e-9 * frozen(self.ball.radius)
        smooth = derivative_of(jax.nn.sigmoid((farthest - self.ball.radius) / width))
        score = y[SCORE.key][0] if SCORE.key in y else 0
        return escaped + smooth + (escaped - escaped.mean()) * score


def _rates(sde: SDE, x: Vector, ball: Ball) -> tuple[Scalar, Scalar]:
    """A rate typical of the noise, and the fastest, at the start and at the rim of the ball."""
    dynamics = sde.dynamics
    visible = dynamics.mask(dynamics.model.compartments)

    def look(x: Vector, setting: State) -> tuple[Scalar, Scalar, Vector]:
        held = sde.holding(setting)
        directions = held.directions(x)
        linear = noise_rate(directions, jax.jacfwd(held.amplitudes)(x))
        jumps = (jnp.sum(directions**2, axis=0) * held.amplitudes(x) ** 2).max(initial=0)
        jacobian = jax.jacfwd(held.dynamics.field)(x)[visible][:, visible]
        events = floats(
            [0, *(each.rate for each in held.dynamics.effects(0.0, dynamics.unpack(x)))]
        )
        fastest = jnp.maximum(speed(jacobian), events.max())
        return jnp.maximum(linear, jumps / ball.radius**2), fastest, held.dynamics.field(x)[visible]

    settings = environments(dynamics, sde.scale)
    edge = x + ball.radius * floats(visible / visible.sum() ** 0.5)
    noises, speeds, drifts = jax.lax.map(
        lambda x: in_each(lambda setting: look(x, setting), settings), jnp.stack([sde.y0, edge])
    )
    noise = noises.max()
    fastest = speeds.max()
    for row, (driver, _) in enumerate(variations(dynamics, sde.scale), start=1):
        pace = driver.pace() or RelaxationRates(floats(0), floats(0))
        fastest = jnp.maximum(fastest, pace.fastest)
        if driver.smooth:
            # It pushes one way for as long as it remembers, or for the whole horizon.
            push = jnp.abs(drifts[:, row] - drifts[:, 0]).max() / ball.radius
            noise = jnp.maximum(noise, push**2 / (pace.slowest + speeds.max() + 1 / ball.horizon))
    return noise, fastest
