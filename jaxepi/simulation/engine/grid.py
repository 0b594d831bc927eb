"""The fixed grid of steps between the times at which a solve is saved."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import Numbers, as_array, floats, is_traced, require_positive
from jaxepi.numerics.padding import pad_rows, round_up

MAX_STEPS = 1_000_000_000


class Grid(eqx.Module):
    """Intervals between saved times, each cut into equal steps. A slice of it is one interval.

    Attributes:
        start, end: when each interval begins and ends, counted from the origin.
        first: the number of steps before it.
        most: a bound on the number of steps in an interval. Only a backward pass needs it.
        even: whether all intervals have that many.
    """

    start: Float[Array, "*intervals"]
    end: Float[Array, "*intervals"]
    step: Float[Array, "*intervals"]
    first: Int[Array, "*intervals"]
    count: Int[Array, "*intervals"]
    most: int | None = eqx.field(static=True)
    even: bool = eqx.field(static=True)

    @property
    def longest_step(self) -> Float[Array, ""]:
        """The longest step that is taken, if any is."""
        taken = jnp.where(self.count > 0, self.step, 0).max()
        return jnp.where(taken > 0, taken, self.step.max())

    def divided(self, parts: Int[Array, ""]) -> "Grid":
        """This grid with each step cut into `parts`."""
        return Grid(
            start=self.start,
            end=self.end,
            step=self.step / parts.astype(float),
            first=self.first * parts,
            count=self.count * parts,
            most=None,
            even=False,
        )

    def padded(self, rows: int = 0) -> "Grid":
        """This grid with its last interval repeated up to a round number, and a round `most`."""
        most = self.most if self.even or self.most is None else round_up(self.most)
        return dataclasses.replace(pad_rows(self, rows), most=most)

    def halved(self) -> "Grid":
        """As `divided` in two, with the numbers of steps still known."""
        most = None if self.most is None else 2 * self.most
        return dataclasses.replace(self.divided(jnp.int32(2)), most=most, even=self.even)


def known_times(times: Numbers) -> np.ndarray:
    if is_traced(times):
        raise InputError(
            "times and step set the number of steps, so they cannot be traced. Pass NumPy arrays "
            "or numbers from outside the transformed function."
        )
    known = np.asarray(times, dtype=float)
    if known.ndim != 1 or len(known) < 2 or not (np.diff(known) > 0).all() or np.isinf(known).any():
        raise InputError(
            "times must be at least two increasing numbers, the first being the start."
        )
    return known


def grid_through(times: np.ndarray, step: float, origin: float | None = None) -> Grid:
    """Steps of at most `step` that land on each of `times`. A repeated time takes no step.

    Its times count from `origin`, which by default is the first.
    """
    origin = times[0] if origin is None else origin
    require_positive("step", step)
    spans = np.diff(times)
    # Times that miss the grid by rounding, in a file or in float32, should not cost a step.
    counts = np.where(spans > 0, np.maximum(np.ceil(spans / float(step) - 1e-3), 1), 0)
    if counts.sum() > MAX_STEPS:
        raise InputError(
            f"step {step:g} makes {counts.sum():.3g} steps, above the limit of {MAX_STEPS:,}. "
            "Use a longer step or a shorter time."
        )
    counts = counts.astype(np.int32)
    most = max(int(counts.max()), 1)
    return Grid(
        start=floats(times[:-1] - origin),
        end=floats(times[1:] - origin),
        step=floats(np.where(counts > 0, spans / np.maximum(counts, 1), step)),
        first=as_array((np.cumsum(counts) - counts).astype(np.int32)),
        count=as_array(counts),
        most=most,
        even=bool((counts == most).all()),
    )
