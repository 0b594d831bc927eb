"""The numbers and expressions in a scenario's tables, and the names that expressions can use."""

import dataclasses
import enum
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

Given: TypeAlias = "float | str | Sequence[Given]"
"""A number or an expression, or a list of those."""


class Dependence(enum.IntEnum):
    """What a value changes with. Each level includes those before it."""

    PARAMETERS = 0
    TIME = 1
    STATE = 2
    TOTALS = 3


class RunsOver(enum.Enum):
    """What the axes of a quantity run over."""

    recorded_as = enum.nonmember("Axes")
    GROUPS = enum.auto()
    ITEMS = enum.auto()
    """Something else, such as a curve's times or a chain's regimes."""
    ITEMS_THEN_GROUPS = enum.auto()
    ROUTE = enum.auto()
    """The levels that a route leads to and from."""


class Role(enum.Enum):
    """A meaning that fits and searches need to know of."""

    NOISE = enum.auto()
    TIME = enum.auto()
    RATIOS = enum.auto()
    """Factors that count only in proportion to each other."""


@dataclass(frozen=True)
class Quantity:
    """What a table gives under one key.

    Text is an expression. Plain numbers become a value of the problem, under the same key. A list
    that mixes the two is taken item by item, under `key.0`, `key.1` and so on.

    Attributes:
        key: the dotted key, such as `noise.sigma.I`.
        given: as it was written, but with dates as model time.
        may_use: the most that an expression here may depend on.
        axes: whether a list is one by group.
        role: whether it is a noise intensity, a time or a list of ratios.
        fixes: if it is settled at load and cannot vary afterwards, what it sets, in words.
    """

    key: str
    given: Given
    may_use: Dependence = Dependence.PARAMETERS
    axes: RunsOver = RunsOver.GROUPS
    role: Role | None = None
    fixes: str | None = None

    @property
    def is_value(self) -> bool:
        """Whether it is among the problem's values."""
        return self.fixes is None and not _holds_text(self.given)

    def items(self) -> list["Quantity"]:
        """The items of a list that holds an expression. Anything else has none."""
        if isinstance(self.given, str | int | float) or not _holds_text(self.given):
            return []
        axes = (
            RunsOver.GROUPS
            if self.axes in (RunsOver.GROUPS, RunsOver.ITEMS_THEN_GROUPS)
            else RunsOver.ITEMS
        )
        return [
            dataclasses.replace(self, key=f"{self.key}.{index}", given=item, axes=axes)
            for index, item in enumerate(self.given)
        ]

    def with_items(self) -> Iterator["Quantity"]:
        """Itself, and its items at every depth."""
        yield self
        for item in self.items():
            yield from item.with_items()


def _holds_text(given: Given) -> bool:
    if isinstance(given, str | int | float):
        return isinstance(given, str)
    return any(map(_holds_text, given))


@dataclass(frozen=True)
class Name:
    """A name that a table offers to expressions.

    Attributes:
        text: the name.
        noun: what it names, for messages: "a delay".
        changes_with: what its value depends on. `None` for a definition, which depends on
            whatever its `source` does.
        source: the key of the expression that its value comes from, if there is one.
        fills_family: whether it can stand for the parameter of a family that has this name.
        only_in: if given, the keys of the only expressions in which it has a value. Several tables
            can then each offer it to their own.
    """

    text: str
    noun: str
    changes_with: Dependence | None
    source: str | None = None
    fills_family: bool = False
    only_in: tuple[str, ...] | None = None
