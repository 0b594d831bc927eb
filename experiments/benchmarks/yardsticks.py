"""Ensembles of three models against C that is written for each, and what their gradients cost."""

import platform
import statistics
import subprocess
import sys
import tempfile
import timeit
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jaxepi

from ..common import Page, example, start
from .timing import machine, relative

HERE = Path(__file__).parent
STEPS = 1000


def compile_kernel(name, folder):
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp"]
    flags += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
    program = Path(folder) / name
    subprocess.run(
        ["gcc", *flags, HERE / "kernels" / f"{name}.c", "-o", program, "-lm"], check=True
    )
    return program


def run_kernel(program, paths):
    """Its seconds, and the mean of its outcome."""
    rate, mean = map(float, subprocess.check_output([program, str(paths), str(STEPS)]).split())
    return paths * STEPS / rate, mean


def sixteen_seir():
    contacts = 1 / (1 + np.abs(np.subtract.outer(range(16), range(16))))
    return jaxepi.load_scenario(
        HERE / "scenarios" / "sixteen-seir.toml", {"parameters.contacts": contacts}
    )


def infected(times, path):
    return path["I"][-1].sum()


MODELS = {
    "sirs": (
        "SIRS, two groups",
        lambda: example("multigroup-sirs"),
        lambda times, path: path["I"][-1, 1] > 5,
        128_000,
    ),
    "seir": ("SEIR, 16 groups", sixteen_seir, infected, 16_384),
    "delayed": ("SIRS with a delay", lambda: example("delayed-sirs"), infected, 128_000),
}


def ensemble(setup, paths, outcome):
    found = jaxepi.simulate(
        setup.model,
        setup.initial,
        (0, 10),
        paths=paths,
        step=10 / STEPS,
        key=jax.random.key(0),
        quantiles=(),
        outcomes={"it": outcome},
        keep_outcomes=False,
        step_error=False,
    )
    return jax.block_until_ready(found.outcomes["it"])


def against_c(name, setup, paths, outcome, rounds):
    """Millions of steps a second for jaxepi and for C, and the median ratio of runs in turn."""
    with tempfile.TemporaryDirectory() as folder:
        program = compile_kernel(name, folder)
        found = ensemble(setup, paths, outcome)
        ours, theirs = [], []
        for _ in range(rounds):
            ours.append(timeit.timeit(lambda: ensemble(setup, paths, outcome), number=1))
            seconds, mean = run_kernel(program, paths)
            theirs.append(seconds)
    if abs(mean - found.mean) > 4 * 2**0.5 * found.standard_error:
        sys.exit(f"{name}.c computes another distribution: {mean} against {found.mean}")
    rates = [paths * STEPS / statistics.median(each) / 1e6 for each in (ours, theirs)]
    return *rates, statistics.median(b / a for a, b in zip(ours, theirs, strict=True))


def gradient_cost(setup, paths, rounds):
    """The time for a mean with its gradient in every parameter, over that for the mean."""

    def mean(setup):
        return ensemble(setup, paths, infected).mean

    value, both = eqx.filter_jit(mean), eqx.filter_jit(eqx.filter_value_and_grad(mean))
    return relative(lambda: both(setup), lambda: value(setup), rounds)


def main():
    options = start(__doc__, more=lambda parser: parser.add_argument("models", nargs="*"))
    warnings.simplefilter("ignore", jaxepi.AccuracyWarning)
    rounds = 1 if options.quick else 5
    rows = []
    for name in options.models or MODELS:
        title, scenario, outcome, paths = MODELS[name]
        paths = paths // 16 if options.quick else paths
        setup = scenario().problem.setup()
        ours, theirs, ratio = against_c(name, setup, paths, outcome, rounds)
        cost = gradient_cost(setup, paths // 4, rounds)
        rows.append([title, f"{ours:.3g}", f"{theirs:.3g}", f"{ratio:.2f}", f"{cost:.1f}"])
    page = Page(options.out, "yardsticks", "Against C")
    page.text(f"{machine()}. Euler steps in float64, in millions a second.")
    page.table(["Model", "jaxepi", "C", "Ratio", "A gradient, in values"], rows)
    page.save()


if __name__ == "__main__":
    main()
