"""The growth exponent of a few infected, along the disease-free process."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..models.dynamics import Dynamics, Vector
from ..models.equilibria import IMPORT_SHARE, locate_disease_free
from ..models.flows import State
from ..models.sde import SDE
from ..models.status import Status, first_problem
from ..numerics.arrays import Scalar, epsilon, floats, frozen, is_traced
from ..numerics.lanes import vmap_last
from ..numerics.spectral import eigenvalues
from ..simulation.solvers import Splitting
from ..simulation.stepper import Stepper
from .estimator import Effort
from .growth import AbstractGrowthEstimator, LinearEstimator, Move, Rates
from .linear import Linearisation, noise_rate, vanishes

_SAMPLED_TIMES = 16
_DENSE_SIZE = 16
"""With more infected states, and a noise for each alone, matrices cost more than the solver."""


class ExtinctionEstimator(AbstractGrowthEstimator):
    """Each path is a disease-free solution, and the solver's derivative along the infected.

    Where rates depend on time, paths start at random times, so that the spread between samples
    covers the season too.

    Attributes:
        reducible: a `RestingEstimator` has the same margin, for less work.
    """

    weighted: ClassVar[bool] = False
    sde: SDE
    point: Vector
    period: Scalar | None
    rates: Rates
    order: Scalar
    status: Status
    reducible: Array
    seasonal: bool = eqx.field(static=True)

    def __init__(self, dynamics: Dynamics, period: Scalar | None) -> None:
        self.sde, self.period = SDE.of(dynamics), period
        self.seasonal = dynamics.depends_on_time()
        free = locate_disease_free(dynamics, freeze_time=True)
        self.point = free.x
        routes = self.sde.routes()
        separate = len(routes) * dynamics.groups == 1 or all(r.slope is not None for r in routes)
        self.order = floats(2 if separate and not dynamics.filters else 1)
        sde, x, period = frozen((self.sde, free.x, period))
        self.rates, imported, persists, wanders, moving = _survey(sde, x, period, self.seasonal)
        self.status = first_problem(
            (not dynamics.model.infected, Status.no_infection),
            (imported, Status.imported),
            (free.status != Status.found, free.status),
            (persists, Status.noise_persists),
            (wanders, Status.wanders),
        )
        plain = not (self.seasonal or dynamics.filters) and self.sde.factor is None
        wide = separate and len(dynamics.model.infected) * dynamics.groups > _DENSE_SIZE
        self.reducible = ~moving & (self.status == Status.found) & (plain and not wide)

    @property
    def paths(self) -> int:
        return min(256, max(32, 2048 // len(self.point)))

    def start(self, key: PRNGKeyArray, effort: Effort) -> tuple[Any, int]:
        dynamics = self.sde.dynamics
        y = dynamics.unpack(self.point)
        seed = dynamics.unpack(floats(dynamics.mask(dynamics.model.infected)))
        window = 200 * effort.horizon if self.period is None else self.period
        began = jax.random.uniform(key, (self.paths,)) * window
        return jax.vmap(lambda t: (y, seed, t), out_axes=-1)(began), self.sde.noise_size

    def tame(self, paths: Any, effort: Effort) -> Any:
        y, tangent, began = paths
        return y, super().tame(tangent, effort), began

    def mover(self, scale: Scalar, step: Scalar) -> Move:
        stepper = Stepper(self.sde.scaled(scale), Splitting(symmetric=False), clip=True)
        model, filters = self.sde.dynamics.model, stepper.filter_steps(step)

        def one(t: Scalar, path: tuple[State, State, Scalar], normals: Array) -> tuple[Any, Scalar]:
            y, tangent, began = path
            t = t + began if self.seasonal else t
            t = t if self.period is None else t % self.period
            y, tangent = jax.jvp(
                lambda y: stepper.step(t, step, y, jnp.sqrt(step) * normals, filters),
                (y,),
                (tangent,),
            )
            square = jnp.sum(jnp.stack([tangent[name] for name in model.infected]) ** 2)
            healthy = set(model.compartments) - set(model.infected)
            tangent = {
                name: jnp.zeros_like(value) if name in healthy else value * jax.lax.rsqrt(square)
                for name, value in tangent.items()
            }
            return (y, tangent, began), jnp.log(square) / 2

        return lambda paths, t, normals: vmap_last(partial(one, t))(paths, normals)


class RestingEstimator(LinearEstimator):
    """Where the disease-free state is at rest, the infected follow one linear equation."""

    def __init__(self, general: ExtinctionEstimator) -> None:
        sde = general.sde
        dynamics = sde.dynamics
        # Settling moves nothing here, but the gradient must know where a nudged state would end.
        x = locate_disease_free(dynamics, always_settle=True).x
        infected = np.flatnonzero(dynamics.mask(dynamics.model.infected))
        block = Linearisation(
            x[infected],
            jax.jacfwd(dynamics.field)(x)[np.ix_(infected, infected)],
            sde.directions()[infected],
            jax.jacfwd(sde.amplitudes)(x)[:, infected],
            None,
            None,
            jnp.zeros((len(infected), len(infected))),
            general.rates.fastest,
            general.status,
            dynamics.model.convention == "stratonovich",
        )
        super().__init__(block, floats(0), weighted=False)
        self.rates = general.rates

    def start(self, key: PRNGKeyArray, effort: Effort) -> tuple[Any, int]:
        x, noises = super().start(key, effort)
        return jnp.abs(x), noises


def reduced(estimator: ExtinctionEstimator) -> AbstractGrowthEstimator:
    """The cheapest estimator with the same margin. Under `jit` or `vmap` that cannot be told."""
    known = not is_traced(estimator.reducible) and estimator.reducible
    return eqx.filter_jit(RestingEstimator)(estimator) if known else estimator


def _survey(
    sde: SDE, x: Vector, period: Scalar | None, seasonal: bool
) -> tuple[Rates, Array, Array, Array, Array]:
    """Rates near the disease-free state, which of three obstacles it meets, and if it moves.

    Drift, or noise, may make infected from none. Or their growth may depend on a compartment
    that noise moves and no flow pulls back.
    """
    dynamics = sde.dynamics
    infected = dynamics.mask(dynamics.model.infected)
    compartments = dynamics.mask(dynamics.model.compartments)
    directions, size = sde.directions(), jnp.maximum(jnp.abs(x).max(), epsilon())
    touching = (directions[infected] != 0).any(axis=0)

    def spectrum(jacobian: Array, among: np.ndarray) -> Array:
        return eigenvalues(jacobian[among][:, among]) if among.any() else jnp.zeros(1, complex)

    def look(t: Scalar) -> dict[str, Array]:
        jacobian = jax.jacfwd(dynamics.field)(x, t)
        fastest = jnp.abs(spectrum(jacobian, compartments)).max()
        fastest = jnp.maximum(fastest, jnp.abs(jnp.diagonal(jacobian)[compartments]).max())
        drift, push = jnp.abs(dynamics.field(x, t)), sde.amplitudes(x, t)
        relaxation = jnp.abs(spectrum(jacobian, compartments & ~infected).real)
        rounding = epsilon() ** 0.7 * size * fastest
        moving = (drift > rounding).any() | (push != 0).any()
        linear = noise_rate(directions, jax.jacfwd(sde.amplitudes)(x, t))
        loose = (jnp.abs(directions) @ jnp.abs(push) > 0) & (jacobian[:, ~infected] == 0).all(
            axis=1
        )
        # Unequal steps keep a ratio of two such compartments from hiding.
        nudge = jnp.where(loose & ~infected, x * jnp.linspace(1, 2, len(x)), 0)
        change = jax.jvp(lambda x: jax.jacfwd(dynamics.field)(x, t), (x,), (nudge,))[1]
        return {
            "wanders": jnp.abs(change[infected][:, infected]).max(initial=0) > 1e-4 * fastest,
            "moving": moving,
            "fastest": fastest,
            "noise": jnp.maximum(linear, (push**2).max(initial=0) / size**2),
            "slowest": jnp.abs(spectrum(jacobian, infected).real.max()),
            "forcing": jnp.where(moving & (relaxation > 1e-6 * fastest), relaxation, jnp.inf).min(),
            "imported": (drift[infected] > IMPORT_SHARE * size * fastest).any(),
            "persists": ~vanishes(
                lambda x: jnp.where(touching, sde.amplitudes(x, t), 0), x, floats(infected)
            ),
        }

    times = jnp.zeros(1)
    if seasonal:
        # Irrational multiples meet any period at many phases.
        spread = floats(np.arange(_SAMPLED_TIMES) * (np.sqrt(5) - 1) / 2 % 1)
        pace = jnp.abs(jnp.diagonal(jax.jacfwd(dynamics.field)(x))[compartments]).max()
        times = spread * (997 / jnp.maximum(pace, 1e-6) if period is None else period)
    seen = jax.lax.map(look, times)
    fastest = jnp.where(seen["fastest"].max() > 0, seen["fastest"].max(), seen["noise"].max())
    rates = Rates(seen["noise"].max(), fastest, seen["slowest"].min(), seen["forcing"].min())
    return rates, *(seen[key].any() for key in ("imported", "persists", "wanders", "moving"))
