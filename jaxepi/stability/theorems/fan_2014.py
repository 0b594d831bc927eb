"""Fan (2014), Abstract and Applied Analysis, doi 10.1155/2014/154725: the multigroup SIRS model."""

import numpy as np

from jaxepi.models.families import MultigroupSIRS
from jaxepi.models.noise import AroundEquilibrium

from .base import (
    Condition,
    ModelFacts,
    Sigma,
    inapplicable,
    needs_irreducible,
    on_noise,
    theorems_of,
)


@theorems_of.register
def _theorems(model: MultigroupSIRS, facts: ModelFacts) -> list[Condition]:
    return [theorem_2(model, facts), theorem_5(model, facts)]


def _obstacle(model: MultigroupSIRS, facts: ModelFacts) -> str | None:
    death_s, death_i, death_r = facts.vectors(model.death_s, model.death_i, model.death_r)
    ordered = (death_s > 0).all() and (death_s <= np.minimum(death_i, death_r)).all()
    return (
        facts.needs_plain_model()
        or needs_irreducible(facts.matrix(model.transmission))
        or (None if ordered else "it needs 0 < death_s ≤ min(death_i, death_r)")
        or facts.needs_endemic()
    )


def _little_waning(model: MultigroupSIRS, facts: ModelFacts) -> np.ndarray:
    death_s, waning = facts.vectors(model.death_s, model.waning)
    return death_s * facts.endemic["S"] >= waning * facts.endemic["R"]


def theorem_2(model: MultigroupSIRS, facts: ModelFacts) -> Condition:
    """dˢS* ≥ δR* in every group."""
    name = "Fan 2014, Theorem 2"
    claim = "without noise, the endemic state is globally stable"
    if obstacle := _obstacle(model, facts):
        return inapplicable(name, claim, obstacle)
    return Condition(name, claim, holds=bool(_little_waning(model, facts).all()))


def theorem_5(model: MultigroupSIRS, facts: ModelFacts) -> Condition:
    """Theorem 2's condition, and (21) as (39) implies it. In σᵢₖ, i is the compartment."""
    death_s, death_i, death_r, recovery, waning = facts.vectors(
        model.death_s, model.death_i, model.death_r, model.recovery, model.waning
    )

    def test(sigma: Sigma) -> np.ndarray:
        force = facts.matrix(model.transmission) @ facts.endemic["I"]
        a = death_s - sigma["S"] ** 2 / 2
        r = death_r + waning - sigma["R"] ** 2 / 2
        removal = death_i + recovery
        m = 2 * removal * force - (force + death_s + removal) * sigma["I"] ** 2
        coupling = waning**2 / (a * r) + 2 * waning**2 * force / (m * r)
        room = r * m / (2 * recovery**2 * force)
        return _little_waning(model, facts) & (a > 0) & (r > 0) & (m > 0) & (coupling < room)

    obstacle = _obstacle(model, facts) or facts.needs_noise(AroundEquilibrium)
    claim = "the endemic state is stochastically asymptotically stable in the large"
    return on_noise("Fan 2014, Theorem 5", claim, obstacle, facts, test)
