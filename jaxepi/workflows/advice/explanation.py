"""A status's message for one model."""

from jaxepi.equilibria.states import locate_disease_free, locate_endemic
from jaxepi.errors import warn_accuracy
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.status import Status, is_among
from jaxepi.numerics.arrays import Numbers
from jaxepi.stability.criteria.base import AbstractCriterion

from . import states, thresholds
from .case import Case

_ADVISERS = [*states.ADVISERS, *thresholds.ADVISERS]


def explain(
    status: Status,
    model: AbstractModel | AbstractProblem,
    initial: Initial | None = None,
    *,
    criterion: AbstractCriterion | None = None,
    start: Numbers = 0.0,
) -> str:
    """The message of `status`, with the facts and the advice that hold for `model`.

    Args:
        status: of a result. `Status.found` gives an empty string.
        model: the model that gave that result.
        initial: the initial state that was given with it.
        criterion: the criterion, if the result is a threshold or a margin.
        start: the time of `initial`.

    Returns:
        One or more sentences.

    Example:
        ```python
        criterion = jaxepi.MeanSquare()
        jaxepi.explain(jaxepi.noise_threshold(model, criterion).status, model, criterion=criterion)
        ```
    """
    return advice_for(status, Dynamics(*stated(model, initial, start)), criterion) or ""


def advice_for(
    status: Status,
    dynamics: Dynamics,
    criterion: AbstractCriterion | None = None,
    *,
    about: str | None = None,
) -> str | None:
    """As `explain`, but `None` if nothing is wrong. Without a criterion, give the state `about`."""
    if is_among(status, Status.found):
        return None
    case = Case(status, dynamics, criterion, about if criterion is None else criterion.about)
    advice = (advise(case) for member, advise in _ADVISERS if is_among(status, member))
    return next(advice, None) or Status[status]


def warn_if_bistable(dynamics: Dynamics, criterion: AbstractCriterion) -> None:
    """A criterion for small deviations cannot see that infection can both vanish and persist."""
    if criterion.about is None or criterion.is_probability or not dynamics.model.infected:
        return
    if dynamics.depends_on_time():
        return
    if locate_disease_free(dynamics).with_root(dynamics).stable and locate_endemic(dynamics).stable:
        warn_accuracy(
            "Without noise the model is bistable. This result is about small deviations from the"
            f" {criterion.about} state, and a large one can lead to another. analyze shows each."
        )
