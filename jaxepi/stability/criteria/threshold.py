"""Noise thresholds and growth exponents, for any model and criterion."""

from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.numerics.arrays import Numbers, floats
from jaxepi.numerics.loops import Progress
from jaxepi.runtime.journal import Store
from jaxepi.stability.search.recording import recording

from .base import AbstractCriterion
from .positivity import warn_if_signs_change
from .results import Margin, Threshold


def noise_threshold(
    model: AbstractModel | AbstractProblem,
    criterion: AbstractCriterion,
    initial: Initial | None = None,
    *,
    key: PRNGKeyArray | None = None,
    start: Numbers = 0.0,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> Threshold:
    """By what factor the noise of `model` can grow, or must, before `criterion` changes verdict.

    The factor multiplies the Brownian noise and each driver's `sigma`. It leaves switching and
    events as they are.

    Args:
        model: any model. The threshold is differentiable in it.
        criterion: such as `MeanSquare()` or `Extinction()`.
        initial: where `Escape` starts its paths. Otherwise it is needed only if it sets the
            equilibrium, as in a closed population.
        key: for criteria that are simulated.
        start: the time at which rates that depend on time begin.
        progress: called with the share of the work done. It is ignored under tracing.
        checkpoint: a mapping that records simulated rounds. Pass it again to resume.

    Returns:
        The factor as its `scale`, or the reason why there is none.

    Example:
        ```python
        found = jaxepi.noise_threshold(settled, jaxepi.MeanSquare())
        print(found.scale, found.stable_below, found.exponent)
        ```
    """
    model, initial, start = stated(model, initial, start)
    check_criterion(model, criterion, initial)
    with recording(checkpoint):
        return criterion.threshold(model, initial, key=key, start=floats(start), progress=progress)


def stability_margin(
    model: AbstractModel | AbstractProblem,
    criterion: AbstractCriterion,
    initial: Initial | None = None,
    *,
    scale: Numbers = 1.0,
    key: PRNGKeyArray | None = None,
    start: Numbers = 0.0,
) -> Margin:
    """The growth exponent of `criterion` at `scale` times the model's noise.

    It is differentiable in the model. The other arguments are those of `noise_threshold`.

    Args:
        model: the model.
        criterion: the notion of stability, such as `MeanSquare()`.
        initial: as in `noise_threshold`.
        scale: the factor on all the model's noise.
        key: for criteria that are simulated.
        start: the time at which rates that depend on time begin.

    Returns:
        The margin, which is below zero where the criterion holds.

    Example:
        ```python
        jaxepi.stability_margin(settled, jaxepi.MeanSquare(), scale=2).value
        ```
    """
    model, initial, start = stated(model, initial, start)
    check_criterion(model, criterion, initial)
    return criterion.margin(model, initial, scale=floats(scale), key=key, start=floats(start))


def check_criterion(model: AbstractModel, criterion: object, initial: Initial | None) -> None:
    """Refuse what cannot work, and warn of a verdict that is not about counts."""
    if not isinstance(criterion, AbstractCriterion):
        raise InputError(f"{criterion!r} is not a criterion. Pass one such as jaxepi.MeanSquare().")
    criterion.check(model, initial)
    warn_if_signs_change(criterion, model, initial)
