"""Passing on the deficit of a latent stage.

Noise on infections takes a latent stage below zero while the infectious go on infecting. If the
deficit waited there for new infections, the last one would never be repaid, and the cases that it
stands for would all have had their offspring. So it moves on at once to where the latent go, and
cancels cases there. A case is worth as many later ones on either side of that move, so the mean
size of an outbreak is kept.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Link, State, transfer
from jaxepi.numerics.programs.compiling import jit_once


class LatentExits(eqx.Module):
    """The flows out of the infected compartments that lead to others.

    Attributes:
        shares: each link's share of its source's outflow at the start. Zero if that is infectious.
    """

    links: list[Link]
    shares: list[Float[Array, " groups"]]

    @classmethod
    def of(cls, dynamics: Dynamics) -> "LatentExits | None":
        infected = dynamics.model.infected
        if len(infected) < 2:
            return None
        onward = [
            flow for flow in dynamics.routes() if not flow.infection and flow.target in infected
        ]
        stages = [name for name in infected if any(flow.source == name for flow in onward)]
        return _exits(dynamics, stages) if stages else None

    def settle(self, y: State) -> State:
        """`y` with each latent stage's deficit moved on by one stage."""
        deficits = [
            jnp.where(y[str(link.source)] < 0, y[str(link.source)], 0) for link in self.links
        ]
        amounts = [share * deficit for share, deficit in zip(self.shares, deficits, strict=True)]
        return jax.tree.map(jnp.add, y, transfer(self.links, amounts, y))


@jit_once
def _exits(dynamics: Dynamics, stages: list[str]) -> LatentExits:
    y = dynamics.filled(dynamics.initial)
    nobody = {name: jnp.zeros(dynamics.groups) for name in dynamics.model.infected}

    def infections(infected: State) -> Array:
        flows = dynamics.flows(0.0, dynamics.at_rest(y | infected))
        return sum((flow.rate.sum() for flow in flows if flow.infection), jnp.zeros(()))

    flows = dynamics.flows(0.0, dynamics.at_rest(y))
    links = []
    shares = []
    for stage in stages:
        latent = infections(nobody | {stage: y[stage]}) <= infections(nobody)
        # Where nothing infects at the start, as out of season, nothing shows who would.
        latent &= infections(y) > infections(nobody)
        exits = [flow for flow in flows if flow.source == stage]
        rates = [jnp.maximum(flow.rate, 0) for flow in exits]
        total = sum(rates[1:], rates[0])
        links += [flow.link for flow in exits]
        shares += [jnp.where(latent, rate / jnp.where(total > 0, total, 1), 0) for rate in rates]
    return LatentExits(links, shares)
