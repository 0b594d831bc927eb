"""The step of one noisy path, which both engines run, and many paths over one interval."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxepi.models.flows import State
from jaxepi.numerics.accelerator import paths_in_kernel
from jaxepi.numerics.arrays import Scalar, Tree, safe_sqrt
from jaxepi.numerics.kernels.by_xla import vmap_last
from jaxepi.numerics.kernels.mapping import over_paths
from jaxepi.numerics.tracing.switches import Mode
from jaxepi.simulation.counts.base import AbstractCounts, Crossing
from jaxepi.simulation.random.brownian import Number
from jaxepi.simulation.random.draws import Draws, Paths, Variates, bridge_sd

from .grid import Grid
from .past import stored_components
from .process import Jump, Piece, Process, Step

Seen = TypeVar("Seen")
Observer = Callable[[Scalar, Seen, State], Seen]
"""`observe(t, seen, y)` updates the running summary `seen` of a path with its state `y`."""
PerPathValues = tuple[PyTree, Callable[[PyTree], Process]]
"""Values by path, and the function that makes a path's process from its own."""

_STORED_VALUES = 2**24
"""A backward pass keeps about this many numbers before it computes steps again instead."""


def repeated(tree: Tree, paths: int) -> Tree:
    """The same arrays for every path."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, paths)), tree)


def _unobserved(t: Scalar, seen: Seen, y: State) -> Seen:
    return seen


class Path(NamedTuple):
    """The pure functions that move one path.

    Attributes:
        process: decides the stops, which all the paths share.
        own: the same process with this path's own parameters, if it has any.
        observe: sees the path at the start of each step, and on both sides of a stop.
    """

    process: Process
    own: Process | None = None
    observe: Observer = _unobserved

    def step(
        self, y: State, step: Step, variates: Variates, seen: Seen = None
    ) -> tuple[State, Seen]:
        """The path one step later, and its running summary `seen` by then.

        A stop within the step splits the Brownian increment by a bridge. The path is then
        continuous in the stop's time, and shares its noise with that of a model without it.
        """
        own = self.own or self.process

        def flow(carry: tuple[State, Array, Seen], piece: Piece) -> tuple[State, Array, Seen]:
            y, remaining, seen = carry
            seen = self.observe(piece.start, seen, y)
            if self.own is not None and piece.mode is not None:
                # Switches in time were found with the shared parameters, so they are left free.
                piece = piece._replace(mode=Mode(window=piece.mode.window))
            if variates.uniforms is None:
                increment = _increment(piece, step, remaining, variates)
                remaining = remaining - increment
                if own.scheme.needs_areas:
                    increment = jnp.stack([increment, _levy_area(piece, variates)])
                y = own.guard(piece, y, own.flow(piece, y, increment))
            else:
                assert isinstance(own.scheme, AbstractCounts)
                crossing = Crossing(
                    sde=own.equation_over(piece),
                    length=piece.length,
                    prepared=piece.prepared,
                    uniforms=variates.uniforms._replace(piece=piece.number),
                    observe=lambda t, seen, y: self.observe(piece.start + t, seen, y),
                )
                y, seen = own.scheme.cross(crossing, y, seen)
            if piece.left is not None:
                seen = self.observe(piece.start + piece.length, seen, y)
            return y, remaining, seen

        def apply(carry: tuple[State, Array, Seen], jump: Jump) -> tuple[State, Array, Seen]:
            return jump(own, carry[0]), *carry[1:]

        y, kept = own.opened(step, y)
        increments = jnp.sqrt(step.length) * variates.motions
        y, _, seen = self.process.split(step, (y, increments, seen), flow, apply)
        if self.process.dynamics.named(lambda each: each.random or each.triggered):
            # A driver that moves can cross a level too.
            instant = Piece(step.end, jnp.zeros_like(step.length), step.prepared)
            y = own.guard(instant, y, own.finish(step, y, variates.components, variates.further))
        return own.closed(step, y | kept), seen

    def advance(
        self,
        y: State,
        seen: Seen,
        interval: Grid,
        prepared: list[PyTree],
        variates: Callable[[Number], Variates],
        paths: int,
    ) -> tuple[State, Seen]:
        """The path at the end of one interval, and its running summary `seen` by then.

        Args:
            variates: gives this path's random numbers for the number of a step.
            paths: how many are stepped together, which limits what a backward pass stores.
        """

        def take_step(carry: tuple[State, Seen], step: Step) -> tuple[State, Seen]:
            return self.step(carry[0], step, variates(step.number), carry[1])

        size = sum(leaf.size for leaf in jax.tree.leaves((y, seen)))
        together = paths_in_kernel() or paths
        chunk = max(16, _STORED_VALUES // (2 * size * together))
        return self.process.advance((y, seen), interval, take_step, chunk, prepared)


def start_paths(process: Process, draws: Draws, paths: Paths) -> State:
    """The paths at the origin, on the last axis."""
    if draws.components is None:
        return repeated(process.start(jnp.zeros(0)), len(paths))
    return jax.vmap(process.start, -1, -1)(draws.at_start(paths))


def advance_paths(
    process: Process,
    y: State,
    interval: Grid,
    draws: Draws,
    paths: Paths,
    per_path: PerPathValues | None = None,
) -> State:
    """The paths of these numbers, which are on the last axis, at the end of one interval."""
    prepared = process.dynamics.prepare(interval.step)

    def advance(y: State, number: Number, values: PyTree) -> State:
        path = Path(process, own=per_path and per_path[1](values))
        variates = partial(draws.of_step, number)
        return path.advance(y, None, interval, prepared, variates, len(paths))[0]

    y = over_paths(advance, y, paths, per_path and per_path[0])
    if not stored_components(process.dynamics):
        return y
    return vmap_last(partial(process.observed, interval.end), y)


def _increment(piece: Piece, step: Step, remaining: Array, variates: Variates) -> Array:
    """A piece's share of what remains of the step's Brownian increments."""
    if piece.left is None:
        return remaining
    share = jnp.where(piece.left > 0, piece.length, 1) / jnp.where(piece.left > 0, piece.left, 1)
    sd = bridge_sd(piece.length, piece.left, step.length)
    increment = share * remaining + sd * variates.bridge(jnp.asarray(piece.number))
    return jnp.where(piece.last, remaining, increment)


def _levy_area(piece: Piece, variates: Variates) -> Array:
    """The area is normal, and independent of the increment. No bridge uses a negative number."""
    return safe_sqrt(piece.length / 12) * variates.bridge(-1 - jnp.asarray(piece.number))
