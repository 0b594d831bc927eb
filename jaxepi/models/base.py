"""The model interface: compartments, and the flows between them."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError, located, require_known, unknown
from jaxepi.numerics.arrays import (
    Numbers,
    Time,
    array_fields,
    common_groups,
    fixed_length,
    floats,
    replaced,
    require_count,
    require_positive,
)
from jaxepi.numerics.linalg.sparse import SparseMatrix, is_foreign_sparse

from .axes import Axes, Matrix, MatrixAlong, as_matrix
from .components.base import AbstractComponent
from .components.event import AbstractEvent
from .delays.kernels import AbstractKernel
from .flows import Flow, State
from .noise import AbstractNoise

CONVENTIONS = ("ito", "stratonovich")
_FUSED_GROUPS = 3
Model = TypeVar("Model", bound="AbstractModel")
"""Any model. What is returned has the class of what was given."""


def _counts(
    given: Mapping[str, int] | Sequence[tuple[str, int]] | None,
) -> tuple[tuple[str, int], ...] | None:
    return tuple(dict(given or {}).items()) or None


def _names(given: Sequence[str] | None) -> tuple[str, ...] | Axes | None:
    if given is None or isinstance(given, Axes):
        return given
    names = tuple(map(str, given))
    if isinstance(given, str) or len(set(names)) < len(names) or not names:
        raise InputError(f"group_names is {given!r:.80}. Give a list with each group's name, once.")
    return names


class AbstractModel(eqx.Module):
    """A compartmental model, stated as flows.

    A subclass names its `compartments` and the `infected` ones among them, holds its
    parameters as array fields, and implements `flows`. Drift, noise on flows, incidence and
    the next-generation matrix are all derived from those.

    Attributes:
        noise: a noise module, or a tuple of them. It adds to any noise on the flows themselves.
        convention: `"ito"` or `"stratonovich"`, for all noise on flows and compartments.
        components: name → a driver, a curve, a covariate or an event. `flows` finds the value of
            each in `state`. One that is named after a numeric field also takes that field's place.
        signed: the compartments that may be negative, and are never limited.
        forcing_period: the rates repeat with it, so R0 is the periodic one. Periodic curves,
            repeating events and rates such as cos(2πt) imply it.
        noise_scale: a factor on all the noise and on each driver's, as a threshold's `scale` is.
        group_names: a name for each group, or their `Axes`. Results label the groups by them.
        stage_counts: compartment → its number of stages, as `with_stages` sets them.

    Example:
        ```python
        class SIS(jaxepi.AbstractModel):
            compartments = ("S", "I")
            infected = ("I",)
            transmission: jax.Array

            def flows(self, t, state):
                infections = self.transmission * state["S"] * state["I"]
                return [
                    jaxepi.Flow("infection", "S", "I", infections, infection=True),
                    jaxepi.Flow("recovery", "I", "S", 0.2 * state["I"]),
                ]


        SIS(jax.numpy.array(0.5))
        ```
    """

    compartments: eqx.AbstractVar[tuple[str, ...]]
    infected: eqx.AbstractVar[tuple[str, ...]]
    noise: AbstractNoise | tuple[AbstractNoise, ...] | None = eqx.field(default=None, kw_only=True)
    convention: str = eqx.field(default="ito", static=True, kw_only=True)
    components: Mapping[str, AbstractComponent] | None = eqx.field(default=None, kw_only=True)
    signed: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True, converter=tuple)
    forcing_period: float | None = eqx.field(
        default=None, static=True, kw_only=True, converter=fixed_length
    )
    noise_scale: Array | float | None = eqx.field(default=None, kw_only=True)
    group_names: Sequence[str] | None = eqx.field(
        default=None, static=True, kw_only=True, converter=_names, metadata={"recorded_as": None}
    )
    stage_counts: Mapping[str, int] | Sequence[tuple[str, int]] | None = eqx.field(
        default=None, static=True, kw_only=True, converter=_counts
    )
    states_flows: ClassVar[bool] = True
    """Whether the flows say who moves where. Those made from a drift and a diffusion do not."""

    def __check_init__(self) -> None:
        # A subclass's own `__init__` need not set these. Equinox tells a module from its copy by
        # how many attributes it has, so they must not be left to the class's defaults.
        for field in dataclasses.fields(AbstractModel):
            object.__setattr__(self, field.name, getattr(self, field.name))
        for name, value in list(vars(self).items()):
            # SciPy's arrays cannot pass through a transformation, as JAX's own can.
            if is_foreign_sparse(value) and hasattr(value, "tocoo"):
                object.__setattr__(self, name, SparseMatrix.of(value))
        if len(set(self.compartments)) != len(self.compartments) or not self.compartments:
            raise InputError(f"compartments are {self.compartments}. Name each one, once.")
        require_known("infected compartment", self.infected, self.compartments)
        if self.convention not in CONVENTIONS:
            raise unknown("convention", self.convention, CONVENTIONS)
        require_known("signed compartment", self.signed, self.compartments)
        for name in self.signed:
            if name in self.infected:
                raise InputError(f"'{name}' is both infected and signed. Remove it from one.")
        if self.forcing_period is not None:
            require_positive("forcing_period", self.forcing_period)
        _check_stages(self)

    @abc.abstractmethod
    def flows(self, t: Time, state: State) -> Sequence[Flow]:
        """The flows at time `t`.

        `state` maps each compartment, and each name in `kernels`, to a vector over groups. It maps
        each driver, curve and covariate to a number, or to such a vector.
        """

    @property
    def groups(self) -> int:
        """How many groups the parameters imply. With 1, the initial state or the noise decides."""
        return 1

    def kernels(self) -> Mapping[str, AbstractKernel]:
        """The model's delays. `state[name]` is then ∫ f(s) u(t − s) ds, with u from `lagged`."""
        return {}

    def lagged(self, t: Time, state: State) -> Mapping[str, Array]:
        """The present value u(t) of what each kernel delays."""
        return {}

    def with_noise(self: Model, noise: AbstractNoise | tuple[AbstractNoise, ...] | None) -> Model:
        """This model with `noise` in place of its own noise modules, or with none."""
        return eqx.tree_at(lambda model: model.noise, self, noise, is_leaf=lambda x: x is None)

    def with_components(self: Model, **components: AbstractComponent) -> Model:
        """This model with more components, or with others under the same names."""
        return replaced(self, components=dict(self.components or {}) | components)

    def without_components(self: Model, test: Callable[[AbstractComponent], bool]) -> Model:
        """This model without the components that pass `test`."""
        kept = {name: each for name, each in (self.components or {}).items() if not test(each)}
        return self if len(kept) == len(self.components or ()) else replaced(self, components=kept)

    def with_noise_scale(self: Model, scale: Numbers) -> Model:
        """This model with all its noise, and each driver's, multiplied by `scale`."""
        present = 1 if self.noise_scale is None else self.noise_scale
        return replaced(self, noise_scale=present * floats(scale))

    def with_group_names(self: Model, names: Sequence[str] | None) -> Model:
        """This model with these names for its groups, or these `Axes`."""
        return replaced(self, group_names=_names(names))

    def with_stages(self: Model, **counts: int) -> Model:
        """This model with so many stages in each of these compartments, as in `with_stages(E=3)`.

        The time spent there is then Erlang, with the same mean. Rates and results see the sum of
        the stages, and whoever starts or arrives there is in the first.
        """
        staged = replaced(self, stage_counts=_counts(dict(self.stage_counts or ()) | counts))
        _check_stages(staged)
        return staged

    def driven_fields(self) -> list[str]:
        """The fields that are replaced by a component of the same name."""
        fields = _parameter_fields(self)
        return [
            name
            for name, component in (self.components or {}).items()
            if name in fields and not isinstance(component, AbstractEvent)
        ]

    def driven_by(self: Model, state: State) -> Model:
        """This model, with each of its `driven_fields` set to its value in `state`."""
        fields = [name for name in self.driven_fields() if name in state]
        if not fields:
            return self
        values = [state[name] for name in fields]
        return eqx.tree_at(lambda model: [getattr(model, name) for name in fields], self, values)

    @property
    def noises(self) -> tuple[AbstractNoise, ...]:
        if self.noise is None:
            return ()
        return self.noise if isinstance(self.noise, tuple) else (self.noise,)


