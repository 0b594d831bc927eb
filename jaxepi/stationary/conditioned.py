"""The quasi-stationary law of whole counts: the law of the paths that have not yet died out.

Where nothing brings infection back, every path dies out in the end. So a population of paths is
followed, in which those that die out are replaced by copies of the others (Fleming and Viot's
scheme). Populations are independent, so each counts as one path of a `Run`.
"""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.outflows import gains_and_losses
from jaxepi.models.structure.environment import environments, in_each
from jaxepi.models.structure.exits import fastest_exit
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.programs.compiling import jit
from jaxepi.runtime.devices import map_over_devices
from jaxepi.simulation.engine import alarms
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.paths import advance_paths, start_paths
from jaxepi.simulation.engine.process import Process
from jaxepi.simulation.engine.resampling import resample
from jaxepi.simulation.random.draws import Draws
from jaxepi.simulation.schemes.choice import scheme_for

from .averages import QUARTERS, Paths, RunningMean
from .runs import BATCH_VALUES, Run

MEMBERS = 512
"""The paths in a population. The law is biased by about its sd over this number."""
_POPULATIONS = 16
_PHASES = np.arange(16) * (np.sqrt(5) - 1) / 2 % 1


def can_die_out(dynamics: Dynamics, period: float | None) -> bool:
    """Whether a state with nobody infected stays so for ever."""
    if not dynamics.model.infected or _is_imported(dynamics, floats(period or 0)):
        return False
    if dynamics.delayed:
        raise InputError(
            "with a delay, infection can outlast the infected, so whole counts cannot tell when it "
            'has died out. State the delay as stages, or use the solver "euler".'
        )
    return True


@jit
def _is_imported(dynamics: Dynamics, period: Scalar) -> Array:
    names = dynamics.model.infected
    state = {name: x + 1 for name, x in dynamics.initial.items()}
    state |= {name: jnp.zeros(dynamics.groups) for name in names}

    def arrivals(t: Scalar, setting: State) -> Array:
        held = dynamics.holding(setting)
        y = held.at_rest(state)
        states = [gains_and_losses(held.flows(t, y), y)[0], *(e.state for e in held.effects(t, y))]
        return jnp.stack([each[name] for each in states for name in names]).max()

    settings = environments(dynamics, reach=1)
    found = jax.vmap(lambda t: in_each(lambda each: arrivals(t, each), settings))(period * _PHASES)
    return found.max() > 0


class ConditionedRun(Run):
    """A run whose paths are populations. `extinct` counts those that lost all their members."""

    members = MEMBERS

    @functools.cached_property
    def losses(self) -> RunningMean:
        """The rate at which a population's members die out, after the burn-in."""
        return RunningMean()

    def _sizes(self) -> tuple[int, int, int]:
        room = BATCH_VALUES // (_POPULATIONS * QUARTERS * self.sampling.samples)
        kept = 2 ** int(np.log2(np.clip(room // self.simulation.entries, 1, MEMBERS)))
        return _POPULATIONS, _POPULATIONS, kept

    def _simulate(self) -> Paths:
        simulation = self.simulation
        sampling = self.sampling
        dynamics = simulation.dynamics
        process = Process.of(*scheme_for(dynamics, simulation.solver, None), sampling.step)
        process.scheme.require_feasible(dynamics, sampling.horizon, self.batch * MEMBERS)
        # Members are replaced about as often as an individual moves.
        most = max(1 / (float(fastest_exit(dynamics)) * sampling.step + 1e-9), 1)
        steps = max(
            n for n in range(1, int(min(most, sampling.stride)) + 1) if not sampling.stride % n
        )
        first = Grid(
            start=floats(0),
            end=floats(steps * sampling.step),
            step=floats(sampling.step),
            first=jnp.int32(0),
            count=jnp.int32(steps),
            most=None,
            even=False,
        )
        keys = jax.random.split(jax.random.fold_in(self._key, self.count), self.batch)
        looks = QUARTERS * sampling.samples
        rounds = jnp.int32(sampling.stride // steps)
        seen, survival, raised = _follow(process, first, rounds, keys, looks, self.together)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            alarms.report(process.dynamics, {key: np.mean(each) for key, each in raised.items()})
        self.warnings = [str(each.message) for each in caught]
        survival = np.asarray(survival, dtype=float)
        self.extinct += int(np.isinf(survival).any(axis=1).sum())
        if not self.extinct:
            spacing = sampling.horizon / looks
            self.losses.add(-survival[:, sampling.samples :].mean(axis=1) / spacing)
        paths = np.moveaxis(np.asarray(seen, dtype=float), 2, 0).reshape(
            simulation.entries, self.batch, -1
        )
        return np.concatenate([paths[..., :1], paths], axis=-1)

    def _count_extinctions(self, infected: np.ndarray) -> None:
        self._extinct_halfway = self.extinct


@jit
def _follow(
    process: Process, first: Grid, rounds: Array, keys: PRNGKeyArray, looks: int, kept: int
) -> tuple[Array, Array, dict[str, Array]]:
    """At each look, `kept` members of each population, and the log share that survived to it.

    A look comes after so many `rounds` of resampling, each as long as the `first`.
    """

    def population(
        shared: tuple[Process, Grid, Array], key: PRNGKeyArray
    ) -> tuple[Array, Array, dict[str, Array]]:
        process, first, rounds = shared
        dynamics = process.dynamics
        noise_key, resampling_key = jax.random.split(key)
        draws = Draws(noise_key, process.sde)
        members = jnp.arange(MEMBERS, dtype=jnp.int32)

        def advance(number: Array, carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
            start = first.end * number.astype(float)
            end = first.end * (number + 1).astype(float)
            interval = dataclasses.replace(first, start=start, end=end, first=first.count * number)
            y = advance_paths(process, carry[0], interval, draws, members)
            gone = sum(y[name] for name in dynamics.model.infected).sum(axis=0) <= 0  # pyright: ignore[reportAttributeAccessIssue]
            uniform = jax.random.uniform(jax.random.fold_in(resampling_key, number))
            y, _, growth = resample(y, jnp.where(gone & ~gone.all(), -jnp.inf, 0), uniform)
            return y, carry[1] + jnp.where(gone.all(), -jnp.inf, growth)

        def look(y: State, number: Array) -> tuple[State, tuple[Array, Scalar]]:
            span = rounds * number, rounds * (number + 1)
            y, survival = jax.lax.fori_loop(*span, advance, (y, floats(0)))
            some = jax.tree.map(lambda x: x[..., :: MEMBERS // kept], y)
            now = first.end * span[1].astype(float)
            shown = jax.vmap(lambda y: dynamics.report(now, y), -1, -1)(some)
            return y, (jnp.concatenate([shown[name] for name in dynamics.reported]), survival)

        start = start_paths(process, draws, members)
        y, found = jax.lax.scan(look, start, jnp.arange(looks, dtype=jnp.int32))
        return *found, {
            key: floats(each).mean() for key, each in alarms.raised(dynamics, y).items()
        }

    return map_over_devices(population, (process, first, rounds), keys)
