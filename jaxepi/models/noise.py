"""Noise modules. Each turns a model's state and flows into Brownian channels."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError, require_known, unknown
from jaxepi.numerics.arrays import (
    floats,
    is_traced,
    named_floats,
    optional_floats,
    require_nonnegative,
    safe_sqrt,
)

from .axes import ByGroup, as_by_group
from .flows import Channel, GroupFlow, Link, State
from .stage_names import stated_flow, without_stage

EQUILIBRIA = ("endemic", "disease-free")


class AbstractNoise(eqx.Module):
    """A source of noise that can be combined with any model.

    A subclass implements `channels`. Each `Channel` has a `Link`, such as a flow's own `link`, and
    an amplitude for each group.

    Example:
        ```python
        class Imports(jaxepi.AbstractNoise):
            def channels(self, state, flows, centre):
                return [jaxepi.Channel(jaxepi.Link(None, "S"), 0.1 * state["I"])]


        jaxepi.stochastic_equation(model.with_noise(Imports())).noise_size
        ```
    """

    centred: ClassVar[bool] = False
    """Whether `channels` needs the model's equilibrium."""
    on_flows: ClassVar[bool] = True
    """Whether it may move individuals along flows alone, as whole counts need."""
    needs_flows: ClassVar[bool] = False
    """Whether it acts on the flows, and so means nothing for a drift and a diffusion."""
    inherent: ClassVar[bool] = False
    """Whether it stands for the chance of individual events, which whole counts have anyway."""

    @abc.abstractmethod
    def channels(
        self, state: State, flows: Sequence[GroupFlow], centre: State | None
    ) -> list[Channel]:
        """The noise at `state`, where the model has these `flows`.

        `centre` is the model's equilibrium if the class sets `centred = True`. It may otherwise be
        `None`. Both hold each stage of a compartment apart, under a key such as `"E (stage 2)"`.
        """

    def correlations(self, compartments: Sequence[str], groups: int) -> Array | None:
        """The correlation matrix of the channels' Brownian motions, if they are not independent."""
        return None

    def intensities(self) -> dict[str, Array]:
        """The σ that can be varied one by one, by name."""
        return {}


class _AbstractSigmaNoise(AbstractNoise):
    """Noise with an intensity for each of some compartments or flows.

    Attributes:
        by_group: `False` if all groups share each Brownian motion, or the axes along which they
            differ. By default each group has its own.
    """

    sigma: dict[str, Array] = eqx.field(converter=named_floats)
    by_group: ByGroup | None = eqx.field(
        default=None, static=True, kw_only=True, converter=as_by_group
    )

    @property
    def _by_group(self) -> ByGroup:
        return True if self.by_group is None else self.by_group

    def __check_init__(self) -> None:
        for name, value in self.sigma.items():
            require_nonnegative(f"sigma.{name}", value)

    def intensities(self) -> dict[str, Array]:
        return {name: floats(sigma) for name, sigma in self.sigma.items()}


class _AbstractDiagonalNoise(_AbstractSigmaNoise):
    """Noise on each compartment by itself.

    Attributes:
        sigma: compartment → σ, per root of unit time: a number, or one for each group.
        correlation: between the Brownian motions, as in `AroundEquilibrium`.
    """

    on_flows: ClassVar[bool] = False
    correlation: Array | None = eqx.field(default=None, converter=optional_floats, kw_only=True)

    def __check_init__(self) -> None:
        if self.correlation is not None:
            check_correlation("correlation", self.correlation)
            if self._by_group is not True:
                raise InputError("correlation and by_group both relate the groups. Give only one.")

    def channels(
        self, state: State, flows: Sequence[GroupFlow], centre: State | None
    ) -> list[Channel]:
        require_known("compartment in sigma", self.sigma, dict.fromkeys(map(without_stage, state)))
        centre = centre if self.centred else None
        return [
            Channel(
                Link(None, key),
                sigma * (value if centre is None else value - centre[key]),
                slope=jnp.broadcast_to(sigma, value.shape),
                by_group=self._by_group,
            )
            for key, value in state.items()
            if (sigma := self.sigma.get(without_stage(key))) is not None
        ]

    def correlations(self, compartments: Sequence[str], groups: int) -> Array | None:
        if self.correlation is None:
            return None
        count = len(compartments)
        size = len(self.correlation)
        if size == count * groups:
            full = self.correlation
        elif size == count != groups:
            full = jnp.kron(self.correlation, jnp.eye(groups))
        elif size == groups != count:
            full = jnp.kron(jnp.eye(count), self.correlation)
        else:
            raise InputError(
                f"correlation is {size} × {size}, with {count} compartments and {groups} groups. "
                f"Give {count * groups} rows (each compartment's groups in turn) or, where the "
                "two counts differ, one row per compartment or one per group."
            )
        noisy = np.flatnonzero(np.repeat([name in self.sigma for name in compartments], groups))
        return full[np.ix_(noisy, noisy)]


