"""Many places: analyses as whole commands, their memory, and ensembles against a SciPy loop.

Each measurement is a process of its own, which starts with an empty cache.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxepi

from ..common import Page, start
from . import places
from .timing import machine, python, timed

PATHS = 64


def slopes(path):
    """R0, a simulated extinction exponent, and their gradients in every value."""
    problem = jaxepi.load_scenario(path).problem

    def r0(values):
        setup = problem.build(values)
        return jaxepi.reproduction_number(setup.model, setup.initial).value

    def exponent(values):
        setup = problem.build(values)
        criterion, key = jaxepi.Extinction(), jax.random.key(0)
        return jaxepi.stability_margin(setup.model, criterion, setup.initial, key=key).value

    found = [jax.value_and_grad(each)(problem.values) for each in (r0, exponent)]
    return [[float(value), float(gradient["gamma"])] for value, gradient in found]


def ensembles(path):
    """The seconds of jaxepi and of SciPy, and the standard errors between their means."""
    problem = jaxepi.load_scenario(path).problem
    times = np.arange(0, places.DAYS + 1, places.SAVE_EVERY)
    options = {"paths": PATHS, "step": places.STEP, "quantiles": (), "step_error": False}
    ours = timed(lambda: jaxepi.simulate(problem, None, times, key=jax.random.key(0), **options))
    mixing = places.commuting(problem.setup().model.group_names.shape[1])
    theirs = timed(lambda: places.scipy_loop(mixing, PATHS), 1)
    total, (mean, sd) = ours.result.sum(), theirs.result
    gap = (total.mean["R"][-1, 0] - mean) / np.hypot(total.mean_error["R"][-1, 0], sd / PATHS**0.5)
    return [ours.seconds, theirs.seconds, float(gap)]


def alone(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JAXEPI_CACHE"] = cache
        return python(*arguments)


def of_function(function, path):
    """Its process's seconds and peak memory, and what it returned."""
    seconds, peak = alone("-m", __spec__.name, function.__name__, path)
    return seconds, peak, json.loads(path.with_suffix(".json").read_text())


def main():
    options = start(__doc__, cache=False)
    shrink = 20 if options.quick else 1
    page = Page(options.out, "structured", "Many places")
    page.text(machine())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = []
        for nodes in (6, 5000 // shrink):
            path = places.write(folder, places.GRAPH, places.graph(nodes))
            rows.append([nodes, *alone("-m", "jaxepi", "analyze", path)])
        page.table(["Nodes", "analyze, s", "Peak, GB"], rows)
        page.text(f"The ratio of those times is {rows[1][1] / rows[0][1]:.2f}.")

        path = places.write(folder, places.GRAPH, places.graph(20_000 // shrink))
        seconds, peak, found = of_function(slopes, path)
        page.table(
            ["Nodes", "R0", "Its slope in gamma", "Exponent", "Its slope", "s", "Peak, GB"],
            [[20_000 // shrink, *found[0], *found[1], seconds, peak]],
        )

        rows = []
        for regions in (300 // shrink, 3000 // shrink):
            path = places.write(folder, places.REGIONS, places.commuting(regions))
            _, peak, (ours, theirs, gap) = of_function(ensembles, path)
            rows.append([regions, ours, theirs, theirs / ours, peak, gap])
        page.table(["Regions", "jaxepi, s", "SciPy, s", "Ratio", "Peak, GB", "Gap, errors"], rows)
    page.save()


if __name__ == "__main__":
    if sys.argv[1:2] in (["slopes"], ["ensembles"]):
        jaxepi.configure()
        scenario = Path(sys.argv[2])
        scenario.with_suffix(".json").write_text(json.dumps(globals()[sys.argv[1]](scenario)))
    else:
        main()
