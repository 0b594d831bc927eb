"""All the equilibria of a model together, and what they say about its long run."""

from dataclasses import dataclass

import numpy as np

from jaxepi.equilibria.states import Equilibrium, every_endemic, locate_disease_free
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.numerics.arrays import epsilon
from jaxepi.presenting import Tabulated


@dataclass(frozen=True, kw_only=True, repr=False)
class Equilibria(Tabulated):
    """The equilibria of a model without its noise.

    Attributes:
        disease_free: with its `status`, which says if there is none.
        endemic: every endemic state that the search met, each with its stability and its root.
    """

    disease_free: Equilibrium
    endemic: list[Equilibrium]

    @property
    def bistable(self) -> bool:
        """Whether more than one of them is stable, so that the start decides the long run."""
        return sum(bool(each.stable) for each in (self.disease_free, *self.endemic)) > 1

    @property
    def past_hopf(self) -> bool:
        """Whether an endemic state is unstable through a complex pair of roots."""
        return any(each.past_hopf for each in self.endemic)


def all_equilibria(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None
) -> Equilibria:
    """The disease-free and the endemic states, stable or not. Not for `jit` or `grad`.

    Args:
        model: any model whose rates do not depend on time.
        initial: needed only where it sets a conserved total, as in a closed population.

    Returns:
        The states, each with its stability.

    Example:
        ```python
        for each in jaxepi.all_equilibria(model).endemic:
            print(each.state["I"], each.stable)
        ```
    """
    return equilibria_of(Dynamics(*stated(model, initial)))


def equilibria_of(dynamics: Dynamics) -> Equilibria:
    free = locate_disease_free(dynamics).public(dynamics)
    endemic = [each for each in every_endemic(dynamics) if not _is_double_root(each, free)]
    return Equilibria(disease_free=free, endemic=endemic)


def _is_double_root(endemic: Equilibrium, free: Equilibrium) -> bool:
    """Where R0 is just 1, the search finds the disease-free state again, to half its digits."""
    ours, theirs = (np.array(list(each.state.values())) for each in (endemic, free))
    near = 16 * epsilon() ** 0.5
    is_near = np.abs(ours - theirs).max() <= near * np.abs(theirs).max()
    # The root that is zero there passes for that of a conserved total, and the next is reported.
    return bool(is_near and free.stable and np.abs(endemic.root) <= near * np.abs(free.root))
