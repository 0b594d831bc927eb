"""The keys of the tables that add a component to the model."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from jaxepi.io.scenario.forms import (
    NUMBER,
    TEXT,
    VECTOR,
    ByGroup,
    Formula,
    Listing,
    Moments,
    OneOf,
    Positive,
    Setting,
)

from .base import File, FileFormat, GrownTable, SeriesFile, Table


class Covariates(SeriesFile, GrownTable):
    """A table whose columns become names, interpolated linearly.

    With `axis`, the column of that name holds that axis's labels, and each label has its own rows.
    """

    added_keys: ClassVar[tuple[str, ...]] = ("axis",)
    axis: str | None = None


class Curve(Table):
    """A function of time through `values`, which stand `at` given times or `every` so often."""

    kind: Literal["steps", "linear", "spline"]
    at: Moments | None = None
    every: Formula | None = None
    values: Listing
    period: Formula | None = None


class Driver(Table):
    """A random parameter, which any expression that may change in time can use."""

    kind: Literal["ou", "log-ou", "cir", "switching", "walk"] | None = None
    reversion: Setting | None = None
    mean: Setting | None = None
    median: Setting | None = None
    sigma: Setting | None = None
    values: Listing | None = None
    rates: Listing | None = None
    follows: str | None = None
    initial: Setting | None = None
    by_group: ByGroup = False

    @property
    def process(self) -> str | None:
        """Its `kind`, or `follower` if it switches with another."""
        follows = self.follows is not None and self.kind in (None, "switching")
        return "follower" if follows else self.kind


class Event(GrownTable):
    """It happens `at` times, at a `rate` or `when` a condition comes true.

    It moves an `amount` as a flow does, or it `set`s compartments. At a `rate`, its expressions can
    read a random `mark`, and it can `compensate` for its mean effect.
    """

    added_keys: ClassVar[tuple[str, ...]] = ("mark", "compensate", "route", "axis", "by_group")
    name: str | None = None
    at: Moments | None = None
    every: Formula | None = None
    rate: Setting | None = None
    when: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    amount: Setting | None = None
    set: dict[str, Setting] | None = None
    mark: str | None = None
    compensate: bool = False
    route: Listing | None = None
    axis: str | None = None
    by_group: ByGroup | None = None


Past = Annotated[
    float | str | list[float] | dict[str, object],
    OneOf(
        'a number, a list, an expression in t, or { file = "…" }', NUMBER, VECTOR, TEXT, table=File
    ),
]


class Kernel(FileFormat):
    """A distribution of delays."""

    kernel: Literal["uniform", "fixed", "gamma", "table"]
    length: Setting | None = None
    shape: Setting | None = None
    mean: Setting | None = None
    mass: Setting = 1.0
    file: str | None = None
    history: Past | None = None
    tolerance: Positive = 1e-4
    bandwidth: Positive | None = None


class Delay(Kernel):
    """A distributed delay. Its name stands for ∫ f(s) of(t − s) ds."""

    of: Formula | None = None


class Walk(Table):
    """A positive quantity that drifts at random: dx = sd·x dW."""

    initial: Setting
    sd: Setting
