"""Whether a criterion's verdict rests on noise that takes counts below zero."""

from jaxepi.equilibria.equation import equation_of
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.structure.positivity import warn_if_noise_leaves
from jaxepi.numerics.arrays import frozen, is_traced

from .base import AbstractCriterion


def warn_if_signs_change(
    criterion: AbstractCriterion, model: AbstractModel, initial: Initial | None
) -> bool:
    """Warn as `simulate` does, for the compartments that the verdict reads, and say if it did.

    A small deviation from an endemic state empties nothing. Noise around an equilibrium is meant
    to cross zero, and so is any under `negative="keep"`.
    """
    whole_paths = criterion.is_probability
    intended = getattr(criterion, "negative", None) == "keep" or any(
        noise.centred for noise in model.noises
    )
    if intended or not (whole_paths or criterion.about == "disease-free"):
        return False
    known = frozen((model, initial))
    if is_traced(known):
        return False
    sde = equation_of(Dynamics(*known))
    if whole_paths:
        return warn_if_noise_leaves(sde)
    # Noise that also moves the infected vanishes with them, and so leaves the others alone.
    ends = [{route.link.source, route.link.target} for route in sde.routes()]
    apart = {name for pair in ends if pair.isdisjoint(model.infected) for name in pair if name}
    return warn_if_noise_leaves(sde, among={*model.infected, *apart})
