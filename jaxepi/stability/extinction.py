"""The growth exponent of a few infected, along the disease-free process."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..models.base import check_cover
from ..models.dynamics import Dynamics
from ..models.environment import environments, in_each
from ..models.equilibria import IMPORT_SHARE, Located, locate_disease_free, seasonal_start
from ..models.flows import State
from ..models.layout import Vector
from ..models.periodicity import with_period
from ..models.sde import SDE
from ..models.slopes import obstacle_to_slope
from ..models.status import Status, first_problem
from ..numerics.arrays import Scalar, epsilon, floats, frozen, is_traced
from ..numerics.compiling import jit_once
from ..numerics.spectral import eigenvalues
from ..simulation.process import Process
from .averaged import AveragedEstimator, can_average
from .balances import usual_sizes
from .constant import ConstantEstimator
from .driven import DrivenEstimator, has_drivers_alone, spares_the_uninfected
from .floquet import floquet_of, is_alike, of_one_number
from .growth import Rates
from .levels import warn_if_levels_are_crossed
from .linear import Linearisation, noise_rate, vanishes
from .local import Local, local_system
from .quadrature import Quadrature, may_suit, quadrature_of
from .sample_times import SampleTimes
from .simulated import Prepared, searchable
from .survey import Swing, memory_of
from .tangent import AbstractInvasionEstimator, Seasons
from .triggers import untriggered, watches_more_than

_DENSE_SIZE = 16
"""With more infected states, and a noise for each alone, matrices cost more than the solver."""


class ExtinctionEstimator(AbstractInvasionEstimator):
    """The growth of a few infected under the solver itself, which suits any model.

    Attributes:
        reducible: `at_rest` has the same margin, for less work.
        cyclic: `floquet_of` may have it without sampling.
        roaming: about how far each entry of the path goes from `point`.
    """

    process: Process
    point: Vector
    seasons: Seasons
    rates: Rates
    order: Scalar
    status: Status
    reducible: Array
    cyclic: Array
    roaming: Vector

    def __init__(self, dynamics: Dynamics, period: float | None, free: Located) -> None:
        sde = SDE.of(dynamics)
        self.seasons = Seasons.of(dynamics, period)
        self.process = self.seasons.process(sde, clip=True)
        self.point = free.x
        routes = sde.routes()
        separate = len(routes) * dynamics.groups == 1 or all(r.slope is not None for r in routes)
        plain = not (dynamics.delayed or dynamics.draws)
        self.rates, seen = _survey(*frozen((sde, free.x, self.seasons)))
        # In the long run, taking two parts in turn is Strang's splitting. With three it is not,
        # unless two of them commute, as drift and noise do on one number alone.
        scalar = len(dynamics.model.infected) * dynamics.groups == 1
        commute = scalar & (frozen(sde).amplitudes(frozen(free.x)) == 0).all()
        two_parts = (self.rates.noise == 0) | (separate & (commute | (dynamics.draws == 0)))
        self.order = jnp.where(two_parts & (not dynamics.delayed), 2.0, 1.0)
        slope = obstacle_to_slope(dynamics, free.x)
        self.status = first_problem(
            (not dynamics.model.infected, Status.no_infection),
            (self.seasons.status != Status.found, self.seasons.status),
            (seen.imported, Status.imported),
            (free.status != Status.found, free.status),
            (slope != Status.found, slope),
            (seen.persists, Status.noise_persists),
            (seen.needs_signed, Status.needs_signed),
            (seen.wanders, Status.wanders),
            (seen.overdrawn, Status.overdrawn),
            (seen.moving & seen.triggers, Status.triggered),
        )
        correlated = any(
            getattr(each, "correlation", None) is not None for each in dynamics.model.noises
        )
        wide = separate and len(dynamics.model.infected) * dynamics.groups > _DENSE_SIZE
        simple = plain and not (self.seasons.seasonal or correlated or wide)
        self.reducible = ~seen.moving & (self.status == Status.found) & simple
        small = len(dynamics.model.infected) * dynamics.groups <= _DENSE_SIZE
        periodic = plain and small and self.seasons.cycle is not None
        self.cyclic = ~seen.unlike & (self.status == Status.found) & periodic
        others = ~dynamics.mask(dynamics.model.infected)
        self.roaming = jnp.where(seen.moving & others, frozen(usual_sizes(free.x)), 0)
        # No condition can fire, or the status says so, and a fixed step could not differentiate it.
        self.process = self.process.with_equation(untriggered(sde))


def at_rest(general: ExtinctionEstimator) -> ConstantEstimator:
    """Where the disease-free state is at rest, the infected follow one linear equation."""
    return _linear_at(general, locate_disease_free(general.process.dynamics).x)


@jit_once
def _linear_at(general: ExtinctionEstimator, x: Vector) -> ConstantEstimator:
    sde = general.process.sde
    dynamics = sde.dynamics
    infected = np.flatnonzero(dynamics.mask(dynamics.model.infected))
    block = Linearisation(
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
    return ConstantEstimator(block, floats(0), weighted=False, positive=True, rates=general.rates)


@jit_once
def _prepare(
    dynamics: Dynamics, period: float | None, free: Located
) -> tuple[ExtinctionEstimator, Status]:
    estimator = ExtinctionEstimator(dynamics, period, free)
    return estimator, searchable(estimator.status, estimator.rates.all_noise)


@jit_once
def _averaged(general: ExtinctionEstimator) -> AveragedEstimator:
    return AveragedEstimator(general.process.sde, general.point, general.seasons, general.rates)


@jit_once
def _quadrature(general: ExtinctionEstimator) -> Quadrature:
    scales = general.first, general.last
    return quadrature_of(general.process.sde, general.point, scales, general.unit)


def prepare(dynamics: Dynamics, period: float | None, sampled: bool) -> Prepared:
    """The cheapest way to this margin, among those that draw paths if it must be `sampled`.

    Under `jit` or `vmap`, that cannot be told.
    """
    if period is not None and not is_traced((dynamics.origin, period)):
        start = float(dynamics.origin)
        check_cover(dynamics.model, start, start + period)
    periodic = with_period(dynamics)
    general, possible = _prepare(periodic, period, seasonal_start(periodic))
    prepared = Prepared(general, general.status, possible)
    sde = general.process.sde
    warn_if_levels_are_crossed(sde.dynamics, general.point, general.roaming)
    if _surely(general.reducible):
        constant = at_rest(general)
        formula = of_one_number(constant.linear) if constant.size == 1 and not sampled else None
        return prepared._replace(estimator=constant, floquet=formula)
    if not sampled and general.seasons.cycle is not None and _surely(general.cyclic):
        floquet = floquet_of(sde, general.seasons.cycle)
        if _surely(floquet.holds):
            return prepared._replace(floquet=floquet)
    if has_drivers_alone(sde, general.seasons) and _surely(general.status == Status.found):
        free = locate_disease_free(sde.dynamics)
        if _surely(free.status == Status.found) and _surely(spares_the_uninfected(sde, free.x)):
            driven = DrivenEstimator(general.process, free.x, general.seasons, general.rates)
            return prepared._replace(estimator=driven)
    if not can_average(sde, general.seasons):
        return prepared
    prepared = prepared._replace(estimator=_averaged(general))
    if not sampled and may_suit(sde) and _surely(general.status == Status.found):
        return prepared._replace(integral=_quadrature(general))
    return prepared


def _surely(condition: Array) -> bool:
    return not is_traced(condition) and bool(condition)


class _Findings(NamedTuple):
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


def _survey(sde: SDE, x: Vector, seasons: Seasons) -> tuple[Rates, _Findings]:
    sampled = SampleTimes.of(sde.dynamics, x, seasons)
    times = sampled.times
    settings = environments(sde.dynamics, sde.scale)

    def look(t: Scalar, setting: State) -> tuple[Local, Rates, _Findings]:
        held = sde.holding(setting)
        local = local_system(held, x, t)
        return local, *_judge(held, x, t, local)

    systems, rates, findings = jax.lax.map(
        lambda t: in_each(lambda setting: look(t, setting), settings), times
    )
    findings = jax.tree.map(jnp.any, findings)
    noise = rates.noise.max()
    fastest = jnp.where(rates.fastest.max() > 0, rates.fastest.max(), noise)
    memory = memory_of(sde, x, systems, fastest)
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
            fastest=jnp.maximum(fastest, memory.pace.fastest),
            slowest=slowest,
            forcing=jnp.minimum(rates.forcing.min(), memory.pace.slowest),
            gap=floats(0) if sde.dynamics.delayed else gap,
            swing=Swing.of(sde, x, times, fastest),
            shortest=sampled.shortest(fastest),
        ),
        findings._replace(
            wanders=findings.wanders | memory.wanders,
            moving=findings.moving | seasons.seasonal | (sde.dynamics.draws > 0),
        ),
    )


def _spectrum(jacobian: Array, among: np.ndarray) -> Array:
    return eigenvalues(jacobian[among][:, among]) if among.any() else jnp.zeros(1, complex)


def _additive_noise(sde: SDE, x: Vector, t: Scalar, local: Local, fastest: Scalar) -> Scalar:
    """A rate that is typical of the noise that does not vanish at `x`.

    Noise on counts is measured against the largest. A signed compartment is no count, so its noise
    is measured against its own size, or by how it moves the rates.
    """
    dynamics = sde.dynamics
    size = jnp.abs(x).max()
    on_counts = (local.amplitudes**2).max(initial=0) / jnp.where(size > 0, size, 1) ** 2
    if not dynamics.model.signed:
        return on_counts
    pushes = jnp.abs(local.directions) @ jnp.abs(local.amplitudes)
    pushes = jnp.where(dynamics.mask(dynamics.model.signed), pushes, 0)
    infected = dynamics.mask(dynamics.model.infected)
    change = jax.jvp(lambda x: jax.jacfwd(dynamics.field)(x, t), (x,), (pushes,))[1]
    on_rates = jnp.abs(change[infected][:, infected]).max(initial=0) / jnp.where(
        fastest > 0, fastest, 1
    )
    on_itself = (pushes / jnp.maximum(jnp.abs(x), 1)).max()
    return jnp.maximum(on_counts, jnp.maximum(on_rates, on_itself) ** 2)


def _judge(sde: SDE, x: Vector, t: Scalar, local: Local) -> tuple[Rates, _Findings]:
    """The rates and the findings at one time, in one state of the drivers."""
    dynamics = sde.dynamics
    infected = dynamics.mask(dynamics.model.infected)
    compartments = dynamics.mask(dynamics.model.compartments)
    size = jnp.maximum(jnp.abs(x).max(), epsilon())
    fastest = jnp.abs(_spectrum(local.jacobian, compartments)).max()
    fastest = jnp.maximum(fastest, jnp.abs(jnp.diagonal(local.jacobian)[compartments]).max())
    fastest = jnp.maximum(fastest, local.jump_rates.max(initial=0))

    pushed = jnp.abs(local.directions) @ jnp.abs(local.amplitudes) > 0
    shifted = jnp.abs(local.jump_shifts).max(axis=0, initial=0) > epsilon() ** 0.7 * size
    drifting = jnp.abs(local.drift) > epsilon() ** 0.7 * size * fastest
    moving = drifting.any() | (local.amplitudes != 0).any() | shifted.any()
    relaxation = jnp.abs(_spectrum(local.jacobian, compartments & ~infected).real)
    additive = _additive_noise(sde, x, t, local, fastest)
    rates = Rates(
        noise=jnp.maximum(noise_rate(local.directions, local.gains), additive),
        fastest=fastest,
        slowest=jnp.abs(_spectrum(local.jacobian, infected).real.max()),
        forcing=jnp.where(moving & (relaxation > 1e-6 * fastest), relaxation, jnp.inf).min(),
    )

    # Noise moves these compartments, and no flow pulls them back.
    loose = pushed & ~infected & (local.jacobian[:, ~infected] == 0).all(axis=1)
    # Unequal steps keep a ratio of two such compartments from hiding.
    nudge = jnp.where(loose, x * jnp.linspace(1, 2, len(x)), 0)
    change = jax.jvp(lambda x: jax.jacfwd(dynamics.field)(x, t), (x,), (nudge,))[1]
    touching = (local.directions[infected] != 0).any(axis=0)
    arriving = jnp.abs(local.drift) > IMPORT_SHARE * size * fastest
    return rates, _Findings(
        imported=(arriving | shifted)[infected].any(),
        persists=~vanishes(
            lambda x: jnp.where(touching, sde.amplitudes(x, t), 0), x, floats(infected)
        ),
        needs_signed=(pushed & (x == 0) & dynamics.mask(dynamics.layout.nonnegative)).any(),
        wanders=jnp.abs(change[infected][:, infected]).max(initial=0) > 1e-4 * fastest,
        overdrawn=local.overdrawn,
        moving=moving,
        triggers=watches_more_than(dynamics, x, t, dynamics.model.infected),
        unlike=~is_alike(local.amplitudes, _noise_matrices(sde, local, infected)),
    )


def _noise_matrices(sde: SDE, local: Local, infected: np.ndarray) -> Array:
    """For each Brownian motion, among the first of the infected. `floquet_of` takes no more."""
    first = np.flatnonzero(infected)[:_DENSE_SIZE]
    mixing = jnp.eye(len(local.gains)) if sde.factor is None else sde.factor
    return jnp.einsum("ik,kj,km->mij", local.directions[first], local.gains[:, first], mixing)
