"""The tables of a scenario, format 1. Each is described in its own file under `keys`."""

from typing import Literal

from pydantic import ConfigDict

from jaxepi.errors import InputError

from .dated_values import with_model_times
from .document import Raw, checked
from .forms import Formula, Setting
from .keys.base import File as File
from .keys.base import Table as Table
from .keys.commands.explore import Design as Design
from .keys.commands.explore import Explore as Explore
from .keys.commands.explore import Map as Map
from .keys.commands.fit import Fit as Fit
from .keys.commands.forecast import Forecast as Forecast
from .keys.commands.intervention import Intervention as Intervention
from .keys.commands.simulate import Simulate as Simulate
from .keys.commands.stationary import Stationary as Stationary
from .keys.commands.sweep import Span as Span
from .keys.commands.sweep import Sweep as Sweep
from .keys.commands.threshold import Threshold as Threshold
from .keys.components.covariates import Covariates as Covariates
from .keys.components.curve import Curve as Curve
from .keys.components.delay import Delay as Delay
from .keys.components.driver import Driver as Driver
from .keys.components.event import Event as Event
from .keys.components.walk import Walk as Walk
from .keys.data import Data as Data
from .keys.flow import Flow as Flow
from .keys.model import Model as Model
from .keys.network import Network as Network
from .keys.noise import Correlations as Correlations
from .keys.noise import Noise as Noise
from .keys.noise import Noises
from .keys.observe import Observe as Observe
from .keys.outcome import Outcome as Outcome
from .keys.parameters import Parameter as Parameter
from .keys.parameters import ParameterFile as ParameterFile
from .keys.time import Time as Time

FORMAT = 1


class Document(Table):
    """A jaxepi scenario."""

    model_config = ConfigDict(title="jaxepi scenario")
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
    data: Data | None = None
    observe: list[Observe] = []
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
