"""A function of one path, and the functions that give its derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jaxtyping import Array

from jaxepi.numerics.tracing.dependence import Differentiability, Marks
from jaxepi.numerics.tracing.jaxprs import Trace, is_altered_by_derivative

from .by_xla import vmap_last
from .lowering.kernel import Kernel, build
from .lowering.values import Unsupported

Item = TypeVar("Item")
Kind = jax.ShapeDtypeStruct
_MANY_SUMS = 128
_NARROW = 8
"""Each path adds up its own cotangents. Many of them stay in the cache only for so few paths."""
_GROWTH = 6
"""The kernel of a derivative may be this many times as large as that of the value."""


def chosen(items: Sequence[Item], marks: Sequence[bool]) -> list[Item]:
    return [item for item, mark in zip(items, marks, strict=True) if mark]


def replaced(items: Sequence[Item], marks: Sequence[bool], others: Sequence[Item]) -> list[Item]:
    """`items`, with `others` in the marked places."""
    remaining = iter(others)
    return [next(remaining) if mark else item for item, mark in zip(items, marks, strict=True)]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """What a kernel does for each path. Its shapes are those of one path.

    Attributes:
        mapped: which inputs differ by path. The others are shared.
        summed: which results are added up over the paths.
        lanes: the paths in a vector of its kernel, or 1 for a thread.
        widest: the paths in a vector of its device.
        most: how many operations that may have.
        required: whether it is an error if there can be no kernel.
        origin: if it is a derivative in forward mode, of which program, in which of its inputs,
            and of which of its results.
    """

    function: Callable[..., list[Array]]
    inputs: Sequence[Kind]
    mapped: Marks
    outputs: Sequence[Kind]
    summed: Marks
    lanes: int
    widest: int
    most: int
    required: bool
    origin: "tuple[Program, Marks, Marks] | None" = None
    _derivatives: dict[object, "Program"] = dataclasses.field(default_factory=dict, init=False)

    def __repr__(self) -> str:
        return "Program"

    @functools.cached_property
    def trace(self) -> Trace:
        return Trace.of(jax.make_jaxpr(self.function)(*self.inputs))

    @functools.cached_property
    def kernel(self) -> Kernel | str:
        """Its kernel, or why it has none."""
        if self.trace.jaxpr.effects:
            return "a step prints, or calls back to Python"
        try:
            return build(self.trace, self.mapped, self.summed, self.lanes, self.most)
        except Unsupported as reason:
            return str(reason)

    def by_xla(self, *inputs: Array) -> list[Array]:
        """What its kernel gives, from the other engine."""
        results = vmap_last(
            lambda *own: self.function(*replaced(inputs, self.mapped, own)),
            *chosen(inputs, self.mapped),
        )
        pairs = zip(results, self.summed, strict=True)
        return [each.sum(axis=-1) if summed else each for each, summed in pairs]

    def moved_by(self, varied: Marks) -> Marks:
        """Which results have a derivative in the `varied` inputs."""
        return Differentiability().results(self.trace.jaxpr, varied)

    def _part(self, inputs: Sequence[Array], varied: Marks, moved: Marks) -> Callable[..., list]:
        return lambda *some: chosen(self.function(*replaced(inputs, varied, some)), moved)

    def while_differentiated(self, varied: Marks) -> "Program":
        """The same results, as JAX has them while it differentiates in the `varied` inputs."""
        if not is_altered_by_derivative(self.trace.jaxpr):
            return self

        def values(*inputs: Array) -> list[Array]:
            some = chosen(inputs, varied)
            return jax.vjp(self._part(inputs, varied, (True,) * len(self.outputs)), *some)[0]

        altered = dataclasses.replace(self, function=values, origin=None)
        return self._derivatives.setdefault(("values", varied), altered)

    def forwards(self, varied: Marks, moved: Marks) -> "Program":
        """From the inputs and the tangents of the `varied`, to those of the `moved` results."""
        count = len(self.inputs)

        def tangents(*given: Array) -> list[Array]:
            inputs = given[:count]
            part = self._part(inputs, varied, moved)
            return jax.jvp(part, chosen(inputs, varied), list(given[count:]))[1]

        derivative = dataclasses.replace(
            self,
            function=tangents,
            inputs=[*self.inputs, *chosen(self.inputs, varied)],
            mapped=(*self.mapped, *chosen(self.mapped, varied)),
            outputs=chosen(self.outputs, moved),
            summed=tuple(chosen(self.summed, moved)),
            most=_GROWTH * self.most,
            origin=(self, varied, moved),
        )
        return self._derivatives.setdefault(("forwards", varied, moved), derivative)

    def across(self, directions: Marks, count: int) -> "Program":
        """For one path with `count` values of the marked inputs, each of which takes a lane."""
        lanes = min(self.widest, 4 * -(-count // 4))
        wide = dataclasses.replace(
            self, mapped=directions, summed=(False,) * len(self.outputs), lanes=lanes, origin=None
        )
        return self._derivatives.setdefault(("across", directions, lanes), wide)

    def backwards(self, varied: Marks, moved: Marks) -> "Program":
        """From the inputs and the cotangents of the `moved` results, to those of the `varied`.

        It runs the path again, and stores in scratch memory what it needs on its way back.
        """
        count = len(self.inputs)
        shared = [is_varied and not own for is_varied, own in zip(varied, self.mapped, strict=True)]
        sums = sum(each.size for each in chosen(self.inputs, shared))

        def cotangents(*given: Array) -> list[Array]:
            inputs = given[:count]
            _, pull = jax.vjp(self._part(inputs, varied, moved), *chosen(inputs, varied))
            return list(pull(list(given[count:])))

        derivative = dataclasses.replace(
            self,
            function=cotangents,
            inputs=[*self.inputs, *chosen(self.outputs, moved)],
            mapped=(*self.mapped, *(not summed for summed in chosen(self.summed, moved))),
            outputs=chosen(self.inputs, varied),
            summed=tuple(not own for own in chosen(self.mapped, varied)),
            lanes=min(self.lanes, _NARROW if sums > _MANY_SUMS else self.widest),
            most=_GROWTH * self.most,
            origin=None,
        )
        return self._derivatives.setdefault(("backwards", varied, moved), derivative)
