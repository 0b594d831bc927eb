"""The multigroup SEIR model with a distributed delay."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from jaxepi.models.base import mix
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.flows import Flow, State
from jaxepi.numerics.arrays import Time, floats

from .base import AbstractFamily


class DelayedSEIR(AbstractFamily):
    """The SEIR model of Fan, Wang and Xu (2012), doi 10.1155/2012/132095, for any groups.

        Sₖ' = Λₖ − Sₖ Σⱼ βₖⱼ ∫ fⱼ(r) Eⱼ(t − r) dr − dₖˢSₖ
        Eₖ' = Sₖ Σⱼ βₖⱼ ∫ fⱼ(r) Eⱼ(t − r) dr − (dₖᴱ + εₖ)Eₖ
        Iₖ' = εₖEₖ − (dₖᴵ + γₖ)Iₖ
        Rₖ' = γₖIₖ − dₖᴿRₖ

    Attributes:
        recruitment: Λ, in individuals per unit time.
        transmission: β: groups × groups, or one number.
        death_s: dˢ, per unit time, as are the rates below.
        death_e: dᴱ.
        death_i: dᴵ.
        death_r: dᴿ.
        progression: ε.
        recovery: γ.
        delay: the kernel f, whose mass is the paper's h.
    """

    compartments: ClassVar[tuple[str, ...]] = ("S", "E", "I", "R")
    infected: ClassVar[tuple[str, ...]] = ("E", "I")
    matrices: ClassVar[tuple[str, ...]] = ("transmission",)
    delayed: ClassVar[str] = "E"
    rates: ClassVar[dict[str, str]] = {
        "recruitment": "recruitment",
        "infection": "S * (transmission @ infection)",
        "progression": "progression * E",
        "recovery": "recovery * I",
        "death_s": "death_s * S",
        "death_e": "death_e * E",
        "death_i": "death_i * I",
        "death_r": "death_r * R",
    }

    recruitment: Array = eqx.field(converter=floats)
    transmission: Array = eqx.field(converter=floats)
    death_s: Array = eqx.field(converter=floats)
    death_e: Array = eqx.field(converter=floats)
    death_i: Array = eqx.field(converter=floats)
    death_r: Array = eqx.field(converter=floats)
    progression: Array = eqx.field(converter=floats)
    recovery: Array = eqx.field(converter=floats)
    delay: AbstractKernel

    def kernels(self) -> Mapping[str, AbstractKernel]:
        return {"infection": self.delay}

    def lagged(self, t: Time, state: State) -> State:
        return {"infection": state[self.delayed]}

    def flows(self, t: Time, state: State) -> list[Flow]:
        S, E, I, R = (state[name] for name in self.compartments)
        force = mix(self.transmission, state["infection"])
        return [
            Flow("recruitment", None, "S", self.recruitment),
            Flow("infection", "S", "E", S * force, infection=True),
            Flow("progression", "E", "I", self.progression * E),
            Flow("recovery", "I", "R", self.recovery * I),
            Flow("death_s", "S", None, self.death_s * S),
            Flow("death_e", "E", None, self.death_e * E),
            Flow("death_i", "I", None, self.death_i * I),
            Flow("death_r", "R", None, self.death_r * R),
        ]
