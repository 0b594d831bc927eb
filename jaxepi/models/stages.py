"""Stages: a model rewritten so that the time spent in a compartment is Erlang.

Let E have n stages, and exits at the rates hₖE. Each exit becomes a chain of flows at the rates
n hₖ Eⱼ, which lead from stage to stage, and out of the last. The mean time in E is then what it
was, and so is the chance of each exit. Infections of E, and moves that only change the group, do
not wait for the last stage: each stage has a copy of them.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import Numbers, Time, floats, replaced
from jaxepi.numerics.tracing.switches import continuous

from .base import AbstractModel, require_flows
from .delays.kernels import AbstractKernel
from .flows import Flow, State
from .stage_names import before_stage, in_stage, is_stage, stages_of, whole_names
from .structure.proportion import require_proportion


class Staged(AbstractModel):
    """The model `inner`, with a compartment for each stage. A state also holds their sums."""

    compartments: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    inner: AbstractModel

    @property
    def groups(self) -> int:
        return self.inner.groups

    def kernels(self) -> Mapping[str, AbstractKernel]:
        return self.inner.kernels()

    def lagged(self, t: Time, state: State) -> Mapping[str, Array]:
        return self.inner.driven_by(state).lagged(t, state)

    @property
    def staged(self) -> tuple[str, ...]:
        """The compartments that have stages."""
        return whole_names(filter(is_stage, self.compartments))

    def flows(self, t: Time, state: State) -> list[Flow]:
        inner = self.inner.driven_by(state)
        occupied = {name: _never_empty(state[name]) for name in self.staged}
        pairs = zip(inner.flows(t, state), inner.flows(t, state | occupied), strict=True)
        flows = []
        for flow, when_occupied in pairs:
            if flow.source in occupied:
                flows += self._parts(when_occupied, occupied[flow.source], state)
            else:
                flows.append(dataclasses.replace(flow, target=self._entrance(flow.target)))
        return flows

    def _entrance(self, name: str | None) -> str | None:
        return name and stages_of(name, self.compartments)[0]

    def _parts(self, flow: Flow, source: Array, state: State) -> list[Flow]:
        """The flow out of each stage, given the `flow` out of their sum, which is `source`."""
        stages = stages_of(str(flow.source), self.compartments)
        count = len(stages)
        speed = count if _is_exit(flow) else 1

        def of_stage(whole: Numbers, stage: str) -> Array:
            return speed * floats(whole) / source * state[stage]

        parts = []
        for number, stage in enumerate(stages, start=1):
            ends: dict[str, object] = {
                "target": stage if flow.target == flow.source else self._entrance(flow.target)
            }
            if number < count and _is_exit(flow):
                name = before_stage(flow.name, number + 1)
                ends = {"name": name, "target": stages[number], "route": None, "axis": None}
            elif number < count:
                ends["name"] = in_stage(flow.name, number)
            noise = None if flow.noise is None else of_stage(flow.noise, stage)
            rate = of_stage(flow.rate, stage)
            parts.append(dataclasses.replace(flow, source=stage, rate=rate, noise=noise, **ends))
        return parts


def _is_exit(flow: Flow) -> bool:
    return not flow.infection and flow.target != flow.source


@continuous
def _never_empty(count: Array) -> Array:
    """A count by which a rate can be divided, and which is too small to change a rate per head."""
    least = jnp.finfo(count.dtype).tiny ** 0.25
    return jnp.where(jnp.abs(count) < least, least, count)


def in_stages(model: AbstractModel) -> AbstractModel:
    """`model` with its `stage_counts` written out, or itself if it has none."""
    counts = {name: count for name, count in dict(model.stage_counts or ()).items() if count > 1}
    if not counts:
        return model
    require_flows(model, "a compartment with stages")

    def written_out(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(
            in_stage(name, 1 + at) if name in counts else name
            for name in names
            for at in range(counts.get(name, 1))
        )

    shared = {each.name: getattr(model, each.name) for each in dataclasses.fields(AbstractModel)}
    shared["stage_counts"] = None
    return Staged(  # pyright: ignore[reportCallIssue]
        compartments=written_out(model.compartments),
        infected=written_out(model.infected),
        inner=model,
        **shared,
    )


def without_stages(model: AbstractModel) -> AbstractModel:
    """`model` with one stage in each compartment, and so with its flows as they are stated."""
    return replaced(model.inner if isinstance(model, Staged) else model, stage_counts=None)


def check_exits(model: Staged, t: Time, view: State) -> None:
    """Refuse stages that nobody leaves, or that are left at no one rate per head."""

    def flows(view: State) -> Sequence[Flow]:
        return model.inner.driven_by(view).flows(t, view)

    for name in model.staged:
        own = [flow for flow in flows(view) if flow.source == name]
        if not any(map(_is_exit, own)):
            raise InputError(
                f"stages.{name} divides the time until {name} is left, and no flow but an infection"
                " leaves it. Add an exit, or remove those stages."
            )
        sizes = [(flow.name, "rate") for flow in own]
        sizes += [(flow.name, "noise") for flow in own if flow.noise is not None]

        def values(view: State, sizes: list[tuple[str, str]] = sizes) -> list[Array]:
            by_name = {flow.name: flow for flow in flows(view)}
            return [floats(getattr(by_name[flow], key)) for flow, key in sizes]

        labels = [f"the {key} of flow '{flow}'" for flow, key in sizes]
        require_proportion(labels, values, name, view, model.inner.compartments)
