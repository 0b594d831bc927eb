"""`[noise]`: noise modules."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Literal

import numpy as np

from ..forms import MATRIX, Numbers, Setting, is_numeric, or_table
from .base import Table


class Correlations(Table):
    compartments: Numbers = None
    groups: Numbers = None


class Noise(Table):
    """Noise that adds to any on the flows."""

    kind: Literal["around-equilibrium", "proportional", "demographic", "flow"] | None = None
    sigma: dict[str, Setting] = {}
    correlation: or_table(
        Correlations,
        "a square matrix",
        lambda v: np.ndim(v) == 2 if is_numeric(v, 2) else False,
        MATRIX,
    ) = None
    convention: Literal["ito", "stratonovich"] = "ito"
    about: Literal["endemic", "disease-free"] | None = None
