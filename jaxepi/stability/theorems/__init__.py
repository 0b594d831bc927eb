"""The sufficient conditions that five papers derive by hand, each for its own model."""

from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem, stated

from . import cai_2013, fan_2012, fan_2014, rifhat_2013, zhao_2014
from .base import Condition, ModelFacts, theorems_of
from .graphs import tree_weights

__all__ = [
    "Condition",
    "cai_2013",
    "conditions",
    "fan_2012",
    "fan_2014",
    "rifhat_2013",
    "tree_weights",
    "zhao_2014",
]


def conditions(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None
) -> list[Condition]:
    """Every published theorem about this kind of model, and whether its hypotheses are met.

    Args:
        model: one of the built-in families. Any other model has no theorems.
        initial: the initial state, where it sets the equilibrium.

    Returns:
        One entry for each theorem, whether it applies or not.

    Example:
        ```python
        [(each.name, each.holds, each.scale) for each in jaxepi.conditions(settled)]
        ```
    """
    model, initial, _ = stated(model, initial)
    return theorems_of(model, ModelFacts(model, initial))
