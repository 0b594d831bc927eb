"""The tables of a scenario, format 1. Each is described in its own file under `kinds`."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Literal

from pydantic import ConfigDict

from .forms import Formula, Setting
from .kinds.base import File as File
from .kinds.base import Table as Table
from .kinds.base import Timed as Timed
from .kinds.covariates import Covariates as Covariates
from .kinds.data import Data as Data
from .kinds.delay import Delay as Delay
from .kinds.explore import Design as Design
from .kinds.explore import Explore as Explore
from .kinds.explore import Map as Map
from .kinds.fit import Fit as Fit
from .kinds.flow import Flow as Flow
from .kinds.forecast import Forecast as Forecast
from .kinds.intervention import Intervention as Intervention
from .kinds.model import Model as Model
from .kinds.network import Network as Network
from .kinds.noise import Correlations as Correlations
from .kinds.noise import Noise as Noise
from .kinds.observe import Observe as Observe
from .kinds.outcome import Outcome as Outcome
from .kinds.parameters import Parameter as Parameter
from .kinds.parameters import ParameterFile as ParameterFile
from .kinds.simulate import Simulate as Simulate
from .kinds.sweep import Span as Span
from .kinds.sweep import Sweep as Sweep
from .kinds.threshold import Threshold as Threshold
from .kinds.time import Time as Time
from .kinds.walk import Walk as Walk

FORMAT = 1


class Document(Table):
    """A jaxepi scenario."""

    model_config = ConfigDict(title="jaxepi scenario")
    format: Literal[1]
    model: Model | None = None
    parameters: dict[str, Parameter] = {}
    define: dict[str, Formula] = {}
    flow: list[Flow] = []
    delay: dict[str, Delay] = {}
    walk: dict[str, Walk] = {}
    network: Network | None = None
    noise: Noise = Noise()
    initial: dict[str, Setting] = {}
    time: Time = Time()
    covariates: Covariates | None = None
    simulate: Simulate | None = None
    outcome: list[Outcome] = []
    threshold: Threshold | None = None
    explore: Explore | None = None
    data: Data | None = None
    observe: list[Observe] = []
    fit: Fit | None = None
    forecast: Forecast | None = None
    sweep: Sweep | None = None
    intervention: list[Intervention] = []
