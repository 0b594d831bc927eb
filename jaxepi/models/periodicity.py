"""The period with which a model's rates and events repeat."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..numerics.arrays import Scalar, floats, frozen
from .dynamics import Dynamics

_MOST_CYCLES = 400
"""Of one component within the common period, which allows for daily events in a yearly cycle."""
_SAME = 1e-3
"""Rates agree to this share, which allows for a frequency that is written to a few digits."""
_PHASES = np.arange(1, 17) * (np.sqrt(5) - 1) / 2 % 1
"""Irrational shares of a period miss the round times at which rates jump."""


def period_of(dynamics: Dynamics) -> float | None:
    """The period that the model states, or else the least that its timed components share."""
    if dynamics.model.forcing_period is not None:
        return float(dynamics.model.forcing_period)
    periods = [each.repeats_every() for _, each in dynamics.components() if each.timed]
    known = [period for period in periods if period is not None]
    if not known or len(known) < len(periods):
        return None
    ratios = [Fraction(period / known[0]).limit_denominator(_MOST_CYCLES) for period in known]
    common = known[0] * math.lcm(*(max(ratio.numerator, 1) for ratio in ratios))
    sound = all(divides(period, common) for period in known)
    return common if sound and common <= _MOST_CYCLES * min(known) else None


def divides(part: float, whole: float) -> bool:
    return round(whole / part) >= 1 and math.isclose(
        whole / part, round(whole / part), rel_tol=1e-6
    )


def stops_repeat(dynamics: Dynamics, period: float) -> bool:
    """Whether everything that jumps at stops does so alike in every period."""
    stops = [component.stops() for _, component in dynamics.components()]
    jumping = [each for each in stops if each is not None and not each.knots]
    return all(each.every is not None and divides(each.every, period) for each in jumping)


def repeats(dynamics: Dynamics, period: float) -> Bool[Array, ""]:
    """Whether the model is the same one period later, judged at several times."""
    if not stops_repeat(dynamics, period):
        return jnp.array(False)
    dynamics = frozen(dynamics)
    y = dynamics.at_rest({name: value + 1 for name, value in dynamics.initial.items()})

    def everything(t: Scalar) -> Array:
        flows = dynamics.flows(t, y)
        effects = dynamics.effects(t, y)
        values = (
            [(flow.rate, flow.noise) for flow in flows],
            [(effect.rate, dynamics.visible(effect.state)) for effect in effects],
        )
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(values)])

    # A period that nobody stated must also hold far ahead, past any one change in the rates.
    later = [1] if dynamics.model.forcing_period is not None else [1, 100]
    times = period * (np.array([0, *later])[:, None] + _PHASES)
    values = jax.vmap(everything)(floats(times.ravel())).reshape(*times.shape, -1)
    sizes = jnp.abs(values).max(axis=(0, 1), keepdims=True)
    return (jnp.abs(values - values[:1]) <= _SAME * sizes).all()
