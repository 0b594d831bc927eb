"""Events at the times of a Poisson process, whose sizes may be random too."""

from typing import ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.axes import ByGroup, as_by_group, owners
from jaxepi.models.flows import State, by_group
from jaxepi.models.layout import SCORE, Role, Slot
from jaxepi.numerics.arrays import Scalar, Time, derivative_of, floats, require_nonnegative
from jaxepi.numerics.loops import repeat
from jaxepi.numerics.tracing.switches import positive_part
from jaxepi.numerics.variates import samplers

from .base import Alarm, Effect, ModelContext, Transition
from .event import MARK, OVERDRAWN, AbstractEvent, Formula, as_formula, stopped, value_of
from .marks import MOST_NORMALS, AbstractMark, as_mark

_LARGEST_MEAN = 24
"""The most events that a step may expect."""
_MOST_PER_STEP = 64
"""At that mean, a higher count has a chance of 1e-11."""
_TURNS_TOGETHER = 8
"""Reverse mode keeps the state after so many events, and for each such stretch of them."""
_NEGLIGIBLE = 1e-15
"""At a mark with less weight than this, an event's functions need have no value."""
_MOST_APART = 64
"""With more clocks, an analysis that only asks what can happen takes all their events at once."""


class PoissonEvent(AbstractEvent):
    """An event at random times. Except under `gillespie`, those within a step happen at its end.

    Attributes:
        rate: events per unit time: a number, or a function `f(t, state)`. With one number, all
            groups share each event. With one per group, each group has its own. At a rate of
            exactly zero no path has an event, so none can give a gradient in that rate.
        mark: a distribution, written as a prior is. Each event draws one value, which its
            functions read as `state["mark"]`. Its arguments have names such as `mark.sd`.
        compensate: takes the events' mean effect out of the drift. They are then a noise of mean
            zero, which leaves the equilibria and R0 as they are.
        by_group: if given, which groups have events of their own: all, none, or each level of the
            axes that it names. Those that share their events have the mean of their rates.

    Example:
        ```python
        shock = jaxepi.PoissonEvent(
            0.5,
            mark="normal(-0.1, 0.5)",
            compensate=True,
            set={"I": lambda t, state: jax.numpy.exp(state["mark"]) * state["I"]},
        )
        model.with_components(shock=shock, arrival=jaxepi.PoissonEvent(0.1, target="I", amount=1))
        ```
    """

    random: ClassVar[bool] = True
    smooth: ClassVar[bool] = False
    leaping: ClassVar[bool] = True
    rate: Formula = eqx.field(converter=as_formula)
    mark: AbstractMark | None = eqx.field(default=None, converter=as_mark, kw_only=True)
    compensate: bool = eqx.field(default=False, static=True, kw_only=True)
    by_group: ByGroup | None = eqx.field(
        default=None, static=True, kw_only=True, converter=as_by_group
    )

    def __check_init__(self) -> None:
        if not callable(self.rate):
            require_nonnegative("rate", self.rate)
        if self.marked and not any(map(callable, [self.amount, *(self.set or {}).values()])):
            raise InputError("mark is given, but nothing reads it. Use it in amount or in set.")

    @property
    def marked(self) -> bool:
        return self.mark is not None

    @property
    def compensated(self) -> bool:
        return self.compensate

    def group_values(self) -> dict[str, Array]:
        own = {} if callable(self.rate) else {"rate": self.rate}
        return super().group_values() | own

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (Slot(f"hazard:{site.name}", (self.draws(site),), Role.record), SCORE)

    def alarms(self, site: ModelContext) -> tuple[Alarm, ...]:
        return *super().alarms(site), self._runaway(site)

    def _runaway(self, site: ModelContext) -> Alarm:
        message = (
            f"event.{site.name}.rate makes it fire more often than the steps can follow, so it was "
            "stopped. Use a step below 1/rate, or state it as a flow."
        )
        return Alarm(f"runaway:{site.name}", message, fatal=True)

    def draws(self, site: ModelContext) -> int:
        return site.groups if self.by_group is None else site.copies(self.by_group)

    def _of_groups(self, site: ModelContext, by_clock: Array) -> Array:
        return site.of_groups(by_clock, self.by_group or False)

    def hazards(self, site: ModelContext, t: Time, y: State) -> Array:
        """The rate of each clock: one that all groups share, or one for each of its copies."""
        rate = value_of(self.rate, t, site.view(t, y))
        rates = by_group(f"the rate of event '{site.name}'", rate, site.groups)
        if self.by_group is None:
            return positive_part(rates[: rate.size])
        by_clock = np.argsort(owners(self.by_group, site.groups, site.axes), kind="stable")
        return positive_part(rates[by_clock.reshape(self.draws(site), -1)].mean(axis=1))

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
        feasible = jax.lax.stop_gradient(jnp.where(mean <= _LARGEST_MEAN, mean, 0))
        count = samplers.poisson(samplers.tail_of(transition.normals[:clocks]), feasible)
        log_chance = count * jnp.log(jnp.where(count > 0, mean, 1)) - mean

        def next_event(moved: State, turn: Array) -> State:
            mark = self._drawn(site, turn, clocks)
            comes = self._of_groups(site, count) > turn.astype(float)
            return moved | self.happen(site, transition.end, y | moved, comes, mark)

        # Under `vmap`, all take as many turns as any needs, so that the rest are truly skipped.
        needed = eqxi.unvmap_max(count.max().astype(jnp.int32))
        moving = {key: y[key] for key in (*self.touched(site), OVERDRAWN, SCORE.key) if key in y}
        y = y | repeat(next_event, moving, needed, _MOST_PER_STEP, _TURNS_TOGETHER)
        y = y | stopped(site, y, self._runaway(site), (mean > _LARGEST_MEAN).any())
        return y | {
            f"hazard:{site.name}": jnp.zeros(self.draws(site)),
            SCORE.key: y[SCORE.key] + derivative_of(log_chance).sum(),
        }

    def _drawn(self, site: ModelContext, turn: Array, clocks: int) -> Array | None:
        """The mark of each clock's event at this `turn`, or a middling one if none can be drawn."""
        if self.mark is None or (further := site.further) is None:
            return self.mark and self.mark.typical()[1]
        marks = self.mark.draw(lambda number: further(MOST_NORMALS * turn + number)[:clocks])
        return marks[0] if len(marks) == 1 else self._of_groups(site, marks)

    def _with_mark(self, site: ModelContext, t: Time, y: State, mark: Array | None) -> list[Effect]:
        """The effect of each clock's event."""
        rates = self.hazards(site, t, y)
        clocks = self._of_groups(site, jnp.arange(len(rates)))
        return [
            Effect(rate, y | self.happen(site, t, y, clocks == clock, mark))
            for clock, rate in enumerate(rates)
        ]

    def leaps(self, site: ModelContext, t: Time, y: State) -> list[Effect]:
        return self._with_mark(site, t, y, self._drawn(site, jnp.int32(0), 1))

    def effects(self, site: ModelContext, t: Time, y: State) -> list[Effect]:
        marks = [None] if self.mark is None else self.mark.typical()[::2]
        if len(rates := self.hazards(site, t, y)) > _MOST_APART:
            where = self._of_groups(site, rates) > 0
            return [Effect(rates.max(), y | self.happen(site, t, y, where, each)) for each in marks]
        return [effect for mark in marks for effect in self._with_mark(site, t, y, mark)]

    def jump_law(self, site: ModelContext, t: Time, y: State, fineness: int) -> list[Effect]:
        if self.mark is None:
            return jax.tree.map(lambda x: x[None], self._with_mark(site, t, y, None))
        marks, weights = self.mark.nodes(fineness)
        effects = jax.vmap(lambda mark: self._with_mark(site, t, y, mark))(marks)
        return [Effect(weights * rates, _defined(after, y, weights)) for rates, after in effects]

    def compensation(self, site: ModelContext, t: Time, y: State) -> State:
        """The effects of the groups' events add up, so all are taken at once."""
        view = site.view(t, y)
        if self.mark is None:
            mean = self.asked(site, t, y, view)
        else:
            marks, weights = self.mark.nodes(1)
            asked = jax.vmap(lambda mark: self.asked(site, t, y, view | {MARK: mark}))(marks)
            mean = {key: jnp.sum(weights[:, None] * x, axis=0) for key, x in asked.items()}
        rates = self._of_groups(site, self.hazards(site, t, y))
        if self.set is None:
            # The rate is that of the group which is left, wherever a route leads.
            return self.changes(site, y, {key: -rates * amount for key, amount in mean.items()})
        return {name: -rates * change for name, change in self.changes(site, y, mean).items()}


def _defined(after: State, before: State, weights: Array) -> State:
    """The state `after` each mark. One that is all but impossible and gives NaN changes nothing."""

    def of_slot(values: Array, old: Array) -> Array:
        negligible = jnp.expand_dims(weights < _NEGLIGIBLE, tuple(range(1, values.ndim)))
        return jnp.where(negligible & jnp.isnan(values), old[None], values)

    return {key: of_slot(values, before[key]) for key, values in after.items()}
