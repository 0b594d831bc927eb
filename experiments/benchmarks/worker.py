"""Times jobs for `against_release.py`: a line `JOB SIZE` in, and a line of JSON out.

It must run against any version, so it uses only public names, and that version's own scenarios.
"""

import functools
import json
import sys
import time
import warnings
from pathlib import Path

import equinox as eqx
import jax

import jaxepi


def ensemble(checkout, paths):
    """The first case of `speed.py`: 1,000 Euler steps of the two-group SIRS model."""
    setup = jaxepi.load_scenario(checkout / "examples" / "multigroup-sirs.toml").problem.setup()
    options = {
        "paths": paths,
        "step": 0.01,
        "key": jax.random.key(0),
        "quantiles": (),
        "keep_outcomes": False,
        "outcomes": {"above": lambda times, path: path["I"][-1, 1] > 5},
    }
    simulate = functools.partial(jaxepi.simulate, setup.model, setup.initial, (0, 10), **options)
    return lambda: simulate().outcomes["above"].mean


def dacca(checkout, data, particles):
    """The filter of `pypomp_dacca.py`, one on each device."""
    scenario = jaxepi.load_scenario(checkout / "experiments" / "calibration" / "dacca.toml")
    files = {
        f"{table}.file": str(data / scenario.raw[table]["file"]) for table in ("data", "covariates")
    }
    scenario = jaxepi.Scenario("dacca", scenario.raw, scenario.files, files)
    problem = scenario.problem
    observed = scenario.data
    likelihood = jaxepi.ParticleFilter(particles, scenario.raw["time"]["step"])

    @eqx.filter_jit
    def value(values):
        setup = problem.build(values)
        options = {"key": jax.random.key(0), "replicates": len(jax.devices())}
        return jaxepi.log_likelihood(
            setup.model, setup.initial, observed, setup.observations, likelihood, **options
        ).log_likelihood

    return lambda: value(problem.values)


def main():
    checkout, data = (Path(each).resolve() for each in sys.argv[1:])
    if not Path(jaxepi.__file__).is_relative_to(checkout):
        sys.exit(f"jaxepi was imported from {jaxepi.__file__}, and not from {checkout}.")
    jaxepi.configure()
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", jaxepi.AccuracyWarning)
    builders = {
        "ensemble": functools.cache(functools.partial(ensemble, checkout)),
        "dacca": functools.cache(functools.partial(dacca, checkout, data)),
    }
    for line in sys.stdin:
        job, size = line.split()
        call = builders[job](int(size))
        began = time.perf_counter()
        answer = float(call())
        print(json.dumps({"seconds": time.perf_counter() - began, "answer": answer}), flush=True)


if __name__ == "__main__":
    main()
