"""Rifhat, Abdurahman and Muhammadhaji (2013): the SIRS model with a distributed delay.

The paper defines its constants p and q through each other, in (18), (21) and (30), so each theorem
has two readings. "As stated" asks that its inequalities hold for some p > 0, with q from (18).
"With the proof's constants" also asks for a p no larger than the proof allows.
"""

import numpy as np

from jaxepi.models.delays.kernels import GammaDelay
from jaxepi.models.families import DelayedSIRS
from jaxepi.models.noise import AroundEquilibrium

from .base import Condition, ModelFacts, Sigma, on_noise, theorems_of

_CLAIMS = {
    6: "the auxiliary system (7), which drops the delayed terms, is mean-square stable",
    7: "the linearisation at the endemic state is mean-square stable",
    8: "the endemic state is stable in probability",
}
_TRIAL_P = np.geomspace(1e-8, 1e8, 6401)
"""The values of p that are tried: 0.6% apart, and wide enough for any units of time."""


@theorems_of.register
def _theorems(model: DelayedSIRS, facts: ModelFacts) -> list[Condition]:
    return [theorem(number, proof, model, facts) for number in _CLAIMS for proof in (False, True)]


def theorem(number: int, proof: bool, model: DelayedSIRS, facts: ModelFacts) -> Condition:
    """Theorem 6, 7 or 8 (whose condition is that of 7), as stated or as in its `proof`."""

    def test(sigma: Sigma) -> bool:
        rates = model.death_s, model.death_i, model.death_r, model.recovery, model.waning
        mu1, mu2, mu3, recovery, waning = (value[0] for value in facts.vectors(*rates))
        s1, s2, s3 = (sigma[name][0] for name in "SIR")
        force = facts.matrix(model.transmission)[0, 0] * facts.endemic["I"][0]
        removal = mu2 + recovery  # This is the paper's βS*.
        p = _TRIAL_P
        q = np.minimum(p * waning / (mu1 + mu3 - s1 * s3), force / (mu1 + mu2 - s1 * s2))
        room = 2 * mu3 - (1 + q / p**2) * s3**2
        allowed = 2 * mu2 if number == 6 else 2 * q * mu2 / (1 + q)
        met = (s1**2 < 2 * mu1) & (s2**2 < allowed) & (room > 0) & (q > 0)
        if proof and number == 6:
            # The second term is bracketed as (20) needs; (21) prints it otherwise.
            met &= p * recovery <= np.minimum(
                room, (1 + q) * (2 * removal - s2**2) - 2 * q * recovery
            )
        elif proof:
            met &= (p * removal <= q * (2 * mu1 - s1**2)) & (p * recovery <= room)
            met &= p * (recovery + removal) <= 2 * q * mu2 - (1 + q) * s2**2
        return bool(met.any())

    bounded = not isinstance(model.delay, GammaDelay) and np.allclose(model.delay.mass, 1)
    obstacle = (
        facts.needs_plain_model()
        or facts.needs_groups(1)
        or (None if bounded else "it needs a kernel of finite length and mass 1")
        or facts.needs_endemic()
        or facts.needs_noise(AroundEquilibrium)
    )
    name = f"Rifhat 2013, Theorem {number}" + (", with the proof's constants" if proof else "")
    return on_noise(name, _CLAIMS[number], obstacle, facts, test)
