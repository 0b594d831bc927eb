"""The period with which a model's rates and events repeat."""

import contextlib
import math
from collections.abc import Sequence
from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.models.components.base import Stops
from jaxepi.models.dynamics import Dynamics
from jaxepi.numerics.arrays import (
    Scalar,
    epsilon,
    flattened,
    floats,
    frozen,
    is_traced,
    outside_tracing,
    replaced,
)
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.tracing.frequencies import frequencies_of

from .discontinuities import count_switches

_MOST_CYCLES = 400
"""The most cycles of a component in the common period: enough for daily events in a year."""
_RATE_TOLERANCE = 1e-3
"""Rates agree to this share, which allows for a frequency that is written to a few digits."""
_PHASES = np.arange(1, 17) * (np.sqrt(5) - 1) / 2 % 1
"""Irrational shares of a period miss the round times at which rates jump."""


def period_of(dynamics: Dynamics) -> float | None:
    """The period that the model states, or else the least that its timed components share."""
    if dynamics.model.forcing_period is not None:
        return float(dynamics.model.forcing_period)
    return _common_period(_component_periods(dynamics))


def _component_periods(dynamics: Dynamics) -> list[float | None]:
    return [each.repeats_every() for _, each in dynamics.components() if each.timed]


def _common_period(periods: Sequence[float | None]) -> float | None:
    """The least multiple that all these periods share, if none is missing."""
    known = [period for period in periods if period is not None]
    if not known or len(known) < len(periods):
        return None
    ratios = [Fraction(period / known[0]).limit_denominator(_MOST_CYCLES) for period in known]
    common = known[0] * math.lcm(*(max(ratio.numerator, 1) for ratio in ratios))
    sound = all(divides(period, common) for period in known)
    return common if sound and common <= _MOST_CYCLES * min(known) else None


def with_period(dynamics: Dynamics) -> Dynamics:
    """These dynamics, stating the period of rates such as cos(2πt) or mod(t, 7) if they did not.

    Under `jit` or `vmap`, that period can be told unless a traced value sets it. An analysis holds
    a period fixed, so the gradient in any value that would move it is NaN.
    """
    if not dynamics.depends_on_time():
        return dynamics
    frequencies, periodic, sets_period = _read_frequencies(frozen(dynamics))
    stated = dynamics.model.forcing_period is not None
    if not stated and is_traced(frequencies):
        # A model that closes over a tracer cannot be evaluated apart from the trace.
        with contextlib.suppress(jax.errors.UnexpectedTracerError), outside_tracing():
            frequencies, periodic, _ = _read_frequencies(jax.tree.map(_nan_if_traced, dynamics))
    if not stated and not is_traced(frequencies) and periodic and not np.isnan(frequencies).any():
        digits = int(-math.log10(epsilon())) - 2
        read = [float(f"{1 / each:.{digits}e}") for each in np.unique(frequencies) if each > 0]
        period = _common_period([*_component_periods(dynamics), *read])
        if period is not None and period != period_of(dynamics):
            model = replaced(dynamics.model, forcing_period=period)
            dynamics = eqx.tree_at(lambda each: each.model, dynamics, model)
    if period_of(dynamics) is None:
        return dynamics
    arrays, rest = eqx.partition(dynamics, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(arrays)
    guarded = [
        _nan_gradient_where(leaf, marked) if is_traced(marked) or np.any(marked) else leaf
        for leaf, marked in zip(leaves, sets_period, strict=True)
    ]
    return eqx.combine(jax.tree.unflatten(structure, guarded), rest)


def _nan_if_traced(leaf: object) -> object:
    """NaN in place of a tracer, so that a frequency is NaN if it depends on a traced value."""
    if not is_traced(leaf):
        return leaf
    kind = jax.typeof(leaf)
    return np.full(kind.shape, np.nan if eqx.is_inexact_array(leaf) else 0, kind.dtype)


@jit_once
def _read_frequencies(
    dynamics: Dynamics,
) -> tuple[Float[Array, " frequencies"], Bool[Array, ""], list[Array]]:
    """`frequencies_of` the rates, and which entries of each of the model's arrays move those."""

    def size(dynamics: Dynamics) -> tuple[Scalar, PyTree]:
        found = frequencies_of(dynamics.everything, floats(0), dynamics.layout.full(1))
        return jnp.sum(found[0] ** 2), found

    slopes, (frequencies, periodic) = eqx.filter_grad(size, has_aux=True)(dynamics)
    return frequencies, periodic, [jnp.abs(slope) > 0 for slope in jax.tree.leaves(slopes)]


@jax.custom_jvp
def _nan_gradient_where(value: Array, marked: Array) -> Array:
    return value


@_nan_gradient_where.defjvp
def _nan_gradient_where_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array | np.ndarray]
) -> tuple[Array, Array]:
    value, marked = primals
    return value, tangents[0] * jnp.where(marked, jnp.nan, 1)


def divides(part: float, whole: float) -> bool:
    return round(whole / part) >= 1 and math.isclose(
        whole / part, round(whole / part), rel_tol=1e-6
    )


def _stops_with_jumps(dynamics: Dynamics) -> list[Stops]:
    stops = [component.stops() for _, component in dynamics.components()]
    return [each for each in stops if each is not None and not each.knots]


def has_stops(dynamics: Dynamics) -> bool:
    """Whether anything jumps at a given time, so that a fixed step must land there."""
    return bool(_stops_with_jumps(dynamics) or count_switches(dynamics).in_time)


def stops_repeat(dynamics: Dynamics, period: float) -> bool:
    """Whether everything that jumps at stops does so alike in every period."""
    return all(each.every and divides(each.every, period) for each in _stops_with_jumps(dynamics))


def stops_within(dynamics: Dynamics, period: float) -> Float[Array, " stops"]:
    """The times of the components' repeating stops in one period from the origin."""
    times = [
        each.first[:, None] + floats(each.every * np.arange(round(period / each.every)))[None]
        for each in _stops_with_jumps(dynamics)
        if each.every
    ]
    return (flattened(times) - dynamics.origin) % period


def repeats(dynamics: Dynamics, period: float) -> Bool[Array, ""]:
    """Whether the model is the same one period later, judged at several times."""
    if not stops_repeat(dynamics, period):
        return jnp.array(False)
    dynamics = frozen(dynamics)
    y = dynamics.at_rest({name: value + 1 for name, value in dynamics.initial.items()})

    def everything(t: Scalar) -> Array:
        flows = dynamics.flows(t, y)
        effects = dynamics.effects(t, y)
        of_flows = [(flow.rate, flow.noise) for flow in flows]
        of_jumps = [(effect.rate, dynamics.visible(effect.state)) for effect in effects]
        return flattened((of_flows, of_jumps))

    # A period that nobody stated must also hold far ahead, past any one change in the rates.
    later = [1] if dynamics.model.forcing_period is not None else [1, 100]
    times = period * (np.array([0, *later])[:, None] + _PHASES)
    values = jax.vmap(everything)(floats(times.ravel())).reshape(*times.shape, -1)
    sizes = jnp.abs(values).max(axis=(0, 1), keepdims=True)
    return (jnp.abs(values - values[:1]) <= _RATE_TOLERANCE * sizes).all()


def follows_cycle(dynamics: Dynamics, about: str) -> bool:
    """Whether deviations from the state `about` are from a periodic solution, and not a point."""
    periodic = about == "disease-free" and period_of(dynamics) is not None
    return periodic and dynamics.depends_on_time()
