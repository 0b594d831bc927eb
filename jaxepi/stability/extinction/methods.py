"""The methods for the growth exponent of a few infected, in the order in which they are tried.

The model's structure alone says which of them apply, so `jit` and `vmap` change nothing. A formula
also rests on premises that depend on the values. Where they fail, the next method takes over.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.equilibria.residents import invaded_state
from jaxepi.equilibria.states import Located
from jaxepi.models.base import check_cover
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.status import Status
from jaxepi.models.strains import residents_of
from jaxepi.models.structure.periodicity import with_period
from jaxepi.models.structure.size import is_large
from jaxepi.numerics.arrays import Scalar, floats, frozen_unless, is_traced, replaced, select
from jaxepi.numerics.linalg.krylov import QUICK_DENSE
from jaxepi.numerics.programs.compiling import jit_once, shapes_only
from jaxepi.numerics.tracing.vanishing import vanishes_with_all
from jaxepi.stability.criteria.level_switches import warn_if_levels_are_crossed
from jaxepi.stability.criteria.results import Found, Margin, Threshold, in_form_of
from jaxepi.stability.criteria.simulated import Prepared
from jaxepi.stability.growth.constant import ConstantEstimator
from jaxepi.stability.linear.equilibrium import Linearisation
from jaxepi.stability.sampling.estimator import AbstractEstimator

from .averaged import AveragedEstimator, can_average
from .balance import balance_of, suits_balance
from .floquet import floquet_of, of_one_number
from .general import ExtinctionEstimator, has_separate_noises
from .perron import perron_of
from .premises import DENSE_SIZE
from .quadrature import quadrature_of, suits_quadrature


class Formula(Protocol):
    """The exponent without sampling. What it cannot resolve has the status `not_converged`."""

    def margin(self, scale: Scalar) -> Margin: ...
    def threshold(self, searchable: Status) -> Threshold: ...


class ByFormula(NamedTuple):
    """A method that draws no paths.

    Attributes:
        applies: whether the model has the structure for it.
        premise: whether the values suit it, as far as that is known before it is built.
        is_certain: whether the structure ensures that it holds, wherever there is an exponent.
    """

    applies: Callable[[ExtinctionEstimator], bool]
    premise: Callable[[ExtinctionEstimator], Bool[Array, ""]]
    build: Callable[[ExtinctionEstimator], Formula]
    is_certain: Callable[[ExtinctionEstimator], bool] = lambda _: False


class BySampling(NamedTuple):
    """A method that draws paths, and holds for any values if the model has the structure for it."""

    applies: Callable[[ExtinctionEstimator], bool]
    build: Callable[[ExtinctionEstimator], AbstractEstimator]


def _has_one_cycle(general: ExtinctionEstimator) -> bool:
    """A resident strain may repeat only every few periods, or never."""
    dynamics = general.process.dynamics
    plain = not (dynamics.delayed or dynamics.draws or residents_of(dynamics.model))
    return plain and general.seasons.cycle is not None and 0 < general.infected_count <= DENSE_SIZE


def _has_constant_rates(general: ExtinctionEstimator) -> bool:
    dynamics = general.process.dynamics
    correlated = any(
        getattr(each, "correlation", None) is not None for each in dynamics.model.noises
    )
    varying = dynamics.delayed or dynamics.draws or general.seasons.seasonal
    return bool(dynamics.model.infected) and not (varying or correlated)


@shapes_only
def _noise_needs_infected(general: ExtinctionEstimator) -> bool:
    """Whether every noise has the infected as a factor, and so spares the disease-free state."""
    sde = general.process.sde
    names = sde.dynamics.model.infected
    y = sde.dynamics.unpack(general.point)

    def amplitudes(infected: list[Array]) -> list[Array]:
        channels = sde.channels(0.0, y | dict(zip(names, infected, strict=True)))
        return [channel.amplitude for channel in channels]

    return vanishes_with_all(amplitudes, [y[name] for name in names])


def _suits_matrices(general: ExtinctionEstimator) -> bool:
    wide = has_separate_noises(general.process.sde) and general.infected_count > DENSE_SIZE
    wide |= len(general.point) > QUICK_DENSE
    return _has_constant_rates(general) and not wide and _noise_needs_infected(general)


@jit_once
def _linearised(general: ExtinctionEstimator) -> Linearisation:
    """Where the disease-free state is at rest, the infected follow this one linear equation."""
    sde = general.process.sde
    dynamics = sde.dynamics
    x = general.point
    infected = np.flatnonzero(dynamics.mask(dynamics.model.infected))
    return Linearisation(
        point=x[infected],
        jacobian=jax.jacfwd(dynamics.field)(x)[np.ix_(infected, infected)],
        directions=sde.directions(x)[infected],
        gains=jax.jacfwd(sde.amplitudes)(x)[:, infected],
        correlation=sde.correlation,
        factor=sde.factor,
        conserved=jnp.zeros((len(infected), len(infected))),
        fastest=general.rates.fastest,
        status=general.status,
        stratonovich=dynamics.model.convention == "stratonovich",
    )


@jit_once
def _by_matrices(general: ExtinctionEstimator) -> ConstantEstimator:
    return ConstantEstimator(_linearised(general), None, positive=True, rates=general.rates)


@jit_once
def _averaged(general: ExtinctionEstimator) -> AveragedEstimator:
    return AveragedEstimator(general)


FORMULAS = (
    # One infected number at rest: J − ½ Σₖ bₖ².
    ByFormula(
        applies=lambda general: _has_constant_rates(general) and general.infected_count == 1,
        premise=lambda general: general.at_rest,
        build=lambda general: of_one_number(_linearised(general), general.lowest),
        is_certain=_noise_needs_infected,
    ),
    # Many infected at rest, under noise that treats them all alike: their Perron root, less that.
    ByFormula(
        applies=lambda general: _has_constant_rates(general) and is_large(general.process.dynamics),
        premise=lambda general: general.at_rest & general.alike,
        build=lambda general: perron_of(general.process.sde, general.point, general.lowest),
    ),
    # A cycle, along which the noise treats all the infected alike: Floquet's exponent.
    ByFormula(
        applies=_has_one_cycle,
        premise=lambda general: general.alike,
        build=lambda general: floquet_of(
            general.process.sde, general.seasons.cycle or 0.0, general.lowest
        ),
    ),
    # One infected number, whose growth rate is a constant plus terms of known mean.
    ByFormula(
        applies=suits_balance,
        premise=lambda general: jnp.asarray(general.status == Status.found),
        build=balance_of,
    ),
    # One infected number, and noise on one other compartment: a mean under its stationary density.
    ByFormula(
        applies=suits_quadrature,
        premise=lambda general: jnp.asarray(general.status == Status.found),
        build=quadrature_of,
    ),
)
ESTIMATORS = (
    BySampling(applies=_suits_matrices, build=_by_matrices),
    BySampling(applies=can_average, build=_averaged),
    BySampling(applies=lambda _: True, build=lambda general: general),
)


def general_estimator(
    dynamics: Dynamics, period: float | None, window: tuple[float, float] | None = None
) -> ExtinctionEstimator:
    """The estimator from which each method is built.

    Time wraps around after a given `period`. A threshold is sought only within a given `window`.
    """
    if period is not None and not is_traced((dynamics.origin, period)):
        start = float(dynamics.origin)
        check_cover(dynamics.model, start, start + period)
    periodic = with_period(dynamics)
    general = _general(periodic, period, invaded_state(periodic))
    if window is not None:
        general = replaced(general, rates=replaced(general.rates, window=floats(window)))
    warn_if_levels_are_crossed(general.process.dynamics, general.point, general.excursions)
    return general


@jit_once
def _general(dynamics: Dynamics, period: float | None, free: Located) -> ExtinctionEstimator:
    return ExtinctionEstimator(dynamics, period, free)


def for_sampling(general: ExtinctionEstimator) -> Prepared:
    method = next(each for each in ESTIMATORS if each.applies(general))
    return Prepared(method.build(general), general.status, general.searchable)


def by_first_method(
    general: ExtinctionEstimator,
    formulas: Sequence[ByFormula],
    evaluate: Callable[[Formula], Found],
    sample: Callable[[Prepared], Found],
    needed: Bool[Array, ""] | bool = True,
) -> Found:
    """The result of the first of these `formulas` that holds, or else that of sampling.

    Args:
        needed: under tracing, whether all the methods before these have failed.
    """
    if not formulas:
        prepared = for_sampling(general)
        return sample(prepared if needed is True else prepared.only_if(needed))
    method, *later = formulas
    premise = method.applies(general) and method.premise(general)
    if is_traced(premise) or premise:
        found = evaluate(method.build(general))
        holds = premise & jnp.asarray(found.status != Status.not_converged)
        if is_traced(holds) and not method.is_certain(general):
            # Both results are then traced, but no path is drawn where the formula holds. Each
            # is cut off from the gradient where it is not used, since it may be NaN there.
            found = evaluate(method.build(frozen_unless(holds, general)))
            rest = frozen_unless(~holds, general)
            other = by_first_method(rest, later, evaluate, sample, ~holds & needed)
            return select(holds, in_form_of(other, found), other)
        if is_traced(holds) or holds:
            return found
    return by_first_method(general, later, evaluate, sample, needed)
