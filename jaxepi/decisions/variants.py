"""A problem with the values that a plan sets."""

from collections.abc import Mapping

import numpy as np

from jaxepi.errors import InputError
from jaxepi.models.base import check_run
from jaxepi.models.problem import Problem
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import Numbers, floats

BASELINE = "baseline"
"""The plan that sets nothing."""


def changed(problem: Problem, changes: Mapping[str, Numbers]) -> Problem:
    """`problem` with these values, or parts of values. A number stands for every entry."""
    problem.require_variable(changes)
    chosen = Selection(list(changes), problem.values)
    pieces = []
    for (name, value), (_, _, shape) in zip(changes.items(), chosen.parts, strict=True):
        try:
            pieces.append(np.broadcast_to(np.asarray(value, dtype=float), shape).ravel())
        except ValueError as error:
            raise InputError(
                f"the value that is set for {name} has another shape than its parameter,"
                f" {shape}. Give that shape, or a number."
            ) from error
    return problem.updated(chosen.put(problem.values, floats(np.concatenate([[], *pieces]))))


def variant_of(
    problem: Problem, changes: Mapping[str, Numbers], end: float, goes_on: bool = False
) -> Problem:
    """The same, if it makes a model that can run to the `end`. `goes_on` is as in `check_run`."""
    variant = changed(problem, changes)
    setup = variant.setup()
    setup.check()
    check_run(setup.model, float(problem.origin), end, goes_on=goes_on)
    return variant
