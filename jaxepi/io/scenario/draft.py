"""A model while its tables are adding to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import equinox as eqx
from jaxtyping import Array, Float

from jaxepi.calibration.observations.base import AbstractObservation
from jaxepi.errors import InputError
from jaxepi.models.components.base import AbstractComponent
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.flows import State
from jaxepi.models.noise import AbstractNoise
from jaxepi.numerics.arrays import require_positive

from .expressions.model import ExpressionFlow
from .expressions.parser import Expression
from .expressions.resolver import Constants, Resolver


@dataclass
class Draft:
    """What entries build from, and what they have built so far.

    Attributes:
        resolver: gives the value at each dotted key.
        constants: what the entries settled at load.
        loaded: what they read from files, by place.
        compartments: all of them, with the walks last.
        labels: one for each group.
        observed: whether the observations are built. Only a fit needs their distributions.
        series: the name of each observation's series in the data.
        family_arguments: the arguments of a family that are not parameters, such as its delay.
        delayed: for each of the `kernels`, the expression that it delays.
        walks: compartment → the sd of its geometric random walk.
        routes: flow → the matrix of shares by which it leads between groups.
        components: the drivers, curves and events, by name.
    """

    resolver: Resolver
    constants: Constants
    loaded: Mapping[str, eqx.Module | None]
    compartments: tuple[str, ...]
    labels: Sequence[str]
    observed: bool
    series: Sequence[str]
    initial: State = field(default_factory=dict)
    flows: list[ExpressionFlow] = field(default_factory=list)
    family_arguments: dict[str, eqx.Module] = field(default_factory=dict)
    kernels: dict[str, AbstractKernel] = field(default_factory=dict)
    delayed: dict[str, Expression] = field(default_factory=dict)
    walks: dict[str, Float[Array, "*groups"]] = field(default_factory=dict)
    routes: dict[str, Float[Array, "groups groups"]] = field(default_factory=dict)
    components: dict[str, AbstractComponent] = field(default_factory=dict)
    noise: list[AbstractNoise] = field(default_factory=list)
    convention: str = "ito"
    observations: list[AbstractObservation] = field(default_factory=list)

    def duration(self, key: str) -> float | None:
        """The length of time that was settled under `key`, or `None` if none was given."""
        if key not in self.constants:
            return None
        if len(self.constants[key]) != 1:
            raise InputError(f"{key} is a list. Give one number, for all groups.")
        require_positive(key, self.constants[key][0])
        return self.constants[key][0]
