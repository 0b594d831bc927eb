"""Parameters by name, so that fits, searches and sweeps can vary any of them."""

import abc
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxepi.errors import InputError, unknown
from jaxepi.numerics.arrays import Numbers, Time, is_traced, named_floats

from .base import AbstractModel
from .dynamics import Dynamics
from .flows import Initial, State
from .selection import Values, listed, split_name

Tree = TypeVar("Tree")
Problem = TypeVar("Problem", bound="AbstractProblem")
"""Any problem. What is returned has the class of what was given."""


class Setup(eqx.Module):
    """A model, where it starts, and how it is observed.

    Attributes:
        model: the model.
        initial: its initial state.
    """

    model: AbstractModel
    initial: State
    observations: tuple[Any, ...] = ()

    def check(self) -> None:
        """Repeat the checks of construction, which are skipped when a module's arrays change."""
        _recheck(self)
        Dynamics(self.model, self.initial)


def _recheck(module: eqx.Module) -> None:
    for kind in type(module).__mro__:
        if "__check_init__" in vars(kind):
            kind.__check_init__(module)  # pyright: ignore[reportAttributeAccessIssue]
    for child in jax.tree.leaves(module, lambda x: x is not module and isinstance(x, eqx.Module)):
        if isinstance(child, eqx.Module):
            _recheck(child)


class AbstractProblem(eqx.Module):
    """Named values, and the recipe that turns them into a model with its initial state.

    A scenario's `problem` is one. Any function that takes a model takes it too, and then knows the
    names that the scenario gives its values. It has an initial state and a start of its own.

    Attributes:
        values: name → its array.
        origin: the time at which a run starts.
    """

    values: eqx.AbstractVar[Values]
    origin: eqx.AbstractVar[Time]

    @abc.abstractmethod
    def build(self, values: Values) -> Setup: ...

    @abc.abstractmethod
    def noise_names(self) -> list[str]:
        """The values that are noise intensities."""

    def time_names(self) -> list[str]:
        """The values that are the times of curves or of events."""
        return []

    def ratio_names(self) -> list[str]:
        """The values whose entries count only in proportion to each other: weekday factors."""
        return [name for name in self.values if re.fullmatch(r"observation\..*weekday", name)]

    def weight_names(self) -> list[str]:
        """The values that are the weights of a neural network, and so have no sign and no unit."""
        return []

    def group_names(self) -> Sequence[str] | None:
        """The name of each group, if they have names."""
        return None

    def entry_labels(self, name: str) -> list[str] | None:
        """What to call each entry of a value, such as `"city, coast"`, if it has labels."""
        return None

    def entries(self, name: str) -> list[str]:
        """The label of each entry of a value, or else its indices."""
        indices = np.ndindex(self.values[name].shape)
        return self.entry_labels(name) or [", ".join(map(str, each)) for each in indices]

    def outcomes(self) -> dict[str, Any]:
        """The outcomes that it states, as `simulate` takes them."""
        return {}

    def within(self, name: str) -> list[str]:
        """The values in the subtree with this `name`, or else that name itself."""
        inside = [each for each in self.values if each.startswith(f"{name}.")]
        return [name] if name in self.values or not inside else inside

    def expanded(self, names: Sequence[str]) -> list[str]:
        """These `names`, with each subtree's values in its place."""
        return [each for name in listed(names) for each in self.within(name)]

    def fixed_reasons(self) -> dict[str, str]:
        """The names that were settled when the problem was made, each with what it sets."""
        return {}

    def require_variable(self, names: Iterable[str]) -> None:
        """Refuse any of these `names` of values, or of parts of values, that is fixed."""
        reasons = self.fixed_reasons()
        for whole, _ in map(split_name, listed(names)):
            if whole in reasons:
                raise InputError(
                    f"{whole} sets {reasons[whole]}, which cannot vary within a run. Compare a few"
                    " runs with --set."
                )

    def rebound(self, tree: Tree, values: Values) -> Tree:
        """A `tree` of outcomes or observations, with its expressions taken at these `values`."""
        return tree

    def observed(self: Problem) -> Problem:
        """This problem, with the observations that it states included in each `setup`."""
        return self

    def setup(self, changes: Mapping[str, Numbers] | None = None) -> Setup:
        """The model and its start, after any `changes` of whole values by name."""
        return self.build(self._changed(changes or {}))

    def updated(self: Problem, changes: Mapping[str, Numbers]) -> Problem:
        """This problem after `changes` of whole values by name."""
        return eqx.tree_at(lambda problem: problem.values, self, self._changed(changes))

    def _changed(self, changes: Mapping[str, Numbers]) -> Values:
        given = named_floats(changes)
        fixed = self.fixed_reasons() if given else {}
        for name, value in given.items():
            present = self.values.get(name)
            comparable = name in fixed and not is_traced((value, present))
            if comparable and (present is None or not np.array_equal(value, present)):
                self.require_variable([name])
            if present is None:
                raise unknown("parameter", name, self.values)
        return self.values | given


def stated(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None, start: Numbers = 0.0
) -> tuple[AbstractModel, Initial, Numbers]:
    """A model, its initial state and its start, for a function that also takes a problem.

    A problem gives whichever of the last two is left at its default.
    """
    if not isinstance(model, AbstractProblem):
        return model, {} if initial is None else initial, start
    setup = model.setup()
    is_default = isinstance(start, float) and start == 0
    named = setup.model.with_group_names(model.group_names() or setup.model.group_names)
    return named, initial or setup.initial, model.origin if is_default else start
