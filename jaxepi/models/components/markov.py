"""Parameters that switch between values with the regime of a Markov chain."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError, unknown
from jaxepi.models.axes import ByGroup, as_by_group
from jaxepi.models.flows import State
from jaxepi.models.layout import SCORE, Role, Slot
from jaxepi.numerics.arrays import Scalar, Time, derivative_of, floats, is_traced, require_finite
from jaxepi.numerics.linalg.exponential import expm
from jaxepi.numerics.linalg.spectral import eigenvalues

from .base import (
    AbstractComponent,
    Chain,
    Effect,
    ModelContext,
    Normals,
    RelaxationRates,
    Transition,
)
from .driver import driver_key, offered

Matrix = Float[Array, "regimes regimes"]


class Switching(AbstractComponent):
    """A parameter that takes one of `values`, by the regime of a Markov chain.

    A step draws the next regime from exp(Q dt), so the chain is exact at the steps.

    Attributes:
        values: one for each regime, or a row of groups for each.
        rates: entry (i, j) is the rate of going from regime i to regime j. The diagonal holds
            zeros, or minus the rest of its row.
        regime: the index of the regime at the start. By default that is drawn from the
            stationary law.
        by_group: each group has its own, independent chain. By default all share one. If it names
            axes, each of their levels has one.

    Example:
        ```python
        model.with_components(recovery=jaxepi.Switching([0.2, 0.3], rates=[[0, 0.1], [0.1, 0]]))
        ```
    """

    random: ClassVar[bool] = True
    smooth: ClassVar[bool] = False
    leaping: ClassVar[bool] = True
    reported: ClassVar[bool] = True
    values: Array = eqx.field(converter=floats)
    rates: Array = eqx.field(converter=floats)
    regime: int | None = eqx.field(default=None, static=True, kw_only=True)
    by_group: ByGroup = eqx.field(default=False, static=True, kw_only=True, converter=as_by_group)

    def __check_init__(self) -> None:
        _check_values(self.values)
        count = len(self.values)
        if self.rates.shape != (count, count):
            raise InputError(
                f"rates has shape {self.rates.shape}, for {count} values. Give a {count} × {count} "
                "matrix, whose entry (i, j) is the rate of going from i to j."
            )
        if self.regime is not None and self.regime not in range(count):
            raise InputError(f"regime is {self.regime}. Give an index from 0 to {count - 1}.")
        if not is_traced(self.rates):
            _check_rates(np.asarray(self.rates, dtype=float), needs_law=self.regime is None)

    @property
    def generator(self) -> Matrix:
        """Q, whose rows add to zero."""
        between = jnp.where(np.eye(len(self.rates), dtype=bool), 0, self.rates)
        return between - jnp.diag(between.sum(axis=1))

    def _initial_law(self) -> Float[Array, " regimes"]:
        return (
            self._stationary_law() if self.regime is None else jnp.eye(len(self.rates))[self.regime]
        )

    def _stationary_law(self) -> Float[Array, " regimes"]:
        """The stationary law, which is not finite if the chain has several closed classes."""
        # One of the equations πQ = 0 is redundant, and gives way to Σπ = 1.
        return jnp.linalg.solve(self.generator.T.at[0].set(1), jnp.eye(len(self.rates))[0])

    def _slot(self, site: ModelContext) -> Slot:
        return Slot(driver_key(site.name), (self.draws(site),), Role.environment)

    def _in_regime(self, site: ModelContext, regime: Array | int) -> State:
        return {driver_key(site.name): jnp.full(self.draws(site), regime, dtype=float)}

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return self._slot(site), SCORE

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        regime = site.of_groups(y[driver_key(site.name)], self.by_group)
        return {site.name: offered(_pick(self.values, regime))}

    def group_values(self) -> dict[str, Array]:
        return {"values": self.values[0]}

    def draws(self, site: ModelContext) -> int:
        return site.copies(self.by_group)

    def rest(self, site: ModelContext, t: Time) -> State:
        return self._in_regime(site, jnp.argmax(self._initial_law()))

    def start(
        self, site: ModelContext, t: Time, y: State, normals: Normals, scale: Scalar
    ) -> State:
        return _draw(site, y, list(self._initial_law()), normals)

    def prepare(self, length: Time) -> Matrix:
        return expm(length * self.generator)

    def advance(self, site: ModelContext, y: State, transition: Transition) -> State:
        regime = y[driver_key(site.name)]
        chances = [_pick(column, regime) for column in transition.prepared.T]
        return _draw(site, y, chances, transition.normals)

    def leaps(self, site: ModelContext, t: Time, y: State) -> list[Effect]:
        key = driver_key(site.name)
        between = jnp.where(np.eye(len(self.rates), dtype=bool), 0, self.rates)
        return [
            Effect(_pick(into, y[key][entry]), y | {key: y[key].at[entry].set(regime)})
            for entry in range(self.draws(site))
            for regime, into in enumerate(between.T)
        ]

    def settings(self, site: ModelContext, reach: Scalar) -> list[State]:
        return [self._in_regime(site, regime) for regime in range(len(self.values))]

    def pace(self) -> RelaxationRates:
        # One eigenvalue is zero. If a second is, the chain never forgets where it began.
        rates = jnp.sort(jnp.abs(eigenvalues(self.generator).real))
        return RelaxationRates(
            slowest=jnp.where(rates[1] > 1e-9 * rates[-1], rates[1], 0), fastest=rates[-1]
        )

    def chain(self, site: ModelContext) -> Chain:
        return Chain(self._slot(site), self.generator, self._stationary_law())


class Follower(AbstractComponent):
    """A parameter that switches together with a `Switching` one.

    Attributes:
        leader: that one's name.
        values: one for each of its regimes, or a row of groups for each.

    Example:
        ```python
        model.with_components(
            recovery=jaxepi.Switching([0.2, 0.3], [[0, 0.1], [0.1, 0]]),
            waning=jaxepi.Follower("recovery", [0.01, 0.02]),
        )
        ```
    """

    reported: ClassVar[bool] = True
    leader: str = eqx.field(static=True)
    values: Array = eqx.field(converter=floats)

    def __check_init__(self) -> None:
        _check_values(self.values)

    def check(self, site: ModelContext, others: dict[str, AbstractComponent], state: State) -> None:
        chains = {name: each for name, each in others.items() if isinstance(each, Switching)}
        if self.leader not in chains:
            raise unknown(f"switching driver for '{site.name}' to follow:", self.leader, chains)
        count = len(chains[self.leader].values)
        if len(self.values) != count:
            raise InputError(
                f"'{site.name}' has {len(self.values)} values, and '{self.leader}' has {count} "
                "regimes. Give one value for each."
            )

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        by_group = getattr((site.others or {}).get(self.leader), "by_group", True)
        regime = site.of_groups(y[driver_key(self.leader)], by_group)
        return {site.name: offered(_pick(self.values, regime))}

    def group_values(self) -> dict[str, Array]:
        return {"values": self.values[0]}


def _pick(values: Array, regime: Array) -> Array:
    """`values[regime]`, as a chain of selections that fuses with the rest of a step."""
    chosen = values[0]
    for index in range(1, len(values)):
        chosen = jnp.where(regime == index, values[index], chosen)
    return chosen


def _draw(site: ModelContext, y: State, chances: list[Array], normals: Array) -> State:
    """A regime for each normal variate, with the given chance of each."""
    uniform = jax.scipy.special.ndtr(normals)
    regime = jnp.zeros_like(uniform)
    chance = chances[0]
    below = chances[0]
    for index in range(1, len(chances)):
        beyond = (uniform > below) & (chances[index] > 0)
        regime = jnp.where(beyond, index, regime)
        chance = jnp.where(beyond, chances[index], chance)
        below = below + chances[index]
    score = derivative_of(jnp.log(jnp.where(chance > 0, chance, 1))).sum()
    return {driver_key(site.name): regime, SCORE.key: y[SCORE.key] + score}


def _check_values(values: Array) -> None:
    if values.ndim not in (1, 2) or len(values) < 2:
        raise InputError(
            f"values has shape {values.shape}. Give a value for each of at least two regimes."
        )
    require_finite("values", values)


def _check_rates(rates: np.ndarray, *, needs_law: bool) -> None:
    require_finite("rates", rates)
    between = rates - np.diag(rates.diagonal())
    if (between < 0).any():
        i, j = np.argwhere(between < 0)[0]
        raise InputError(f"rates[{i}][{j}] is {rates[i, j]:g}. Give a rate of zero or more.")
    leaving = between.sum(axis=1)
    odd = (rates.diagonal() != 0) & ~np.isclose(rates.diagonal(), -leaving, rtol=1e-4)
    if odd.any():
        i = int(np.argmax(odd))
        raise InputError(
            f"rates[{i}][{i}] is {rates[i, i]:g}. These are rates, not probabilities: put 0 on the "
            f"diagonal, or minus the rest of the row ({-leaving[i]:g})."
        )
    reachable = np.linalg.matrix_power((between > 0) | np.eye(len(rates), dtype=bool), len(rates))
    if needs_law and not reachable.all(axis=0).any():
        raise InputError(
            "rates leaves some regimes with no way to each other, so there is no one stationary "
            "law to start from. Connect them, or give the initial regime."
        )
