"""Finding where a simulated margin changes sign, and measuring it, to a tolerance.

A search goes round by round, and each round simulates fresh paths at one noise scale.

1. `scan` raises the scale until the margin first changes sign.
2. `refine` takes the safeguarded steps of `newton` on the margin's gradient through the solver.
   Near the root it gathers rounds until the error is small enough, and halves the step or doubles
   the horizon when their bias shows. A margin at a given scale is measured in the same way.
3. `biases` runs some of the last rounds again at twice the step, for the root's gradient.

`state` holds what is carried between rounds, `driver` the loop, and `recording` its checkpoint.
"""

from .biases import checked_gradients
from .driver import SearchResult, run

__all__ = ["SearchResult", "checked_gradients", "run"]
