"""Do the stated errors of simulated thresholds, and of their gradients, cover the truth?"""

import sys
import time

import jax
import numpy as np

import jaxepi
from jaxepi.models.model_problem import as_problem
from jaxepi.models.selection import Selection

from ..common import Page, start
from .problems import problems
from .table import coverage_table, misses

NUDGE = 1e-4
"""Central differences of this length err by far less than any gradient's stated error."""


def truth(problem, chosen, values):
    """The scale, and its gradient in the chosen values."""

    def scale(point):
        return problem.scale(*chosen.split(point).values())

    point = chosen.known(values)
    nudges = NUDGE * np.eye(len(point))
    slopes = [(scale(point + nudge) - scale(point - nudge)) / (2 * NUDGE) for nudge in nudges]
    return scale(point), np.array(slopes)


def trials(problem, keys):
    """The misses of the scale, and those of every entry of its gradient."""
    values = as_problem(problem.model, problem.initial).values
    chosen = Selection(problem.names, values)
    scale, gradient = truth(problem, chosen, values)
    of_scale = []
    of_gradient = []
    for key in keys:
        found = jaxepi.sensitivities(problem.model, problem.criterion, problem.initial, key=key)
        of_scale.append(misses(found.threshold.scale, scale, found.threshold.standard_error))
        errors = chosen.known(found.gradient_error)
        of_gradient.append(misses(chosen.known(found.gradient), gradient, errors))
    return np.concatenate(of_scale), np.concatenate(of_gradient)


def main():
    options = start(
        __doc__,
        more=lambda parser: parser.add_argument(
            "--only", default="", help="run the problems whose names hold this"
        ),
    )
    results = {}
    for name, problem in problems().items():
        if options.only in name:
            keys = jax.random.split(
                jax.random.key(problem.seed), 2 if options.quick else problem.runs
            )
            results[name] = trials(problem, keys)
            print(f"{name}: done after {time.process_time():.0f} CPU seconds", file=sys.stderr)
    page = Page(options.out, "coverage-thresholds", "Errors of thresholds")
    coverage_table(page, ["scale", "gradient"], results)
    page.save()


if __name__ == "__main__":
    main()
