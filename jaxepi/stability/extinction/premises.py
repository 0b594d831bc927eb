"""What holds near the disease-free state, and how fast things happen there."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.equilibria.states import IMPORT_SHARE
from jaxepi.models.flows import Link, transfer
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.structure.size import is_large, own_rates
from jaxepi.numerics.arrays import Scalar, Tree, epsilon, floats
from jaxepi.numerics.linalg.spectral import eigenvalues
from jaxepi.stability.growth.exponents import Rates
from jaxepi.stability.growth.tangent import Seasons
from jaxepi.stability.linear.coefficients import Coefficients, Probes, linearise_at
from jaxepi.stability.linear.driver_effects import (
    DriverEffect,
    driver_relaxation,
    in_all_conditions,
)
from jaxepi.stability.linear.equilibrium import vanishes
from jaxepi.stability.linear.sample_times import SampleTimes
from jaxepi.stability.linear.triggers import watches_more_than

from .floquet import is_alike
from .perron import multiplies_alike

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
        mean = systems.jacobian.mean(axis=(0, 1))
        averaged = jnp.sort(_spectrum(Probes.suiting(sde, x), mean, infected).real)
        slowest = jnp.minimum(slowest, jnp.abs(averaged[-1]))
        gap = averaged[-1] - averaged[-2] if len(averaged) > 1 else fastest
    return (
        Rates(
            noise=noise,
            fastest=jnp.maximum(fastest, drivers.fastest),
            slowest=slowest,
            forcing=jnp.minimum(rates.forcing.min(), drivers.slowest),
            gap=floats(0) if sde.dynamics.delayed or is_large(sde.dynamics) else gap,
            driver_effect=DriverEffect.of(sde, x, times, fastest),
            shortest=sampled.shortest(fastest),
        ),
        findings._replace(
            wanders=findings.wanders | (drivers.slowest == 0),
            moving=findings.moving | seasons.seasonal | (sde.dynamics.draws > 0),
        ),
    )


def _spectrum(probes: Probes, jacobian: Array, entries: np.ndarray) -> Array:
    among = probes.among(entries)
    square = probes.square(jacobian)
    return eigenvalues(square[among][:, among]) if among.any() else jnp.zeros(1, complex)


def _pushes(sde: SDE, x: Vector, t: Scalar) -> Vector:
    """The sum of the amplitudes of the noises that move each entry."""
    y = sde.dynamics.unpack(x)
    channels = sde.channels(t, y)
    sizes = [jnp.abs(each.amplitude) for each in channels]
    arrivals = [Link(None, each.link.target, route=each.link.route) for each in channels]
    departures = [Link(None, each.link.source) for each in channels]
    return sde.dynamics.pack(transfer(arrivals + departures, sizes + sizes, y))


def _change_in_growth(sde: SDE, x: Vector, t: Scalar, nudge: Vector) -> Scalar:
    """The most by which a `nudge` of the state changes a rate among the infected."""
    dynamics = sde.dynamics
    probes = Probes.suiting(sde, x)
    infected = dynamics.mask(dynamics.model.infected)
    change = jax.jvp(lambda x: probes.jacobian(lambda x: dynamics.field(x, t), x), (x,), (nudge,))[
        1
    ]
    return jnp.abs(change[infected][:, probes.among(infected)]).max(initial=0)


def _additive_noise(sde: SDE, x: Vector, t: Scalar, fastest: Scalar) -> Scalar:
    """A rate that is typical of the noise that does not vanish at `x`.

    Noise on counts is measured against the largest. A signed compartment is no count, so its noise
    is measured against its own size, or by how it moves the rates.
    """
    dynamics = sde.dynamics
    size = jnp.abs(x).max()
    on_counts = (sde.amplitudes(x, t) ** 2).max(initial=0) / jnp.where(size > 0, size, 1) ** 2
    if not dynamics.model.signed:
        return on_counts
    pushes = jnp.where(dynamics.mask(dynamics.model.signed), _pushes(sde, x, t), 0)
    on_rates = _change_in_growth(sde, x, t, pushes) / jnp.where(fastest > 0, fastest, 1)
    on_itself = (pushes / jnp.maximum(jnp.abs(x), 1)).max()
    return jnp.maximum(on_counts, jnp.maximum(on_rates, on_itself) ** 2)


def _judge(sde: SDE, x: Vector, t: Scalar) -> tuple[Coefficients, Rates, Findings]:
    """The linearisation, its rates and its findings at one time, in one state of the drivers."""
    probes = Probes.suiting(sde, x)
    linear = linearise_at(sde, x, t, probes)
    dynamics = sde.dynamics
    infected = dynamics.mask(dynamics.model.infected)
    compartments = dynamics.mask(dynamics.model.compartments)
    size = jnp.maximum(jnp.abs(x).max(), epsilon())
    own = jnp.diagonal(probes.blocks(linear.jacobian), axis1=1, axis2=2)
    fastest = jnp.abs(_spectrum(probes, linear.jacobian, compartments)).max()
    fastest = jnp.maximum(fastest, jnp.abs(own[:, probes.among(compartments)]).max())
    fastest = jnp.maximum(fastest, linear.jump_rates.max(initial=0))
    if is_large(dynamics):
        # In a sketch, a group's infections can hide its exits.
        fastest = jnp.maximum(fastest, jnp.abs(own_rates(dynamics, x, t)[compartments]).max())

    pushed = _pushes(sde, x, t) > 0
    shifted = jnp.abs(linear.jump_shifts).max(axis=0, initial=0) > epsilon() ** 0.7 * size
    drifting = jnp.abs(linear.drift) > epsilon() ** 0.7 * size * fastest
    moving = drifting.any() | (linear.amplitudes != 0).any() | shifted.any()
    relaxation = jnp.abs(_spectrum(probes, linear.jacobian, compartments & ~infected).real)
    rates = Rates(
        noise=jnp.maximum(linear.noise_rate, _additive_noise(sde, x, t, fastest)),
        fastest=fastest,
        slowest=jnp.abs(_spectrum(probes, linear.jacobian, infected).real.max()),
        forcing=jnp.where(moving & (relaxation > 1e-6 * fastest), relaxation, jnp.inf).min(),
    )

    # Noise moves these compartments, and no flow pulls them back.
    loose = pushed & ~infected & (linear.jacobian[:, probes.among(~infected)] == 0).all(axis=1)
    # Unequal steps keep a ratio of two such compartments from hiding.
    nudge = jnp.where(loose, x * jnp.linspace(1, 2, len(x)), 0)
    ends = [{each.link.source, each.link.target} for each in sde.channels(t, dynamics.unpack(x))]
    touching = np.repeat(
        [bool(each & {*dynamics.model.infected}) for each in ends], dynamics.groups
    )
    arriving = jnp.abs(linear.drift) > IMPORT_SHARE * size * fastest
    if is_large(dynamics):
        alike = (linear.amplitudes == 0).all() & multiplies_alike(sde, x, t)
    else:
        alike = is_alike(linear.amplitudes, _noise_matrices(sde, linear, infected))
    findings = Findings(
        imported=(arriving | shifted)[infected].any(),
        persists=~vanishes(
            lambda x: jnp.where(touching.astype(bool), sde.amplitudes(x, t), 0), x, floats(infected)
        ),
        needs_signed=(pushed & (x == 0) & dynamics.mask(dynamics.layout.nonnegative)).any(),
        wanders=_change_in_growth(sde, x, t, nudge) > 1e-4 * fastest,
        overdrawn=linear.overdrawn,
        moving=moving,
        triggers=watches_more_than(dynamics, x, t, dynamics.model.infected),
        unlike=~alike,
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
