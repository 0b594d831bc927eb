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
from jaxepi.runtime.batches import in_batches
from jaxepi.stability.theorems import conditions
from jaxepi.stability.theorems.base import ModelFacts, theorems_of

REFINEMENT = 4
"""A condition is cheap and has no traced boundary, so its grid is this much finer."""

_Place = tuple[int, ...]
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

    def verdicts(places: list[_Place]) -> list[_Verdicts]:
        rows = np.array([entries[place] for place in places])
        arrays, r0, endemic = in_batches(_facts_at, (problem, chosen), rows)
        leaves, structure = jax.tree.flatten(eqx.combine(arrays, setup.model))

        def at(row: int) -> _Verdicts:
            if doubtful and is_refused(rows[row]):
                return frozenset()
            own = [leaf[row] if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
            model = jax.tree.unflatten(structure, own)
            state = {name: np.asarray(values[row]) for name, values in endemic.items()}
            facts = ModelFacts.known(model, dynamics, float(r0[row]), state)
            return frozenset(x.name for x in theorems_of(model, facts) if x.on_noise and x.holds)

        return list(map(at, range(len(rows))))

    grid = _filled(verdicts, len(entries), progress)
    names = sorted(frozenset().union(*grid.flat))
    return {name: np.vectorize(lambda x, name=name: name in x)(grid) for name in names}


def _facts_at(
    shared: tuple[AbstractProblem, Selection], x: Array
) -> tuple[AbstractModel, Array, dict[str, Array]]:
    """The model's arrays, its R0 and its endemic state, at these values of the chosen entries."""
    problem, chosen = shared
    setup = problem.build(chosen.put(problem.values, x))
    dynamics = Dynamics(setup.model, setup.initial)
    endemic = locate(dynamics, "endemic").public(dynamics).state
    return eqx.filter(setup.model, eqx.is_array), reproduction_of(dynamics).value, endemic


def _filled(
    verdicts: Callable[[list[_Place]], list[_Verdicts]], size: int, progress: Progress | None
) -> np.ndarray:
    """The verdicts on a square grid. A small cell whose corners agree is taken to be uniform."""
    grid = np.full((size, size), None, object)
    asked: dict[_Place, _Verdicts] = {}
    side = REFINEMENT
    cells = list(itertools.product(range(0, size - 1, side), repeat=2))
    while cells and side:
        corners = [list(itertools.product((r, r + side), (c, c + side))) for r, c in cells]
        new = sorted({corner for each in corners for corner in each} - asked.keys())
        asked |= zip(new, verdicts(new), strict=True)
        mixed = []
        for (row, column), own in zip(cells, corners, strict=True):
            if len({asked[corner] for corner in own}) > 1:
                mixed.append((row, column))
            else:
                grid[row : row + side + 1, column : column + side + 1] = asked[own[0]]
        side //= 2
        offsets = list(itertools.product((0, side), repeat=2))
        cells = [(row + down, column + on) for row, column in mixed for down, on in offsets]
        if progress:
            progress(1 - side / REFINEMENT)
    for place, found in asked.items():
        grid[place] = found
    return grid
