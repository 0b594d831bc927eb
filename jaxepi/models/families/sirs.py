"""SIRS models with mass-action incidence between groups."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from jaxepi.models.base import mix
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.flows import Flow, State
from jaxepi.numerics.arrays import Time, floats

from .base import AbstractFamily

_RATES = {
    "recruitment": "recruitment",
    "infection": "S * (transmission @ I)",
    "recovery": "recovery * I",
    "waning": "waning * R",
    "death_s": "death_s * S",
    "death_i": "death_i * I",
    "death_r": "death_r * R",
}


class _AbstractSIRS(AbstractFamily):
    """What the two SIRS families share.

    Attributes:
        recruitment: individuals per unit time. Like the rates, it may differ by group.
        transmission: groups × groups, or one number. Entry (k, j) is group j infecting group k.
        death_s: the death rate of the susceptible, per unit time.
        death_i: that of the infected.
        death_r: that of the recovered.
        recovery: per unit time.
        waning: the rate at which immunity is lost.
    """

    compartments: ClassVar[tuple[str, ...]] = ("S", "I", "R")
    infected: ClassVar[tuple[str, ...]] = ("I",)
    matrices: ClassVar[tuple[str, ...]] = ("transmission",)

    recruitment: Array = eqx.field(converter=floats)
    transmission: Array = eqx.field(converter=floats)
    death_s: Array = eqx.field(converter=floats)
    death_i: Array = eqx.field(converter=floats)
    death_r: Array = eqx.field(converter=floats)
    recovery: Array = eqx.field(converter=floats)
    waning: Array = eqx.field(converter=floats)

    def _flows(self, state: State, infectious: Array) -> list[Flow]:
        S, I, R = state["S"], state["I"], state["R"]
        return [
            Flow("recruitment", None, "S", self.recruitment),
            Flow("infection", "S", "I", S * mix(self.transmission, infectious), infection=True),
            Flow("recovery", "I", "R", self.recovery * I),
            Flow("waning", "R", "S", self.waning * R),
            Flow("death_s", "S", None, self.death_s * S),
            Flow("death_i", "I", None, self.death_i * I),
            Flow("death_r", "R", None, self.death_r * R),
        ]


class MultigroupSIRS(_AbstractSIRS):
    """The multigroup SIRS model of Fan (2014), doi 10.1155/2014/154725.

        Sₖ' = Λₖ − Sₖ Σⱼ βₖⱼIⱼ − dₖˢSₖ + δₖRₖ
        Iₖ' = Sₖ Σⱼ βₖⱼIⱼ − (dₖᴵ + γₖ)Iₖ
        Rₖ' = γₖIₖ − (dₖᴿ + δₖ)Rₖ

    Its parameters are `recruitment` Λ, `transmission` β (row k, column j: group j infects
    group k), `death_s`, `death_i`, `death_r`, `recovery` γ and `waning` δ.

    Example:
        ```python
        jaxepi.MultigroupSIRS([2.5, 1], [[0.55, 0.35], [0.5, 0.2]], 0.1, 0.2, 0.2, 0.4, 0.01)
        ```
    """

    rates: ClassVar[dict[str, str]] = _RATES

    def flows(self, t: Time, state: State) -> list[Flow]:
        return self._flows(state, state["I"])


class DelayedSIRS(_AbstractSIRS):
    """The SIRS model of Rifhat, Abdurahman and Muhammadhaji (2013).

    It is `MultigroupSIRS` with the incidence βS(t) ∫ f(s) I(t − s) ds, where f is `delay`. The
    paper writes b for `recruitment`, μ₁, μ₂, μ₃ for the death rates, λ for `recovery` and k for
    `waning`.

    Attributes:
        delay: the kernel f.
    """

    delayed: ClassVar[str] = "I"
    rates: ClassVar[dict[str, str]] = _RATES | {"infection": "S * (transmission @ infection)"}
    delay: AbstractKernel

    def kernels(self) -> Mapping[str, AbstractKernel]:
        return {"infection": self.delay}

    def lagged(self, t: Time, state: State) -> State:
        return {"infection": state[self.delayed]}

    def flows(self, t: Time, state: State) -> list[Flow]:
        return self._flows(state, state["infection"])
