"""What the schemes of whole counts share.

A path of whole counts has no derivative. Each scheme instead adds to the state's score the
derivative of the log probability of what it drew, and a mean takes its covariance with that.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxepi.models.components.base import Further, Normals
from jaxepi.models.components.counts import FAULT, WholeCounts
from jaxepi.models.flows import GroupFlow, Link, State, total_key
from jaxepi.models.layout import SCORE, Role
from jaxepi.models.routes import AbstractShares
from jaxepi.models.sde import SDE, Increment
from jaxepi.models.transitions import advance_components, follow_components
from jaxepi.numerics.arrays import Scalar, epsilon, no_derivative
from jaxepi.simulation.random.uniforms import StepUniforms
from jaxepi.simulation.schemes.base import FIRING_MEMORY, AbstractScheme

Seen = TypeVar("Seen")
ByGroup = Float[Array, " groups"]


class Crossing(NamedTuple, Generic[Seen]):
    """A path on its way over one piece of a step.

    Attributes:
        sde: with its origin at the start of the piece.
        observe: updates the running summary of the path with its state at a time in the piece.
    """

    sde: SDE
    length: Scalar
    prepared: list[PyTree]
    uniforms: StepUniforms
    observe: Callable[[Scalar, Seen, State], Seen]


class Moved(NamedTuple):
    """How many took a link, by the group that they left and by the one in which they arrived."""

    link: Link
    leaving: ByGroup
    arriving: ByGroup


def choice_on(link: Link) -> AbstractShares | None:
    """The route of `link`, if those who take it choose among several groups."""
    return link.route if isinstance(link.route, AbstractShares) else None


def after(y: State, moves: Sequence[Moved]) -> State:
    y = dict(y)
    for link, leaving, arriving in moves:
        changes = (link.source, -leaving), (link.target, arriving)
        for key, change in (*changes, (total_key(link.flow or ""), leaving)):
            if key is not None and key in y:
                y[key] = y[key] + change
    return y


class AbstractCounts(AbstractScheme):
    """A scheme that moves whole individuals.

    Attributes:
        counts: the component that holds its alarms.
        switching: the rates switch on the state.
    """

    noisy: ClassVar[bool] = True
    whole: ClassVar[bool] = True
    counts: WholeCounts
    switching: bool = eqx.field(static=True)

    @abc.abstractmethod
    def move(self, crossing: Crossing[Seen], y: State, seen: Seen) -> tuple[State, Seen]:
        """The path after the flows of a piece, while the components stand still."""

    def leaping(self) -> tuple[str, ...]:
        """The components whose random jumps `move` makes, in place of their own transitions."""
        return ()

    def flow(
        self, sde: SDE, length: Scalar, y: State, increment: Increment, prepared: list[PyTree]
    ) -> State:
        raise TypeError("whole counts are moved by `cross`.")

    def cross(self, crossing: Crossing[Seen], y: State, seen: Seen) -> tuple[State, Seen]:
        """The path at the end of a piece, and its running summary `seen` by then."""
        dynamics = crossing.sde.dynamics
        length = jax.lax.stop_gradient(crossing.length)
        before = y
        y, seen = self.move(crossing._replace(length=length), before, seen)
        y = y | follow_components(
            dynamics, length, crossing.prepared, before, y, without=self.leaping()
        )
        # The score misses what a path gains or loses as a stop or a level moves across it.
        edges = [crossing.length, dynamics.triggers(0.0, before)]
        if self.switching:
            edges.append(dynamics.switched(0.0, before).in_state.gap)
        y[SCORE.key] = y[SCORE.key] + no_derivative(edges)
        # Single precision cannot hold every whole number beyond 2²⁴.
        if epsilon() > 1e-10:
            sizes = [y[key] for key in dynamics.layout.only(Role.compartment, Role.total).keys]
            y = flagged(y, self.counts.inexact.code, jnp.stack(sizes).max() > 2 / epsilon())
        return y, seen

    def usable(self, flows: Sequence[GroupFlow], y: State) -> tuple[list[Array], Array]:
        """One path's rates, at zero where they cannot act, and its fault code, which says so."""
        rates = []
        for flow in flows:
            negative = flow.rate < 0
            y = flagged(y, self.counts.negative(flow.name).code, negative.any())
            rate = jnp.where(negative, 0, flow.rate)
            if flow.name in self.counts.draining:
                empty = y[str(flow.source)] <= 0
                y = flagged(y, self.counts.empty(flow.name).code, (empty & (rate > 0)).any())
                rate = jnp.where(empty, 0, rate)
            rates.append(rate)
        return rates, y[FAULT]

    def finish(
        self,
        sde: SDE,
        length: Scalar,
        y: State,
        normals: Normals,
        prepared: list[PyTree],
        further: Further | None,
    ) -> State:
        dynamics = sde.dynamics
        y = advance_components(
            dynamics, length, y, prepared, normals, sde.scale, self.leaping(), further
        )
        return dynamics.react(length, y, FIRING_MEMORY)


def flagged(y: State, code: int, where: Array) -> State:
    return y | {FAULT: jnp.where(where, code, y[FAULT])}
