"""The state that an invading strain meets, and which of the other strains are present in it."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Link, State, transfer
from jaxepi.models.status import Status
from jaxepi.models.strains import Restricted, Strain, residents_of
from jaxepi.numerics.arrays import epsilon
from jaxepi.numerics.programs.compiling import jit_once

from .states import Located, seasonal_start
from .uninfected import population, search_start, uninfected, uninfected_start

Community = tuple[Strain, ...]
_SEEDED = 0.1
"""The share of the hosts in which the residents start."""


def end_states(strains: Community, invades: Callable[[Strain, Community], bool]) -> list[Community]:
    """The sets of these `strains` that can be left in the long run.

    All are left if each invades whatever the others leave. A strain that cannot do so may be kept
    out, and the others then go on alone. Several results mean that the start decides.

    Args:
        invades: whether a few of a strain grow among these residents.
    """
    kept_out = [
        residents
        for strain in strains
        for residents in end_states(without(strains, strain), invades)
        if not invades(strain, residents)
    ]
    return list(dict.fromkeys(kept_out)) or [strains]


def without(strains: Community, strain: Strain) -> Community:
    return tuple(each for each in strains if each != strain)


def meeting(dynamics: Dynamics, strain: Strain, residents: Sequence[Strain]) -> Dynamics:
    """The dynamics in which `strain` is the infected, and which start with the `residents`."""
    model = Restricted.of(dynamics.model, strain, residents)
    initial = _seeded(dynamics, tuple(residents)) if residents else uninfected(dynamics)
    return eqx.tree_at(lambda each: (each.model, each.initial), dynamics, (model, initial))


@jit_once
def _seeded(dynamics: Dynamics, residents: Community) -> State:
    """The uninfected, with some of the hosts moved to each resident, so that totals are kept."""
    healthy = dynamics.visible(dynamics.unpack(search_start(dynamics)))
    names = [name for strain in residents for name in strain]
    routes = [flow for flow in dynamics.routes() if flow.infection and flow.target in names]
    links = [Link(flow.source, flow.target) for flow in routes if flow.source is not None]
    reached = {link.target for link in links}
    hosts = [name for name in dynamics.layout.nonnegative if name not in dynamics.model.infected]
    amounts = [healthy[str(link.source)] for link in links]
    for strain in (each for each in residents if reached.isdisjoint(each)):
        # No flow says whom it infects, so it takes from all.
        links += [Link(host, name) for host in hosts or [None] for name in strain]
        amounts += [healthy.get(str(host), jnp.ones(1)) for host in hosts or [None] for _ in strain]
    change = transfer(links, [_SEEDED / len(links) * each for each in amounts], healthy)
    return {name: value + change[name] for name, value in healthy.items()}


def invaded_state(dynamics: Dynamics) -> Located:
    """`seasonal_start`, or the start itself if the residents do not come to rest from there."""
    settled = seasonal_start(dynamics)
    return _with_residents(dynamics, settled) if residents_of(dynamics.model) else settled


@jit_once
def _with_residents(dynamics: Dynamics, settled: Located) -> Located:
    rests = holds_residents(dynamics, settled)
    return dataclasses.replace(
        settled,
        x=jnp.where(rests, settled.x, uninfected_start(dynamics)),
        status=Status.where(settled.status == Status.imported, Status.imported, Status.found),
    )


def holds_residents(dynamics: Dynamics, settled: Located) -> jnp.ndarray:
    """Whether `settled` is an equilibrium in which every resident is present."""
    least = epsilon() ** 0.75 * population(dynamics, settled.x)
    sizes = [
        jnp.where(dynamics.mask(strain), settled.x, 0).sum()
        for strain in residents_of(dynamics.model)
    ]
    return (settled.status == Status.found) & (jnp.array([jnp.inf, *sizes]) > least).all()
