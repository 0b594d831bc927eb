"""Zhao, Liu, Wang and Yang (2014): the SI model on a network, with proportional noise."""

import dataclasses

import numpy as np

from jaxepi.models.families import NetworkSI
from jaxepi.models.noise import Proportional

from .base import (
    Condition,
    ModelFacts,
    Sigma,
    TimeAverageBound,
    inapplicable,
    needs_irreducible,
    on_noise,
    theorems_of,
)
from .graphs import tree_weights


@theorems_of.register
def _theorems(model: NetworkSI, facts: ModelFacts) -> list[Condition]:
    return [theorem_3(model, facts), theorem_5(model, facts)]


def _obstacle(model: NetworkSI, facts: ModelFacts) -> str | None:
    rates = facts.vectors(model.death, model.disease_death)
    shared = all(np.ptp(rate) == 0 for rate in rates) and rates[0][0] > 0
    return (
        facts.needs_plain_model()
        or needs_irreducible(facts.matrix(model.contact_matrix()))
        or (None if shared else "it needs a death rate above zero, the same for all degrees")
        or facts.needs_noise(Proportional)
    )


def theorem_3(model: NetworkSI, facts: ModelFacts) -> Condition:
    """(15), with the bound (16) on the sum over degrees and K₁ from (31).

    The paper leaves the scale of the Perron vector ω open. Here it adds up to 1.
    """
    b, d, epsilon = facts.vectors(model.recruitment, model.death, model.disease_death)

    def test(sigma: Sigma) -> np.ndarray:
        return (sigma["S"] ** 2 <= 4 * d / 3) & (sigma["I"] ** 2 <= 2 * (d + epsilon))

    claim = "the time average of the squared distance from the disease-free state is bounded"
    obstacle = _obstacle(model, facts)
    if not obstacle and not facts.r0 <= 1:
        obstacle = f"it needs R0 ≤ 1, and R0 is {facts.r0:.4g}"
    condition = on_noise("Zhao 2014, Theorem 3", claim, obstacle, facts, test)
    if not condition.holds:
        return condition
    beta = facts.matrix(model.contact_matrix())
    sigma = facts.sigma
    # The next-generation matrix has rank one, so each of its rows is its left Perron vector.
    a = beta[0] / beta[0].sum() * np.diag(beta) / ((2 * d + epsilon) * (d + epsilon))
    k1 = np.minimum(a * (d - 0.75 * sigma["S"] ** 2), d + epsilon - sigma["I"] ** 2 / 2).min()
    bound = 1.5 * np.sum(a * (sigma["S"] * b / d) ** 2) / k1 if k1 > 0 else np.inf
    ones = np.ones_like(b)
    average = TimeAverageBound(
        centre={"S": b / d, "I": 0 * ones}, weights={"S": ones, "I": ones}, bound=float(bound)
    )
    return dataclasses.replace(condition, bound=average)


def theorem_5(model: NetworkSI, facts: ModelFacts) -> Condition:
    """The bound (35), for any noise, with the tree weights c̄ scaled to add up to 1."""
    name = "Zhao 2014, Theorem 5"
    claim = "the time average of a weighted squared distance from the endemic state is bounded"
    if obstacle := _obstacle(model, facts) or facts.needs_endemic():
        return inapplicable(name, claim, obstacle)
    b, d, epsilon = facts.vectors(model.recruitment, model.death, model.disease_death)
    beta = facts.matrix(model.contact_matrix())
    sigma = facts.sigma
    state = facts.endemic
    c = tree_weights(beta * np.outer(state["S"], state["I"]))
    a = np.max(beta @ state["I"] / d)
    p = c / state["S"]
    m = (d + epsilon) * p * d / ((d + epsilon) ** 2 + d**2)
    on_s = (a * c * b / d + (m + p) * (b / d) ** 2) * sigma["S"] ** 2
    on_i = ((a + 1) * c * b / d + m * (b / d) ** 2) * sigma["I"] ** 2
    average = TimeAverageBound(
        centre=state, weights={"S": p * d, "I": m * (d + epsilon)}, bound=float(np.sum(on_s + on_i))
    )
    return Condition(name, claim, holds=True, bound=average)
