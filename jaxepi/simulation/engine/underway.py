"""Paths that have run for a while already, as those of a filter have by its last row."""

import equinox as eqx
import jax.numpy as jnp

from jaxepi.models.components.curve import AbstractCurve
from jaxepi.models.delays.tape import Resolution
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import SCORE
from jaxepi.numerics.arrays import Scalar
from jaxepi.simulation.random.draws import Paths


class Underway(eqx.Module):
    """The states from which paths go on, with their drivers and the past of their delays.

    Attributes:
        states: every slot, with the samples on a last axis. Paths take them in turn.
        origin: the time at which those paths began.
        resolution: of their stored past.
    """

    states: State
    origin: float = eqx.field(static=True)
    resolution: Resolution | None

    def taken_up(self, dynamics: Dynamics, now: Scalar, fresh: State, paths: Paths) -> State:
        """The `fresh` start of these `paths`, with the states that they have reached by `now`."""
        own = {SCORE.key, *(alarm.slot for alarm in dynamics.alarms())}
        y = fresh | {
            key: samples[..., paths % samples.shape[-1]]
            for key, samples in self.states.items()
            if key in fresh and key not in own
        }
        # A curve may have other values from here on than it had on the way.
        for site, component in dynamics.components():
            if isinstance(component, AbstractCurve):
                for key, value in component.rest(site, now).items():
                    y[key] = jnp.broadcast_to(value[..., None], y[key].shape)
        return y
