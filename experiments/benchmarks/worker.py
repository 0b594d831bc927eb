"""Times jobs for `against_release.py`: a line `JOB SIZE` in, and a line of JSON out.

It must run against any version, so it uses only public names, and that version's own examples.
For the same reason it imports nothing from beside it, and restates the jobs of other benchmarks.
A job takes its size, and returns a call that gives its answers.
"""

import argparse
import functools
import json
import sys
import time
import traceback
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxepi

CHECKOUT = Path(jaxepi.__file__).resolve().parents[1]
SCENARIOS = Path(__file__).with_name("scenarios")
FORWARD_UNKNOWNS = 16
"""Up to this many unknowns, a fit differentiates a trajectory in forward mode."""


def example(name):
    return jaxepi.load_scenario(CHECKOUT / "examples" / f"{name}.toml")


def sixteen_groups():
    contacts = 1 / (1 + np.abs(np.subtract.outer(range(16), range(16))))
    return jaxepi.load_scenario(SCENARIOS / "sixteen-seir.toml", {"parameters.contacts": contacts})


def above(times, path):
    return path["I"][-1, 1] > 5


def infected(times, path):
    return path["I"][-1].sum()


MODELS = {
    "two-groups": (lambda: example("multigroup-sirs"), above),
    "sixteen-groups": (sixteen_groups, infected),
    "delay": (lambda: example("delayed-sirs"), infected),
    "driven": (lambda: jaxepi.load_scenario(SCENARIOS / "driven.toml"), infected),
}
"""The scenario and the outcome of each. The first three are those of `yardsticks.py`."""


def mean(setup, paths, outcome, **options):
    """Of `outcome`, after 1,000 Euler steps."""
    found = jaxepi.simulate(
        setup.model,
        setup.initial,
        (0, 10),
        paths=paths,
        step=0.01,
        key=jax.random.key(0),
        quantiles=(),
        outcomes={"it": outcome},
        keep_outcomes=False,
        **options,
    )
    return found.outcomes["it"].mean


def with_gradient(function, at):
    """A call for the value of `function` and the length of its gradient, which needs every entry."""

    @eqx.filter_jit
    def both(at):
        value, gradient = eqx.filter_value_and_grad(function)(at)
        return value, jnp.sqrt(sum(jnp.sum(each**2) for each in jax.tree.leaves(gradient)))

    return lambda: both(at)


def default_ensemble(paths):
    """The first case of `speed.py`, which also estimates the step's bias if the version does."""
    setup = example("multigroup-sirs").problem.setup()
    return lambda: [mean(setup, paths, above)]


def ensemble(name, paths):
    scenario, outcome = MODELS[name]
    setup = scenario().problem.setup()
    return lambda: [mean(setup, paths, outcome, step_error=False)]


def ensemble_gradient(name, paths):
    """In every parameter, and in the initial state."""
    scenario, _ = MODELS[name]
    setup = scenario().problem.setup()
    return with_gradient(lambda setup: mean(setup, paths, infected, step_error=False), setup)


def particle_likelihood(name, data, particles, **options):
    """A scenario's log-likelihood as a function of its values, with one filter on each device."""
    scenario = jaxepi.load_scenario(CHECKOUT / "experiments" / "calibration" / f"{name}.toml")
    files = {
        f"{table}.file": str(data / scenario.raw[table]["file"]) for table in ("data", "covariates")
    }
    scenario = jaxepi.Scenario(name, scenario.raw, scenario.files, files)
    problem = scenario.problem
    observed = scenario.data
    likelihood = jaxepi.ParticleFilter(particles, scenario.raw["time"]["step"], **options)

    def value(values):
        setup = problem.build(values)
        draws = {"key": jax.random.key(0), "replicates": len(jax.devices())}
        return jaxepi.log_likelihood(
            setup.model, setup.initial, observed, setup.observations, likelihood, **draws
        ).log_likelihood

    return value, problem.values


