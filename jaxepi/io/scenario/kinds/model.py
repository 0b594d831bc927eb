"""`[model]`: the compartments, or a built-in family."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from ..forms import Choice
from .base import Table


class Model(Table):
    """A built-in family, or the compartments of a model stated as flows."""

    family: str | None = None
    compartments: list[str] | None = None
    infected: list[str] = []
    groups: list[Choice] | None = None
