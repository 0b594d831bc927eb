"""What an event does. When it does so is up to its subclass."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.errors import InputError, require_known
from jaxepi.models.flows import Link, State, by_group, total_key, transfer
from jaxepi.models.layout import SCORE
from jaxepi.numerics.arrays import (
    Numbers,
    Scalar,
    Time,
    epsilon,
    floats,
    is_traced,
    no_derivative,
    optional_floats,
    require_finite,
    require_nonnegative,
)
from jaxepi.numerics.tracing.switches import positive_part

from .base import AbstractComponent, Alarm, ModelContext

OfState = Callable[[Scalar, State], Numbers]
"""A function of the time and the state. If it is a module, its arrays have gradients."""
Formula = Array | OfState
"""A number, one for each group, or a function of the time and the state."""

OVERDRAWN = "overdrawn"
MARK = "mark"
"""The name by which an event's functions read the random size of a jump."""
_AMOUNT = "amount"
_ROUNDING_UNITS = 64
"""An amount such as S·(1 − p) + S·p can exceed S by some rounding units, which is no overdraft."""


def as_formula(value: Numbers | OfState) -> Formula:
    return value if callable(value) else floats(value)


def _optional_formula(value: Numbers | OfState | None) -> Formula | None:
    return None if value is None else as_formula(value)


def _formulas(values: Mapping[str, Numbers | OfState] | None) -> dict[str, Formula] | None:
    return None if values is None else {name: as_formula(each) for name, each in values.items()}


def value_of(formula: Formula, t: Time, view: State) -> Array:
    return floats(formula(floats(t), view)) if callable(formula) else formula


