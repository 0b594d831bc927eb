"""A bootstrap particle filter on the ensemble engine, with gradients."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.calibration.data.schedule import Schedule
from jaxepi.calibration.data.series import Data
from jaxepi.errors import InputError
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.problem import Setup
from jaxepi.numerics.arrays import Tree, is_traced, require_count, require_positive
from jaxepi.runtime.memory import require_room
from jaxepi.simulation.counts.names import is_whole
from jaxepi.simulation.diagnostics.dormant import refusing_dormant
from jaxepi.simulation.engine.past import set_aside
from jaxepi.simulation.engine.paths import start_paths
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.random.draws import Draws
from jaxepi.simulation.schemes.choice import scheme_for
from jaxepi.simulation.schemes.diffusion import Diffusion

from .blocks import Blocks, observed_groups
from .delays import at_fixed_steps
from .likelihood import AbstractLikelihood, Pass, Samples
from .particle_loop import filter_particles
from .smoothing import ancestors

_COPIES = 8
"""Stepping and resampling hold about this many copies of the particles."""


class ParticleFilter(AbstractLikelihood):
    """The likelihood of the stochastic model, as discretised by `solver` at `step`.

    Gradients pass through the solver, and through resampling by weights that are 1 in value but
    keep their derivative (MOP-α: Tan, Hooker and Ionides, 2024). The same weights carry
    the derivative of the chance of each switch and random event, and of all that whole counts draw.

    Attributes:
        particles: how many.
        step: the longest step.
        discount: the α by which those derivatives fade at each row. With 1 the gradient is
            consistent; below 1 it is less noisy and slightly biased.
        solver, negative: as in `simulate`.
        blocks: the name of an axis, or `"groups"`. Each of its levels is then weighed and resampled
            apart, which keeps a filter over many places from collapsing.
    """

    name: ClassVar[str] = "particle"
    stochastic: ClassVar[bool] = True
    skips_padding: ClassVar[bool] = True
    particles: int = eqx.field(static=True)
    step: float = eqx.field(static=True)
    discount: float = eqx.field(default=0.97, static=True, kw_only=True)
    solver: str | diffrax.AbstractSolver = eqx.field(default="euler", static=True, kw_only=True)
    negative: str | None = eqx.field(default=None, static=True, kw_only=True)
    blocks: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("particles", self.particles, 2)
        require_positive("step", self.step)
        if not 0 <= self.discount <= 1:
            raise InputError(f"discount is {self.discount:g}. Give a number from 0 to 1.")

    def schedule(self, setup: Setup, data: Data) -> Schedule:
        return at_fixed_steps(setup, super().schedule(setup, data), smooth=False)

    def check_run(self, setup: Setup, schedule: Schedule) -> None:
        if self.blocks is not None:
            self.blocks_of(setup, schedule)
        if self.whole and not is_traced(schedule):
            dynamics = schedule.dynamics(setup)
            _, scheme = scheme_for(dynamics, self.solver, self.negative)
            scheme.require_feasible(dynamics, float(np.asarray(schedule.ends)[-1]), self.particles)

    def blocks_of(self, setup: Setup, schedule: Schedule) -> Blocks:
        return Blocks.of(self.blocks, schedule.dynamics(setup), setup.observations)

    def remedy_for_collapse(self, setup: Setup, schedule: Schedule) -> str | None:
        dynamics = schedule.dynamics(setup)
        seen = {tuple(observed_groups(each, dynamics)) for each in setup.observations}
        if self.blocks is not None or len(seen) < 2:
            return None
        return (
            f"The filter has collapsed, as one over {len(seen)} observed groups does, so its"
            " log-likelihood is too low. Resample them apart with blocks: the name of an axis, or"
            ' "groups". Places that do not interact can be a panel.'
        )

    def suited(self, setup: Setup, schedule: Schedule, unknowns: int) -> "ParticleFilter":
        # An optimiser averages over many filters, so each can be smaller.
        return dataclasses.replace(
            self, particles=max(min(self.particles, 1000), self.particles // 4)
        )

    def differentiable(self, setup: Setup) -> bool:
        dynamics = Dynamics(setup.model, setup.initial)
        return self.whole or Diffusion.obstacle_to_gradient(dynamics) is None

    @property
    def whole(self) -> bool:
        """Whether its particles are whole counts."""
        return is_whole(self.solver)

    def process(self, dynamics: Dynamics) -> Process:
        return Process.of(*scheme_for(dynamics, self.solver, self.negative), self.step)

    def run(self, setup: Setup, schedule: Schedule, key: PRNGKeyArray) -> Pass:
        return self._filter(setup, schedule, key)[0]

    def sample_states(
        self, setup: Setup, schedule: Schedule, key: PRNGKeyArray, count: int
    ) -> Samples:
        dynamics = schedule.dynamics(setup)
        run_key, pick_key = jax.random.split(key)
        picks = self._picks(pick_key, count)

        def picked(y: State) -> State:
            return jax.tree.map(lambda x: jnp.moveaxis(x[..., picks], -1, 0), y)

        def keep(before: State, y: State, parents: Array) -> tuple[State, State, State, Array]:
            before, y = (set_aside(dynamics, each)[0] for each in (before, y))
            return picked(before), picked(y), y, parents

        run, _, kept = self._filter(setup, schedule, run_key, keep)
        assert kept is not None
        predicted, filtered, particles, parents = kept
        blocks = self.blocks_of(setup, schedule)
        smoothed = ancestors(particles, parents, picks, schedule.length, blocks)
        return Samples(run, predicted, filtered, smoothed)

    def last_states(
        self, setup: Setup, schedule: Schedule, key: PRNGKeyArray, count: int
    ) -> tuple[Pass, State]:
        run_key, pick_key = jax.random.split(key)
        run, last, _ = self._filter(setup, schedule, run_key)
        return run, {name: x[..., self._picks(pick_key, count)] for name, x in last.items()}

    def _picks(self, key: PRNGKeyArray, count: int) -> Array:
        """Resampling leaves relatives side by side, so the picks are spread evenly."""
        spots = (jnp.arange(float(count)) + jax.random.uniform(key)) * self.particles / count
        return spots.astype(jnp.int32)

    def _filter(
        self,
        setup: Setup,
        schedule: Schedule,
        key: PRNGKeyArray,
        keep: Callable[[State, State, Array], Tree] | None = None,
    ) -> tuple[Pass, State, Tree | None]:
        """A pass, the particles at its end, and what `keep` makes at each row of the particles
        before it, of those resampled after it, and of their parents' places."""
        process = self.process(schedule.dynamics(setup))
        size = process.dynamics.layout.size
        require_room({"Use fewer particles.": _COPIES * self.particles * (size + 1)})
        noise_key, resampling_key = jax.random.split(key)
        draws = Draws(noise_key, process.sde)
        uniforms = jax.random.uniform(resampling_key, schedule.ends.shape)
        start = start_paths(process, draws, jnp.arange(self.particles, dtype=jnp.int32))
        run, (last, _), kept = filter_particles(
            process,
            setup.observations,
            schedule,
            start=refusing_dormant(process.dynamics, schedule.ends[-1], start),
            randomness=lambda row: (draws, uniforms[row]),
            blocks=self.blocks_of(setup, schedule),
            discount=self.discount,
            keep=keep,
        )
        return run, last, kept
