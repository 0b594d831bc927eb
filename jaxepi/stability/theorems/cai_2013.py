"""Cai, Wang, Wang and Zhao (2013): the SIRS model with ratio-dependent incidence."""

import numpy as np

from jaxepi.errors import InputError
from jaxepi.models.families import RatioSIRS, RatioSIRSScaled
from jaxepi.models.noise import AroundEquilibrium, Proportional

from .base import Condition, ModelFacts, Sigma, inapplicable, on_noise, theorems_of

_CLAIMS = {
    "1": "without noise, the endemic state is stable if R0 > 1, and the disease-free one if R0 < 1",
    "2": "without noise, paths end up with x + ay/R0 ≤ min(1/q, R0/(R0 + a))",
    "4": "without noise, the disease is permanent",
    "4, as its proof needs": "without noise, the disease is permanent",
    "11": "the model is stochastically permanent",
    "13": "the linearisation at the endemic state is mean-square stable",
}


def _name(number: str) -> str:
    return f"Cai 2013, Theorem {number}"


def _none_apply(obstacle: str) -> list[Condition]:
    return [inapplicable(_name(number), claim, obstacle) for number, claim in _CLAIMS.items()]


@theorems_of.register
def _scaled(model: RatioSIRSScaled, facts: ModelFacts) -> list[Condition]:
    if obstacle := facts.needs_plain_model() or facts.needs_groups(1):
        return _none_apply(obstacle)
    if not all(value > 0 for value in _values(model)):
        return _none_apply("it needs a, p, q and R0 above zero")
    return [
        theorem_1(model),
        theorem_2(model),
        theorem_4(model, as_proved=False),
        theorem_4(model, as_proved=True),
        theorem_11(model, facts),
        theorem_13(model, facts),
    ]


@theorems_of.register
def _unscaled(model: RatioSIRS, facts: ModelFacts) -> list[Condition]:
    if obstacle := facts.needs_plain_model():
        return _none_apply(obstacle)
    try:
        scaled = model.scaled()
    except InputError:
        return _none_apply("it needs l = h = 1, waning, and no disease deaths")
    obstacle = "it is for noise on the scaled model, and noise on S, I and R leaves its plane"
    noisy = [inapplicable(_name(number), _CLAIMS[number], obstacle) for number in ("11", "13")]
    noiseless = _scaled(scaled, ModelFacts(scaled, None))[: -len(noisy)]
    return noiseless + noisy


def _values(model: RatioSIRSScaled) -> list[float]:
    """a, p, q and R0."""
    return [float(value.ravel()[0]) for value in (model.a, model.p, model.q, model.R0)]


def theorem_1(model: RatioSIRSScaled) -> Condition:
    """It covers every R0 but 1."""
    *_, r0 = _values(model)
    return Condition(_name("1"), _CLAIMS["1"], holds=r0 != 1)


def theorem_2(model: RatioSIRSScaled) -> Condition:
    """It has no hypothesis, so `holds` is a necessary check: the equilibria lie in its region."""
    a, p, q, r0 = _values(model)
    x = p * r0 / (p * q * r0 + (r0 + a) * (r0 - 1))
    reach = max(1 / q, x + a * (r0 - 1) * x / (p * r0) if r0 > 1 else 0)
    inside = reach <= min(1 / q, r0 / (r0 + a))
    reason = None if inside else "An equilibrium lies outside the region that (15) prints."
    return Condition(_name("2"), _CLAIMS["2"], holds=inside, reason=reason)


def theorem_4(model: RatioSIRSScaled, *, as_proved: bool) -> Condition:
    """pq < (1 + a)(R0 − 1) as printed. The lower bound (26) is positive only for the reverse."""
    a, p, q, r0 = _values(model)
    number = "4, as its proof needs" if as_proved else "4"
    if r0 <= 1:
        return inapplicable(_name(number), _CLAIMS[number], f"it needs R0 > 1, and R0 is {r0:.4g}")
    gap = p * q - (1 + a) * (r0 - 1)
    return Condition(_name(number), _CLAIMS[number], holds=gap > 0 if as_proved else gap < 0)


def theorem_11(model: RatioSIRSScaled, facts: ModelFacts) -> Condition:
    """R0 is large enough, and the larger of the two noises is small enough."""
    a, p, q, r0 = _values(model)

    def test(sigma: Sigma) -> np.ndarray:
        room = 1 + min((r0 - a) / (2 * p) - q, (r0 - a) / 2 - 2)
        return (a + max(2 * p * q, 4) < r0) & (np.maximum(sigma["x"], sigma["y"]) ** 2 / 2 < room)

    return on_noise(_name("11"), _CLAIMS["11"], facts.needs_noise(Proportional), facts, test)


def theorem_13(model: RatioSIRSScaled, facts: ModelFacts) -> Condition:
    """Each σ² is below twice the size of its diagonal entry in the Jacobian (12)."""
    a, p, q, r0 = _values(model)

    def test(sigma: Sigma) -> np.ndarray:
        first = sigma["x"] ** 2 < 2 * (p * q * r0**2 + a * (r0 - 1) ** 2) / (p * r0**2)
        return first & (sigma["y"] ** 2 < 2 * (r0 - 1) / r0)

    obstacle = facts.needs_endemic() or facts.needs_noise(AroundEquilibrium)
    return on_noise(_name("13"), _CLAIMS["13"], obstacle, facts, test)
