"""Strains: the parts of the infected that do not produce each other, and one among the others."""

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import Scalar, Time, floats, frozen, is_traced
from jaxepi.numerics.programs.compiling import jit_once

from .base import AbstractModel
from .delays.kernels import AbstractKernel
from .dynamics import Dynamics
from .flows import Flow, State
from .stage_names import whole_names, without_stage
from .structure.periodicity import period_of

Strain = tuple[str, ...]
"""Its infected compartments."""

_PHASES = np.arange(5) / np.sqrt(2) % 1
"""Shares of a period, among which some lie in a season of transmission."""


class Restricted(AbstractModel):
    """A model as one strain meets it. The residents count as uninfected, and the rest are absent.

    Attributes:
        infected: the compartments of that strain.
        residents: the strains that are present.
    """

    inner: AbstractModel
    infected: tuple[str, ...] = eqx.field(static=True)
    residents: tuple[Strain, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: AbstractModel, strain: Strain, residents: Sequence[Strain]) -> "Restricted":
        shared = {
            each.name: getattr(model, each.name) for each in dataclasses.fields(AbstractModel)
        }
        return cls(inner=model, infected=strain, residents=tuple(residents), **shared)  # pyright: ignore[reportCallIssue]

    @property
    def compartments(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.compartments

    @property
    def states_flows(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.states_flows

    @property
    def groups(self) -> int:
        return self.inner.groups

    def kernels(self) -> Mapping[str, AbstractKernel]:
        return self.inner.kernels()

    def lagged(self, t: Time, state: State) -> Mapping[str, Array]:
        return self.inner.driven_by(state).lagged(t, state)

    def flows(self, t: Time, state: State) -> list[Flow]:
        return [self._as_met(flow) for flow in self.inner.driven_by(state).flows(t, state)]

    def _as_met(self, flow: Flow) -> Flow:
        if flow.target in self.infected:
            return flow
        absent = set(self.inner.infected).difference(self.infected, *self.residents)
        if flow.target not in absent or flow.source in absent:
            return dataclasses.replace(flow, infection=False)
        if flow.source in self.infected:
            # They still leave the invader.
            return dataclasses.replace(flow, target=None, route=None, axis=None, infection=False)
        # An absent strain must not be able to grow, or its absence would be an unstable state.
        noise = None if flow.noise is None else 0.0
        return dataclasses.replace(flow, rate=0.0, noise=noise, infection=False)


def is_restricted(model: AbstractModel) -> bool:
    return isinstance(model, Restricted)


def residents_of(model: AbstractModel) -> tuple[Strain, ...]:
    return model.residents if isinstance(model, Restricted) else ()


def strains_of(dynamics: Dynamics, besides: Strain = ()) -> list[Strain]:
    """The strains among the infected, `besides` these. Hosts and their vectors make one."""
    names = [name for name in dynamics.model.infected if name not in besides]
    if len(names) < 2:
        return [tuple(names)] * len(names)
    # A flow between two strains, as superinfection is, needs both, and so does not join them.
    return _joined(names, [(one, x) for one in names for x in produced_by(dynamics, [one])])


def _joined(names: Sequence[str], links: Sequence[tuple[str, str]]) -> list[Strain]:
    """The sets of `names` that the `links` between them connect, in the order of those names."""
    parts = {name: {name} for name in names}
    for one, other in links:
        if one in parts and other in parts:
            parts |= dict.fromkeys(whole := parts[one] | parts[other], whole)
    return list(dict.fromkeys(tuple(x for x in names if x in part) for part in parts.values()))


def produced_by(dynamics: Dynamics, present: Sequence[str]) -> list[str]:
    """The other infected compartments that gain members while only these are `present`."""
    if is_traced(known := frozen(dynamics)):
        raise InputError(
            "the values decide which strains are present, and so what is compiled. An invasion"
            " therefore cannot run under jit or vmap. Call it in a loop. jax.grad does work."
        )
    names = dynamics.model.infected
    gains = _gains(known, floats([name in present for name in names]), period_of(known) or 1.0)
    return [
        name
        for name, gain in zip(names, np.asarray(gains), strict=True)
        if gain and name not in present
    ]


@jit_once
def _gains(dynamics: Dynamics, present: Array, period: float) -> Bool[Array, " infected"]:
    names = dynamics.model.infected
    hosts = dynamics.filled(dynamics.initial)

    def inflows(t: Scalar, shares: Array) -> Array:
        ill = {name: share * hosts[name] for name, share in zip(names, shares, strict=True)}
        flows = dynamics.flows(t, dynamics.at_rest(hosts | ill))
        none = jnp.zeros(dynamics.groups)
        return jnp.stack([sum((f.rate for f in flows if f.target == x), none) for x in names])

    def changed(t: Scalar) -> Array:
        return (inflows(t, present) != inflows(t, 0 * present)).any(axis=1)

    return jax.vmap(changed)(floats(period * _PHASES)).any(axis=0)


def checked_invader(dynamics: Dynamics, given: Sequence[str]) -> Strain:
    """The `given` names in the model's order, if they can invade the other infected."""
    infected = dynamics.model.infected
    whole = whole_names(infected)
    for name in given:
        if name not in whole:
            raise InputError(
                f"invader names '{name}', which is not among the infected ({', '.join(whole)})."
                " List every strain's compartments as infected, and name some of those."
            )
    residents = [name for name in infected if without_stage(name) not in given]
    if residents and (produced := whole_names(produced_by(dynamics, residents))):
        residents = whole_names(residents)
        raise InputError(
            f"invader names '{produced[0]}', which the residents ({', '.join(residents)}) produce,"
            " so it is never absent. Add those that produce it to invader, or remove that flow."
        )
    return tuple(name for name in infected if without_stage(name) in given)