def _check_stages(model: AbstractModel) -> None:
    counts = dict(model.stage_counts or ())
    require_known("compartment in stages:", counts, model.compartments)
    for name, count in counts.items():
        require_count(f"stages.{name}", count)
        if name in model.signed:
            raise InputError(f"'{name}' is signed, so it cannot have stages. Remove it from one.")


def axes_of(model: AbstractModel) -> Axes | None:
    return model.group_names if isinstance(model.group_names, Axes) else None


def _parameter_fields(model: AbstractModel) -> dict[str, dataclasses.Field]:
    """The fields of a subclass that hold a number or an array."""
    inherited = {field.name for field in dataclasses.fields(AbstractModel)}
    return {
        field.name: field
        for field in dataclasses.fields(model)
        if field.name not in inherited and eqx.is_array_like(getattr(model, field.name))
    }


def count_groups(model: AbstractModel, initial: State) -> int:
    """The number of groups that the model's values and the initial state agree on."""
    vectors: dict[str, Numbers] = {"the model": np.empty(model.groups)}
    vectors |= {f"initial.{name}": value for name, value in initial.items()}
    for noise in model.noises:
        vectors |= {f"sigma.{name}": value for name, value in noise.intensities().items()}
    for name, kernel in model.kernels().items():
        vectors |= {f"delay.{name}.{key}": value for key, value in array_fields(kernel).items()}
        vectors[f"delay.{name}.shape"] = getattr(kernel, "shape", 1)
        if kernel.history is not None:
            vectors[f"delay.{name}.history"] = kernel.history.values[0]
    for name, component in (model.components or {}).items():
        _check_component(model, name, component)
        vectors |= {f"{name}.{key}": value for key, value in component.group_values().items()}
    groups = common_groups(vectors | {"group_names": np.empty(len(model.group_names or [""]))})
    if model.group_names is not None and len(model.group_names) != groups:
        raise InputError(f"group_names has one name, for {groups} groups. Give one for each.")
    return groups


