"""Growth exponents from the solver's own derivative, along paths that need not stand still."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import SCORE, Role, Vector
from jaxepi.models.sde import SDE
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.periodicity import divides, has_stops, period_of, repeats, stops_repeat
from jaxepi.models.structure.size import is_large
from jaxepi.models.transitions import start_path
from jaxepi.numerics.arrays import Scalar, flattened, floats, frozen
from jaxepi.numerics.programs.compiling import shapes_of
from jaxepi.simulation.engine.paths import Path, repeated
from jaxepi.simulation.engine.process import Process, Step
from jaxepi.simulation.random.brownian import Brownian
from jaxepi.simulation.random.draws import Variates, bridging, jump_draws
from jaxepi.simulation.schemes.diffusion import Diffusion
from jaxepi.simulation.schemes.solvers import EulerSplitting, Splitting
from jaxepi.stability.sampling.estimator import SEGMENT, Effort, whole_segments

from .exponents import EIGHTHS, AbstractGrowthEstimator, Move, Moved, Rates

_SEGMENTS_PER_PERIOD = 4
"""A period has at least so many segments, so that twice the step still resolves a season."""
_PATHS_PER_CONTROL = 16
"""Each control costs the regression some precision, so a few paths take a few."""
_VALUES_IN_A_SAMPLE = 2**13
_WINDOW = 200
"""Without a period, paths start at random within this many horizons."""


class Seasons(eqx.Module):
    """How paths meet rates that depend on time.

    Attributes:
        cycle: if known, all paths run through whole periods together, and land on the stops.
        scattered: otherwise each starts at a random time, so that the spread between samples
            covers the season too. Where rates switch, the paths of one sample share that time, so
            that they can land on the switches.
        wrap: scattered time wraps around after this long, if given.
    """

    cycle: float | None = eqx.field(static=True)
    scattered: bool = eqx.field(static=True)
    wrap: Scalar | None
    status: Status

    @classmethod
    def of(cls, dynamics: Dynamics, given: float | None = None) -> "Seasons":
        """A `given` period is not checked against the rates, but jumps must repeat with it."""
        if not dynamics.depends_on_time():
            return cls(cycle=None, scattered=False, wrap=None, status=Status.found)
        own = dynamics.model.forcing_period
        once = dynamics.named(lambda each: each.timed and each.repeats_every() is None)
        if given is not None and own is not None and divides(own, given) and not once:
            given = None
        if given is not None and not has_stops(dynamics):
            return cls(cycle=None, scattered=True, wrap=floats(given), status=Status.found)
        period = period_of(dynamics) if given is None else float(given)
        if period is None:
            timed = dynamics.named(lambda component: component.timed)
            status = Status.not_periodic if timed else Status.found
            return cls(cycle=None, scattered=True, wrap=None, status=status)
        sound = repeats(dynamics, period) if given is None else stops_repeat(dynamics, period)
        status = first_problem((jnp.logical_not(sound), Status.not_periodic))
        return cls(cycle=period, scattered=False, wrap=None, status=status)

    @property
    def seasonal(self) -> bool:
        return self.scattered or self.cycle is not None

    @property
    def period(self) -> Scalar | None:
        return self.wrap if self.cycle is None else floats(self.cycle)

    def process(self, sde: SDE, *, clip: bool, symmetric: bool = False) -> Process:
        cheap = is_large(sde.dynamics) and any(each.slope is None for each in sde.routes())
        solver = (EulerSplitting if cheap else Splitting)(symmetric=symmetric)
        scheme = Diffusion.of(sde, solver, "carry" if clip else "keep")
        if self.cycle is None:
            # A component with stops has a cycle or is refused, but a rate may still switch.
            return dataclasses.replace(Process.of(sde, scheme, 0.0, endless=True), most_stops=0)
        longest = 2 * self.cycle / (SEGMENT * _SEGMENTS_PER_PERIOD)
        return Process.of(sde, scheme, longest, endless=True)


class Tangent(NamedTuple):
    """A path, a small deviation from it, and the time at which it began."""

    y: State
    deviation: State
    began: Array


class AbstractTangentEstimator(AbstractGrowthEstimator):
    """Each path is a solution from `point`, with the solver's derivative along a deviation.

    Attributes:
        watched: the compartments that deviate. Delays follow them.
    """

    process: Process
    point: Vector
    seasons: Seasons
    rates: Rates
    order: Scalar
    watched: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def first_deviation(self, key: PRNGKeyArray) -> Float[Array, "size paths"]:
        """The packed deviation with which each path starts."""

    def confine(self, path: Tangent) -> Tangent:
        """Remove what rounding adds to a path and to its deviation."""
        return path

    @property
    def paths(self) -> int:
        # A very large state averages over its own groups, and a gradient keeps many copies of it.
        # The gradient through jumps compares paths, and so needs two.
        fewest = min(
            32, max(_VALUES_IN_A_SAMPLE // len(self.point) // 2 * 2, 1 + int(self.jump_draws.any()))
        )
        return min(256, max(fewest, 2048 // len(self.point)))

    @property
    def size(self) -> int:
        return len(self.point)

    @property
    def noises(self) -> int:
        return self.process.sde.noise_size + self.process.dynamics.draws

    @property
    def jump_draws(self) -> np.ndarray:
        return jump_draws(self.process.sde)

    @property
    def control_count(self) -> int:
        dynamics = self.process.dynamics
        if self.weighted or not dynamics.draws:
            return 0
        centred = len(shapes_of(_centred, dynamics, dynamics.layout.full(0)))
        return min(centred + self.noises, self.paths // _PATHS_PER_CONTROL)

    @property
    def steps_part(self) -> bool:
        return bool(self.process.dynamics.named(lambda each: each.marked or each.drawn_by_counts))

    def _controls(self, y: State, normals: Array) -> Float[Array, " controls"] | None:
        """What the drivers' states have beyond their means, and then the normals themselves."""
        if not self.control_count:
            return None
        centred = _centred(self.process.dynamics, y)
        found = jnp.concatenate([centred, normals[::-1]])[: self.control_count]
        return frozen(jnp.nan_to_num(found, posinf=0, neginf=0))

    def effort(self, scale: Scalar, finer: Scalar, longer: Scalar) -> Effort:
        plain = super().effort(scale, finer, longer)
        if self.seasons.cycle is None:
            return plain
        # Each eighth of the horizon is a whole number of periods, so no season is overcounted.
        wanted = self.seasons.cycle / (SEGMENT * plain.step)
        per_period = jnp.ceil(jnp.maximum(wanted, _SEGMENTS_PER_PERIOD * finer))
        periods = jnp.ceil(plain.segments.astype(float) / EIGHTHS / per_period)
        step = self.seasons.cycle / (SEGMENT * per_period)
        return Effort(step, whole_segments(EIGHTHS * periods * per_period))

    def start(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> Tangent:
        dynamics = self.process.dynamics
        driver_key, deviation_key = jax.random.split(jax.random.fold_in(key, 1))
        normals = jax.random.normal(driver_key, (dynamics.draws, self.paths))
        total_scale = scale * self.process.sde.scale
        y = jax.vmap(lambda own: start_path(dynamics, own, total_scale), -1, -1)(normals)
        deviation = jax.vmap(dynamics.unpack, -1, -1)(self.first_deviation(deviation_key))
        followed = [*self.watched, *dynamics.layout.only(Role.delay).keys]
        window = _WINDOW * effort.horizon if self.seasons.wrap is None else self.seasons.wrap
        return Tangent(
            y=y | repeated(dynamics.unpack(self.point), self.paths),
            deviation={key: deviation[key] for key in followed},
            began=jax.random.uniform(key, (self.paths,)) * window,
        )

    def limit_gradient(self, path: Tangent, effort: Effort) -> Tangent:
        return path._replace(deviation=super().limit_gradient(path.deviation, effort))

    def _mover_at(self, process: Process, t: Scalar, began: Scalar, first_began: Scalar) -> Path:
        """What moves a path in its step at `t`, at its own time if the paths are scattered."""
        if not self.seasons.scattered:
            return Path(process)
        time = t + (first_began if process.most_switches else began)
        time = time if self.seasons.wrap is None else time % self.seasons.wrap
        later = process.with_equation(process.sde.at(process.dynamics.origin + time))
        return Path(later) if process.most_switches else Path(process, own=later)

    def step_at(self, t: Scalar, length: Scalar, prepared: list[object]) -> Step:
        number = jnp.round(t / length).astype(jnp.int32)
        if self.seasons.cycle is None:
            return Step(floats(0), length, length, number, prepared)
        per_period = jnp.round(self.seasons.cycle / length).astype(jnp.int32)
        phase = (number % per_period).astype(float)
        return Step(phase * length, length, (phase + 1) * length, number, prepared)

    def stepped(
        self, mover: Path, path: Tangent, now: Step, variates: Variates
    ) -> tuple[State, State]:
        """The path after the step `now`, and its deviation."""
        return jax.jvp(
            lambda part: mover.step(path.y | part, now, variates)[0],
            ({key: path.y[key] for key in path.deviation},),
            (path.deviation,),
        )

    def mover(
        self, scale: Scalar, step: Scalar, key: PRNGKeyArray, start: Tangent
    ) -> Move[Tangent]:
        process = self.process.with_equation(self.process.sde.scaled(scale))
        motions = process.sde.noise_size
        prepared = process.dynamics.prepare(step)
        bridge = Brownian(key, motions)
        marking = Brownian(jax.random.fold_in(key, 1), process.dynamics.draws)
        first_began = start.began[0]

        def move(path: Tangent, t: Scalar, normals: Array, number: Array) -> Moved[Tangent]:
            now = self.step_at(t, step, prepared)
            driving = normals[:motions]
            ratio = 0.0
            if self.p is not None and motions:
                # Any fixed tilt is unbiased, and a moving one makes the gradient far noisier.
                tilt = frozen(self.p * jnp.sqrt(step) * _noise_on_growth(process, now.start, path))
                ratio = -jnp.sum(tilt * (driving + tilt / 2))
                driving = driving + tilt
            variates = Variates(
                motions=driving,
                components=normals[motions:],
                bridge=lambda piece: bridging(bridge, number, now.number, piece),
                further=lambda count: marking.further(number, now.number, count).astype(float),
            )
            mover = self._mover_at(process, t, path.began, first_began)
            y, deviation = self.stepped(mover, path, now, variates)
            score = None
            if SCORE.key in y:
                score = y[SCORE.key][0]
                y = y | {SCORE.key: jnp.zeros_like(y[SCORE.key])}
            moved = self.confine(Tangent(y, {k: deviation[k] for k in path.deviation}, path.began))
            square = sum(jnp.sum(moved.deviation[name] ** 2) for name in self.watched)
            unit = jax.tree.map(lambda x: x * jax.lax.rsqrt(square), moved.deviation)
            growth = (1.0 if self.p is None else self.p) * jnp.log(square) / 2
            return Moved(
                path=moved._replace(deviation=unit),
                gained=ratio + growth,
                score=score,
                controls=self._controls(path.y, normals),
            )

        return move


class AbstractInvasionEstimator(AbstractTangentEstimator):
    """Each path is a disease-free solution, and its deviation is a few infected."""

    p: ClassVar[None] = None

    @property
    def watched(self) -> tuple[str, ...]:
        return self.process.dynamics.model.infected

    @property
    def infected_count(self) -> int:
        return len(self.watched) * self.process.dynamics.groups

    def first_deviation(self, key: PRNGKeyArray) -> Float[Array, "size paths"]:
        infected = self.process.dynamics.mask(self.watched)
        return repeated(floats(infected / max(infected.sum(), 1) ** 0.5), self.paths)

    def confine(self, path: Tangent) -> Tangent:
        # They are zero already, but a derivative in them would grow as an epidemic, and overflow.
        nobody = {name: jnp.zeros_like(path.y[name]) for name in self.watched}
        return path._replace(y=path.y | nobody)

    def stepped(
        self, mover: Path, path: Tangent, now: Step, variates: Variates
    ) -> tuple[State, State]:
        # Zeros that all paths share are multiplied by a contact matrix once, and not for each.
        return super().stepped(mover, self.confine(path), now, variates)


def _centred(dynamics: Dynamics, y: State) -> Array:
    """The time in each regime beyond its long-run share, and what other drivers offer like it."""
    regimes = [
        floats(y[chain.slot.key] == regime) - share
        for chain in dynamics.chains()
        for regime, share in enumerate(chain.law)
    ]
    return flattened([regimes, [each.centred(site, y) for site, each in dynamics.components()]])


def _noise_on_growth(process: Process, t: Scalar, path: Tangent) -> Float[Array, " motions"]:
    """How the log length of the deviation responds to each Brownian motion."""
    sde = process.sde
    y, deviation, _ = path
    names = [name for name in sde.dynamics.model.compartments if name in deviation]

    def lengthening(increment: Array) -> Scalar:
        def kick(part: State) -> State:
            return sde.kick(sde.channels(t, y | part), sde.split(increment), part)

        _, change = jax.jvp(kick, ({key: y[key] for key in deviation},), (deviation,))
        return jnp.stack([jnp.vdot(deviation[name], change[name]) for name in names]).sum()

    return jax.grad(lengthening)(jnp.zeros(sde.noise_size))
