"""A value that answers to the state, such as a rate of vaccination."""

from collections.abc import Callable
from typing import ClassVar

from jaxepi.models.flows import State
from jaxepi.models.stage_names import merged_stages
from jaxepi.numerics.arrays import Numbers, Time, floats

from .base import AbstractComponent, ModelContext


class Policy(AbstractComponent):
    """A function of the time and the state, which rates and outcomes read under its name.

    Results show it beside the compartments. If the function is an Equinox module, such as one that
    holds a neural network, `optimal_control` can vary its arrays.

    Attributes:
        function: takes the time, and a mapping with each compartment, driver, curve and covariate.
            It gives a number, or one for each group.

    Example:
        ```python
        faster = jaxepi.Policy(lambda t, state: 0.2 + 0.001 * state["I"])
        jaxepi.simulate(model.with_components(recovery=faster), initial, [0, 30], **quick)
        ```
    """

    reported: ClassVar[bool] = True
    function: Callable[[Time, State], Numbers]

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        state = merged_stages({name: y[name] for name in site.compartments})
        for name, other in (site.others or {}).items():
            if not isinstance(other, Policy):
                state |= other.offer(site._replace(name=name), t, y)
        return {site.name: floats(self.function(t, state))}
