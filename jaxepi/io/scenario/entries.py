"""The interface of a table that is part of the model. The assembly goes through these entries.

To add a kind of table, write its keys in `keys` and name them in `schema.Document`. Then write a
subclass of `Entry` in `kinds`, and name it in `registry`.
"""

import contextlib
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from pydantic import BaseModel

from jaxepi.calibration.observations.base import AbstractObservation
from jaxepi.errors import InputError, unknown
from jaxepi.io.files import Files
from jaxepi.models.axes import MatrixAlong
from jaxepi.models.components.base import AbstractComponent
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.noise import AbstractNoise
from jaxepi.numerics.arrays import require_positive

from .clock import Clock
from .expressions.model import ExpressionFlow
from .expressions.parser import Expression
from .expressions.quantities import Name, Quantity
from .expressions.resolver import Constants, Resolver
from .keys.model import Model

Content = TypeVar("Content", covariant=True)
Wanted = TypeVar("Wanted")


@dataclass(frozen=True)
class Entry(Generic[Content]):
    """One table of a scenario, such as `[network]`, one `[[flow]]` or `[delay.infection]`.

    The assembly calls the methods from `names` to `check_model` in the order in which they stand
    here. A kind overrides those that it needs.

    Attributes:
        heading: its key in the document, such as `delay`.
        name: its name under that heading. It is empty where there can be only one.
        table: what the scenario gives there.
    """

    heading: str
    name: str
    table: Content

    @property
    def place(self) -> str:
        """Its dotted key."""
        return f"{self.heading}.{self.name}" if self.name else self.heading

    @classmethod
    def name_in_list(cls, table: object, index: int) -> str:
        """The name of the `table` at `index` in a list of tables."""
        return str(index)

    def names(self) -> Iterable[Name]:
        """The names that it offers to expressions."""
        return ()

    def quantities(self) -> Iterable[Quantity]:
        """Its numbers and expressions. One whose role is `Role.TIME` may hold dates."""
        return ()

    def check(self, outline: "Outline") -> None:
        """Refuse keys that do not go together, or with the other tables in the `outline`."""

    def load(self, files: Files, clock: Clock) -> eqx.Module | None:
        """What it reads from `files`. `build` finds that in `Draft.loaded`, under its place."""
        return None

    def group_counts(self, loaded: eqx.Module | None) -> Mapping[str, int]:
        """The number of groups, if it sets that itself or by what it `loaded`, under a label."""
        return {}

    def own_axes(self, outline: "Outline") -> bool | tuple[str, ...] | None:
        """If it offers a value by group, the axes that this has beyond those of its quantities.

        `True` stands for all.
        """
        return None

    def settle(self, resolver: Resolver) -> Constants:
        """Numbers that set the model's structure. `build` finds them in `Draft.constants`.

        By default they are the present values of those of its quantities that have `fixes`.
        """
        # The shortest decimal gives 0.1 back from single precision, so its multiples do not drift.
        return {
            key: tuple(float(str(number)) for number in np.ravel(resolver.setting(key)))
            for key, quantity in resolver.quantities.items()
            if quantity.fixes and key.startswith(f"{self.place}.")
        }

    def build(self, draft: "Draft") -> None:
        """Add its share to the `draft`. This runs for each set of values, which may be traced."""

    def check_model(self, dynamics: Dynamics, outline: "Outline") -> None:
        """Refuse what shows only in the `dynamics` of the model as first built."""

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Put its place before the message of an `InputError`, with a dot if a key comes next."""
        try:
            yield
        except InputError as error:
            first_word = re.split(r"\W", str(error))[0]
            keys = type(self.table).model_fields if isinstance(self.table, BaseModel) else ()
            raise InputError(f"{self.place}{'.' if first_word in keys else ': '}{error}") from error

    def stated(self, *keys: str, **options: Any) -> Iterator[Quantity]:
        """A `Quantity` with these `options` for each of the `keys` that its table gives."""
        for key in keys:
            if (given := getattr(self.table, key)) is not None:
                yield Quantity(f"{self.place}.{key}", given, **options)


@dataclass(frozen=True)
class Outline:
    """What an entry can know of the rest of the scenario when it checks itself.

    Attributes:
        entries: all of them, in the document's order.
        expressions: by dotted key.
        compartments: the model's own, without any walks.
        family: the name of the built-in family, if there is one.
        flows: the names of the family's flows and of the scenario's.
        clock: the span of the run.
        horizon: how far past that span a forecast may go.
    """

    entries: tuple[Entry[object], ...]
    expressions: Mapping[str, Expression]
    compartments: tuple[str, ...]
    family: str | None
    flows: tuple[str, ...]
    clock: Clock
    horizon: float

    @property
    def names(self) -> list[Name]:
        """The names that the entries offer to expressions."""
        return [name for entry in self.entries for name in entry.names()]

    @property
    def mentioned(self) -> set[str]:
        """The names that some expression uses."""
        return {name for each in self.expressions.values() for name in each.mentions("name")}

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time that a run can reach."""
        end = math.inf if self.clock.end is None else self.clock.end + self.horizon
        return self.clock.start, end

    def tables(self, kind: type[Wanted]) -> dict[str, Wanted]:
        """The tables of one `kind`, by name."""
        return {entry.name: entry.table for entry in self.entries if isinstance(entry.table, kind)}

    def require_compartment(self, name: str, place: str) -> None:
        """Refuse a `name` that is no compartment, and say that it stands at `place`."""
        if name not in self.compartments:
            raise unknown(f"compartment in {place}:", name, self.compartments)


@dataclass
class Draft:
    """What entries build from, and what they have built so far.

    Attributes:
        resolver: gives the value at each dotted key.
        constants: what the entries settled at load.
        loaded: what they read from files, by place.
        compartments: all of them, with the walks last.
        labels: one for each group.
        observed: whether the observations are built. Only a fit needs their distributions.
        series: the name of each observation's series in the data.
        model: the table `[model]`.
        family_arguments: the arguments of a family that are not parameters, such as its delay.
        delayed: for each of the `kernels`, the expression that it delays.
        walks: compartment → the sd of its geometric random walk.
        routes: flow → the matrix of shares by which it leads between groups.
        components: the drivers, curves and events, by name.
    """

    resolver: Resolver
    constants: Constants
    loaded: Mapping[str, eqx.Module | None]
    compartments: tuple[str, ...]
    labels: Sequence[str]
    observed: bool
    series: Sequence[str]
    model: Model
    initial: State = field(default_factory=dict)
    flows: list[ExpressionFlow] = field(default_factory=list)
    family_arguments: dict[str, eqx.Module] = field(default_factory=dict)
    kernels: dict[str, AbstractKernel] = field(default_factory=dict)
    delayed: dict[str, Expression] = field(default_factory=dict)
    walks: dict[str, Float[Array, "*groups"]] = field(default_factory=dict)
    routes: dict[str, Float[Array, "levels levels"] | MatrixAlong] = field(default_factory=dict)
    components: dict[str, AbstractComponent] = field(default_factory=dict)
    noise: list[AbstractNoise] = field(default_factory=list)
    convention: str = "ito"
    observations: list[AbstractObservation] = field(default_factory=list)

    def duration(self, key: str) -> float | None:
        """The length of time that was settled under `key`, or `None` if none was given."""
        if key not in self.constants:
            return None
        if len(self.constants[key]) != 1:
            raise InputError(f"{key} is a list. Give one number, for all groups.")
        require_positive(key, self.constants[key][0])
        return self.constants[key][0]
