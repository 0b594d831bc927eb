"""What an event does. When it does so is up to its subclass."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.errors import InputError, require_known
from jaxepi.models.axes import Matrix, MatrixAlong, as_matrix
from jaxepi.models.flows import Link, State, by_group, total_key, transfer
from jaxepi.models.layout import SCORE
from jaxepi.models.routes import AbstractRoute, AbstractShares, require_shares, route_of
from jaxepi.models.stage_names import is_stage, stages_of, without_stage
from jaxepi.models.structure.proportion import require_proportion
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


def _optional_route(value: str | Matrix | MatrixAlong | None) -> Any:
    return value if value is None or isinstance(value, str | MatrixAlong) else as_matrix(value)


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
        route: in which group those who move arrive, as for a `Flow`.
        axis: the one along which `route` acts.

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
    route: str | Matrix | MatrixAlong | None = eqx.field(
        default=None, converter=_optional_route, kw_only=True
    )
    axis: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        given = [each is not None for each in (self.amount, self.share, self.set or None)]
        if sum(given) != 1:
            raise InputError("an event needs one of amount, share and set. Give exactly one.")
        if self.set is not None:
            if self.source is not None or self.target is not None:
                raise InputError("an event that sets compartments moves nobody. Remove its ends.")
            for name, value in self.set.items():
                require_finite(f"set.{name}", 0 if callable(value) else value)
        elif self.source == self.target and self.route is None:
            raise InputError("an event needs a source or a target, or both, differing.")
        if self.route is not None and None in (self.source, self.target):
            raise InputError("route needs a compartment at both ends. Give both, or no route.")
        if self.axis is not None and self.route is None:
            raise InputError("axis is that of a route, and there is none. Add one, or remove axis.")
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
        known = dict.fromkeys(map(without_stage, state))
        require_known(f"compartment in event '{site.name}':", self.set or ends, known)
        if isinstance(route := self._route(site), AbstractShares):
            require_shares(f"the route of event '{site.name}'", route.matrix)

    def check_stages(self, site: ModelContext, t: Time, view: State) -> None:
        view = view | {MARK: floats(1)}
        formulas = self.set or {self.source: self.amount}
        for name, formula in formulas.items():
            if formula is None or len(stages_of(str(name), site.compartments)) == 1:
                continue
            # A number of zero empties every stage.
            if callable(formula) or is_traced(formula) or np.any(formula):
                require_proportion(
                    [f"event.{site.name}.{f'set.{name}' if self.set else _AMOUNT}"],
                    lambda view, formula=formula: [value_of(formula, t, view)],
                    str(name),
                    view,
                    site.compartments,
                )

    def _route(self, site: ModelContext) -> AbstractRoute | None:
        if self.route is None:
            return None
        what = f"the route of event '{site.name}'"
        route = route_of(what, self.route, site.groups, self.axis, site.axes)
        if site.whole and route.branches:
            raise InputError(
                f"{what} shares individuals out among groups, which an event cannot do in whole"
                " counts. State that move as a flow, or use a diffusion."
            )
        return route

    def _links(self, site: ModelContext) -> dict[str, Link]:
        """The way from each stage of the source, by the key of what is asked of it."""
        route = self._route(site)
        entrance = self.target and stages_of(self.target, site.compartments)[0]
        sources = stages_of(self.source, site.compartments) if self.source else [None]
        return {
            str(source) if is_stage(source) else _AMOUNT: Link(
                source, source if self.source == self.target else entrance, site.name, route
            )
            for source in sources
        }

    def touched(self, site: ModelContext) -> list[str]:
        """The keys of the slots that it can change, apart from its alarms."""
        names = self.set or filter(None, (self.source, self.target))
        keys = [key for name in names for key in stages_of(name, site.compartments)]
        return [*keys, total_key(site.name)]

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
            changed, excess = {}, jnp.zeros(site.groups, bool)
            for key, link in self._links(site).items():
                moved, short = _move(site, link, y | changed, asked[key], where)
                changed, excess = changed | moved, excess | short
        else:
            changed, excess = self._assign(site, y, asked, where)
        is_first = (excess & where).any() & (y[OVERDRAWN] == 0)
        alarm = jnp.where(is_first, self._overdrawn(site).code, y[OVERDRAWN])
        return changed | rounding | {OVERDRAWN: alarm}

    def asked(self, site: ModelContext, t: Time, y: State, view: State) -> State:
        """The new value of each compartment that the event sets, or else the amount to move.

        Each stage of a compartment is asked for what the whole would be, were it that size.
        """

        def value(what: str, formula: Formula, key: str | None) -> Array:
            own = {without_stage(str(key)): y[str(key)]} if is_stage(key) else {}
            return by_group(what, value_of(formula, t, view | own), site.groups)

        if self.set is not None:
            return {
                key: value(f"the value that event '{site.name}' gives {name}", formula, key)
                for name, formula in self.set.items()
                for key in stages_of(name, site.compartments)
            }
        asked = {}
        for key, link in self._links(site).items():
            formula = (
                floats(self.share) * y[str(link.source)] if self.amount is None else self.amount
            )
            amount = value(f"the amount of event '{site.name}'", formula, link.source)
            asked[key] = (
                link.route.leaving(amount) if isinstance(link.route, AbstractRoute) else amount
            )
        return asked

    def changes(self, site: ModelContext, y: State, asked: State) -> State:
        """What it would add to each compartment, if it got all that is `asked`."""
        if self.set is not None:
            return {name: value - y[name] for name, value in asked.items()}
        links = self._links(site)
        ends = {key: y[key] for key in self.touched(site) if key in site.compartments}
        return transfer(list(links.values()), [asked[key] for key in links], ends)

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


def _move(
    site: ModelContext, link: Link, y: State, asked: Array, where: ArrayLike
) -> tuple[State, Array]:
    """The slots that change as what is `asked` takes `link`, and where there was too little."""
    # Along a route, those who go back would come from other groups, so none can.
    amount = asked if link.route is None else positive_part(asked)
    # A negative amount moves the other way. On a tie the derivative must be that of the
    # amount, as with nobody infected, which `minimum` would halve.
    for end, sign in ((link.source, 1), (link.target, -1)):
        if end in site.nonnegative:
            there = positive_part(y[end])
            amount = jnp.where(sign * amount > there, sign * there, amount)
    excess = jnp.abs(asked - amount) > _ROUNDING_UNITS * epsilon() * jnp.abs(asked)
    # A share of a compartment that noise has taken below zero is nobody's mistake.
    for end in (name for name in site.nonnegative if name in (link.source, link.target)):
        excess &= y[end] >= 0
    ends = link.source, link.target, total_key(site.name)
    touched = {key: y[key] for key in ends if key in y}
    change = transfer([link], [jnp.where(where, amount, 0)], touched)
    return {key: y[key] + change[key] for key in touched}, excess


def stopped(site: ModelContext, y: State, alarm: Alarm, failed: Array) -> State:
    """The slots that change if a path has `failed`: the alarm is raised, and counts become NaN."""
    ended = {name: jnp.where(failed, jnp.nan, y[name]) for name in site.compartments}
    return ended | {alarm.key: jnp.where(failed, 1, y[alarm.key])}
