"""The uniforms of whole counts: a pure function of (key, path, step, piece, row)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Integer, PRNGKeyArray, UInt32

from ...numerics.accelerator import map_few
from ...numerics.loops import apart
from ..brownian import Bits, threefry
from .samplers import Tail, normal, uniform

_RARE = 1.0
"""A count with a lower mean is coupled to those of two half steps by its event, not by its sum."""


def as_tail(word: Bits, dtype: jax.typing.DTypeLike = jnp.float32) -> Array:
    """A word as a `Tail`. Setting the last bit keeps it from zero, and its law symmetric."""
    odd = jax.lax.bitcast_convert_type(word | np.uint32(1), jnp.int32)
    return odd.astype(dtype) * 2.0**-32


class Dice(eqx.Module):
    """With `antithetic`, path 2i + 1 takes 1 − u wherever path 2i takes u."""

    keys: UInt32[Array, " 2"]
    antithetic: bool = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, antithetic: bool) -> None:
        self.keys = jax.random.bits(key, (2,), jnp.uint32)
        self.antithetic = antithetic

    def words(self, paths: Array, step: Array, piece: Array, row: Array) -> tuple[Bits, Bits]:
        counter = (paths >> 1 if self.antithetic else paths).astype(jnp.uint32)
        first, second = threefry(
            self.keys[0] + row.astype(jnp.uint32),
            self.keys[1] + piece.astype(jnp.uint32),
            counter[None] if row.ndim else counter,
            step.astype(jnp.uint32),
        )
        if not self.antithetic:
            return first, second
        mirror = jnp.broadcast_to((-(paths & 1)).astype(jnp.uint32), first.shape)
        return first ^ mirror, second ^ mirror


class Uniforms(NamedTuple):
    """One uniform for each group and path.

    Attributes:
        halves: where a step may take the noise of two, whether it does, and their uniforms.
    """

    own: Tail
    halves: tuple[Bool[Array, ""], Tail, Tail] | None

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


class Roll(NamedTuple):
    """The dice of some paths, at one step.

    Attributes:
        merged: whether the step takes the noise of two of half its length, if it can.
        piece: the number of a piece of that step.
    """

    dice: Dice
    paths: Integer[Array, " paths"]
    step: Integer[Array, ""]
    merged: Bool[Array, ""] | None
    piece: Integer[Array, ""] | int = 0

    def words(self, row: Integer[Array, ""]) -> tuple[Bits, Bits]:
        return self.dice.words(self.paths, self.step, jnp.asarray(self.piece), row)

    def uniforms(self, count: int, groups: int) -> list[Uniforms]:
        """`count` independent sets, each of groups × paths."""
        pairs = (count + 1) // 2
        rows = jnp.arange(pairs * groups, dtype=jnp.int32)[:, None]

        def draw(step: Array) -> Array:
            words = self.dice.words(self.paths, step, jnp.asarray(self.piece), rows)
            packed = jax.lax.complex(*map(as_tail, words))
            return packed.reshape(pairs, groups, -1)

        def tail(packed: Array, index: int) -> Tail:
            return packed[index // 2].imag if index % 2 else packed[index // 2].real

        if self.merged is None:
            packed = apart(draw, self.step)
            return [Uniforms(tail(packed, index), None) for index in range(count)]
        steps = jnp.where(self.merged, 2 * self.step + np.arange(2, dtype=np.int32), self.step)
        first, second = map_few(draw, steps)
        return [
            Uniforms(tail(first, index), (self.merged, tail(first, index), tail(second, index)))
            for index in range(count)
        ]