class AbstractEvent(AbstractComponent):
    """An instant change: it moves individuals, as a flow does, or it sets compartments.

    It never takes more than there is, and raises an alarm where it was asked to. What it moves
    counts towards a total under its name. Under whole counts, it rounds amounts and values.

    Attributes:
        source: whom it takes from. `None` brings newcomers.
        target: where they go. `None` removes them.
        amount: how many: a number, one per group, or a function `f(t, state)`.
        share: in place of `amount`, the share of the source that moves.
        set: in place of all those, compartment → its new value, given as `amount` is. Each is
            computed from the state before the event.

    Example:
        ```python
        jaxepi.TimedEvent(at=10, set={"I": lambda t, state: state["I"] / 2})
        ```
    """

    source: str | None = eqx.field(default=None, static=True, kw_only=True)
    target: str | None = eqx.field(default=None, static=True, kw_only=True)
    amount: Formula | None = eqx.field(default=None, converter=_optional_formula, kw_only=True)
    share: Array | None = eqx.field(default=None, converter=optional_floats, kw_only=True)
    set: dict[str, Formula] | None = eqx.field(default=None, converter=_formulas, kw_only=True)

    def __check_init__(self) -> None:
        given = [each is not None for each in (self.amount, self.share, self.set or None)]
        if sum(given) != 1:
            raise InputError("an event needs one of amount, share and set. Give exactly one.")
        if self.set is not None:
            if self.source is not None or self.target is not None:
                raise InputError("an event that sets compartments moves nobody. Remove its ends.")
            for name, value in self.set.items():
                require_finite(f"set.{name}", 0 if callable(value) else value)
        elif self.source == self.target:
            raise InputError("an event needs a source or a target, or both, differing.")
        if self.amount is not None and not callable(self.amount):
            require_nonnegative("amount", self.amount)
        if self.share is not None:
            if self.source is None:
                raise InputError("share is of the source, and there is none. Give an amount.")
            require_nonnegative("share", self.share)
            if not is_traced(self.share) and (np.asarray(self.share) > 1).any():
                raise InputError("share is above 1, which is more than there is. Give 0 to 1.")

    def check(self, site: ModelContext, others: dict[str, AbstractComponent], state: State) -> None:
        ends = [end for end in (self.source, self.target) if end is not None]
        require_known(f"compartment in event '{site.name}':", self.set or ends, state)

    def group_values(self) -> dict[str, Array]:
        values = {"amount": self.amount, "share": self.share}
        values |= {f"set.{name}": value for name, value in (self.set or {}).items()}
        return {name: value for name, value in values.items() if isinstance(value, Array)}

    def moves(self) -> bool:
        return self.set is None

    def alarms(self, site: ModelContext) -> tuple[Alarm, ...]:
        return (self._overdrawn(site),)

    def _overdrawn(self, site: ModelContext) -> Alarm:
        if self.set is not None:
            message = (
                f"event.{site.name}.set would put a compartment below zero. Limit it with "
                "max(…, 0), or list that compartment as signed."
            )
        else:
            drained = self.source or self.target
            message = (
                f"event.{site.name}.amount would take more than there is in {drained}. Limit it, "
                f"as in min(…, {drained})."
            )
        # However many events there are, a path has one slot, for the first that asked too much.
        key = f"{OVERDRAWN}:{site.name}"
        return Alarm(key, message, fatal=False, shared=OVERDRAWN, code=site.place + 1)

    def happen(
        self,
        site: ModelContext,
        t: Time,
        y: State,
        where: ArrayLike = True,
        mark: Array | None = None,
    ) -> State:
        """The slots that change when it happens with this `mark`, in the groups `where` is true."""
        view = site.view(t, y) | ({} if mark is None else {MARK: mark})
        return self.carry_out(site, y, self.asked(site, t, y, view), where)

    def carry_out(
        self, site: ModelContext, y: State, asked: State, where: ArrayLike = True
    ) -> State:
        """As `happen`, for what is `asked` of it."""
        rounding = {}
        if site.whole:
            # Rounding has no derivative, so the score makes any gradient through it NaN.
            rounding = {SCORE.key: y[SCORE.key] + no_derivative(asked)}
            asked = jax.tree.map(jnp.round, jax.lax.stop_gradient(asked))
        if self.set is None:
            changed, excess = self._move(site, y, asked[_AMOUNT], where)
        else:
            changed, excess = self._assign(site, y, asked, where)
        is_first = (excess & where).any() & (y[OVERDRAWN] == 0)
        alarm = jnp.where(is_first, self._overdrawn(site).code, y[OVERDRAWN])
        return changed | rounding | {OVERDRAWN: alarm}

    def asked(self, site: ModelContext, t: Time, y: State, view: State) -> State:
        """The new value of each compartment that the event sets, or else the amount to move."""
        if self.set is not None:
            what = f"the value that event '{site.name}' gives"
            return {
                name: by_group(f"{what} {name}", value_of(formula, t, view), site.groups)
                for name, formula in self.set.items()
            }
        if self.amount is None:
            asked = floats(self.share) * y[str(self.source)]
        else:
            asked = value_of(self.amount, t, view)
        return {_AMOUNT: by_group(f"the amount of event '{site.name}'", asked, site.groups)}

    def changes(self, y: State, asked: State) -> State:
        """What it would add to each compartment, if it got all that is `asked`."""
        if self.set is not None:
            return {name: value - y[name] for name, value in asked.items()}
        ends = (self.source, -1), (self.target, 1)
        return {name: sign * asked[_AMOUNT] for name, sign in ends if name is not None}

    def _move(
        self, site: ModelContext, y: State, asked: Array, where: ArrayLike
    ) -> tuple[State, Array]:
        amount = asked
        # A negative amount moves the other way. On a tie the derivative must be that of the
        # amount, as with nobody infected, which `minimum` would halve.
        for end, sign in ((self.source, 1), (self.target, -1)):
            if end in site.nonnegative:
                there = positive_part(y[end])
                amount = jnp.where(sign * amount > there, sign * there, amount)
        excess = jnp.abs(asked - amount) > _ROUNDING_UNITS * epsilon() * jnp.abs(asked)
        # A share of a compartment that noise has taken below zero is nobody's mistake.
        for end in (name for name in site.nonnegative if name in (self.source, self.target)):
            excess &= y[end] >= 0
        link = Link(self.source, self.target, site.name)
        ends = self.source, self.target, total_key(site.name)
        touched = {key: y[key] for key in ends if key in y}
        change = transfer([link], [jnp.where(where, amount, 0)], touched)
        return {key: y[key] + change[key] for key in touched}, excess

    def _assign(
        self, site: ModelContext, y: State, asked: State, where: ArrayLike
    ) -> tuple[State, Array]:
        changed = {}
        excess = jnp.zeros(site.groups, bool)
        for name, value in asked.items():
            if name in site.nonnegative:
                refused = (value < 0) & (y[name] >= 0)
                excess |= refused
                value = jnp.where(refused, 0, value)
            changed[name] = jnp.where(where, value, y[name])
        return changed, excess


def stopped(site: ModelContext, y: State, alarm: Alarm, failed: Array) -> State:
    """The slots that change if a path has `failed`: the alarm is raised, and counts become NaN."""
    ended = {name: jnp.where(failed, jnp.nan, y[name]) for name in site.compartments}
    return ended | {alarm.key: jnp.where(failed, 1, y[alarm.key])}
