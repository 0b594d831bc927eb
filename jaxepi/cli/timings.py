"""`jaxepi doctor --benchmark`: a few typical jobs, timed on the devices in use."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np

from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.evaluation import log_likelihood
from jaxepi.calibration.filters.particle import ParticleFilter
from jaxepi.calibration.observations.base import Poisson
from jaxepi.models.families import MultigroupSIRS
from jaxepi.models.noise import Proportional
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.simulation.ensemble.simulate import simulate
from jaxepi.stability.criteria.built_in import Moment
from jaxepi.stability.criteria.threshold import noise_threshold

_STEPS = 1000
_LARGER_ON_ACCELERATOR = 50
"""A GPU's jobs have this many times the paths, so that they last long enough to be timed."""


@dataclass(frozen=True)
class Timing:
    """One job, in seconds. Its first call includes tracing, and compiling unless that is cached."""

    job: str
    first_call: float
    second_call: float
    million_steps_a_second: float | None


def _timed(job: str, call: Callable[[], object], paths: int | None) -> Timing:
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return Timing(job, seconds[0], seconds[1], paths and paths * _STEPS / seconds[1] / 1e6)


def _sirs(groups: int) -> MultigroupSIRS:
    return MultigroupSIRS(
        recruitment=0.1,
        transmission=np.full((groups, groups), 0.8 / groups),
        death_s=0.1,
        death_i=0.1,
        death_r=0.1,
        recovery=0.2,
        waning=0.1,
        noise=Proportional(dict.fromkeys("SIR", 0.1)),
    )


def timings() -> Iterator[Timing]:
    key = jax.random.key(0)
    initial = {"S": 0.9, "I": 0.1}
    factor = _LARGER_ON_ACCELERATOR if is_accelerated() else 1

    def ensemble(groups: int) -> Timing:
        paths = factor * 200_000 // groups
        model = _sirs(groups)

        def call() -> object:
            return simulate(
                model, initial, [0, 10], paths=paths, step=10 / _STEPS, key=key, step_error=False
            )

        return _timed(f"{paths:,} paths of {groups} groups", call, paths)

    particles = factor * 2000
    replicates = 4
    data = Data(np.arange(1.0, 21.0), {"cases": np.ones(20)})

    def likelihood(model: MultigroupSIRS) -> jax.Array:
        method = ParticleFilter(particles, step=20 / _STEPS)
        found = log_likelihood(
            model, initial, data, Poisson("I"), method, key=key, replicates=replicates
        )
        return found.log_likelihood

    gradient = jax.jit(jax.grad(likelihood))
    # Without transmission the disease-free state is stable, and the noise on I unsettles it.
    harmless = MultigroupSIRS(1, 0, 1, 0.5, 1, 0, 0, noise=Proportional({"I": 0.4}))
    moment = Moment(3, about="disease-free", tolerance=0.01)
    yield ensemble(2)
    yield ensemble(16)
    yield _timed(
        f"the gradient of {replicates} filters of {particles:,} particles",
        lambda: gradient(_sirs(1)),
        replicates * particles,
    )
    yield _timed("a moment threshold", lambda: noise_threshold(harmless, moment, key=key), None)
