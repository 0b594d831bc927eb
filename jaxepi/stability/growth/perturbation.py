"""Growth exponents of a small deviation from an equilibrium, or from the disease-free cycle."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.equilibria.states import seasonal_start
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.jumps import lacks_moment
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.periodicity import follows_cycle, with_period
from jaxepi.models.structure.slopes import obstacle_to_slope
from jaxepi.numerics.arrays import Scalar, epsilon, floats, frozen
from jaxepi.numerics.linalg.spectral import eigenvalues
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.numerics.steady import deflate, speed
from jaxepi.stability.criteria.simulated import Prepared, searchable
from jaxepi.stability.linear.coefficients import (
    Coefficients,
    conserved_throughout,
    linearise_at,
)
from jaxepi.stability.linear.driver_effects import (
    DriverEffect,
    driver_relaxation,
    in_all_conditions,
)
from jaxepi.stability.linear.equilibrium import (
    Linearisation,
    around,
    checked_linearisation,
    noise_rate,
)
from jaxepi.stability.linear.sample_times import SampleTimes
from jaxepi.stability.linear.triggers import untriggered, watches_more_than

from .constant import ConstantEstimator
from .exponents import Rates
from .tangent import AbstractTangentEstimator, Seasons, Tangent


def prepare(dynamics: Dynamics, about: str, p: Scalar | None) -> Prepared:
    """The estimator of the p-th moment exponent or, without `p`, of the top Lyapunov exponent."""
    if about == "disease-free":
        dynamics = with_period(dynamics)
    if dynamics.draws or follows_cycle(dynamics, about):
        return _varying(dynamics, about, p)
    return _constant(checked_linearisation(dynamics, about), p)


@jit_once
def _constant(linear: Linearisation, p: Scalar | None) -> Prepared:
    possible = searchable(linear.status if p is None else linear.settles, linear.noise_rate)
    return Prepared(ConstantEstimator(linear, p), linear.status, possible)


@jit_once
def _varying(dynamics: Dynamics, about: str, p: Scalar | None) -> Prepared:
    estimator = PerturbationEstimator(dynamics, about, p)
    status = estimator.status
    return Prepared(estimator, status, searchable(status, estimator.rates.all_noise))


class PerturbationEstimator(AbstractTangentEstimator):
    """Every compartment deviates, under coefficients that drivers, events or seasons change.

    Attributes:
        conserved: orthonormal columns for the totals that no deviation may change.
    """

    p: Scalar | None
    conserved: Float[Array, "size size"]
    status: Status

    def __init__(self, dynamics: Dynamics, about: str, p: Scalar | None) -> None:
        if follows_cycle(dynamics, about):
            free = seasonal_start(dynamics, always_settle=True)
            self.point = free.x
            sde = SDE.around(dynamics, dynamics.visible(dynamics.unpack(free.x)))
            status = free.status
        else:
            sde, self.point, status = around(dynamics, about)
        self.seasons = Seasons.of(dynamics)
        self.process = self.seasons.process(untriggered(sde), clip=False)
        self.p = p
        self.order = floats(1)

        sde, x, seasons = frozen((sde, self.point, self.seasons))
        sampled = SampleTimes.of(sde.dynamics, x, seasons)
        times = sampled.times
        systems = in_all_conditions(linearise_at, sde, x, times)
        flat = jax.tree.map(lambda rows: jax.lax.collapse(rows, 0, 2), systems)
        self.conserved = conserved_throughout(flat, sde.factor)
        fastest = jnp.maximum(_fastest(dynamics, flat), flat.jump_rates.max(initial=0))
        drivers = driver_relaxation(sde, x, systems, fastest)
        slowest = eigenvalues(deflate(flat.jacobian.mean(axis=0), self.conserved)).real.max()
        self.rates = Rates(
            noise=jax.vmap(noise_rate)(flat.directions, flat.gains).max(),
            fastest=jnp.maximum(fastest, drivers.fastest),
            slowest=jnp.abs(slowest),
            forcing=drivers.slowest,
            driver_effect=DriverEffect.of(sde, x, times, fastest),
            shortest=sampled.shortest(fastest),
        )

        infected = dynamics.mask(dynamics.model.infected)
        moved = _moved(flat, x, fastest)
        persists = _disturbed(systems, x, fastest)
        triggers = jnp.array(False)
        if seasons.seasonal:
            # A cycle leaves this point, so nothing random may act beside it either.
            beside = x + jnp.where(infected, 0, jnp.linspace(0.05, 0.1, len(x)) * jnp.abs(x).max())
            there = in_all_conditions(linearise_at, sde, beside, times)
            persists |= moved.any() & _disturbed(there, beside, fastest)
            triggers = watches_more_than(sde.dynamics, x, times[0], dynamics.model.infected)
        slope = obstacle_to_slope(dynamics, x)
        self.status = first_problem(
            (status != Status.found, status),
            (slope != Status.found, slope),
            (seasons.status != Status.found, seasons.status),
            (seasons.seasonal and moved[infected].any(), Status.imported),
            (persists, Status.noise_persists),
            (drivers.slowest == 0, Status.wanders),
            (flat.overdrawn.any(), Status.overdrawn),
            (triggers, Status.triggered),
            (p is not None and self.rates.driver_effect.explosive, Status.heavy_tails),
            (p is not None and lacks_moment(dynamics, p), Status.missing_moment),
        )

    @property
    def watched(self) -> tuple[str, ...]:
        return self.process.dynamics.model.compartments

    def first_deviation(self, key: PRNGKeyArray) -> Float[Array, "size paths"]:
        x = jax.random.normal(key, (len(self.point), self.paths))
        return x / jnp.linalg.norm(x, axis=0, keepdims=True)

    def confine(self, path: Tangent) -> Tangent:
        dynamics = self.process.dynamics
        x = dynamics.pack(path.deviation)
        path = path._replace(deviation=dynamics.unpack(x - self.conserved @ (x @ self.conserved)))
        if self.seasons.seasonal:
            return path
        # An unstable equilibrium would let rounding grow.
        return path._replace(y=path.y | dynamics.unpack(self.point))


def _fastest(dynamics: Dynamics, systems: Coefficients) -> Scalar:
    compartments = dynamics.mask(dynamics.model.compartments)

    def of(jacobian: Array) -> Scalar:
        block = jacobian[compartments][:, compartments]
        return jnp.maximum(speed(block), jnp.abs(eigenvalues(block)).max())

    return jax.vmap(of)(systems.jacobian).max()


def _moved(systems: Coefficients, x: Vector, fastest: Scalar) -> Array:
    """Which entries of `x` the drift or a jump moves, in any of the stacked systems."""
    rounding = epsilon() ** 0.5 * jnp.abs(x).max()
    shifted = jnp.abs(systems.jump_shifts).max(axis=(0, 1), initial=0) > rounding
    return shifted | (jnp.abs(systems.drift).max(axis=0) > rounding * fastest)


def _disturbed(systems: Coefficients, x: Vector, fastest: Scalar) -> Array:
    """Whether noise, a driver or a random event moves `x`. `systems` is by time and driver."""
    rounding = epsilon() ** 0.5 * jnp.abs(x).max()
    driven = jnp.abs(systems.drift - systems.drift[:, :1]).max() > rounding * fastest
    shifts = systems.jump_shifts
    random = jnp.where(systems.jump_strikes[..., None], shifts, shifts - shifts[:, :1])
    return ~systems.noise_vanishes.all() | driven | (jnp.abs(random).max(initial=0) > rounding)
