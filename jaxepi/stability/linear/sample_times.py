"""The times at which to look at a model's rates before any path is run."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.layout import Vector
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.models.structure.periodicity import has_stops, stops_within
from jaxepi.models.structure.size import own_rates
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.simulation.engine.switch_times import switch_times
from jaxepi.stability.growth.tangent import Seasons

_PHASES = np.arange(16) * (np.sqrt(5) - 1) / 2 % 1
"""Irrational multiples meet any period at many phases."""
_SPAN = 997
"""Without a period, the samples span this many times the time of the fastest process."""
_MOST_SWITCHES = 64
"""So many switches in time are located. Later ones are taken to be like them."""
_MOST_STRETCHES = 16
"""So many of the shortest stretches between stops are sampled. `_PHASES` meet the others."""
_BRIEF = 0.03
"""In this share of the fastest process's time, one step errs by about 1e-4 of the change."""


class SampleTimes(NamedTuple):
    """Times spread over the seasons, and one in each short stretch between stops.

    A rate may be far higher in such a stretch than at any other time, as in a campaign.

    Attributes:
        stretches: the lengths of those stretches. Some may be infinite.
    """

    times: Float[Array, " times"]
    stretches: Float[Array, " stretches"]

    @classmethod
    def of(cls, dynamics: Dynamics, x: Vector, seasons: Seasons) -> "SampleTimes":
        if not seasons.seasonal:
            return cls(times=jnp.zeros(1), stretches=jnp.zeros(0))
        compartments = dynamics.mask(dynamics.model.compartments)
        pace = jnp.abs(own_rates(dynamics, x)[compartments]).max()
        span = _SPAN / jnp.maximum(pace, 1e-6) if seasons.period is None else seasons.period
        phases = floats(_PHASES) * span
        if not has_stops(dynamics):
            return cls(times=phases, stretches=jnp.zeros(0))
        stops = jnp.zeros(0) if seasons.cycle is None else stops_within(dynamics, seasons.cycle)
        if count_switches(dynamics).in_time:
            stops = jnp.append(stops, switch_times(dynamics, floats(0), span, _MOST_SWITCHES).times)
        # The stretch after the last stop ends at the first of the next period.
        again = stops.min(initial=jnp.inf) + (jnp.inf if seasons.cycle is None else span)
        stops = jnp.sort(jnp.append(stops, again))
        lengths = jnp.where(jnp.isfinite(stops[1:]), jnp.diff(stops), jnp.inf)
        # Stops that fall together have nothing between them.
        lengths = jnp.where(lengths > 0, lengths, jnp.inf)
        short = jnp.argsort(lengths)[:_MOST_STRETCHES]
        middles = jnp.where(jnp.isfinite(lengths), stops[:-1] + lengths / 2, 0)[short]
        return cls(times=jnp.append(phases, middles), stretches=lengths[short])

    def shortest(self, fastest: Scalar) -> Scalar:
        """The shortest stretch in which much can happen."""
        return self.stretches.min(where=self.stretches * fastest > _BRIEF, initial=jnp.inf)