class AroundEquilibrium(_AbstractDiagonalNoise):
    """Noise σ(x − x̄) dW on each compartment, which vanishes at the equilibrium x̄.

    Attributes:
        about: `"endemic"` or `"disease-free"`. By default x̄ is the endemic state if there is
            one, and otherwise the disease-free state.
        sigma: compartment → σ, a number or one per group. Others get no noise.
        correlation: between the Brownian motions: one row per compartment and group (each
            compartment's groups in turn), or one per compartment, or one per group.

    Example:
        ```python
        model.with_noise(jaxepi.AroundEquilibrium({"S": 0.1, "I": 0.3}))
        ```
    """

    centred: ClassVar[bool] = True
    about: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.about not in (None, *EQUILIBRIA):
            raise unknown("equilibrium", self.about, EQUILIBRIA)


class Proportional(_AbstractDiagonalNoise):
    """Noise σx dW on each compartment, with `sigma` and `correlation` as in `AroundEquilibrium`."""


class OnFlow(_AbstractSigmaNoise):
    """Noise σ·rate dW on chosen flows: white noise on their rate constants.

    Flows that name the same `brownian` share it here too.

    Attributes:
        sigma: flow name → σ, a number or one per group.

    Example:
        ```python
        model.with_noise(jaxepi.OnFlow({"infection": 0.2}))
        ```
    """

    needs_flows: ClassVar[bool] = True

    def channels(
        self, state: State, flows: Sequence[GroupFlow], centre: State | None
    ) -> list[Channel]:
        require_known(
            "flow in sigma", self.sigma, dict.fromkeys(stated_flow(f.name) for f in flows)
        )
        return [
            Channel(flow.link, sigma * flow.rate, brownian=flow.brownian, by_group=self._by_group)
            for flow in flows
            if (sigma := self.sigma.get(stated_flow(flow.name))) is not None
        ]


class Demographic(AbstractNoise):
    """Noise √max(rate, 0) dW on every flow: the diffusion limit of Poisson events.

    Example:
        ```python
        model.with_noise(jaxepi.Demographic())
        ```
    """

    needs_flows: ClassVar[bool] = True
    inherent: ClassVar[bool] = True

    def channels(
        self, state: State, flows: Sequence[GroupFlow], centre: State | None
    ) -> list[Channel]:
        return [
            Channel(link, safe_sqrt(rate))
            for flow in flows
            for link, rate in flow.link.by_destination(flow.rate)
        ]


def check_correlation(name: str, matrix: Array | np.ndarray) -> None:
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{name} has shape {shape}. Give a square matrix.")
    if is_traced(matrix):
        return
    known = np.asarray(matrix, dtype=float)
    if not (np.allclose(known, known.T, atol=1e-6) and np.allclose(known.diagonal(), 1, atol=1e-6)):
        raise InputError(f"{name} must be symmetric, with ones on its diagonal.")
    if (lowest := np.linalg.eigvalsh(known)[0]) < -1e-6:
        raise InputError(
            f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.3g}. "
            "Move its off-diagonal entries towards zero."
        )


def correlation_factor(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A lower triangular L with LLᵀ = matrix. Unlike Cholesky's, it allows perfect correlation."""
    rows = jnp.arange(len(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        usable = rest[k, k] > 1e-7
        column = jnp.where(usable & (rows >= k), rest[k], 0)
        column = column / jnp.sqrt(jnp.where(usable, rest[k, k], 1))
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, (matrix + matrix.T) / 2, rows)[1].T
