"""Random jumps whose rate a parameter holds at zero.

The gradient in a rate comes from the jumps that happen. At a rate of zero none does, so the
estimate would be exactly zero, although a little more of that parameter changes the mean.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import SCORE
from jaxepi.numerics.arrays import Scalar, flattened, floats, frozen

_LOOKS = 32


def refusing_dormant(dynamics: Dynamics, duration: Scalar, y: State) -> State:
    """`y`, whose score has a derivative of NaN in each parameter that would wake such a jump."""
    if SCORE.key not in y:
        return y
    return y | {
        SCORE.key: y[SCORE.key] + _nan_in_wakers(dynamics.model, frozen(dynamics), duration)
    }


@eqx.filter_custom_jvp
def _nan_in_wakers(model: PyTree, dynamics: Dynamics, duration: Scalar) -> Scalar:
    return floats(0)


@_nan_in_wakers.def_jvp
def _nan_in_wakers_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    model, dynamics, duration = frozen(primals)
    changes = tangents[0]
    is_varied = jax.tree.map(lambda x: x is not None, changes, is_leaf=lambda x: x is None)
    varied, fixed = eqx.partition(model, is_varied, is_leaf=lambda x: x is None)

    def dormant(varied: PyTree) -> Scalar:
        own = eqx.tree_at(lambda each: each.model, dynamics, eqx.combine(varied, fixed))
        times = duration * (jnp.arange(float(_LOOKS)) + 0.5) / _LOOKS
        rates = jax.vmap(lambda t: _random_rates(own, t))(times)
        # A rate that is zero only for a while, as at the trough of a season, wakes by itself.
        return jnp.where((rates == 0).all(axis=0, keepdims=True), rates, 0).sum()

    def refusal(slope: Array, change: Array) -> Scalar:
        return jnp.sum(change * jnp.where(jnp.abs(slope) > 0, jnp.nan, 0))

    terms = jax.tree.map(refusal, jax.grad(dormant)(varied), changes)
    return floats(0), sum(jax.tree.leaves(terms), floats(0))


def _random_rates(dynamics: Dynamics, t: Scalar) -> Float[Array, " rates"]:
    y = dynamics.complete(t, dynamics.at_rest(dynamics.filled(dynamics.initial)))
    flows = dynamics.flows(t, y) if dynamics.whole else []
    rates = [flow.rate for flow in flows]
    for site, component in dynamics.components():
        # An event has as many leaps as clocks, and gives all their rates at once as its hazards.
        now = dynamics.origin + t
        hazards = component.hazards(site, now, y)
        rates += [hazards] if len(hazards) else [x.rate for x in component.leaps(site, now, y)]
    return flattened(rates)
