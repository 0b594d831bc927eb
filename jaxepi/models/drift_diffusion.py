"""A model that is stated as its stochastic differential equation, as papers state one."""

import abc
from collections.abc import Mapping
from typing import ClassVar

from jaxepi.errors import InputError, require_known
from jaxepi.numerics.arrays import Numbers, Time, floats

from .base import AbstractModel
from .flows import Flow, State


class AbstractDriftDiffusion(AbstractModel):
    """A model dx = f(t, x) dt + Σₖ gₖ(t, x) dWₖ, stated by its drift f and its diffusion g.

    A subclass names its `compartments` and the `infected` ones among them, and implements `drift`.
    All else is as in `AbstractModel`. It works with every tool but those that must know who moves
    where: whole counts, the chance of an outbreak, `OnFlow` and `Demographic` noise, and totals of
    anything but new infections. Those refuse it.

    Example:
        ```python
        class SIS(jaxepi.AbstractDriftDiffusion):
            compartments, infected = ("S", "I"), ("I",)
            transmission: float
            sigma: float

            def drift(self, t, x):
                change = self.transmission * x["S"] * x["I"] - 0.25 * x["I"]
                return {"S": -change, "I": change}

            def diffusion(self, t, x):
                amplitude = self.sigma * x["S"] * x["I"]
                return {"W": {"S": -amplitude, "I": amplitude}}


        jaxepi.noise_threshold(SIS(0.5, 0.5), jaxepi.Extinction(), {"S": 1}, key=key)
        ```
    """

    states_flows: ClassVar[bool] = False

    @abc.abstractmethod
    def drift(self, t: Time, state: State) -> Mapping[str, Numbers]:
        """Compartment → its rate of change. `state` is as in `AbstractModel.flows`."""

    def diffusion(self, t: Time, state: State) -> Mapping[str, Mapping[str, Numbers]]:
        """A Brownian motion's name → compartment → amplitude. Each group has its own motion."""
        return {}

    def infections(self, t: Time, state: State) -> Mapping[str, Numbers]:
        """Infected compartment → the part of its drift that is new infections.

        R0, Rₜ and the final size need this. `Total` knows those of `I` as `"infections.I"`.
        """
        return {}

    def flows(self, t: Time, state: State) -> list[Flow]:
        """Each term of the equation, as a flow that enters its compartment from outside."""
        drift = self._by_compartment("drift", self.drift(t, state))
        new = self._by_compartment("infections", self.infections(t, state))
        # Those who are infected may also be listed where they leave, which the drift has already.
        new = {name: rate for name, rate in new.items() if name in self.infected}
        flows = [
            Flow(f"infections.{name}", None, name, rate, infection=True)
            for name, rate in new.items()
        ]
        flows += [
            Flow(f"drift.{name}", None, name, drift.get(name, 0.0) - new.get(name, 0.0))
            for name in self.compartments
        ]
        for motion, amplitudes in self.diffusion(t, state).items():
            place = f"diffusion.{motion}"
            flows += [
                Flow(f"{place}.{name}", None, name, 0.0, noise=amplitude, brownian=str(motion))
                for name, amplitude in self._by_compartment(place, amplitudes).items()
            ]
        return flows

    def _by_compartment(self, what: str, given: object) -> State:
        if not isinstance(given, Mapping):
            raise InputError(f"{what} is a {type(given).__name__}. Give a dict by compartment.")
        require_known(f"compartment in {what}:", given, self.compartments)
        return {name: floats(given[name]) for name in self.compartments if name in given}
