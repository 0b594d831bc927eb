"""Where on a map each theorem's condition on the noise holds."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.reproduction import reproduction_of
from jaxepi.equilibria.states import locate
from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.stability.theorems import conditions
from jaxepi.stability.theorems.base import ModelFacts, theorems_of

REFINEMENT = 4
"""A condition is cheap and has no traced boundary, so its grid is this much finer."""

_Verdicts = frozenset[str]
"""The theorems whose conditions hold at one place."""


def theorem_regions(
    problem: AbstractProblem,
    chosen: Selection,
    entries: Float[np.ndarray, "rows rows entries"],
    progress: Progress | None,
) -> dict[str, Bool[np.ndarray, "rows rows"]]:
    """Theorem → where it holds, among these values of the `chosen` entries."""
    setup = problem.setup()
    if not any(condition.on_noise for condition in conditions(setup.model, setup.initial)):
        return {}
    dynamics = Dynamics(setup.model, setup.initial)

    def is_refused(x: np.ndarray) -> bool:
        try:
            problem.updated(chosen.put(problem.values, floats(x))).setup()
        except InputError:
            return True
        return False

    # Checking is slow, and where the corners pass, so does all between them.
    doubtful = any(is_refused(entries[corner]) for corner in itertools.product((0, -1), repeat=2))

    def verdicts(row: int, column: int) -> _Verdicts:
        if doubtful and is_refused(entries[row, column]):
            return frozenset()
        found = _facts_at(problem, chosen, floats(entries[row, column]))
        # The theorems compute on the host, and each look at an array of JAX's would take a call.
        arrays, r0, endemic = jax.device_get(found)
        model = eqx.combine(arrays, setup.model)
        facts = ModelFacts.known(model, dynamics, float(r0), endemic)
        return frozenset(x.name for x in theorems_of(model, facts) if x.on_noise and x.holds)

    grid = _filled(verdicts, len(entries), progress)
    names = sorted(frozenset().union(*grid.flat))
    return {name: np.vectorize(lambda x, name=name: name in x)(grid) for name in names}


@jit_once
def _facts_at(
    problem: AbstractProblem, chosen: Selection, x: Array
) -> tuple[AbstractModel, Array, dict[str, Array]]:
    """The model's arrays, its R0 and its endemic state, at these values of the chosen entries."""
    setup = problem.build(chosen.put(problem.values, x))
    dynamics = Dynamics(setup.model, setup.initial)
    endemic = locate(dynamics, "endemic").public(dynamics).state
    return eqx.filter(setup.model, eqx.is_array), reproduction_of(dynamics).value, endemic


def _filled(
    verdicts: Callable[[int, int], _Verdicts], size: int, progress: Progress | None
) -> np.ndarray:
    """The verdicts on a square grid. A small cell whose corners agree is taken to be uniform."""
    grid = np.full((size, size), None, object)

    def fill(row: int, column: int, side: int) -> None:
        corners = list(itertools.product((row, row + side), (column, column + side)))
        for corner in corners:
            if corner not in asked:
                grid[corner] = verdicts(*corner)
                asked.add(corner)
        if side == 1:
            return
        if len({grid[corner] for corner in corners}) > 1:
            for offsets in itertools.product((0, side // 2), repeat=2):
                fill(row + offsets[0], column + offsets[1], side // 2)
            return
        for place in itertools.product(
            range(row, row + side + 1), range(column, column + side + 1)
        ):
            if place not in asked:
                grid[place] = grid[row, column]

    asked: set[tuple[int, ...]] = set()
    for row in range(0, size - 1, REFINEMENT):
        for column in range(0, size - 1, REFINEMENT):
            fill(row, column, REFINEMENT)
        if progress:
            progress((row + REFINEMENT) / (size - 1))
    return grid
