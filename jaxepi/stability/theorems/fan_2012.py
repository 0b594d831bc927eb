"""Fan, Wang and Xu (2012), doi 10.1155/2012/132095: the two-group SEIR model with a delay."""

import numpy as np

from jaxepi.models.families import DelayedSEIR
from jaxepi.models.noise import AroundEquilibrium

from .base import Condition, ModelFacts, Sigma, needs_irreducible, on_noise, theorems_of


@theorems_of.register
def theorem_4_3(model: DelayedSEIR, facts: ModelFacts) -> list[Condition]:
    """(4.9): each σ² is below twice the rate at which its compartment is left."""
    exits = facts.vectors(
        model.death_s,
        model.death_e + model.progression,
        model.death_i + model.recovery,
        model.death_r,
    )

    def test(sigma: Sigma) -> list[np.ndarray]:
        return [sigma[name] ** 2 < 2 * rate for name, rate in zip("SEIR", exits, strict=True)]

    obstacle = (
        facts.needs_plain_model()
        or facts.needs_groups(2)
        or needs_irreducible(facts.matrix(model.transmission))
        or (None if np.max(model.delay.mass) <= 1 else "it needs a kernel of mass at most 1")
        or facts.needs_endemic()
        or facts.needs_noise(AroundEquilibrium)
    )
    claim = "the endemic state is stochastically asymptotically stable in the large"
    return [on_noise("Fan 2012, Theorem 4.3", claim, obstacle, facts, test)]
