"""The tables of a scenario, format 1. The keys of each are under `keys`."""

from typing import ClassVar, Literal

from pydantic import ConfigDict

from jaxepi.errors import InputError

from .dated_values import with_model_times
from .document import Raw, checked
from .forms import Formula, Setting
from .keys.base import GrownTable
from .keys.columns import Observe
from .keys.commands import Branch as Branch
from .keys.commands import Design as Design
from .keys.commands import (
    Explore,
    Fit,
    Forecast,
    Intervention,
    Outcome,
    Panel,
    Simulate,
    Stationary,
    Sweep,
    Threshold,
)
from .keys.commands import Map as Map
from .keys.commands import Span as Span
from .keys.components import Covariates, Curve, Delay, Driver, Event, Walk
from .keys.data import Data, DataFiles, DataTables
from .keys.decisions import Control, Sensitivity
from .keys.model import Flow, Model, Network, Noise, Noises, Parameter
from .keys.time import Time

FORMAT = 1


class Document(GrownTable):
    """A jaxepi scenario."""

    model_config = ConfigDict(title="jaxepi scenario")
    added_keys: ClassVar[tuple[str, ...]] = ("panel", "control", "sensitivity")
    format: Literal[1]
    model: Model | None = None
    parameters: dict[str, Parameter] = {}
    define: dict[str, Formula] = {}
    curve: dict[str, Curve] = {}
    driver: dict[str, Driver] = {}
    event: list[Event] = []
    flow: list[Flow] = []
    delay: dict[str, Delay] = {}
    walk: dict[str, Walk] = {}
    network: Network | None = None
    noise: Noises = Noise()
    initial: dict[str, Setting] = {}
    time: Time = Time()
    covariates: Covariates | None = None
    simulate: Simulate | None = None
    outcome: list[Outcome] = []
    stationary: Stationary | None = None
    threshold: Threshold | None = None
    explore: Explore | None = None
    data: DataTables | None = None
    observe: list[Observe] = []
    panel: Panel | None = None
    fit: Fit | None = None
    forecast: Forecast | None = None
    sweep: Sweep | None = None
    intervention: list[Intervention] = []
    control: Control | None = None
    sensitivity: Sensitivity | None = None

    def data_tables(self) -> list[Data]:
        """A table for each file in `[data]`."""
        if isinstance(self.data, DataFiles):
            return [self.data.model_copy(update={"file": name}) for name in self.data.file]
        return [self.data] if isinstance(self.data, Data) else self.data or []

    def each_observed(self) -> list[Observe]:
        """A table for each series, where one with an `axis` stands for several."""
        tables = enumerate(self.observe)
        return [
            each for at, table in tables for each in table.by_label(self.model, f"observe.{at}")
        ]


def validate(raw: Raw) -> Document:
    """The `raw` tables of a scenario, once its format and its keys are checked."""
    if isinstance(raw.get("format"), str):
        raise InputError(f"format is text. Write format = {FORMAT}, without quotation marks.")
    if raw.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"format is {raw['format']!r}, and this version reads format {FORMAT}. Upgrade jaxepi."
        )
    if "format" not in raw and not set(raw) - set(Document.model_fields):
        raise InputError(f"the key format is missing. Begin the file with format = {FORMAT}.")
    return checked(Document, with_model_times(raw))
