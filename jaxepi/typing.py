"""The types that public signatures name, for annotating your own code.

You receive these from jaxepi or pass plain values as them, so they are kept out of its namespace.
"""

from .calibration.data.calendars import Calendar
from .calibration.data.schedule import Observed
from .calibration.data.series import Start
from .calibration.observations.base import OfSnapshot
from .calibration.posterior.priors import Distribution
from .calibration.result import Fitted
from .decisions.control.result import Judged, Limit
from .decisions.courses import Course
from .decisions.projection import OverDraws
from .decisions.runs import Outcomes, SolverOptions
from .decisions.sensitivity.design import HasQuantiles, Range
from .decisions.sensitivity.indices import Indices
from .io.files import Files
from .io.results import Environment, Step
from .io.scenario.problem import ScenarioProblem
from .models.axes import ByGroup, Matrix, MatrixAlong
from .models.base import Model
from .models.components.event import Formula, OfState
from .models.components.marks import AbstractMark
from .models.dynamics import Dynamics
from .models.flows import GroupFlow, Initial, State
from .models.labels import Labels
from .models.problem import AbstractProblem, Problem, Setup
from .models.routes import AbstractRoute
from .models.sde import SDE
from .numerics.arrays import Numbers, Scalar, Time
from .numerics.loops import Progress
from .runtime.journal import Store
from .simulation.engine.underway import Underway
from .simulation.ensemble.comparison import ComparisonOptions
from .simulation.ensemble.outcomes import Quantity
from .simulation.ensemble.simulate import SimulationOptions
from .stability.explore.branches import Bifurcation, Branch
from .stability.theorems.base import TimeAverageBound

__all__ = [
    "SDE",
    "AbstractMark",
    "AbstractProblem",
    "AbstractRoute",
    "Bifurcation",
    "Branch",
    "ByGroup",
    "Calendar",
    "ComparisonOptions",
    "Course",
    "Distribution",
    "Dynamics",
    "Environment",
    "Files",
    "Fitted",
    "Formula",
    "GroupFlow",
    "HasQuantiles",
    "Indices",
    "Initial",
    "Judged",
    "Labels",
    "Limit",
    "Matrix",
    "MatrixAlong",
    "Model",
    "Numbers",
    "Observed",
    "OfSnapshot",
    "OfState",
    "Outcomes",
    "OverDraws",
    "Problem",
    "Progress",
    "Quantity",
    "Range",
    "Scalar",
    "ScenarioProblem",
    "Setup",
    "SimulationOptions",
    "SolverOptions",
    "Start",
    "State",
    "Step",
    "Store",
    "Time",
    "TimeAverageBound",
    "Underway",
]
