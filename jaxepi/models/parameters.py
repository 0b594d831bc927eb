"""Parameters by name, so that fits, searches and sweeps can vary any of them."""

import abc
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..errors import InputError, unknown
from ..numerics.arrays import Numbers, Time, floats, is_traced, named_floats
from .base import AbstractModel
from .dynamics import Dynamics
from .flows import Initial, State

Values = dict[str, Array]
Vectors = TypeVar("Vectors", bound=Array | np.ndarray)
Setting = TypeVar("Setting")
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
        """Repeat the checks of construction, which replacing a module's arrays passes by."""
        _recheck(self)
        Dynamics(self.model, self.initial)


def _recheck(node: object) -> None:
    if isinstance(node, eqx.Module):
        for kind in type(node).__mro__:
            if "__check_init__" in vars(kind):
                kind.__check_init__(node)  # pyright: ignore[reportAttributeAccessIssue]
    for child in jax.tree.leaves(
        node, is_leaf=lambda x: x is not node and isinstance(x, eqx.Module)
    ):
        if isinstance(child, eqx.Module):
            _recheck(child)


class AbstractProblem(eqx.Module):
    """Named values, and the recipe that turns them into a model with its initial state.

    A scenario's `problem` is one. A function that varies values by name takes it in place of a
    model, and then knows the names that the scenario gives them.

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

    def fixed_reasons(self) -> dict[str, str]:
        """The names that were settled when the problem was made, each with what it sets."""
        return {}

    def require_variable(self, names: Iterable[str]) -> None:
        """Refuse any of these `names` of values, or of parts of values, that is fixed."""
        reasons = self.fixed_reasons()
        for whole, _ in map(split_name, [names] if isinstance(names, str) else names):
            if whole in reasons:
                raise InputError(
                    f"{whole} sets {reasons[whole]}, which cannot vary within a run. Compare a few"
                    " runs with --set."
                )

    def rebound(self, tree: Tree, values: Values) -> Tree:
        """A `tree` of outcomes or observations, with its expressions taken at these `values`."""
        return tree

    def observed(self: Problem) -> Problem:
        """This problem, with the observations that it states in its setups."""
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


def _leaf_names(setup: Setup) -> list[str]:
    single = "observation." if len(setup.observations) == 1 else "observation.0."
    return [
        jax.tree_util.keystr(path, simple=True, separator=".")
        .removeprefix("model.")
        .replace("observations.0.", single)
        .replace("observations.", "observation.")
        for path, _ in jax.tree.leaves_with_path(setup)
    ]


class ModelProblem(AbstractProblem):
    """The arrays in a model by their paths: `transmission`, `noise.sigma.I`, `initial.S`.

    Those of a component are such as `components.lockdown.values`.
    """

    template: Setup
    values: Values
    origin: Time

    def __init__(self, template: Setup, origin: Time = 0.0) -> None:
        self.template = template
        self.origin = floats(origin)
        leaves = zip(_leaf_names(template), jax.tree.leaves(template), strict=True)
        self.values = {name: leaf for name, leaf in leaves if eqx.is_inexact_array(leaf)}

    def build(self, values: Values) -> Setup:
        leaves, structure = jax.tree.flatten(self.template)
        pairs = zip(_leaf_names(self.template), leaves, strict=True)
        return jax.tree.unflatten(structure, [values.get(name, leaf) for name, leaf in pairs])

    def noise_names(self) -> list[str]:
        modules = [name for name in self.values if name.startswith("noise.") and ".sigma." in name]
        return modules + self._of_components("sigma")

    def time_names(self) -> list[str]:
        return self._of_components("at")

    def require_variable(self, names: Iterable[str]) -> None:
        for whole, _ in map(split_name, [names] if isinstance(names, str) else names):
            if whole in self.template.model.driven_fields():
                own = [name for name in self.values if name.startswith(f"components.{whole}.")]
                raise InputError(
                    f"a component has taken the place of {whole}, which therefore has no effect."
                    f" Vary one of that component's values: {', '.join(own)}."
                )

    def _of_components(self, field: str) -> list[str]:
        names = [f"components.{name}.{field}" for name in self.template.model.components or ()]
        return [name for name in names if name in self.values]


class ObservedProblem(AbstractProblem):
    """A problem with other observations than its own. Their arrays are named as a model's are.

    Attributes:
        inner: makes the model and the initial state.
        observations: take the place of any that it states.
    """

    inner: AbstractProblem
    observations: tuple[eqx.Module, ...]
    values: Values
    origin: Time

    def __init__(self, inner: AbstractProblem, observations: tuple[eqx.Module, ...]) -> None:
        self.inner = inner
        self.observations = observations
        self.origin = inner.origin
        arrays = ModelProblem(self._setup(inner.values)).values
        added = {name: x for name, x in arrays.items() if name.startswith("observation.")}
        self.values = inner.values | added

    def _setup(self, values: Values) -> Setup:
        setup = self.inner.build({name: values[name] for name in self.inner.values})
        return Setup(setup.model, setup.initial, self.observations)

    def build(self, values: Values) -> Setup:
        setup = self._setup(values)
        observations = ModelProblem(setup).build(values).observations
        return Setup(setup.model, setup.initial, self.rebound(observations, values))

    def noise_names(self) -> list[str]:
        return self.inner.noise_names()

    def time_names(self) -> list[str]:
        return self.inner.time_names()

    def ratio_names(self) -> list[str]:
        return super().ratio_names() + self.inner.ratio_names()

    def fixed_reasons(self) -> dict[str, str]:
        return self.inner.fixed_reasons()

    def require_variable(self, names: Iterable[str]) -> None:
        self.inner.require_variable(names)

    def rebound(self, tree: Tree, values: Values) -> Tree:
        return self.inner.rebound(tree, values)


def as_problem(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None = None,
    observations: tuple[eqx.Module, ...] = (),
    origin: Time = 0.0,
) -> AbstractProblem:
    if isinstance(model, AbstractProblem):
        return model
    return ModelProblem(Setup(model, named_floats(initial or {}), observations), origin)


def split_name(name: str) -> tuple[str, tuple[int | slice, ...]]:
    """`beta[0, :]` as `("beta", (0, slice(None)))`."""
    match = re.fullmatch(
        r"\s*([^\[\]\s](?:[^\[\]]*[^\[\]\s])?)\s*(?:\[((?:\s*(?:\d+|:)\s*,)*\s*(?:\d+|:)\s*)\])?\s*",
        name,
    )
    if match is None:
        raise InputError(
            f"cannot read '{name}'. Write a name, or a part such as beta[0] or beta[1, :]."
        )
    parts = [part.strip() for part in match[2].split(",")] if match[2] else []
    return match[1], tuple(slice(None) if part == ":" else int(part) for part in parts)


class Selection(eqx.Module):
    """Chosen values, whole or in part (`beta[0, 1]`, `beta[:, 0]`), laid out as one vector.

    Attributes:
        parts: for each name, the value it is part of, its positions there, and its shape.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[tuple[str, tuple[int, ...], tuple[int, ...]], ...] = eqx.field(static=True)

    def __init__(self, names: Sequence[str], values: Mapping[str, Array]) -> None:
        names = [names] if isinstance(names, str) else names
        parts = []
        taken = set()
        for name in names:
            whole, index = split_name(name)
            if whole not in values:
                raise unknown("parameter", whole, values)
            shape = values[whole].shape
            try:
                positions = np.arange(int(np.prod(shape))).reshape(shape)[index]
            except IndexError as error:
                raise InputError(
                    f"'{name}' is outside {whole}, which has shape {shape}. Indices start at 0."
                ) from error
            flat = tuple(np.ravel(positions).tolist())
            if taken & {(whole, position) for position in flat}:
                raise InputError(f"'{name}' is chosen twice. List each value once.")
            taken |= {(whole, position) for position in flat}
            parts.append((whole, flat, np.shape(positions)))
        self.names = tuple(names)
        self.parts = tuple(parts)

    @property
    def size(self) -> int:
        return sum(len(positions) for _, positions, _ in self.parts)

    def labels(self, values: Mapping[str, Array]) -> list[str]:
        """A name for each entry of the vector."""
        return [
            whole + (str(list(map(int, np.unravel_index(at, shape)))) if shape else "")
            for whole, positions, _ in self.parts
            for shape in [values[whole].shape]
            for at in positions
        ]

    def known(self, values: Mapping[str, Array | np.ndarray]) -> np.ndarray:
        """The chosen entries of values that are not traced."""
        pieces = [
            np.ravel(np.asarray(values[whole]))[list(positions)]
            for whole, positions, _ in self.parts
        ]
        return np.concatenate([np.zeros(0), *pieces])

    def put(self, values: Mapping[str, Array], vector: Array | np.ndarray) -> Values:
        values = dict(values)
        for (whole, positions, _), piece in zip(
            self.parts, self.split(vector).values(), strict=True
        ):
            shape = values[whole].shape
            if len(positions) < values[whole].size:
                piece = values[whole].ravel().at[np.array(positions)].set(piece.ravel())
            values[whole] = floats(piece.reshape(shape))
        return values

    def split(self, vector: Vectors) -> dict[str, Vectors]:
        """The last axis of `vector`, by name and in each part's shape."""
        ends = np.cumsum([len(positions) for _, positions, _ in self.parts], dtype=int)
        return {  # pyright: ignore[reportReturnType]
            name: vector[..., end - len(positions) : end].reshape(vector.shape[:-1] + shape)
            for name, (_, positions, shape), end in zip(self.names, self.parts, ends, strict=True)
        }

    def spread(self, given: Mapping[str, Setting], default: Setting, what: str) -> list[Setting]:
        """One setting per entry, from settings given by name or by the name of the whole."""
        known = [*self.names, *(whole for whole, _, _ in self.parts)]
        for name in given:
            if name not in known:
                raise unknown(f"parameter in {what}:", name, dict.fromkeys(known))
        return [
            given.get(name, given.get(whole, default))
            for name, (whole, positions, _) in zip(self.names, self.parts, strict=True)
            for _ in positions
        ]
