"""Flows between compartments, and the noise channels that move individuals the same way."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.errors import InputError, require_known
from jaxepi.numerics.arrays import Numbers, floats

from .axes import Axes, ByGroup, Matrix, MatrixAlong
from .routes import AbstractRoute, route_of
from .stage_names import without_stage

State = dict[str, Array]
"""Compartment → array, whose last axis runs over groups."""
Initial = Mapping[str, Numbers]
"""Compartment → a number, or one per group. Those left out are empty."""


class Flow(eqx.Module):
    """Movement from `source` to `target` of `rate dt + noise dW` individuals.

    Attributes:
        name: unique within the model.
        source: `None` for births.
        target: `None` for deaths.
        rate: individuals per unit time: a number, or one per group.
        infection: whether these are new infections, which R0 and the final size count.
        noise: the amplitude of the flow's own noise, with one Brownian motion per group.
        brownian: flows with the same name here share one Brownian motion in each group.
        route: in which group those who leave arrive, if not their own. With `"next"` it is the
            following one, and nobody leaves the last. In a matrix, entry (k, j) is the share of
            those leaving group j who arrive in group k. It may be sparse, and nobody then leaves a
            group whose column is empty. `source` may equal `target`.
        axis: the one of the model's `Axes` along which `route` acts.
    """

    name: str = eqx.field(static=True)
    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: Numbers
    infection: bool = eqx.field(default=False, static=True)
    noise: Numbers | None = None
    brownian: str | None = eqx.field(default=None, static=True, kw_only=True)
    route: str | Matrix | MatrixAlong | None = eqx.field(default=None, kw_only=True)
    axis: str | None = eqx.field(default=None, static=True, kw_only=True)


class Link(eqx.Module):
    """The ends of a flow: where individuals move from and to.

    Attributes:
        source: the compartment that they leave, or `None` for births.
        target: that which they enter, or `None` for deaths.
        flow: the flow whose total they count towards, if any.
        route: `None` within each group, `"next"`, a matrix of shares, or that of a flow's link.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    flow: str | None = eqx.field(default=None, static=True)
    route: str | Array | AbstractRoute | None = None

    @property
    def shares(self) -> Array:
        """Its route as a matrix over all the groups. Each column that is left adds to 1."""
        route = self.route
        groups = math.prod(route.shape) if isinstance(route, AbstractRoute) else len(floats(route))
        return jax.vmap(self.arriving, out_axes=1)(jnp.eye(groups))

    def arriving(self, leaving: Array) -> Array:
        """How many arrive in each group."""
        return leaving if self.route is None else self._way(len(leaving)).arriving(leaving)

    def by_destination(self, leaving: Array) -> list[tuple["Link", Array]]:
        """Links that each lead from a group to just one, with how many take each.

        Individuals choose their way one by one, so each of these has its own chance fluctuations.
        """
        if self.route is None:
            return [(self, leaving)]
        parts = self._way(len(leaving)).by_destination(leaving)
        return [(Link(self.source, self.target, self.flow, way), some) for way, some in parts]

    def _way(self, groups: int) -> AbstractRoute:
        return route_of("the route of a link", self.route, groups)


class GroupFlow(eqx.Module):
    """A `Flow` as a noise module receives it: checked, and with one rate for each group.

    Attributes:
        name: the flow's.
        link: where it moves individuals from and to. A `Channel` along the flow takes this.
        rate: in individuals per unit time, one for each group.
        infection: whether it makes new infections.
        noise: the amplitude of the flow's own noise, if it has any.
        brownian: the name of a Brownian motion that it shares with other flows.
    """

    name: str = eqx.field(static=True)
    link: Link
    rate: Array
    infection: bool = eqx.field(static=True)
    noise: Array | None
    brownian: str | None = eqx.field(static=True)

    @classmethod
    def of(cls, flow: Flow, groups: int, axes: Axes | None = None) -> "GroupFlow":
        route = _checked_route(flow, groups, axes)

        def leaving(what: str, value: Numbers) -> Array:
            spread = by_group(f"the {what} of flow '{flow.name}'", value, groups)
            return spread if route is None else route.leaving(spread)

        return cls(
            name=flow.name,
            link=Link(flow.source, flow.target, flow.name, route),
            rate=leaving("rate", flow.rate),
            infection=flow.infection,
            noise=None if flow.noise is None else leaving("noise", flow.noise),
            brownian=flow.brownian,
        )

    @property
    def source(self) -> str | None:
        return self.link.source

    @property
    def target(self) -> str | None:
        return self.link.target


