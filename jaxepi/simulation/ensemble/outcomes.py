"""One number per path: peaks, final sizes, the crossing of levels, or any function of a path."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxepi.errors import InputError, unknown
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State, total_key
from jaxepi.models.stage_names import whole_names
from jaxepi.numerics.arrays import Numbers, Scalar, floats
from jaxepi.presenting import Tabulated

Quantity = str | tuple[str, ...] | Callable[[Scalar, State], Numbers] | None
"""A compartment, several, or a function of time and state; summed over groups. `None` is all
the infected."""


class AbstractOutcome(eqx.Module):
    """A running summary of one path.

    `update` sees the state at every step, and on both sides of every stop, so a time can repeat.
    Under `gillespie` it also sees the state after each event.

    Under a diffusion, its gradient is taken along each path, which is right only if it does not
    jump as the path moves. Set `smooth = False` on a class that does, and a gradient is refused.

    Example:
        ```python
        class FewestSusceptible(jaxepi.AbstractOutcome):
            def init(self):
                return np.inf

            def update(self, seen, dynamics, t, y):
                return jax.numpy.minimum(seen, y["S"].sum())

            def finish(self, seen, times, path):
                return seen


        outcomes = {"fewest": FewestSusceptible()}
        jaxepi.simulate(model, initial, [0, 30], outcomes=outcomes, **quick).outcomes
        ```
    """

    smooth: ClassVar[bool] = True
    """Whether its gradient along a path is the gradient of its mean."""
    event: ClassVar[bool] = False
    """Whether it is 0 or 1, so that its mean is a probability."""
    censorable: ClassVar[bool] = False
    """Whether it is NaN on a path that ends too soon for it."""

    def totals(self, dynamics: Dynamics) -> tuple[str, ...]:
        """The flows whose running totals it needs."""
        return ()

    def for_run(self, dynamics: Dynamics, exact: bool) -> "AbstractOutcome":
        """Itself as it runs on these `dynamics`. `exact` paths go from event to event."""
        return self

    def init(self) -> PyTree:
        """The running summary before the path has begun: a number, an array, or a tuple."""
        return None

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> PyTree:
        """The running summary `seen`, once it has taken in the state `y` at the time `t`.

        `y[name]` is a compartment, by group, as the solver holds it. For all that the rates see,
        drivers and curves included, use `dynamics.view(t - dynamics.origin, y)`.
        """
        return seen

    def deciders(self, dynamics: Dynamics, t: Scalar, y: State) -> PyTree:
        """The numbers whose change can make it jump. It has no gradient in what moves them."""
        return self, dynamics.view(t - dynamics.origin, y)

    @abc.abstractmethod
    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        """The result, from the running summary and the `path` at the saved `times`.

        `path[name]` has the shape times × groups.
        """


def first_summary(outcome: AbstractOutcome) -> PyTree:
    """`outcome.init()`, with any plain number as an array."""
    return jax.tree.map(lambda x: x if eqx.is_array(x) else _as_array(x), outcome.init())


def _as_array(number: float) -> Array:
    return jnp.asarray(number) if isinstance(number, bool) else floats(number)


def measure(of: Quantity, dynamics: Dynamics, t: Scalar, y: State) -> Scalar:
    """The quantity `of`, summed over the groups."""
    return by_group(of, dynamics, t, y).sum()


def by_group(of: Quantity, dynamics: Dynamics, t: Scalar, y: State) -> Array:
    """The quantity `of`, before that."""
    view = dynamics.view(t - dynamics.origin, y)
    if callable(of):
        return floats(of(t, view))
    names = dynamics.model.infected if of is None else (of,) if isinstance(of, str) else of
    if not names:
        raise InputError("the model has no infected compartments. Say what the outcome is `of`.")
    for name in names:
        if name not in view:
            raise unknown("compartment", name, view)
    return sum((view[name] for name in names[1:]), view[names[0]])


class _AbstractMeasuring(AbstractOutcome):
    """An outcome of one quantity.

    Attributes:
        of: a compartment, several, or a function of time and state. It is summed over groups. By
            default it is all the infected.
    """

    of: Quantity = None

    def deciders(self, dynamics: Dynamics, t: Scalar, y: State) -> PyTree:
        return measure(self.of, dynamics, t, y), getattr(self, "level", 0), getattr(self, "by", 0)


class _AbstractPeak(_AbstractMeasuring):
    def init(self) -> tuple[Scalar, Scalar]:
        return floats(-jnp.inf), floats(0)

    def update(
        self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State
    ) -> tuple[Scalar, Scalar]:
        value = measure(self.of, dynamics, t, y)
        higher = value > seen[0]
        return jnp.where(higher, value, seen[0]), jnp.where(higher, t, seen[1])


class PeakSize(_AbstractPeak):
    """The largest value that `of` takes, also between the steps if Brownian noise moves it."""

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return seen[0]


class PeakTime(_AbstractPeak):
    """When `of` first takes its largest value."""

    smooth: ClassVar[bool] = False

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return seen[1]


class Exceeds(_AbstractPeak):
    """Whether `of` ever rises above `level`.

    If Brownian noise moves `of`, crossings between the steps count too, and its mean has a gradient
    unless the model has events or switching.

    Attributes:
        level: in the units of `of`.
    """

    smooth: ClassVar[bool] = False
    event: ClassVar[bool] = True
    level: Array = eqx.field(converter=floats, kw_only=True)

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return (seen[0] > self.level).astype(float)


class FadeOut(_AbstractMeasuring):
    """Whether `of` falls from above `level` to it or below, no later than the time `by`.

    It allows for crossings between the steps as `Exceeds` does, and then has a gradient too.

    Attributes:
        level: in the units of `of`.
        by: a time. By default it is the end.
    """

    smooth: ClassVar[bool] = False
    event: ClassVar[bool] = True
    level: Array = eqx.field(default=0.0, converter=floats, kw_only=True)
    by: Array = eqx.field(default=float("inf"), converter=floats, kw_only=True)

    def init(self) -> tuple[Array, Array]:
        return jnp.array(False), jnp.array(False)

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> tuple[Array, Array]:
        risen, faded = seen
        above = measure(self.of, dynamics, t, y) > self.level
        return risen | above, faded | (risen & ~above & (t <= self.by))

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return seen[1].astype(float)


class ExtinctionTime(_AbstractMeasuring):
    """The first time at which `of` is at `level` or below: by default, with nobody infected.

    A path that lasts to the end is left out of the mean, and is counted as `censored`. It allows
    for crossings between the steps as `Exceeds` does.

    Attributes:
        level: in the units of `of`.
    """

    smooth: ClassVar[bool] = False
    censorable: ClassVar[bool] = True
    level: Array = eqx.field(default=0.0, converter=floats, kw_only=True)

    def init(self) -> Scalar:
        return floats(jnp.inf)

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> Scalar:
        gone = measure(self.of, dynamics, t, y) <= self.level
        return jnp.where(gone & (t < seen), t, seen)

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return jnp.where(jnp.isfinite(seen), seen, jnp.nan)


class FinalSize(AbstractOutcome):
    """How many passed through `flows` by the end, noise included. By default, all infections.

    Those infected at the start are not counted. In a host–vector model, name the hosts' flow, or
    the vectors are counted too.

    Attributes:
        flows: their names.
        groups: the indices of the only groups that count, such as `Axes.groups` gives.
    """

    flows: tuple[str, ...] | None = eqx.field(default=None, static=True)
    groups: tuple[int, ...] | None = eqx.field(default=None, static=True, kw_only=True)

    def totals(self, dynamics: Dynamics) -> tuple[str, ...]:
        names = self.flows or whole_names(flow.name for flow in dynamics.routes() if flow.infection)
        if not names:
            raise InputError(
                "a final size needs a flow marked as infection, or a flow's name. A drift needs"
                " the method infections."
            )
        return names

    def init(self) -> Scalar:
        return floats(0)

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> Scalar:
        totals = jnp.stack([y[total_key(name)] for name in self.totals(dynamics)])
        return (totals if self.groups is None else totals[:, list(self.groups)]).sum()

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return seen


class OfPath(AbstractOutcome):
    """`function(times, path)`, where `path` maps each compartment and driver to times × groups."""

    function: Callable[[Array, State], Numbers]

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return floats(self.function(times, path))


class Outcome(Tabulated, eqx.Module):
    """An outcome over an ensemble.

    Attributes:
        mean: for an event, its probability.
        standard_error: of the mean, from sampling. For an event it is the half-width of
            Wilson's interval at one standard error, so it is not zero when no path had it.
        sd: over the paths.
        count: the number of paths on which it is defined.
        values: by path, with NaN where the path diverged, unless they were not kept.
        step_error: the estimated size of the step's bias in the mean, unless that was skipped.
        censored: for a time, on how many paths it had not come by the end.
        step_error_bound: how large that bias may be: its estimate, and two standard errors.

    Example:
        ```python
        outcomes = {"peak": jaxepi.PeakSize()}
        peak = jaxepi.simulate(model, initial, [0, 30], outcomes=outcomes, **quick).outcomes["peak"]
        print(peak.mean, peak.standard_error)
        ```
    """

    mean: Float[Array, "*shape"]
    standard_error: Float[Array, "*shape"]
    sd: Float[Array, "*shape"]
    count: Int[Array, ""]
    values: Float[Array, "paths *shape"] | None
    step_error: Float[Array, "*shape"] | None = None
    censored: Int[Array, ""] | None = None
    step_error_bound: Float[Array, "*shape"] | None = None
