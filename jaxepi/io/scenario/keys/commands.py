"""The keys of the tables that set a command's options."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, WithJsonSchema

from jaxepi.io.scenario.forms import (
    DATE,
    DATES,
    MATRIX,
    NUMBER,
    TEXT,
    Bounds,
    ByGroup,
    Choice,
    Count,
    Form,
    Group,
    Level,
    Moment,
    Names,
    Negative,
    Numbers,
    OneOf,
    Positive,
    Range,
    Seed,
    any_of,
)

from .base import GrownTable, Table


class Simulate(GrownTable):
    """An ensemble."""

    added_keys: ClassVar[tuple[str, ...]] = ("by", "from_last_row")
    paths: Count = 1000
    seed: Seed = 0
    solver: Literal["euler", "milstein", "splitting", "positive", "multinomial", "gillespie"] = (
        "euler"
    )
    negative: Negative | None = None
    quantiles: list[Level] = [0.025, 0.25, 0.5, 0.75, 0.975]
    antithetic: bool = False
    keep_paths: bool = False
    gradients: list[str] = []
    draws: Count | None = None
    by: Names | None = None
    from_last_row: bool = False


class Outcome(GrownTable):
    """One number per path."""

    added_keys: ClassVar[tuple[str, ...]] = ("group", "by_group")
    kind: Literal[
        "peak-size",
        "peak-time",
        "final-size",
        "fade-out",
        "exceeds",
        "extinction-time",
        "total",
        "integral",
    ]
    name: str | None = None
    of: str | None = None
    level: float | None = None
    by: Moment | None = None
    flows: list[str] | None = None
    group: Group | None = None
    by_group: ByGroup | None = None


End = Annotated[float, WithJsonSchema(any_of(NUMBER, DATE).schema)]


class Span(Table):
    """Evenly spaced values."""

    first: End = Field(alias="from")
    last: End = Field(alias="to")
    points: Count


Axis = Annotated[
    list[float] | list[list[float]] | dict[str, object],
    OneOf("a list, or { from, to, points }", DATES, MATRIX, table=Span),
]


class Sweep(Table):
    """Ensembles over a grid or a sample of values."""

    grid: dict[str, Axis] = {}
    sample: dict[str, Bounds] = {}
    points: Count | None = None
    paths: Count | None = None


NewValue = Annotated[Numbers, WithJsonSchema(any_of(NUMBER, DATE, DATES, MATRIX).schema)]


class Intervention(Table):
    """A variant to compare with the scenario as written, on the same noise."""

    name: str
    set: dict[str, NewValue]


class Stationary(Table):
    """The law that paths settle to. The step is `time.step`, and the solver `simulate.solver`."""

    seed: Seed = 0
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] = [0.025, 0.25, 0.5, 0.75, 0.975]
    tolerance: Positive = 0.003
    horizon: Positive | None = None
    max_steps: Positive | None = None


class Threshold(GrownTable):
    """The noise at which stability changes."""

    added_keys: ClassVar[tuple[str, ...]] = ("invader",)
    criterion: Literal["mean-square", "moment", "almost-sure", "extinction", "escape"] = (
        "mean-square"
    )
    about: Literal["endemic", "disease-free"] = "endemic"
    method: Literal["exact", "simulation"] | None = None
    seed: Seed = 0
    p: float | None = None
    radius: float | None = None
    horizon: float | None = None
    probability: float | None = None
    period: Positive | None = None
    invader: Names | None = None
    tolerance: Positive = 0.003
    max_rounds: Count = 300


_BOOLEAN = Form(lambda value: isinstance(value, bool), {"type": "boolean"})
_NAMES = Form(lambda value: isinstance(value, list), {"type": "array", "items": {"type": "string"}})
TrueOrNames = Annotated[bool | list[str], OneOf("true, or a list of names", _BOOLEAN, _NAMES)]


class Map(Table):
    """The threshold over a plane of two values."""

    x: str
    y: str
    x_range: Range
    y_range: Range
    points: Count | None = None


class Design(Table):
    """The least change of values, within bounds, that makes the model stable."""

    bounds: dict[str, Range]
    weights: dict[str, Positive] = {}
    headroom: Annotated[float, Field(ge=0)] = 0.02


class Branch(Table):
    """The equilibria along one value."""

    of: str
    range: Range


class Explore(GrownTable):
    """Questions about the criterion of `[threshold]`, and about the equilibria."""

    added_keys: ClassVar[tuple[str, ...]] = ("branch",)
    critical: list[str] = []
    alone: bool = False
    moments: list[float] = []
    dangerous: TrueOrNames = False
    map: Map | None = None
    design: Design | None = None
    branch: Branch | None = None


class Fit(GrownTable):
    """Calibration."""

    added_keys: ClassVar[tuple[str, ...]] = ("blocks", "depth", "mass", "prior_check")
    method: Literal["trajectory", "particle", "kalman", "nuts", "pmcmc"] = "trajectory"
    estimate: list[str]
    particles: Count = 1000
    seed: Seed = 0
    interval: Literal["wald", "profile"] = "wald"
    bounds: dict[str, Bounds] = {}
    prior: dict[str, str] = {}
    starts: Count | None = None
    steps: Count | None = None
    discount: Level = 0.97
    replicates: Count = 8
    likelihood: Literal["trajectory", "kalman"] = "trajectory"
    chains: Count = 4
    draws: Count = 1000
    warmup: Count = 500
    bands: bool = True
    penalise: bool = False
    correlation: Level | None = None
    blocks: str | None = None
    depth: Annotated[int, Field(gt=0, le=15)] | None = None
    mass: Literal["curvature", "diagonal", "dense"] | None = None
    prior_check: bool = False


class Panel(Table):
    """Many units, such as towns, that share a model and are fitted together."""

    by: str
    units: Annotated[list[Choice], Field(min_length=1)] | None = None
    shared: list[str] = []
    pooled: list[str] = []


_NAME_BY_COLUMN = Form(
    lambda value: isinstance(value, dict) and all(map(TEXT.test, value.values())),
    {"type": "object", "additionalProperties": TEXT.schema},
)
Targets = Annotated[
    str | dict[str, str], OneOf("a name, or a table of one for each column", TEXT, _NAME_BY_COLUMN)
]


class Forecast(GrownTable):
    """Prediction past the last row of data."""

    added_keys: ClassVar[tuple[str, ...]] = ("hub", "model_id", "population")
    horizon: Positive
    quantiles: list[Level] = [0.025, 0.25, 0.5, 0.75, 0.975]
    seed: Seed = 0
    backtest: Annotated[int, Field(ge=0)] = 0
    backtest_every: Positive | None = None
    location: str | None = None
    target: Targets | None = None
    reference_date: Moment | None = None
    hub: str | None = None
    model_id: str | None = None
    population: str | None = None
