"""Any model as a problem, whose values are named by their paths in it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxepi.errors import InputError, unknown
from jaxepi.numerics.arrays import Time, floats, is_traced, named_floats

from .base import AbstractModel
from .dynamics import Dynamics
from .flows import Initial, State
from .problem import AbstractProblem, Setup, Tree
from .selection import Values, listed, split_name

Varied = Iterable[str] | None
"""The names that a caller will vary, or `None` for every value."""
_READ_IN_PYTHON = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def as_problem(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None = None,
    observations: tuple[eqx.Module, ...] = (),
    origin: Time = 0.0,
    *,
    varied: Varied = (),
) -> AbstractProblem:
    """`model` as a problem. If it is one already, what is given takes the place of its own."""
    given = named_floats(initial or {})
    if not isinstance(model, AbstractProblem):
        return ModelProblem(_with_arrays(Setup(model, given, observations), varied), origin)
    is_lacking = any(split_name(name)[0] not in model.values for name in listed(varied or ()))
    if is_lacking and isinstance(model, ModelProblem) and not is_traced(model):
        # In the problem of a fit, only what was estimated has become an array.
        model = ModelProblem(_with_arrays(model.setup(), varied), model.origin)
    if not (given or observations):
        return model
    own = model.setup()
    of_observations = [name for name in listed(varied or ()) if name.startswith("observation")]
    amended = _with_arrays(Setup(own.model, given, observations), of_observations)
    # The problem's own start may be computed from its values, and a copy of it would not follow.
    start = None if not given or _is_same_state(given, own.initial) else given
    is_own = not observations or eqx.tree_equal(observations, own.observations)
    if start is None and is_own:
        return model
    return AmendedProblem(model, None if is_own else amended.observations, start)


def _is_same_state(given: State, own: State) -> bool:
    return all(np.all(given.get(name, 0) == own.get(name, 0)) for name in {*given, *own})


def _named_leaves(
    setup: Setup, is_leaf: Callable[[object], bool] | None = None
) -> list[tuple[str, object]]:
    single = "observation." if len(setup.observations) == 1 else "observation.0."

    def name_of(path: tuple[object, ...]) -> str:
        name = jax.tree_util.keystr(path, simple=True, separator=".").removeprefix("model.")
        return name.replace("observations.0.", single).replace("observations.", "observation.")

    return [(name_of(path), leaf) for path, leaf in jax.tree.leaves_with_path(setup, is_leaf)]


def _replacing(setup: Setup, values: Values) -> Setup:
    leaves = [values.get(name, leaf) for name, leaf in _named_leaves(setup)]
    return jax.tree.unflatten(jax.tree.structure(setup), leaves)


def _with_arrays(setup: Setup, varied: Varied) -> Setup:
    """`setup`, in which each plain number that is to be `varied` has become an array.

    The others stay as they are, so that a model can read them in Python, as in `if self.x > 0`.
    """
    numbers = {name: leaf for name, leaf in _named_leaves(setup) if _is_number(leaf)}
    asked = [split_name(name)[0] for name in listed(varied or ())]
    for name in asked:
        if not any(f"{each}.".startswith(f"{name}.") for each in numbers):
            raise unknown("parameter", name, numbers)
    subtrees = ("",) if varied is None else tuple(f"{name}." for name in asked)
    plain = {
        name: floats(leaf)
        for name, leaf in numbers.items()
        if not eqx.is_inexact_array(leaf)
        # Unless it is named, a whole number is taken to be a size or an index.
        and (name in asked or (isinstance(leaf, float) and name.startswith(subtrees)))
    }
    if plain and _is_read_in_python(setup, plain):
        read = [name for name, x in plain.items() if _is_read_in_python(setup, {name: x})]
        for name in set(read).intersection(asked):
            raise InputError(
                f"the model reads {name} in Python, as an if or math.exp does, so it cannot vary"
                " within a run. Use jnp.where and the functions of jax.numpy there."
            )
        plain = {name: x for name, x in plain.items() if name not in read}
    return _replacing(setup, plain)


def _is_number(leaf: object) -> bool:
    if eqx.is_inexact_array(leaf):
        return True
    return isinstance(leaf, int | float | np.generic | np.ndarray) and np.issubdtype(
        np.asarray(leaf).dtype, np.number
    )


def _is_read_in_python(setup: Setup, values: Values) -> bool:
    """Whether the model fails to trace once these `values` are abstract arrays."""

    def everything(setup: Setup) -> object:
        dynamics = Dynamics(setup.model, setup.initial)
        return dynamics.everything(0.0, dynamics.layout.full(1))

    try:
        eqx.filter_eval_shape(everything, _replacing(setup, values))
    except _READ_IN_PYTHON:
        return True
    return False


def _arrays(setup: Setup) -> Values:
    return {name: floats(leaf) for name, leaf in _named_leaves(setup) if eqx.is_inexact_array(leaf)}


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
        self.values = _arrays(template)

    def build(self, values: Values) -> Setup:
        return _replacing(self.template, values)

    def weight_names(self) -> list[str]:
        def is_layer(node: object) -> bool:
            return type(node).__module__.startswith("equinox.nn")

        nodes = _named_leaves(self.template, is_layer)
        layers = tuple(f"{name}." for name, node in nodes if is_layer(node))
        return [name for name in self.values if name.startswith(layers)]

    def noise_names(self) -> list[str]:
        modules = [name for name in self.values if name.startswith("noise.") and ".sigma." in name]
        return modules + self._of_components("sigma")

    def time_names(self) -> list[str]:
        return self._of_components("at")

    def require_variable(self, names: Iterable[str]) -> None:
        for whole, _ in map(split_name, listed(names)):
            if whole in self.template.model.driven_fields():
                own = [name for name in self.values if name.startswith(f"components.{whole}.")]
                raise InputError(
                    f"a component has taken the place of {whole}, which therefore has no effect."
                    f" Vary one of that component's values: {', '.join(own)}."
                )

    def _of_components(self, field: str) -> list[str]:
        names = [f"components.{name}.{field}" for name in self.template.model.components or ()]
        return [name for name in names if name in self.values]


class AmendedProblem(AbstractProblem):
    """A problem with other observations, or another initial state, than its own.

    Their arrays are named as a model's are.

    Attributes:
        inner: the problem that builds the model.
        observations, initial: each takes the place of the problem's own, unless it is `None`.
    """

    recorded_as: ClassVar[str] = "ObservedProblem"
    inner: AbstractProblem
    observations: tuple[eqx.Module, ...] | None
    initial: State | None
    values: Values
    origin: Time

    def __init__(
        self,
        inner: AbstractProblem,
        observations: tuple[eqx.Module, ...] | None,
        initial: State | None,
    ) -> None:
        self.inner = inner
        self.observations = observations
        self.initial = initial
        self.origin = inner.origin
        arrays = _arrays(self._given(inner.setup()))
        own = ("observation.", "initial.")
        self.values = inner.values | {name: x for name, x in arrays.items() if name.startswith(own)}

    def _given(self, setup: Setup) -> Setup:
        return Setup(setup.model, self.initial or {}, self.observations or ())

    def build(self, values: Values) -> Setup:
        setup = self.inner.build({name: values[name] for name in self.inner.values})
        given = _replacing(self._given(setup), values)
        observations = self.rebound(given.observations, values) or setup.observations
        return Setup(setup.model, given.initial or setup.initial, observations)

    def outcomes(self) -> dict[str, Any]:
        return self.inner.outcomes()

    def group_names(self) -> Sequence[str] | None:
        return self.inner.group_names()

    def entry_labels(self, name: str) -> list[str] | None:
        return self.inner.entry_labels(name)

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
