"""How one path starts, and how its components move over a fixed step."""

from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxepi.numerics.arrays import Scalar, Time, no_derivative
from jaxepi.numerics.tracing.switches import Mode

from .components.base import AbstractComponent, Further, ModelContext, Normals, Transition
from .dynamics import Dynamics
from .flows import State
from .layout import SCORE


def start_path(dynamics: Dynamics, normals: Normals, scale: Scalar) -> State:
    """Every slot of one path at the start, before any event there."""
    given = dynamics.initial
    if dynamics.whole:
        rounded = jax.tree.map(jnp.round, jax.lax.stop_gradient(given))
        dynamics = eqx.tree_at(lambda each: each.initial, dynamics, rounded)
    y = dynamics.complete(0.0, dynamics.start())
    shares = _shares(dynamics)
    for site, component, own in shares:
        if component.random:
            y |= component.start(site, dynamics.origin, y, normals[own], scale)
    if dynamics.draws:
        # A delay may hold a driver's past, and a condition may read either.
        y |= dynamics.holding(y).start()
    for site, component, own in shares:
        if not component.random:
            y |= component.start(site, dynamics.origin, y, normals[own], scale)
    if dynamics.whole:
        # Rounding has no derivative, so the score makes any gradient through it NaN.
        y[SCORE.key] = y[SCORE.key] + no_derivative(given)
    return y


def follow_components(
    dynamics: Dynamics,
    length: Time,
    prepared: list[PyTree],
    before: State,
    after: State,
    without: Collection[str] = (),
) -> State:
    """The components' flowing slots, once a step from the origin has moved the others."""
    moved: State = {}
    within = (dynamics.mode or Mode()).within
    ends = (within(dynamics.origin), before), (within(dynamics.origin + length), after)
    for (site, component), own in zip(dynamics.components(), prepared, strict=True):
        if site.name not in without:
            moved |= component.follow(site, own, *ends)
    return moved


def advance_components(
    dynamics: Dynamics,
    length: Time,
    y: State,
    prepared: list[PyTree],
    normals: Normals,
    scale: Scalar,
    without: Collection[str] = (),
    further: Further | None = None,
) -> State:
    """`y` after each component's own transition over a step from the origin."""
    for (site, component, own), ready in zip(_shares(dynamics), prepared, strict=True):
        if site.name not in without:
            transition = Transition(dynamics.origin + length, length, ready, normals[own], scale)
            site = site._replace(further=further and (lambda n, own=own: further(n)[own]))
            y = y | component.advance(site, y, transition)
    return y


def _shares(dynamics: Dynamics) -> list[tuple[ModelContext, AbstractComponent, slice]]:
    """Each component with its context, and the place of its own normals among those of a step."""
    shares = []
    used = 0
    for site, component in dynamics.components():
        count = component.draws(site)
        shares.append((site, component, slice(used, used + count)))
        used += count
    return shares
