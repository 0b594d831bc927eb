"""How strongly Brownian noise moves the quantity that an outcome measures."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.models.flows import State
from jaxepi.models.sde import SDE
from jaxepi.models.transitions import advance_components
from jaxepi.numerics.arrays import Scalar, floats, frozen
from jaxepi.numerics.programs.compiling import jit_once, shapes_only
from jaxepi.numerics.tracing.dependence import depends_on

from .outcomes import Quantity, measure


class Roughness(eqx.Module):
    """A quantity, with the equation whose noise moves it.

    Attributes:
        step: over which a driver's transition is taken, to read its noise.
        by_motions, by_drivers: whether the noise of the flows, and that of drivers, moves it.
    """

    quantity: Quantity
    sde: SDE
    step: Scalar
    by_motions: bool = eqx.field(static=True, default=True)
    by_drivers: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, quantity: Quantity, sde: SDE, step: float) -> "Roughness | None":
        """`None` if no Brownian noise moves the quantity."""
        if sde.dynamics.whole or not sde.random:
            return None
        sources = _sources(cls(quantity, sde, floats(step)))
        return cls(quantity, sde, floats(step), *sources) if any(sources) else None

    def value(self, t: Scalar, y: State) -> Scalar:
        return measure(self.quantity, self.sde.dynamics, t, y)

    def variance(self, t: Scalar, y: State) -> Scalar:
        """The variance that the quantity gains in unit time."""
        variance = floats(0)
        if self.by_motions:
            increments = jnp.zeros(self.sde.noise_size)
            variance += jnp.sum(jax.grad(self.kicked)(increments, t, y) ** 2)
        if self.by_drivers:
            normals = jnp.zeros(self.sde.dynamics.draws)
            variance += jnp.sum(jax.grad(self.driven)(normals, t, y) ** 2) / self.step
        return variance

    def kicked(self, increments: Array, t: Scalar, y: State) -> Scalar:
        """The quantity after the Brownian motions have moved by `increments`."""
        sde = self.sde
        kick = sde.kick(sde.channels(t - sde.dynamics.origin, y), sde.split(increments), y)
        return self.value(t, y | {key: y[key] + change for key, change in kick.items()})

    def driven(self, normals: Array, t: Scalar, y: State) -> Scalar:
        """The quantity after the smooth drivers have taken a step with these `normals`."""
        dynamics = self.sde.dynamics.linearised()
        jumping = dynamics.named(lambda each: not each.smooth)
        prepared = dynamics.prepare(self.step)
        moved = advance_components(
            dynamics.at(t), self.step, y, prepared, normals, self.sde.scale, jumping
        )
        return self.value(t, moved)

    def at_level(self, level: Array) -> tuple[Scalar, Bool[Array, ""]]:
        """The quantity at the start, and whether noise moves it when it is at `level`."""
        return _at_level(*frozen((self, level)))


@shapes_only
def _sources(roughness: Roughness) -> tuple[bool, bool]:
    sde = roughness.sde
    y = sde.dynamics.layout.full(1)
    sources = (roughness.kicked, sde.noise_size), (roughness.driven, sde.dynamics.draws)
    by_motions, by_drivers = (
        size > 0 and depends_on(lambda z, move=move: move(z, floats(0), y), jnp.zeros(size))
        for move, size in sources
    )
    return by_motions, by_drivers


@jit_once
def _at_level(roughness: Roughness, level: Array) -> tuple[Scalar, Bool[Array, ""]]:
    dynamics = roughness.sde.dynamics
    t = dynamics.origin
    start = dynamics.complete(0.0, dynamics.start())
    y = dynamics.filled(start)
    slopes = jax.grad(lambda some: roughness.value(t, y | some))(dynamics.visible(y))
    emptied = y | {name: jnp.where(slope != 0, 0, y[name]) for name, slope in slopes.items()}
    # A level of zero is met when what is measured runs out. Any other lies where there is noise.
    runs_out = (level == 0) & (roughness.value(t, emptied) == 0)
    return roughness.value(t, start), ~runs_out | (roughness.variance(t, emptied) > 0)
