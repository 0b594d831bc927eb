"""Keeping the flows out of a compartment within what it holds."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.numerics.arrays import Scalar, Time, epsilon
from jaxepi.numerics.tracing.switches import continuous, positive_part

from .flows import GroupFlow, State

_ROUNDING_MARGIN = 16
"""A limited flow leaves this many units of rounding, so that its source never ends below zero."""


def gains_and_losses(flows: Sequence[GroupFlow], like: State) -> tuple[State, State]:
    """The rates at which each entry of `like` is filled and emptied."""
    gain = {name: jnp.zeros_like(value) for name, value in like.items()}
    loss = dict(gain)
    for flow in flows:
        # A negative rate is a flow the other way.
        along = positive_part(flow.rate)
        against = along - flow.rate
        if flow.target in like:
            gain[flow.target] += flow.link.arriving(along)
            loss[flow.target] += flow.link.arriving(against)
        if flow.source in like:
            gain[flow.source] += against
            loss[flow.source] += along
    return gain, loss


class Limit(eqx.Module):
    """Which compartments must not be overdrawn.

    Attributes:
        step: the time for which the rates must be sustained. With `None` they act only for an
            instant, and are limited only where the compartment is empty.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    step: Scalar | None


def limited(flows: Sequence[GroupFlow], y: State, limit: Limit) -> list[GroupFlow]:
    """`flows`, with those out of one compartment slowed alike where they would overdraw it.

    What arrives in the meantime can leave too. That may itself be limited, so the shares start
    from what is safe without it, and are raised in passes. They are safe after each.
    """
    names = limit.names
    step = limit.step
    held = {name: y[name] for name in names}
    loss = gains_and_losses(flows, held)[1]
    if step is None:
        stock = {name: jnp.where(held[name] > 0, loss[name], 0) for name in names}
    else:
        stock = {name: _spread_over(step, held[name], loss[name]) for name in names}
    # For an instant, an empty compartment must not creep above zero and so open its outflows again.
    margin = 1 + (_ROUNDING_MARGIN if step is None else -_ROUNDING_MARGIN) * epsilon()
    slowed = _slowed(flows, {name: _share(stock[name], loss[name], margin) for name in names})
    for _ in range(len(names) if step is None else 1):
        gain = gains_and_losses(slowed, held)[0]
        shares = {name: _share(stock[name] + gain[name], loss[name], margin) for name in names}
        slowed = _slowed(flows, shares)
    return slowed


@continuous
def _spread_over(step: Array, held: Array, loss: Array) -> Array:
    """The rate that uses up what is `held` in a step. A step of zero allows the whole `loss`."""
    rate = positive_part(held) / jnp.where(step > 0, step, 1)
    return jnp.where((step > 0) | (held <= 0), rate, loss)


@continuous
def _share(available: Array, wanted: Array, margin: Time) -> Array:
    short = available < wanted
    return jnp.where(short, margin * available / jnp.where(short, wanted, 1), 1)


@continuous
def _by_direction(rate: Array, along: Array, against: Array) -> Array:
    return jnp.where(rate < 0, against, along)


def _slowed(flows: Sequence[GroupFlow], shares: State) -> list[GroupFlow]:
    def slow(flow: GroupFlow) -> GroupFlow:
        if flow.source not in shares and flow.target not in shares:
            return flow
        whole = jnp.ones_like(flow.rate)
        along = shares.get(flow.source or "", whole)
        against = shares.get(flow.target or "", whole) if flow.link.route is None else whole
        share = _by_direction(flow.rate, along, against)
        noise = None if flow.noise is None else share * flow.noise
        return dataclasses.replace(flow, rate=share * flow.rate, noise=noise)

    return [slow(flow) for flow in flows]
