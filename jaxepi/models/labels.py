"""The names and the order of a model's compartments and groups, which its results keep.

JAX sorts the keys of a dict whenever it passes through a transformation, so a result carries the
model's own order beside its arrays.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Result = TypeVar("Result")
AnyState = Mapping[str, ArrayLike]


@dataclasses.dataclass(frozen=True)
class Labels:
    """How the states in a result are labelled.

    Attributes:
        names: the compartments in the model's order, and then its drivers.
        groups: the name of each group, or their `Axes`. Without either, they are counted from 0.
    """

    names: tuple[str, ...] = ()
    groups: Sequence[str] | None = None

    def attached_to(self, result: Result) -> Result:
        """`result` with these labels, and with each of its states in their order."""
        record: Any = result
        fields = {each.name: getattr(record, each.name) for each in dataclasses.fields(record)}
        ordered = {name: self._ordered(value) for name, value in fields.items()}
        return dataclasses.replace(record, **ordered | {"labels": self})

    def _ordered(self, value: object) -> object:
        if not isinstance(value, dict):
            return value
        return {key: self._ordered(value[key]) for key in self.order(value)}

    def order(self, state: Mapping[Any, object]) -> list[Any]:
        """The keys of `state` in the model's order, followed by any that it does not know."""
        known = [name for name in self.names if name in state]
        return known + [key for key in state if key not in self.names]

    def plain(self, state: AnyState) -> dict[str, np.ndarray]:
        """A state for JSON or for a table of text, which has no axis for a single group."""
        arrays = {name: np.asarray(state[name]) for name in self.order(state)}
        return {name: x[..., 0] if x.shape[-1] == 1 else x for name, x in arrays.items()}

    def stacked(self, state: AnyState) -> np.ndarray:
        """A state as one array, whose last axes are compartments and groups."""
        return np.stack(np.broadcast_arrays(*(state[name] for name in self.order(state))), axis=-2)

    def coordinates(self, state: AnyState) -> dict[str, object]:
        """The labels of those two axes."""
        count = max(np.shape(values)[-1] for values in state.values())
        groups = self.groups or tuple(range(count))
        # `Axes` stay as they are, so that a data set can give each its dimension.
        listed = list(groups) if isinstance(groups, tuple) else groups
        return {"compartment": self.order(state), "group": listed}
