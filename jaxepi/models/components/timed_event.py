"""Events at given times."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.flows import State
from jaxepi.numerics.arrays import (
    Time,
    epsilon,
    fixed_length,
    floats,
    is_traced,
    require_finite,
    require_positive,
)

from .base import Effect, ModelContext, Stops
from .event import AbstractEvent


class TimedEvent(AbstractEvent):
    """An event at given times. A saved time or a row at one of them sees the state after it.

    Attributes:
        at: one time, or a list. They have gradients.
        every: it happens again at each multiple of this after each of them. It has no gradient.

    Example:
        ```python
        jaxepi.TimedEvent(at=10, every=365, source="S", target="R", share=0.2)
        ```
    """

    timed: ClassVar[bool] = True
    at: Array = eqx.field(converter=floats)
    every: float | None = eqx.field(default=None, static=True, converter=fixed_length)

    def __check_init__(self) -> None:
        if self.at.ndim > 1 or not self.at.size:
            raise InputError(f"at has shape {self.at.shape}. Give one time, or a list of times.")
        require_finite("at", self.at)
        if self.every is not None:
            require_positive("every", self.every)

    def check_span(self, start: float, end: float) -> None:
        if is_traced(self.at):
            return
        for time in np.ravel(np.asarray(self.at, dtype=float)):
            slack = (1e-11 + 8 * epsilon()) * abs(time)
            early = time < start - slack and self.every is None
            if early or time > end + slack:
                raise InputError(
                    f"at is {time:g}, outside the run from {start:g} to {end:g}. Move the event, "
                    "or lengthen the run."
                )

    def stops(self) -> Stops:
        return Stops(jnp.atleast_1d(self.at), every=self.every)

    def jump(self, site: ModelContext, t: Time, y: State, which: Array) -> State:
        return self.happen(site, t, y)

    def repeats_every(self) -> float | None:
        return self.every

    def effects(self, site: ModelContext, t: Time, y: State) -> list[Effect]:
        return [Effect(floats(0), y | self.happen(site, t, y))]
