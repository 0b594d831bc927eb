"""The SI model on a network, in the heterogeneous mean-field approximation."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.models.flows import Flow, State
from jaxepi.models.networks import Degrees
from jaxepi.numerics.arrays import Time, array_fields, common_groups, floats

from .base import AbstractFamily


class NetworkSI(AbstractFamily):
    """The SI model of Zhao, Liu, Wang and Yang (2014), with one group per degree k.

        Sₖ' = bₖ − λkSₖθ − dSₖ
        Iₖ' = λkSₖθ − (d + ε)Iₖ,      θ = Σⱼ jP(j)Iⱼ/⟨k⟩

    A step costs O(n) in the number of degrees.

    Attributes:
        recruitment: b, in individuals per unit time: one number, or one for each degree.
        transmission: λ, for one contact in unit time.
        death: d, per unit time.
        disease_death: ε, per unit time.
        network: the distribution of degrees, P.

    Example:
        ```python
        jaxepi.NetworkSI(0.1, 0.05, 0.1, 0.2, jaxepi.Degrees.poisson(4.0, max_degree=20))
        ```
    """

    compartments: ClassVar[tuple[str, ...]] = ("S", "I")
    infected: ClassVar[tuple[str, ...]] = ("I",)
    rates: ClassVar[dict[str, str]] = {
        "recruitment": "recruitment",
        "infection": "transmission * degree * S * sum(degree * weight * I) / mean_degree",
        "death_s": "death * S",
        "death_i": "death * I",
        "disease_death": "disease_death * I",
    }

    recruitment: Array = eqx.field(converter=floats)
    transmission: Array = eqx.field(converter=floats)
    death: Array = eqx.field(converter=floats)
    disease_death: Array = eqx.field(converter=floats)
    network: Degrees

    @property
    def groups(self) -> int:
        return common_groups({"the network": self.network.weights} | array_fields(self))

    def _edge_shares(self) -> Float[Array, " degrees"]:
        return self.network.degrees * self.network.weights / self.network.mean

    def contact_matrix(self) -> Float[Array, "degrees degrees"]:
        """βₖⱼ = λkjP(j)/⟨k⟩. It has rank one, so `flows` never forms it."""
        return jnp.outer(self.transmission * self.network.degrees, self._edge_shares())

    def flows(self, t: Time, state: State) -> list[Flow]:
        S, I = state["S"], state["I"]
        theta = jnp.dot(self._edge_shares(), I, precision="highest")
        incidence = self.transmission * self.network.degrees * S * theta
        return [
            Flow("recruitment", None, "S", self.recruitment),
            Flow("infection", "S", "I", incidence, infection=True),
            Flow("death_s", "S", None, self.death * S),
            Flow("death_i", "I", None, self.death * I),
            Flow("disease_death", "I", None, self.disease_death * I),
        ]
