"""Timed events that differ only in when they happen and in how many they move.

A solver chooses among the jumps of all components at each stop. Were each event a choice of its
own, the time to compile would grow far faster than their number. Events with the same ends
therefore share one jump, which looks up the amount.
"""

from collections.abc import Hashable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxepi.models.flows import State, total_key
from jaxepi.numerics.accelerator import switch
from jaxepi.numerics.arrays import Time, floats

from .base import AbstractComponent, ModelContext
from .event import OVERDRAWN
from .timed_event import TimedEvent

Member = tuple[ModelContext, AbstractComponent]


def pool_of(member: Member) -> Hashable:
    """What the components that can share a jump have in common."""
    site, event = member
    if type(event) is not TimedEvent or event.route is not None:
        return site.name
    return event.source, event.target, tuple(sorted(event.set or ()))


def pooled_jump(members: Sequence[Member], t: Time, y: State, which: Int[Array, ""]) -> State:
    """The slots that change when member `which` happens, or at that stop of a lone member."""
    if len(members) == 1:
        site, component = members[0]
        return component.jump(site, t, y, which)
    events = [(site, event) for site, event in members if isinstance(event, TimedEvent)]
    first_site, first = events[0]
    view = first_site.view(t, y)
    asked = switch(
        which, [lambda s=site, e=event: e.asked(s, t, y, view) for site, event in events]
    )
    # The first event acts for all. What it records of itself is then credited to the one meant.
    totals = [total_key(site.name) for site, _ in events]
    changed = first.carry_out(first_site, y | {totals[0]: jnp.zeros(first_site.groups)}, asked)
    moved = changed.pop(totals[0], 0)
    codes = floats([event.alarms(site)[0].code for site, event in events])
    changed[OVERDRAWN] = jnp.where(changed[OVERDRAWN] == y[OVERDRAWN], y[OVERDRAWN], codes[which])
    return changed | {
        key: y[key] + jnp.where(which == index, moved, 0)
        for index, key in enumerate(totals)
        if key in y
    }
