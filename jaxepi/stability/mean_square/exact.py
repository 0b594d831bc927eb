"""The exact mean-square margin and threshold, by whichever method suits the model."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.environment import jumps_at_random
from jaxepi.models.structure.periodicity import follows_cycle
from jaxepi.numerics.arrays import Scalar, floats, frozen, nan_unless
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.stability.criteria.results import Margin, Threshold
from jaxepi.stability.criteria.simulated import searchable
from jaxepi.stability.linear.equilibrium import Linearisation, checked_linearisation

from . import regimes
from .loop_gain import critical_scale, growth_rate


def check(dynamics: Dynamics, about: str) -> None:
    remedy = 'Use the method "simulation".'
    if drivers := dynamics.named(lambda component: component.random and component.smooth):
        raise InputError(f"the driver '{drivers[0]}' has no exact mean-square threshold. {remedy}")
    if follows_cycle(dynamics, about):
        raise InputError(f"a periodic model has no exact mean-square threshold. {remedy}")
    if jumps_at_random(dynamics) and (size := regimes.size(dynamics)) > regimes.MAX_SIZE:
        raise InputError(
            f"with switching or random events, the exact method takes up to {regimes.MAX_SIZE:,} "
            f"second moments over all regimes, and there are {size:,}. {remedy}"
        )


def margin(dynamics: Dynamics, about: str, scale: Scalar) -> Margin:
    if jumps_at_random(dynamics):
        return _margin_with_jumps(regimes.moment_equation(dynamics, about), scale)
    return _margin(checked_linearisation(dynamics, about), scale)


def threshold(dynamics: Dynamics, about: str) -> Threshold:
    if jumps_at_random(dynamics):
        equation = regimes.moment_equation(dynamics, about)
        scale, status = _scale_with_jumps(equation)
        now = _margin_with_jumps(equation, floats(1))
    else:
        linear = checked_linearisation(dynamics, about)
        scale, status = _scale(linear)
        now = _margin(linear, floats(1))
    return Threshold(
        scale=scale,
        standard_error=frozen(0 * scale),
        stable_below=jnp.array(True),
        status=status,
        margin=now,
        replicates=scale[None],
        searched=floats(jnp.inf),
        step=floats(0),
        horizon=floats(0),
        paths=jnp.int32(0),
    )


def _as_margin(rate: Scalar, defined: Status) -> Margin:
    status = first_problem(
        (defined != Status.found, defined), (~jnp.isfinite(rate), Status.not_converged)
    )
    value = nan_unless(status == Status.found, rate)
    return Margin(value, frozen(0 * value), status, value[None])


def _as_scale(scale: Scalar, converged: Array, possible: Status) -> tuple[Scalar, Status]:
    status = first_problem(
        (possible != Status.found, possible),
        (~converged, Status.not_converged),
        (~jnp.isfinite(scale), Status.always_stable),
    )
    return nan_unless(status == Status.found, scale), status


@jit_once
def _margin(linear: Linearisation, scale: Scalar) -> Margin:
    return _as_margin(growth_rate(linear, scale), linear.status)


@jit_once
def _scale(linear: Linearisation) -> tuple[Scalar, Status]:
    scale, converged = critical_scale(linear)
    possible = searchable(linear.settles, linear.noise_rate)
    return _as_scale(scale, converged, possible)


@jit_once
def _margin_with_jumps(equation: regimes.MomentEquation, scale: Scalar) -> Margin:
    return _as_margin(equation.growth_rate(scale**2), equation.status)


@jit_once
def _scale_with_jumps(equation: regimes.MomentEquation) -> tuple[Scalar, Status]:
    possible = searchable(equation.status, jnp.abs(equation.noise).max(), ~equation.decays)
    return _as_scale(equation.critical_scale(), jnp.array(True), possible)
