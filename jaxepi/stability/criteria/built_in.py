"""The built-in notions of stability: moments, almost-sure decay, extinction and escape."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError, unknown
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.jumps import check_marks
from jaxepi.models.noise import EQUILIBRIA
from jaxepi.models.status import Status, is_among
from jaxepi.models.structure.periodicity import with_period
from jaxepi.numerics.arrays import Scalar, floats, frozen, is_traced, nan_unless, require_positive
from jaxepi.numerics.loops import Progress
from jaxepi.stability import search
from jaxepi.stability.mean_square import exact

from .base import AbstractCriterion
from .results import Found, Margin, Threshold
from .simulated import Prepared, required, simulated_margin, simulated_threshold

# The estimators are imported where they are used, since an exact threshold needs none of them.
if TYPE_CHECKING:
    from jaxepi.stability.extinction.invasion import Invasion, Window
    from jaxepi.stability.extinction.methods import Formula


class _AbstractBuiltIn(AbstractCriterion):
    """A criterion that works on `Dynamics`, and has its own way to a threshold."""

    @abc.abstractmethod
    def _margin(self, dynamics: Dynamics, scale: Scalar, key: PRNGKeyArray | None) -> Margin: ...

    @abc.abstractmethod
    def _threshold(
        self, dynamics: Dynamics, key: PRNGKeyArray | None, progress: Progress | None
    ) -> Threshold: ...

    def margin(
        self,
        model: AbstractModel,
        initial: Initial | None,
        *,
        scale: Scalar,
        key: PRNGKeyArray | None,
        start: Scalar,
    ) -> Margin:
        return self._margin(Dynamics(model, initial, start), scale, key)

    def threshold(
        self,
        model: AbstractModel,
        initial: Initial | None,
        *,
        key: PRNGKeyArray | None,
        start: Scalar,
        progress: Progress | None,
    ) -> Threshold:
        return self._threshold(Dynamics(model, initial, start), key, progress)


class _AbstractAtEquilibrium(_AbstractBuiltIn):
    """A criterion at the `"endemic"` or the `"disease-free"` state, as `about` says."""

    about: str = eqx.field(default="endemic", kw_only=True, static=True)

    def __check_init__(self) -> None:
        if self.about not in EQUILIBRIA:
            raise unknown("equilibrium", self.about, EQUILIBRIA)

    @abc.abstractmethod
    def _prepare(self, dynamics: Dynamics) -> Prepared: ...

    def _margin(self, dynamics: Dynamics, scale: Scalar, key: PRNGKeyArray | None) -> Margin:
        return simulated_margin(self._prepare(dynamics), self, key, scale)

    def _threshold(
        self, dynamics: Dynamics, key: PRNGKeyArray | None, progress: Progress | None
    ) -> Threshold:
        return simulated_threshold(self._prepare(dynamics), self, key, progress)


def _check_moment(model: AbstractModel, initial: Initial | None, order: float) -> None:
    if any(each.marked for each in (model.components or {}).values()):
        check_marks(Dynamics(model, initial), order)


class MeanSquare(_AbstractAtEquilibrium):
    """E|x|² of a small deviation x decays.

    Attributes:
        method: `"exact"` or `"simulation"`. The exact one covers shared Brownian motions,
            switching and Poisson events. Other drivers, and seasons, must be simulated.
        about: `"endemic"` or `"disease-free"`: the state from which x deviates.
    """

    name: ClassVar[str] = "mean-square"
    p: ClassVar[float] = 2.0
    method: str = eqx.field(default="exact", static=True)

    def __check_init__(self) -> None:
        if self.method not in ("exact", "simulation"):
            raise unknown("method", self.method, ("exact", "simulation"))

    @property
    def exact(self) -> bool:
        return self.method == "exact"

    def check(self, model: AbstractModel, initial: Initial | None = None) -> None:
        _check_moment(model, initial, self.p)
        if self.exact:
            exact.check(Dynamics(model, initial), self.about)

    def _prepare(self, dynamics: Dynamics) -> Prepared:
        from jaxepi.stability.growth import perturbation

        return perturbation.prepare(dynamics, self.about, floats(self.p))

    def _margin(self, dynamics: Dynamics, scale: Scalar, key: PRNGKeyArray | None) -> Margin:
        if self.exact:
            return exact.margin(dynamics, self.about, scale)
        return super()._margin(dynamics, scale, key)

    def _threshold(
        self, dynamics: Dynamics, key: PRNGKeyArray | None, progress: Progress | None
    ) -> Threshold:
        if self.exact:
            return exact.threshold(dynamics, self.about)
        return super()._threshold(dynamics, key, progress)


class Moment(_AbstractAtEquilibrium):
    """E|x|ᵖ of a small deviation x decays.

    Attributes:
        p: any order above zero.
        about: as in `MeanSquare`.
    """

    name: ClassVar[str] = "moment"
    p: float

    def __check_init__(self) -> None:
        if not 0 < self.p < float("inf"):
            raise InputError(
                f"p is {self.p:g}. A moment needs p above zero; for the limit p → 0, use the "
                "almost-sure criterion."
            )

    def check(self, model: AbstractModel, initial: Initial | None = None) -> None:
        _check_moment(model, initial, self.p)

    def _prepare(self, dynamics: Dynamics) -> Prepared:
        from jaxepi.stability.growth import perturbation

        return perturbation.prepare(dynamics, self.about, floats(self.p))


class AlmostSure(_AbstractAtEquilibrium):
    """Almost every small deviation decays: the top Lyapunov exponent is negative.

    Attributes:
        about: as in `MeanSquare`.
    """

    name: ClassVar[str] = "almost-sure"
    p: ClassVar[float] = 0.0

    def _prepare(self, dynamics: Dynamics) -> Prepared:
        from jaxepi.stability.growth import perturbation

        return perturbation.prepare(dynamics, self.about, None)


def _names(given: str | Sequence[str] | None) -> tuple[str, ...] | None:
    if given is None:
        return None
    return (given,) if isinstance(given, str) else tuple(given)


class Extinction(_AbstractBuiltIn):
    """A few infected die out, along a disease-free process that may be random or seasonal.

    Attributes:
        period: if given, time wraps around after this long. Give it for rates that are known
            over a limited time, such as covariates. By default it is the model's own period.
        method: `"simulation"` draws paths even where a formula gives the exponent.
        invader: the infected compartments whose growth is asked about. By default that is all. The
            others are then residents, which follow their own law or die out.

    Example:
        ```python
        jaxepi.noise_threshold(model, jaxepi.Extinction(), key=key)
        ```
    """

    name: ClassVar[str] = "extinction"
    about: ClassVar[str | None] = "disease-free"
    noise_stabilises: ClassVar[bool] = True
    period: float | None = None
    method: str | None = eqx.field(default=None, kw_only=True, static=True)
    invader: str | Sequence[str] | None = eqx.field(
        default=None, kw_only=True, static=True, converter=_names
    )

    def __check_init__(self) -> None:
        if self.invader == ():
            raise InputError("invader is empty. Name an infected compartment, or leave it out.")
        if self.method not in (None, "simulation"):
            raise unknown("method", self.method, ("simulation",))
        if self.period is not None:
            require_positive("period", self.period)

    def check(self, model: AbstractModel, initial: Initial | None = None) -> None:
        if self.invader is not None:
            self._invasion(Dynamics(model, initial), None, None)

    def _invasion(
        self, dynamics: Dynamics, key: PRNGKeyArray | None, progress: Progress | None
    ) -> "Invasion | None":
        """`None` unless there are residents."""
        if self.invader is None:
            return None
        from jaxepi.models.strains import checked_invader
        from jaxepi.stability.extinction.invasion import Alone, Invasion

        invader = checked_invader(dynamics, self.invader)
        if invader == tuple(dynamics.model.infected):
            return None
        alone = Alone(self._margin_alone, partial(self._threshold_alone, progress=progress))
        return Invasion(with_period(dynamics), invader, alone, key)

    def _margin(self, dynamics: Dynamics, scale: Scalar, key: PRNGKeyArray | None) -> Margin:
        invasion = self._invasion(dynamics, key, None)
        return invasion.margin(scale) if invasion else self._margin_alone(dynamics, scale, key)

    def _threshold(
        self, dynamics: Dynamics, key: PRNGKeyArray | None, progress: Progress | None
    ) -> Threshold:
        if invasion := self._invasion(dynamics, key, progress):
            return invasion.threshold()
        return self._threshold_alone(dynamics, None, key, progress)

    def _margin_alone(self, dynamics: Dynamics, scale: Scalar, key: PRNGKeyArray | None) -> Margin:
        return self._by_first_method(
            dynamics,
            None,
            evaluate=lambda formula, _: formula.margin(scale),
            sample=lambda prepared: simulated_margin(prepared, self, key, scale),
        )

    def _threshold_alone(
        self,
        dynamics: Dynamics,
        window: "Window | None",
        key: PRNGKeyArray | None,
        progress: Progress | None,
    ) -> Threshold:
        found = self._by_first_method(
            dynamics,
            window,
            evaluate=lambda formula, possible: formula.threshold(possible),
            sample=lambda prepared: simulated_threshold(prepared, self, key, progress),
        )
        by_formula = found.bracket is None and not is_traced(found.margin.status)
        if by_formula and window is None and is_among(found.margin.status, Status.not_converged):
            # A formula can resolve the threshold, and yet not the far larger noise of the model.
            return dataclasses.replace(found, margin=self._margin_alone(dynamics, floats(1), key))
        return found

    def _by_first_method(
        self,
        dynamics: Dynamics,
        window: "Window | None",
        evaluate: Callable[["Formula", Status], Found],
        sample: Callable[[Prepared], Found],
    ) -> Found:
        from jaxepi.stability.extinction import methods

        general = methods.general_estimator(dynamics, self.period, window)
        formulas = () if self.method == "simulation" else methods.FORMULAS
        return methods.by_first_method(
            general, formulas, lambda formula: evaluate(formula, general.searchable), sample
        )


class Escape(_AbstractAtEquilibrium):
    """Paths of the full model stay near the equilibrium.

    It fails once a share `probability` of the paths from the initial state reach the Euclidean
    distance `radius` from the equilibrium within the time `horizon`.

    Attributes:
        radius: a distance, in the units of the compartments.
        horizon: a length of time.
        probability: between 0 and 1.
        negative: as in `simulate`.
        about: as in `MeanSquare`.
    """

    name: ClassVar[str] = "escape"
    is_probability: ClassVar[bool] = True
    radius: float
    horizon: float
    probability: float
    negative: str | None = eqx.field(default=None, kw_only=True, static=True)

    def __check_init__(self) -> None:
        require_positive("radius", self.radius)
        require_positive("horizon", self.horizon)
        if not 0 < self.probability < 1:
            raise InputError(f"probability is {self.probability:g}. Give one between 0 and 1.")

    @property
    def level(self) -> float:
        return self.probability

    def check(self, model: AbstractModel, initial: Initial | None = None) -> None:
        from . import escape

        escape.check(Dynamics(model, initial))

    def _prepare(self, dynamics: Dynamics) -> Prepared:
        from . import escape

        ball = escape.Ball(floats(self.radius), floats(self.horizon), floats(self.probability))
        return escape.prepare(dynamics, self.about, ball, self.negative)

    def _threshold(
        self, dynamics: Dynamics, key: PRNGKeyArray | None, progress: Progress | None
    ) -> Threshold:
        prepared = self._prepare(dynamics)
        found = simulated_threshold(prepared, self, key, progress)
        status = Status.where(found.stable_below, found.status, Status.escapes_without_noise)
        exists = status == Status.found
        # The search and the margin took the first two of these keys, so these paths are fresh.
        check_key = jax.random.split(required(key), 3)[2]
        check = search.run(prepared.estimator, self, check_key, status, at=frozen(found.scale))
        share = check.estimates.unsmoothed
        return dataclasses.replace(
            found,
            scale=nan_unless(exists, found.scale),
            standard_error=nan_unless(exists, found.standard_error),
            status=status,
            replicates=nan_unless(exists, found.replicates),
            probability=nan_unless(exists, share.mean + self.probability),
            probability_error=nan_unless(exists, share.error),
        )
