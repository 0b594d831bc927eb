"""What is kept of some paths, whatever their number."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .moments import Moments
from .outcomes import Outcome

Score = Float[Array, " paths"] | None


class Sample(eqx.Module):
    """Moments of some values and, for antithetic paths, of the means of their pairs."""

    single: Moments
    paired: Moments | None

    @classmethod
    def of(
        cls, values: Array, keep: Bool[Array, " paths"], antithetic: bool, score: Score = None
    ) -> "Sample":
        single = Moments.of(values, keep, score)
        if not antithetic:
            return cls(single, None)
        means = (values[..., 0::2] + values[..., 1::2]) / 2
        return cls(single, Moments.of(means, keep[0::2] & keep[1::2]))

    @classmethod
    def of_defined(cls, values: Array, antithetic: bool, score: Score = None) -> "Sample":
        """The sample of the paths on which no entry is NaN."""
        defined = ~jnp.isnan(values).reshape(-1, values.shape[-1]).any(axis=0)
        return cls.of(values, defined, antithetic, score)

    @property
    def mean_error(self) -> Array:
        """The standard error of the mean. Pairs are independent, but their members are not."""
        return (self.paired or self.single).mean_error

    def as_outcome(self, values: Array | None = None) -> Outcome:
        single = self.single
        return Outcome(single.mean, self.mean_error, single.sd, single.count, values)


def _is_moments(node: object) -> bool:
    return isinstance(node, Moments)


class Tally(eqx.Module):
    """Sums over paths. A column is a time and a reported entry of the state.

    Attributes:
        negative: how many paths went below zero.
        alarms: each alarm's key → how many paths raised it.
    """

    columns: Sample
    outcomes: dict[str, Sample]
    negative: Int[Array, "..."]
    alarms: dict[str, Array]
    histogram: Int[Array, "..."] | None = None

    def merge(self, other: "Tally") -> "Tally":
        return jax.tree.map(
            lambda a, b: a.merge(b) if _is_moments(a) else a + b, self, other, is_leaf=_is_moments
        )

    def merge_rows(self) -> "Tally":
        def join(rows: Moments | Array) -> Moments | Array:
            if isinstance(rows, Moments):
                return rows.merge_rows()
            return rows.sum(axis=0, dtype=jnp.int32)

        return jax.tree.map(join, self, is_leaf=_is_moments)
