"""The probability that the full model leaves a ball around an equilibrium in a given time."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..models.dynamics import Dynamics, Vector
from ..models.flows import State
from ..models.status import Status
from ..numerics.arrays import Scalar, floats, frozen, safe_sqrt, select
from ..numerics.loops import repeat
from ..numerics.steady import speed
from ..simulation.brownian import Brownian
from ..simulation.stepper import Stepper
from .criteria import Escape
from .estimator import (
    MAX_SEGMENTS,
    SEGMENT,
    AbstractEstimator,
    Effort,
    MarginSample,
    whole_segments,
)
from .linear import around, noise_rate


class EscapeEstimator(AbstractEstimator):
    """The margin is the probability of escape, less the level asked for.

    Between two steps, a path is given the chance that a Brownian bridge has of touching the
    boundary. That removes the O(√dt) bias of looking only at the steps, and it is also the
    smoothing: survival is continuous in the path, so it has a pathwise gradient.
    """

    paths: ClassVar[int] = 1024
    stepper: Stepper
    centre: State
    radius: Scalar
    horizon: Scalar
    level: Scalar
    noise: Scalar
    fastest: Scalar
    status: Status

    def __init__(self, dynamics: Dynamics, criterion: Escape) -> None:
        sde, x, self.status = around(dynamics, criterion.about)
        self.stepper = Stepper.of(sde, "splitting", criterion.negative)
        self.centre = dynamics.visible(dynamics.unpack(x))
        self.radius, self.horizon = floats(criterion.radius), floats(criterion.horizon)
        self.level = floats(criterion.probability)
        sde, x, radius = frozen((sde, x, self.radius))
        directions, visible = sde.directions(), dynamics.mask(dynamics.model.compartments)

        def look(x: Vector) -> tuple[Scalar, Scalar]:
            linear = noise_rate(directions, jax.jacfwd(sde.amplitudes)(x))
            jumps = (jnp.sum(directions**2, axis=0) * sde.amplitudes(x) ** 2).max(initial=0)
            jacobian = jax.jacfwd(sde.dynamics.field)(x)[visible][:, visible]
            return jnp.maximum(linear, jumps / radius**2), speed(jacobian)

        edge = x + radius * floats(visible / visible.sum() ** 0.5)
        noise, fastest = jax.lax.map(look, jnp.stack([sde.y0, edge]))
        self.noise, self.fastest = noise.max(), fastest.max()

    @property
    def order(self) -> Scalar:
        return floats(1)

    @property
    def unit(self) -> Scalar:
        return jnp.sqrt(self.level * (1 - self.level))

    @property
    def first(self) -> Scalar:
        return jnp.sqrt(0.01 / self.horizon / self.noise)

    @property
    def last(self) -> Scalar:
        rate = jnp.minimum(100 * (self.fastest + 1 / self.horizon), 1000 / self.horizon)
        return jnp.sqrt(jnp.maximum(rate, self.fastest) / self.noise)

    def effort(self, scale: Scalar, finer: Scalar, longer: Scalar) -> Effort:
        step = 0.25 / (4 * scale**2 * self.noise + self.fastest)
        segments = whole_segments(jnp.maximum(self.horizon / step / SEGMENT, 8) * finer)
        return Effort(self.horizon / (SEGMENT * segments.astype(float)), segments)

    def sample(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> MarginSample:
        noise_key, bridge_key = jax.random.split(key)
        noises, lanes = self.stepper.sde.noise_size, jnp.arange(self.paths, dtype=jnp.int32)
        brownian = Brownian(noise_key, noises)
        moves = (
            self._mover(scale, effort.step),
            frozen(self)._mover(*frozen((scale, 2 * effort.step))),
        )

        def segment(runs: Any, number: Array) -> Any:
            drawn = brownian.segment(lanes, SEGMENT * number, SEGMENT)
            return tuple(jax.lax.scan(*each)[0] for each in zip(moves, runs, drawn, strict=True))

        y = self.stepper.block(self.paths)
        run = y, (jax.vmap(self._room, -1)(y) > 0).astype(float)
        runs = repeat(segment, (run, frozen(run)), effort.segments, MAX_SEGMENTS, chunk=128)
        survival, coarse = (alive for _, alive in runs)
        left = (jax.random.uniform(bridge_key, survival.shape) >= survival).astype(float)
        value = 1 - survival.mean() - self.level
        return MarginSample(
            value, 1 - coarse.mean() - self.level, jnp.zeros(2), left.mean() - self.level
        )

    def _offset(self, y: State) -> Array:
        return jnp.concatenate([y[name] - value for name, value in self.centre.items()])

    def _room(self, y: State) -> Scalar:
        return self.radius - safe_sqrt(jnp.sum(self._offset(y) ** 2))

    def _mover(self, scale: Scalar, step: Scalar) -> Any:
        """The body of a scan over normals, which carries the paths and their survival."""
        sde = self.stepper.sde.scaled(scale)
        stepper = Stepper(sde, self.stepper.solver, self.stepper.clip)
        filters, noises = stepper.filter_steps(step), sde.noise_size

        def radial_variance(y: State) -> Scalar:
            offset = self._offset(y)

            def outward(dw: Array) -> Scalar:
                kick = sde.kick(sde.channels(0.0, y), sde.split(dw), y)
                return jnp.concatenate([kick[name] for name in self.centre]) @ offset

            pull = jax.grad(outward)(jnp.zeros(noises))
            return jnp.sum(pull**2) / jnp.maximum(jnp.sum(offset**2), 1e-12 * self.radius**2)

        def one(y: State, alive: Scalar, normals: Array) -> tuple[State, Scalar]:
            moved = stepper.read(
                stepper.step(floats(0), step, y, jnp.sqrt(step) * normals, filters)
            )
            before, after = self._room(y), self._room(moved)
            left = (alive <= 0) | (after <= 0)
            moved = select(left, y, moved)
            spread = step * radial_variance(jax.tree.map(lambda a, b: (a + b) / 2, y, moved))
            product = jnp.where(left, 1, 2 * before * after)
            near = product < 30 * spread
            stays = jnp.where(near, -jnp.expm1(-product / jnp.where(near, spread, 1)), 1)
            return moved, jnp.where(left, 0, jnp.where(jnp.isnan(after), jnp.nan, alive * stays))

        return lambda run, normals: (jax.vmap(one, -1, -1)(run[0], run[1], normals), None)