class Channel(eqx.Module):
    """One Brownian motion per group, moving `amplitude dW` along a link.

    Attributes:
        link: the way that it moves individuals.
        amplitude: one for each group, in individuals per root of unit time.
        slope: given where the amplitude depends on the link's target alone: its derivative there.
        brownian: channels with the same name here share their Brownian motions.
        by_group: `False` if all groups share one motion, or the axes along which they differ.
    """

    link: Link
    amplitude: Array
    slope: Array | None = None
    brownian: str | None = eqx.field(default=None, static=True)
    by_group: ByGroup = eqx.field(default=True, static=True, kw_only=True)


class Rates(NamedTuple):
    """A model's rates at one time and state: its flows, and the input of each delay.

    Attributes:
        hazards: the rates of its random events.
    """

    flows: list[GroupFlow]
    lagged: State
    hazards: list[Array]


def check_flows(
    flows: Sequence[Flow], compartments: Sequence[str], events: Sequence[str], totals: Sequence[str]
) -> None:
    """Flows must join `compartments`, and share no name with each other or with `events`.

    Each of `totals` must be one of those names.
    """
    names = [*(flow.name for flow in flows), *events]
    for flow in flows:
        if names.count(flow.name) > 1:
            raise InputError(f"two flows or events are named '{flow.name}'. Rename one.")
        ends = [end for end in (flow.source, flow.target) if end is not None]
        require_known(f"compartment in flow '{flow.name}':", ends, compartments)
    require_known("flow", totals, names)


def by_group(what: str, value: Numbers, groups: int) -> Array:
    """`value` with one entry per group. `what` names it in the error."""
    array = floats(value)
    if array.shape not in ((), (1,), (groups,)):
        raise InputError(
            f"{what} has shape {array.shape}, but there are {groups} groups. It must "
            "be one number or one per group: apply a matrix with @, not with *."
        )
    return jnp.broadcast_to(array, (groups,))


def _checked_route(flow: Flow, groups: int, axes: Axes | None) -> AbstractRoute | None:
    if flow.route is None:
        if flow.axis is not None:
            raise InputError(
                f"flow '{flow.name}' has an axis, and no route. Add one, or remove it."
            )
        return None
    what = f"the route of flow '{flow.name}'"
    if flow.source is None or flow.target is None:
        raise InputError(f"{what} needs a compartment at both ends. Give both, or no route.")
    return route_of(what, flow.route, groups, flow.axis, axes)


def total_key(flow: str) -> str:
    """The key of the slot that holds the running total of a flow, over all its stages."""
    return f"total:{without_stage(flow)}"


def transfer(links: Sequence[Link], amounts: Iterable[Array], like: State) -> State:
    """The change in each entry of `like` when `amounts` move along `links`."""
    change: State = {}
    for link, amount in zip(links, amounts, strict=True):
        ends = (
            (link.source, -amount),
            (link.target, link.arriving(amount)),
            (link.flow and total_key(link.flow), amount),
        )
        for name, signed in ends:
            if name is not None and name in like:
                change[name] = change[name] + signed if name in change else signed
    return {name: change.get(name, jnp.zeros_like(value)) for name, value in like.items()}


def net_change(flows: Sequence[GroupFlow], like: State) -> State:
    """The rate at which `flows` change each entry of `like`."""
    return transfer([flow.link for flow in flows], [flow.rate for flow in flows], like)
