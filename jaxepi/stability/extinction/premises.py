"""What holds near the disease-free state, and how fast things happen there."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.equilibria.states import IMPORT_SHARE
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.numerics.arrays import Scalar, Tree, epsilon, floats
from jaxepi.numerics.linalg.spectral import eigenvalues
from jaxepi.stability.growth.exponents import Rates
from jaxepi.stability.growth.tangent import Seasons
from jaxepi.stability.linear.coefficients import Coefficients, linearise_at
from jaxepi.stability.linear.driver_effects import (
    DriverEffect,
    driver_relaxation,
    in_all_conditions,
)
from jaxepi.stability.linear.equilibrium import noise_rate, vanishes
from jaxepi.stability.linear.sample_times import SampleTimes
from jaxepi.stability.linear.triggers import watches_more_than

from .floquet import is_alike

DENSE_SIZE = 16
"""With more infected states, and a noise for each alone, matrices cost more than the solver."""


class Findings(NamedTuple):
    """What holds near the disease-free state, at any time and in any state of the drivers.

    Attributes:
        imported, persists: drift or an event, or else noise, makes infected from none.
        needs_signed: noise drives an empty compartment that may not be negative.
        wanders: the infected's growth depends on something that moves at random and never returns.
        moving: the disease-free state does not stand still.
        triggers: an event's condition depends on more than the infected.
        unlike: noise moves the state, or does not multiply all the infected alike.
    """

    imported: Array
    persists: Array
    needs_signed: Array
    wanders: Array
    overdrawn: Array
    moving: Array
    triggers: Array
    unlike: Array


def examine(sde: SDE, x: Vector, seasons: Seasons) -> tuple[Rates, Findings]:
    """The worst rates and findings over a sample of times, and of the states of the drivers."""
    sampled = SampleTimes.of(sde.dynamics, x, seasons)
    times = sampled.times
    systems, rates, findings = in_all_conditions(_judge, sde, x, times)
    findings = jax.tree.map(jnp.any, findings)
    noise = rates.noise.max()
    fastest = jnp.where(rates.fastest.max() > 0, rates.fastest.max(), noise)
    drivers = driver_relaxation(sde, x, systems, fastest)
    slowest = rates.slowest.min()
    gap = floats(0)
    if sde.dynamics.draws or seasons.cycle is not None:
        # Between regimes of fast growth and of fast decay, the exponent can be small.
        infected = sde.dynamics.mask(sde.dynamics.model.infected)
        averaged = jnp.sort(_spectrum(systems.jacobian.mean(axis=(0, 1)), infected).real)
        slowest = jnp.minimum(slowest, jnp.abs(averaged[-1]))
        gap = averaged[-1] - averaged[-2] if len(averaged) > 1 else fastest
    return (
        Rates(
            noise=noise,
            fastest=jnp.maximum(fastest, drivers.fastest),
            slowest=slowest,
            forcing=jnp.minimum(rates.forcing.min(), drivers.slowest),
            gap=floats(0) if sde.dynamics.delayed else gap,
            driver_effect=DriverEffect.of(sde, x, times, fastest),
            shortest=sampled.shortest(fastest),
        ),
        findings._replace(
            wanders=findings.wanders | (drivers.slowest == 0),
            moving=findings.moving | seasons.seasonal | (sde.dynamics.draws > 0),
        ),
    )


def _spectrum(jacobian: Array, among: np.ndarray) -> Array:
    return eigenvalues(jacobian[among][:, among]) if among.any() else jnp.zeros(1, complex)


def _additive_noise(
    sde: SDE, x: Vector, t: Scalar, linear: Coefficients, fastest: Scalar
) -> Scalar:
    """A rate that is typical of the noise that does not vanish at `x`.

    Noise on counts is measured against the largest. A signed compartment is no count, so its noise
    is measured against its own size, or by how it moves the rates.
    """
    dynamics = sde.dynamics
    size = jnp.abs(x).max()
    on_counts = (linear.amplitudes**2).max(initial=0) / jnp.where(size > 0, size, 1) ** 2
    if not dynamics.model.signed:
        return on_counts
    pushes = jnp.abs(linear.directions) @ jnp.abs(linear.amplitudes)
    pushes = jnp.where(dynamics.mask(dynamics.model.signed), pushes, 0)
    infected = dynamics.mask(dynamics.model.infected)
    change = jax.jvp(lambda x: jax.jacfwd(dynamics.field)(x, t), (x,), (pushes,))[1]
    on_rates = jnp.abs(change[infected][:, infected]).max(initial=0) / jnp.where(
        fastest > 0, fastest, 1
    )
    on_itself = (pushes / jnp.maximum(jnp.abs(x), 1)).max()
    return jnp.maximum(on_counts, jnp.maximum(on_rates, on_itself) ** 2)


def _judge(sde: SDE, x: Vector, t: Scalar) -> tuple[Coefficients, Rates, Findings]:
    """The linearisation, its rates and its findings at one time, in one state of the drivers."""
    linear = linearise_at(sde, x, t)
    dynamics = sde.dynamics
    infected = dynamics.mask(dynamics.model.infected)
    compartments = dynamics.mask(dynamics.model.compartments)
    size = jnp.maximum(jnp.abs(x).max(), epsilon())
    fastest = jnp.abs(_spectrum(linear.jacobian, compartments)).max()
    fastest = jnp.maximum(fastest, jnp.abs(jnp.diagonal(linear.jacobian)[compartments]).max())
    fastest = jnp.maximum(fastest, linear.jump_rates.max(initial=0))

    pushed = jnp.abs(linear.directions) @ jnp.abs(linear.amplitudes) > 0
    shifted = jnp.abs(linear.jump_shifts).max(axis=0, initial=0) > epsilon() ** 0.7 * size
    drifting = jnp.abs(linear.drift) > epsilon() ** 0.7 * size * fastest
    moving = drifting.any() | (linear.amplitudes != 0).any() | shifted.any()
    relaxation = jnp.abs(_spectrum(linear.jacobian, compartments & ~infected).real)
    additive = _additive_noise(sde, x, t, linear, fastest)
    rates = Rates(
        noise=jnp.maximum(noise_rate(linear.directions, linear.gains), additive),
        fastest=fastest,
        slowest=jnp.abs(_spectrum(linear.jacobian, infected).real.max()),
        forcing=jnp.where(moving & (relaxation > 1e-6 * fastest), relaxation, jnp.inf).min(),
    )

    # Noise moves these compartments, and no flow pulls them back.
    loose = pushed & ~infected & (linear.jacobian[:, ~infected] == 0).all(axis=1)
    # Unequal steps keep a ratio of two such compartments from hiding.
    nudge = jnp.where(loose, x * jnp.linspace(1, 2, len(x)), 0)
    change = jax.jvp(lambda x: jax.jacfwd(dynamics.field)(x, t), (x,), (nudge,))[1]
    touching = (linear.directions[infected] != 0).any(axis=0)
    arriving = jnp.abs(linear.drift) > IMPORT_SHARE * size * fastest
    findings = Findings(
        imported=(arriving | shifted)[infected].any(),
        persists=~vanishes(
            lambda x: jnp.where(touching, sde.amplitudes(x, t), 0), x, floats(infected)
        ),
        needs_signed=(pushed & (x == 0) & dynamics.mask(dynamics.layout.nonnegative)).any(),
        wanders=jnp.abs(change[infected][:, infected]).max(initial=0) > 1e-4 * fastest,
        overdrawn=linear.overdrawn,
        moving=moving,
        triggers=watches_more_than(dynamics, x, t, dynamics.model.infected),
        unlike=~is_alike(linear.amplitudes, _noise_matrices(sde, linear, infected)),
    )
    return linear, rates, findings


def _noise_matrices(sde: SDE, linear: Coefficients, infected: np.ndarray) -> Array:
    """Each Brownian motion's matrix among the first infected, as many as `floquet_of` takes."""
    first = np.flatnonzero(infected)[:DENSE_SIZE]
    mixing = jnp.eye(len(linear.gains)) if sde.factor is None else sde.factor
    return jnp.einsum("ik,kj,km->mij", linear.directions[first], linear.gains[:, first], mixing)


def with_change(function: Callable[[SDE], Tree], sde: SDE) -> tuple[Tree, Tree]:
    """`function(sde)`, and its derivative along an arbitrary change of every parameter."""
    arrays, rest = eqx.partition(sde, eqx.is_inexact_array)
    generator = np.random.default_rng(0)
    change = jax.tree.map(lambda x: floats(generator.uniform(1, 2, x.shape)), arrays)
    return jax.jvp(lambda arrays: function(eqx.combine(arrays, rest)), (arrays,), (change,))
