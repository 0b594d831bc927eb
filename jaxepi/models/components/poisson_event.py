"""Events at the times of a Poisson process."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.models.flows import State, by_group
from jaxepi.models.layout import SCORE, Role, Slot
from jaxepi.numerics.arrays import Scalar, Time, derivative_of, floats, require_nonnegative
from jaxepi.numerics.tracing.switches import positive_part

from .base import Alarm, Effect, ModelContext, Transition
from .event import AbstractEvent, Formula, as_formula, stopped, value_of

_LARGEST_MEAN = 1.5
"""The most events that a step may expect. With more, the steps cannot keep up with them."""
_LARGEST_COUNT = 14
"""At that mean, a higher count has a chance of 1e-10."""
_MOST_PER_STEP = 3
"""Each event in a step costs a copy of its effect. Any beyond these wait for the next step."""


class PoissonEvent(AbstractEvent):
    """An event at random times. Except under `gillespie`, those within a step happen at its end.

    Attributes:
        rate: events per unit time: a number, or a function `f(t, state)`. With one number, all
            groups share each event. With one per group, each group has its own. At a rate of
            exactly zero no path has an event, so none can give a gradient in that rate.

    Example:
        ```python
        model.with_components(arrival=jaxepi.PoissonEvent(0.1, target="I", amount=1))
        ```
    """

    random: ClassVar[bool] = True
    smooth: ClassVar[bool] = False
    leaping: ClassVar[bool] = True
    rate: Formula = eqx.field(converter=as_formula)

    def __check_init__(self) -> None:
        if not callable(self.rate):
            require_nonnegative("rate", self.rate)

    def group_values(self) -> dict[str, Array]:
        own = {} if callable(self.rate) else {"rate": self.rate}
        return super().group_values() | own

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (
            Slot(f"hazard:{site.name}", (site.groups,), Role.record),
            Slot(f"waiting:{site.name}", (site.groups,), Role.record),
            SCORE,
        )

    def alarms(self, site: ModelContext) -> tuple[Alarm, ...]:
        return *super().alarms(site), self._runaway(site)

    def _runaway(self, site: ModelContext) -> Alarm:
        message = (
            f"event.{site.name}.rate makes it fire more often than the steps can follow, so it was "
            "stopped. Use a step below 1/rate, or state it as a flow."
        )
        return Alarm(f"runaway:{site.name}", message, fatal=True)

    def draws(self, site: ModelContext) -> int:
        return site.groups

    def hazards(self, site: ModelContext, t: Time, y: State) -> Array:
        """The event's rate: one that all groups share, or one for each."""
        rate = value_of(self.rate, t, site.view(t, y))
        rates = by_group(f"the rate of event '{site.name}'", rate, site.groups)[: rate.size]
        return positive_part(rates)

    def prepare(self, length: Time) -> Scalar:
        return floats(length)

    def follow(
        self,
        site: ModelContext,
        prepared: Scalar,
        before: tuple[Time, State],
        after: tuple[Time, State],
    ) -> State:
        """The rate is added up piece by piece, so that the time of a step in it counts exactly."""
        key = f"hazard:{site.name}"
        return {key: before[1][key] + prepared * self.hazards(site, *before)}

    def advance(self, site: ModelContext, y: State, transition: Transition) -> State:
        clocks = len(self.hazards(site, transition.end, y))
        mean = y[f"hazard:{site.name}"][:clocks]
        count = _poisson(jax.lax.stop_gradient(mean), transition.normals[: len(mean)])
        log_chance = count * jnp.log(jnp.where(count > 0, mean, 1)) - mean
        waiting = y[f"waiting:{site.name}"] + count
        for turn in range(_MOST_PER_STEP):
            y = y | self.happen(site, transition.end, y, waiting > turn)
        y = y | stopped(site, y, self._runaway(site), (mean > _LARGEST_MEAN).any())
        return y | {
            f"hazard:{site.name}": jnp.zeros(site.groups),
            f"waiting:{site.name}": jnp.maximum(waiting - _MOST_PER_STEP, 0),
            SCORE.key: y[SCORE.key] + derivative_of(log_chance).sum(),
        }

    def leaps(self, site: ModelContext, t: Time, y: State) -> list[Effect]:
        return self.effects(site, t, y)

    def effects(self, site: ModelContext, t: Time, y: State) -> list[Effect]:
        rates = self.hazards(site, t, y)
        reached = np.eye(len(rates), dtype=bool)
        return [
            Effect(rate, y | self.happen(site, t, y, where))
            for rate, where in zip(rates, reached, strict=True)
        ]


def _poisson(mean: Array, normal: Array) -> Array:
    """A Poisson count, by inverting its upper tail, which keeps rare counts accurate."""
    uniform = jax.scipy.special.ndtr(-normal)
    masses = [jnp.exp(-mean) * mean]
    for count in range(2, _LARGEST_COUNT + 1):
        masses.append(masses[-1] * mean / count)
    tail = jnp.zeros_like(mean)
    drawn = jnp.zeros_like(uniform)
    for mass in reversed(masses):
        tail = tail + mass
        drawn = drawn + jnp.where(uniform < tail, 1.0, 0.0)
    return drawn
