"""What leaves a compartment with stages must be in proportion to it."""

from collections.abc import Callable, Sequence

from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.flows import State
from jaxepi.models.stage_names import whole_names
from jaxepi.numerics.tracing.proportion import in_proportion


def require_proportion(
    labels: Sequence[str],
    values: Callable[[State], list[Array]],
    name: str,
    view: State,
    compartments: Sequence[str],
) -> None:
    """Refuse any of the `values` of a view that is not in proportion to the compartment `name`."""
    others = [each for each in whole_names(compartments) if each != name]

    def of_parts(own: Array, rest: list[Array]) -> list[Array]:
        return values(view | dict(zip(others, rest, strict=True)) | {name: own})

    found = in_proportion(of_parts, view[name], [view[each] for each in others])
    for label, is_proportional in zip(labels, found, strict=True):
        if not is_proportional:
            raise InputError(
                f"{label} is not in proportion to {name}, so stages.{name} cannot share it out"
                f" among the stages. Write it as a factor times {name}, or list the stages as"
                " compartments."
            )
