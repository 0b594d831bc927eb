"""The tables of a scenario, format 1. Each is described in its own file under `kinds`."""

from typing import Annotated, Literal

from pydantic import ConfigDict

from ...errors import InputError
from .dated_values import with_model_times
from .document import Raw, checked
from .forms import Formula, Setting
from .kinds.base import File as File
from .kinds.base import Table as Table
from .kinds.covariates import Covariates as Covariates
from .kinds.curve import Curve as Curve
from .kinds.curve import CurveEntry
from .kinds.data import Data as Data
from .kinds.define import DefinitionEntry
from .kinds.delay import Delay as Delay
from .kinds.delay import DelayEntry
from .kinds.driver import Driver as Driver
from .kinds.driver import DriverEntry
from .kinds.event import Event as Event
from .kinds.event import EventEntry
from .kinds.explore import Design as Design
from .kinds.explore import Explore as Explore
from .kinds.explore import Map as Map
from .kinds.fit import Fit as Fit
from .kinds.flow import Flow as Flow
from .kinds.flow import FlowEntry
from .kinds.forecast import Forecast as Forecast
from .kinds.initial import InitialEntry
from .kinds.intervention import Intervention as Intervention
from .kinds.model import Model as Model
from .kinds.model import ModelEntry
from .kinds.network import Network as Network
from .kinds.network import NetworkEntry
from .kinds.noise import Correlations as Correlations
from .kinds.noise import Noise as Noise
from .kinds.noise import NoiseEntry, Noises
from .kinds.observe import Observe as Observe
from .kinds.observe import ObserveEntry
from .kinds.outcome import Outcome as Outcome
from .kinds.outcome import OutcomeEntry
from .kinds.parameters import Parameter as Parameter
from .kinds.parameters import ParameterEntry
from .kinds.parameters import ParameterFile as ParameterFile
from .kinds.simulate import Simulate as Simulate
from .kinds.stationary import Stationary as Stationary
from .kinds.sweep import Span as Span
from .kinds.sweep import Sweep as Sweep
from .kinds.threshold import Threshold as Threshold
from .kinds.time import Time as Time
from .kinds.walk import Walk as Walk
from .kinds.walk import WalkEntry

FORMAT = 1


class Document(Table):
    """A jaxepi scenario."""

    model_config = ConfigDict(title="jaxepi scenario")
    format: Literal[1]
    # A key that names a kind of entry is part of the model. Entries are built in this order.
    model: Annotated[Model | None, ModelEntry] = None
    parameters: Annotated[dict[str, Parameter], ParameterEntry] = {}
    define: Annotated[dict[str, Formula], DefinitionEntry] = {}
    curve: Annotated[dict[str, Curve], CurveEntry] = {}
    driver: Annotated[dict[str, Driver], DriverEntry] = {}
    event: Annotated[list[Event], EventEntry] = []
    flow: Annotated[list[Flow], FlowEntry] = []
    delay: Annotated[dict[str, Delay], DelayEntry] = {}
    walk: Annotated[dict[str, Walk], WalkEntry] = {}
    network: Annotated[Network | None, NetworkEntry] = None
    noise: Annotated[Noises, NoiseEntry] = Noise()
    initial: Annotated[dict[str, Setting], InitialEntry] = {}
    time: Time = Time()
    covariates: Covariates | None = None
    simulate: Simulate | None = None
    outcome: Annotated[list[Outcome], OutcomeEntry] = []
    stationary: Stationary | None = None
    threshold: Threshold | None = None
    explore: Explore | None = None
    data: Data | None = None
    observe: Annotated[list[Observe], ObserveEntry] = []
    fit: Fit | None = None
    forecast: Forecast | None = None
    sweep: Sweep | None = None
    intervention: list[Intervention] = []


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
