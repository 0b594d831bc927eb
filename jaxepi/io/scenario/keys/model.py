"""The keys of `[model]`."""

from jaxepi.io.scenario.forms import Choice, Formula

from .base import Table


class Model(Table):
    """A built-in family, or the compartments of a model stated as flows."""

    family: str | None = None
    compartments: list[str] | None = None
    infected: list[str] = []
    groups: list[Choice] | None = None
    signed: list[str] = []
    period: Formula | None = None