def require_flows(model: AbstractModel, purpose: str) -> None:
    """Refuse a model that is stated by its drift and diffusion."""
    if not model.states_flows:
        raise InputError(
            f"{purpose} needs flows, which say who moves where, and {type(model).__name__} has"
            " only a drift and a diffusion. State it as an AbstractModel with flows."
        )


def check_run(model: AbstractModel, start: float, end: float, *, goes_on: bool = False) -> None:
    """Refuse components that do not suit a run. If it `goes_on`, events may follow its `end`."""
    for name, component in (model.components or {}).items():
        _check_component(model, name, component)
        with located(f"components.{name}"):
            component.check_span(start, np.inf if goes_on else end)
    check_cover(model, start, end)


def check_cover(model: AbstractModel, start: float, end: float) -> None:
    """Refuse a component, such as a covariate, that is not known from `start` to `end`."""
    for name, component in (model.components or {}).items():
        with located(f"components.{name}"):
            component.check_cover(start, end)


def _check_component(model: AbstractModel, name: str, component: object) -> None:
    if not isinstance(component, AbstractComponent):
        raise InputError(
            f"components.{name} is {component!r:.60}. Give a driver, a curve, a covariate or an "
            "event."
        )
    if name in model.compartments or name in model.kernels():
        raise InputError(f"'{name}' is both a component and a compartment or a delay. Rename one.")
    field = _parameter_fields(model).get(name)
    if field is None or isinstance(component, AbstractEvent):
        return
    if field.metadata.get("static"):
        raise InputError(f"the field '{name}' is static, so it cannot vary. Make it an array.")
    if np.ndim(matrix := getattr(model, name)) > 1 and np.size(matrix) > 1:
        raise InputError(
            f"the component '{name}' would replace a matrix, and lose its pattern. Give it another "
            "name, and multiply the matrix by it in the model's flows."
        )


def mix(matrix: Matrix | MatrixAlong, values: Float[Array, " groups"]) -> Float[Array, " groups"]:
    """Σⱼ matrix[k, j] values[j]. A single number stands for a matrix full of it.

    Prefer this to `@` for contact matrices: small ones are multiplied elementwise, which lets
    the compiler fuse the product into the rest of a step.

    Args:
        matrix: groups × groups. It may be sparse.
        values: one for each group.

    Returns:
        One sum for each group.

    Example:
        ```python
        jaxepi.mix(jax.numpy.array([[2.0, 1.0], [1.0, 3.0]]), jax.numpy.array([0.1, 0.2]))
        ```
    """
    matrix = matrix if isinstance(matrix, MatrixAlong) else as_matrix(matrix)
    if isinstance(matrix, MatrixAlong | SparseMatrix):
        return matrix @ values
    groups = len(values)
    matrix = jnp.broadcast_to(matrix, (groups, groups))
    if groups > _FUSED_GROUPS:
        return jnp.matmul(matrix, values, precision="highest")
    return jnp.sum(matrix * values[None], axis=1)
