"""The uniforms of whole counts: a pure function of (key, path, step, piece, row)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from jaxepi.numerics.accelerator import map_few
from jaxepi.numerics.loops import apart
from jaxepi.numerics.variates.generator import Bits, threefry
from jaxepi.numerics.variates.samplers import Tail, normal, uniform

from .brownian import Number

_RARE = 1.0
"""A count with a lower mean is coupled to those of two half steps by its event, not by its sum."""


def as_tail(word: Bits, dtype: jax.typing.DTypeLike = jnp.float32) -> Array:
    """A word as a `Tail`. Setting the last bit keeps it from zero, and its law symmetric."""
    odd = jax.lax.bitcast_convert_type(word | np.uint32(1), jnp.int32)
    return odd.astype(dtype) * 2.0**-32


class UniformStream(eqx.Module):
    """A source of uniforms. With `antithetic`, path 2i + 1 takes 1 − u where path 2i takes u."""

    recorded_as: ClassVar[str] = "Dice"
    keys: UInt32[Array, " 2"]
    antithetic: bool = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, antithetic: bool) -> None:
        self.keys = jax.random.bits(key, (2,), jnp.uint32)
        self.antithetic = antithetic

    def words(self, path: Number, step: Number, piece: Number, row: Array) -> tuple[Bits, Bits]:
        first, second = threefry(
            self.keys[0] + row.astype(jnp.uint32),
            self.keys[1] + piece.astype(jnp.uint32),
            (path >> 1 if self.antithetic else path).astype(jnp.uint32),
            step.astype(jnp.uint32),
        )
        if not self.antithetic:
            return first, second
        mirror = (-(path & 1)).astype(jnp.uint32)
        return first ^ mirror, second ^ mirror


class Uniforms(NamedTuple):
    """One uniform for each group.

    Attributes:
        halves: where a step may take the noise of two, whether it does, and their uniforms.
    """

    own: Tail
    halves: tuple[Bool[Array, ""], Tail, Tail] | None

    def taken(self, groups: np.ndarray) -> "Uniforms":
        """For each group, the uniform of the one that `groups` names."""
        if self.halves is None:
            return Uniforms(self.own[groups], None)
        merged, first, second = self.halves
        return Uniforms(self.own[groups], (merged, first[groups], second[groups]))

    def for_count(self, mean: Array) -> Tail:
        """The uniform for a count of this mean. Given the state, it is uniform either way."""
        if self.halves is None:
            return self.own
        merged, first, second = self.halves
        score = (normal(first) + normal(second)) * 0.5**0.5
        summed = -jnp.sign(score) * jax.scipy.special.ndtr(-jnp.abs(score))
        # The larger of two uniforms, squared, is uniform, and is high if either of them is.
        above = jnp.minimum(uniform(-first), uniform(-second))
        either = jnp.where(above < 1 - 0.5**0.5, above * (above - 2), (1 - above) ** 2)
        both = jnp.where(mean < _RARE, either, summed)
        return jnp.where(merged & (both != 0), both, self.own)


class StepUniforms(NamedTuple):
    """The uniforms of a path, at one step.

    Attributes:
        merged: whether the step takes the noise of two of half its length, if it can.
        piece: the number of a piece of that step.
    """

    stream: UniformStream
    path: Number
    step: Number
    merged: Bool[Array, ""] | None
    piece: Number | int = 0

    def words(self, row: Number) -> tuple[Bits, Bits]:
        return self.stream.words(self.path, self.step, jnp.asarray(self.piece), row)

    def by_group(self, count: int, groups: int) -> list[Uniforms]:
        """`count` independent sets, each with one for every group."""
        pairs = (count + 1) // 2
        rows = jnp.arange(pairs * groups, dtype=jnp.int32).reshape(pairs, groups)

        def generate(step: Number) -> tuple[Tail, Tail]:
            first, second = self.stream.words(self.path, step, jnp.asarray(self.piece), rows)
            return as_tail(first), as_tail(second)

        def draw(step: Number) -> list[Tail]:
            both = apart(generate, step)
            return [both[index % 2][index // 2] for index in range(count)]

        if self.merged is None:
            return [Uniforms(own, None) for own in draw(self.step)]
        steps = jnp.where(self.merged, 2 * self.step + np.arange(2, dtype=np.int32), self.step)
        halves = map_few(draw, steps)
        return [Uniforms(first, (self.merged, first, second)) for first, second in halves]
