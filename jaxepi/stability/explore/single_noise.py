"""A problem with only the noise that one of its values sets.

The other noise is switched off in the model that the problem builds, and not among its values,
because a value such as β in σ = 0.2β also sets the rates.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.models.base import AbstractModel
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Flow, State
from jaxepi.models.model_problem import ModelProblem
from jaxepi.models.problem import AbstractProblem, Setup
from jaxepi.models.selection import Values, split_name
from jaxepi.numerics.arrays import Time
from jaxepi.numerics.tracing.dependence import depends_on

_FLOW = "flow:"
"""Begins the label of a flow's own noise. A σ is labelled by its path in the model."""


class _WithQuietFlows(AbstractModel):
    """The model `inner`, in which the flows named in `quiet` have no noise of their own."""

    compartments: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    inner: AbstractModel
    quiet: tuple[str, ...] = eqx.field(static=True)

    @property
    def groups(self) -> int:
        return self.inner.groups

    def kernels(self) -> Mapping[str, AbstractKernel]:
        return self.inner.kernels()

    def lagged(self, t: Time, state: State) -> Mapping[str, Array]:
        return self.inner.driven_by(state).lagged(t, state)

    def flows(self, t: Time, state: State) -> Sequence[Flow]:
        return [
            dataclasses.replace(flow, noise=jnp.zeros(())) if flow.name in self.quiet else flow
            for flow in self.inner.driven_by(state).flows(t, state)
        ]


class _Quietened(AbstractProblem):
    """The problem `inner`, without the sources of noise that are labelled in `silenced`."""

    inner: AbstractProblem
    values: Values
    origin: Time
    silenced: tuple[str, ...] = eqx.field(static=True)

    def noise_names(self) -> list[str]:
        return self.inner.noise_names()

    def build(self, values: Values) -> Setup:
        by_path = ModelProblem(self.inner.build(values))
        sigmas = [label for label in self.silenced if not label.startswith(_FLOW)]
        setup = by_path.build({label: jnp.zeros_like(by_path.values[label]) for label in sigmas})
        quiet = tuple(label.removeprefix(_FLOW) for label in self.silenced if label not in sigmas)
        if not quiet:
            return setup
        model = setup.model
        shared = {
            each.name: getattr(model, each.name) for each in dataclasses.fields(AbstractModel)
        }
        quietened = _WithQuietFlows(
            compartments=model.compartments,
            infected=model.infected,
            inner=model,
            quiet=quiet,
            **shared,
        )
        return Setup(quietened, setup.initial, setup.observations)


def without_other_noise(problem: AbstractProblem, name: str) -> AbstractProblem:
    """`problem` with only the noise that is set by `name`, which is a value or a part of one.

    If that value is an intensity, its other entries are zero too. If it also sets the rates, as β
    does, noise such as σβSI counts as set by σ.
    """
    whole, index = split_name(name)
    setup = problem.setup()
    given = Dynamics(setup.model, setup.initial, problem.origin)
    start = given.start()

    def uses(value: str, part: Callable[[Dynamics], object]) -> bool:
        def computed(x: Array) -> object:
            built = problem.build(problem.values | {value: x})
            return part(Dynamics(built.model, built.initial, problem.origin))

        return depends_on(computed, problem.values[value])

    def sets(value: str, label: str) -> bool:
        return uses(value, lambda dynamics: _sources(dynamics, start)[label])

    def is_intensity(value: str) -> bool:
        return value in problem.noise_names() or not uses(
            value, lambda each: each.drift(0.0, start)
        )

    labels = list(_sources(given, start))
    kept = [label for label in labels if sets(whole, label)]
    values = dict(problem.values)
    if kept and is_intensity(whole):
        values[whole] = jnp.zeros_like(values[whole]).at[index].set(values[whole][index])
    else:
        kept = [
            label
            for label in kept
            if not any(sets(other, label) and is_intensity(other) for other in values)
        ]
    return _Quietened(
        inner=problem,
        values=values,
        origin=problem.origin,
        silenced=tuple(label for label in labels if label not in kept),
    )


def _sources(dynamics: Dynamics, state: State) -> dict[str, Array]:
    """Each σ, and each flow's own noise in `state`, by label."""
    by_path = ModelProblem(Setup(dynamics.model, dynamics.initial))
    sources = {label: by_path.values[label] for label in by_path.noise_names()}
    flows = dynamics.flows(0.0, state)
    return sources | {_FLOW + flow.name: flow.noise for flow in flows if flow.noise is not None}
