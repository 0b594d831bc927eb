"""SIRS models with ratio-dependent incidence (Cai, Wang, Wang and Zhao, 2013)."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.flows import Flow, State
from jaxepi.numerics.arrays import Numbers, Time, floats, is_traced, require_positive

from .base import AbstractFamily


def _ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 at 0/0, as the paper defines the incidence with nobody there."""
    empty = bottom == 0
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))


def _signed_power(x: Array, exponent: Array) -> Array:
    """sign(x)|x|ᵉ, with the right slope at zero: 1 for e = 1, 0 above, and unbounded below."""
    zero = x == 0
    size = jnp.where(zero, 1, jnp.abs(x))
    return x * jnp.where(zero, jnp.where(exponent == 1, 1.0, 0.0), size ** (exponent - 1))


class RatioSIRSScaled(AbstractFamily):
    """The dimensionless form of `RatioSIRS`: system (7) of Cai, Wang, Wang and Zhao (2013).

        x' = 1 − qx − y − axy/(x + py)
        y' = R0·xy/(x + py) − y

    x and y are in different units, so infection takes from x and adds to y as two flows.

    Attributes:
        a: how strongly infection depletes x.
        p: the saturation.
        q: the rate at which x relaxes.
        R0: the basic reproduction number.
    """

    compartments: ClassVar[tuple[str, ...]] = ("x", "y")
    infected: ClassVar[tuple[str, ...]] = ("y",)
    rates: ClassVar[dict[str, str]] = {
        "recruitment": "1",
        "loss": "q * x + y",
        "depletion": "a * x * y / (x + p * y)",
        "infection": "R0 * x * y / (x + p * y)",
        "removal": "y",
    }

    a: Array = eqx.field(converter=floats)
    p: Array = eqx.field(converter=floats)
    q: Array = eqx.field(converter=floats)
    R0: Array = eqx.field(converter=floats)

    def flows(self, t: Time, state: State) -> list[Flow]:
        x, y = state["x"], state["y"]
        incidence = _ratio(x * y, x + self.p * y)
        return [
            Flow("recruitment", None, "x", 1.0),
            Flow("loss", "x", None, self.q * x + y),
            Flow("depletion", "x", None, self.a * incidence),
            Flow("infection", None, "y", self.R0 * incidence, infection=True),
            Flow("removal", "y", None, y),
        ]


class RatioSIRS(AbstractFamily):
    """The SIRS model of Cai, Wang, Wang and Zhao (2013), whose incidence depends on I/S.

    These are the paper's systems (1) and (3), with H = kS(I/S)ˡ/(1 + α(I/S)ʰ):

        S' = b − dS − H + γR
        I' = H − (d + μ + δ)I
        R' = μI − (d + γ)R

    With l > 1, R0 is 0 and there can be two endemic states.

    Attributes:
        recruitment: b, in individuals per unit time.
        death: d, per unit time.
        transmission: k, per unit time.
        saturation: α.
        recovery: μ, per unit time.
        waning: γ, per unit time.
        disease_death: δ, per unit time.
        l: the power of I/S in the numerator.
        h: the power of I/S in the denominator.
    """

    compartments: ClassVar[tuple[str, ...]] = ("S", "I", "R")
    infected: ClassVar[tuple[str, ...]] = ("I",)
    rates: ClassVar[dict[str, str]] = {
        "recruitment": "recruitment",
        "infection": "transmission * S * (I / S)**l / (1 + saturation * (I / S)**h)",
        "recovery": "recovery * I",
        "waning": "waning * R",
        "death_s": "death * S",
        "death_i": "death * I",
        "death_r": "death * R",
        "disease_death": "disease_death * I",
    }

    recruitment: Array = eqx.field(converter=floats)
    death: Array = eqx.field(converter=floats)
    transmission: Array = eqx.field(converter=floats)
    saturation: Array = eqx.field(converter=floats)
    recovery: Array = eqx.field(converter=floats)
    waning: Array = eqx.field(converter=floats)
    disease_death: Array = eqx.field(converter=floats, default=0.0)
    l: Array = eqx.field(converter=floats, default=1.0)
    h: Array = eqx.field(converter=floats, default=1.0)

    def __check_init__(self) -> None:
        require_positive("l", self.l)
        require_positive("h", self.h)

    def flows(self, t: Time, state: State) -> list[Flow]:
        S, I, R = state["S"], state["I"], state["R"]
        ratio = _ratio(I, S)
        inhibition = 1 + self.saturation * _signed_power(ratio, self.h)
        incidence = self.transmission * S * _ratio(_signed_power(ratio, self.l), inhibition)
        return [
            Flow("recruitment", None, "S", self.recruitment),
            Flow("infection", "S", "I", incidence, infection=True),
            Flow("recovery", "I", "R", self.recovery * I),
            Flow("waning", "R", "S", self.waning * R),
            Flow("death_s", "S", None, self.death * S),
            Flow("death_i", "I", None, self.death * I),
            Flow("death_r", "R", None, self.death * R),
            Flow("disease_death", "I", None, self.disease_death * I),
        ]

    @property
    def time_unit(self) -> Array:
        """How long one unit of scaled time is: 1/(d + μ)."""
        return 1 / (self.death + self.recovery)

    def scaled(self) -> RatioSIRSScaled:
        """The scaled model, without noise, that this one becomes on the plane S + I + R = b/d.

        Rates in it are per `time_unit`, so a σ becomes σ·√time_unit.
        """
        if self.components:
            raise InputError("only a model without drivers, curves or events has a scaled form.")
        general = jnp.stack(jnp.broadcast_arrays(self.l - 1, self.h - 1, self.disease_death))
        if not is_traced(general) and np.any(general):
            raise InputError("only l = h = 1 with no disease deaths has a scaled form.")
        require_positive("waning", self.waning)
        return RatioSIRSScaled(
            a=self.transmission / self.waning,
            p=self.saturation / (self.waning * self.time_unit),
            q=(self.death + self.waning) * self.time_unit,
            R0=self.transmission * self.time_unit,
        )

    def to_scaled(self, state: Mapping[str, Numbers]) -> State:
        """S and I as the scaled model's x and y."""
        per_s, per_i = self._units()
        return {"x": per_s * floats(state["S"]), "y": per_i * floats(state["I"])}

    def from_scaled(self, state: Mapping[str, Numbers]) -> State:
        """The scaled model's x and y as S, I and R."""
        per_s, per_i = self._units()
        S = floats(state["x"]) / per_s
        I = floats(state["y"]) / per_i
        return {"S": S, "I": I, "R": self.recruitment / self.death - S - I}

    def _units(self) -> tuple[Array, Array]:
        """How much of x one susceptible is, and how much of y one infected."""
        common = self.death / (self.recruitment * (self.death + self.waning))
        return common / self.time_unit, common * self.waning