def particle_filter(name, data, particles, **options):
    value, values = particle_likelihood(name, data, particles, **options)
    value = eqx.filter_jit(value)
    return lambda: [value(values)]


def filter_gradient(name, data, particles):
    return with_gradient(*particle_likelihood(name, data, particles))


class SIR(jaxepi.AbstractModel):
    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, state):
        return [
            jaxepi.Flow("infection", "S", "I", 1e-4 * state["S"] * state["I"], infection=True),
            jaxepi.Flow("recovery", "I", "R", 0.01 * state["I"]),
        ]


def gillespie(paths):
    """The SIR of `counts.py`."""
    options = {"solver": "gillespie", "quantiles": (), "keep_paths": True, "key": jax.random.key(0)}

    def recovered():
        times = np.linspace(0, 250, 26)
        found = jaxepi.simulate(SIR(), {"S": 999, "I": 1}, times, paths=paths, **options)
        return [np.asarray(found.paths["R"])[:, -1, 0].mean()]

    return recovered


def entry(name, values):
    """The value and the place in it that a name such as `beta` or `fatality[1]` stands for."""
    if name in values:
        return name, ...
    whole, _, place = name.partition("[")
    return whole, tuple(int(index) for index in place.rstrip("]").split(","))


def trajectory(path, evaluations):
    """A scenario's trajectory likelihood with its gradient in `fit.estimate`, at one point a time."""
    scenario = jaxepi.load_scenario(path)
    problem = scenario.problem.observed()
    observed = scenario.data
    entries = [entry(name, problem.values) for name in scenario.raw["fit"]["estimate"]]
    start = [problem.values[name][place] for name, place in entries]
    forward = sum(each.size for each in start) <= FORWARD_UNKNOWNS
    likelihood = jaxepi.Trajectory(forward=forward)

    def twice(unknowns, values):
        for (name, place), unknown in zip(entries, unknowns, strict=True):
            values = values | {name: values[name].at[place].set(unknown)}
        setup = problem.build(values)
        value = jaxepi.log_likelihood(
            setup.model, setup.initial, observed, setup.observations, likelihood
        ).log_likelihood
        return value, value

    @jax.jit
    def both(unknowns, values):
        derivative = jax.jacfwd if forward else jax.grad
        gradient, value = derivative(twice, has_aux=True)(unknowns, values)
        return value, jnp.sqrt(sum(jnp.sum(each**2) for each in gradient))

    # A fit waits for each answer before it asks for the next.
    return lambda: [jax.device_get(both(start, problem.values)) for _ in range(evaluations)][-1]


def jobs(data, scenario):
    partial = functools.partial
    return {
        "ensemble": default_ensemble,
        **{name: partial(ensemble, name) for name in MODELS},
        **{f"{name}-gradient": partial(ensemble_gradient, name) for name in MODELS},
        "dacca": partial(particle_filter, "dacca", data),
        "dacca-gradient": partial(filter_gradient, "dacca", data),
        "london": partial(particle_filter, "measles", data, solver="multinomial"),
        "gillespie": gillespie,
        "trajectory": partial(trajectory, scenario),
    }


def timed(call):
    began = time.perf_counter()
    answers = [float(each) for each in call()]
    return {"seconds": time.perf_counter() - began, "answers": answers}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--scenario", type=Path)
    options = parser.parse_args()
    if options.checkout.resolve() != CHECKOUT:
        sys.exit(f"jaxepi was imported from {CHECKOUT}, and not from {options.checkout}.")
    jaxepi.configure()
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", jaxepi.AccuracyWarning)
    builders = jobs(options.data, options.scenario)
    built = functools.cache(lambda job, size: builders[job](size))
    for line in sys.stdin:
        job, size = line.split()
        try:
            reply = timed(built(job, int(size)))
        except Exception as error:
            # An earlier version may lack what one job needs, and still run the others.
            reply = {"error": "".join(traceback.format_exception_only(error)).strip()}
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
