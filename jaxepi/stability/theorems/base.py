"""What a theorem's verdict looks like, and the assumptions that the papers share."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxepi.analysis.reproduction import reproduction_of
from jaxepi.equilibria.states import locate
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.noise import AbstractNoise, AroundEquilibrium
from jaxepi.presenting import Described

from .graphs import is_irreducible

ByGroup = Float[np.ndarray, " groups"]
Sigma = dict[str, ByGroup]
"""Compartment → the intensity of its noise."""

_TRIAL_SCALES = np.geomspace(1e-6, 1e6, 241)
"""Twenty to a decade. A condition that fails only between two of them is missed."""
_BISECTIONS = 45
"""These narrow the 12% between two trial scales to the rounding of a double."""


@dataclass(frozen=True)
class TimeAverageBound:
    """The long-run mean of Σ weights·(x − centre)², over compartments and groups, is ≤ `bound`.

    Attributes:
        centre: compartment → one value for each group.
        weights: compartment → one weight for each group.
        bound: what the theorem promises.
    """

    centre: dict[str, np.ndarray]
    weights: dict[str, np.ndarray]
    bound: float


@dataclass(frozen=True, repr=False)
class Condition(Described):
    """A theorem, as printed. That its hypotheses hold does not make its claim true.

    Attributes:
        name: the paper and the theorem's number.
        claim: its conclusion.
        holds: whether its hypotheses are met, or `None` where the theorem does not apply.
        reason: why it does not apply, or what else there is to say of the verdict.
        test: for a condition on the noise: whether it holds with the noise times a factor.
        bound: for a theorem that bounds a time average, that bound.
    """

    name: str
    claim: str
    holds: bool | None
    reason: str | None = None
    test: Callable[[float], bool] | None = None
    bound: TimeAverageBound | None = None

    @property
    def on_noise(self) -> bool:
        return self.test is not None

    @functools.cached_property
    def scale(self) -> float | None:
        """The factor on the noise up to which it holds: 0 if never, `None` if there is no limit."""
        if self.test is None:
            return None
        if not self.test(0.0):
            return 0.0
        for holding, failing in itertools.pairwise([0.0, *_TRIAL_SCALES]):
            if not self.test(failing):
                return _last_holding(self.test, holding, failing)
        return None


def _last_holding(test: Callable[[float], bool], holding: float, failing: float) -> float:
    """Bisect to the largest scale that passes.

    The test gives only yes or no, in NumPy, so Optimistix cannot trace it. SciPy's bisection may
    end on either side, and the scale that is reported must be one at which the theorem holds.
    """
    for _ in range(_BISECTIONS):
        middle = (holding + failing) / 2
        if test(middle):
            holding = middle
        else:
            failing = middle
    return float(holding)


class ModelFacts:
    """A model's values as NumPy vectors, and the usual reasons why a theorem does not apply.

    Each `needs_…` method gives its reason as a clause, or `None` if the need is met.
    """

    def __init__(self, model: AbstractModel, initial: Initial | None) -> None:
        self.model = model
        self._initial = initial

    @classmethod
    def known(
        cls, model: AbstractModel, like: Dynamics, r0: float, endemic: dict[str, np.ndarray]
    ) -> "ModelFacts":
        """Facts that are computed already. The model has the structure of that in `like`."""
        facts = cls(model, like.initial)
        vars(facts).update(dynamics=like, r0=r0, endemic=endemic)
        return facts

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.model, self._initial)

    @functools.cached_property
    def r0(self) -> float:
        return float(reproduction_of(self.dynamics).value)

    @functools.cached_property
    def endemic(self) -> dict[str, np.ndarray]:
        state = locate(self.dynamics, "endemic").public(self.dynamics).state
        return {name: np.asarray(value, dtype=float) for name, value in state.items()}

    def vectors(self, *values: ArrayLike) -> list[ByGroup]:
        shape = (self.dynamics.groups,)
        return [np.broadcast_to(np.asarray(value, dtype=float), shape) for value in values]

    def matrix(self, value: ArrayLike) -> Float[np.ndarray, "groups groups"]:
        return np.broadcast_to(np.asarray(value, dtype=float), (self.dynamics.groups,) * 2)

    @functools.cached_property
    def sigma(self) -> Sigma:
        given = self.model.noises[0].intensities() if self.model.noises else {}
        names = self.model.compartments
        return dict(zip(names, self.vectors(*(given.get(name, 0) for name in names)), strict=True))

    def needs_plain_model(self) -> str | None:
        """Ask this first: the papers' equations have none of these, and R0 may then not exist."""
        model = self.model
        if model.components:
            names = ", ".join(model.components)
            return f"it is for a model without drivers, curves or events, and this one has {names}"
        if model.signed:
            return "it is for a model without signed compartments"
        if model.forcing_period is not None:
            return "it is for a model without a forcing period"
        if model.noise_scale is not None:
            return "it is for a model without a noise scale, so multiply each sigma instead"
        return None

    def needs_noise(self, kind: type[AbstractNoise]) -> str | None:
        noises = self.model.noises
        plain = all(
            isinstance(noise, kind)
            and getattr(noise, "correlation", None) is None
            and getattr(noise, "about", None) != "disease-free"
            for noise in noises
        )
        if plain and len(noises) < 2 and self.model.convention == "ito":
            return None
        if kind is AroundEquilibrium:
            return "it is for independent Itô noise around the endemic state"
        return "it is for independent Itô noise proportional to the state"

    def needs_endemic(self) -> str | None:
        if not np.isfinite(self.r0):
            return "it needs R0 > 1"
        if self.r0 <= 1:
            return f"it needs R0 > 1, and R0 is {self.r0:.4g}"
        if any(np.isnan(value).any() for value in self.endemic.values()):
            return "it needs an endemic state"
        return None

    def needs_groups(self, count: int) -> str | None:
        if self.dynamics.groups == count:
            return None
        return "it is for 1 group" if count == 1 else f"it is for {count} groups"


def needs_irreducible(matrix: np.ndarray) -> str | None:
    return None if is_irreducible(matrix) else "it needs an irreducible contact matrix"


def inapplicable(name: str, claim: str, obstacle: str) -> Condition:
    return Condition(name, claim, None, f"It does not apply: {obstacle}.")


def on_noise(
    name: str,
    claim: str,
    obstacle: str | None,
    facts: ModelFacts,
    test: Callable[[Sigma], ArrayLike],
) -> Condition:
    """A condition on the noise, which `test` judges for each group."""
    if obstacle:
        return inapplicable(name, claim, obstacle)

    def scaled(scale: float) -> bool:
        with np.errstate(divide="ignore", invalid="ignore"):
            return bool(np.all(test({key: scale * value for key, value in facts.sigma.items()})))

    return Condition(name, claim, scaled(1.0), test=scaled)


@functools.singledispatch
def theorems_of(model: AbstractModel, facts: ModelFacts) -> list[Condition]:
    """The theorems about a family of models. Each paper's file registers its own."""
    return []
