"""`[driver.NAME]`: random parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, note, unknown
from jaxepi.io.scenario.document import require_keys
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Dependence, Name, Quantity, Role, RunsOver
from jaxepi.io.scenario.expressions.resolver import Constants, Resolver
from jaxepi.io.scenario.keys.components import Driver
from jaxepi.models.axes import as_by_group
from jaxepi.models.components.base import AbstractComponent
from jaxepi.models.components.cir import CoxIngersollRoss
from jaxepi.models.components.markov import Follower, Switching
from jaxepi.models.components.ou import LogOrnsteinUhlenbeck, OrnsteinUhlenbeck
from jaxepi.models.components.walk import Walk
from jaxepi.models.selection import listed


class _Keys(NamedTuple):
    """The keys that one kind of driver needs, and those that it may have."""

    noun: str
    needed: tuple[str, ...]
    optional: tuple[str, ...] = ("initial", "by_group")


_KEYS = {
    "ou": _Keys("an ou driver", needed=("reversion", "mean", "sigma")),
    "log-ou": _Keys("a log-ou driver", needed=("reversion", "median", "sigma")),
    "cir": _Keys("a cir driver", needed=("reversion", "mean", "sigma")),
    "walk": _Keys("a walk", needed=("sigma", "initial"), optional=("by_group",)),
    "switching": _Keys("a switching driver", needed=("values", "rates")),
    "follower": _Keys("a driver that follows another", needed=("follows", "values"), optional=()),
}
_DIFFUSIONS = {
    "ou": OrnsteinUhlenbeck,
    "log-ou": LogOrnsteinUhlenbeck,
    "cir": CoxIngersollRoss,
    "walk": Walk,
}

_SAME_VALUE = 1e-6
"""`initial` is one of the values if it is this near, which allows for single precision."""


class DriverEntry(Entry[Driver]):
    def names(self) -> Iterator[Name]:
        yield Name(self.name, "a driver", changes_with=Dependence.STATE, fills_family=True)

    def quantities(self) -> Iterator[Quantity]:
        yield from self.stated("reversion", "mean", "median")
        yield from self.stated("sigma", role=Role.NOISE)
        yield from self.stated("values", axes=RunsOver.ITEMS_THEN_GROUPS)
        yield from self.stated("rates", axes=RunsOver.ITEMS)
        if self._named_regime() is not None:
            return
        if self.table.kind == "switching":
            yield from self.stated("initial", fixes=f"the first regime of {self.place}")
        else:
            yield from self.stated("initial", may_use=Dependence.TIME)

    def check(self, outline: Outline) -> None:
        table = self.table
        if table.process is None:
            raise InputError(
                f"{self.place}.kind is missing. Give ou, log-ou, cir, switching or walk."
            )
        keys = _KEYS[table.process]
        own = (*keys.needed, *keys.optional)
        for key in Driver.model_fields:
            if key in table.model_fields_set and key not in ("kind", *own):
                raise InputError(
                    f"{self.place}.{key} is not a key of {keys.noun}, which takes"
                    f" {', '.join(own)}. Remove it, or choose another kind."
                )
        require_keys(table, self.place, keys.noun, needed=keys.needed)
        if table.follows is not None:
            self._check_leader(table.follows, outline.tables(Driver))

    def _check_leader(self, leader: str, drivers: dict[str, Driver]) -> None:
        chains = [name for name, table in drivers.items() if table.process == "switching"]
        if leader in chains:
            return
        if leader in drivers:
            raise InputError(
                f"{self.place}.follows is '{leader}', which has no regimes of its own. Name a"
                ' driver with kind = "switching" and rates.'
            )
        raise unknown(f"switching driver in {self.place}.follows:", leader, chains)

    def own_axes(self, outline: Outline) -> bool | tuple[str, ...]:
        by_group = outline.tables(Driver)[self.table.follows or self.name].by_group
        return by_group if isinstance(by_group, bool) else tuple(listed(by_group))

    def settle(self, resolver: Resolver) -> Constants:
        if self.table.process != "switching":
            return {}
        values = resolver.setting(f"{self.place}.values")
        rates = resolver.setting(f"{self.place}.rates")
        # The diagonal is checked here alone: it need not follow when a fit moves another rate.
        with self.blamed():
            Switching(values, rates, regime=0)
        if self.table.initial is None:
            return {}
        regime = self._named_regime()
        if regime is None:
            initial = resolver.setting(f"{self.place}.initial")
            regime = self._regime_at(np.ravel(initial), np.asarray(values))
        return {f"{self.place}.regime": (regime,)}

    def _named_regime(self) -> int | None:
        """The regime whose entry in `values` is the same text as `initial`, if there is one.

        No number is then needed to find the regime, so a parameter in that text stays free to vary.
        """
        initial = self.table.initial
        values = self.table.values
        if isinstance(initial, str) and isinstance(values, list) and initial in values:
            return values.index(initial)
        return None

    def _regime_at(self, initial: np.ndarray, values: np.ndarray) -> int:
        rows = values.reshape(len(values), -1)
        shown = f"{self.place}.initial is {_shown(initial)}"
        matching = []
        if len(initial) in (1, rows.shape[1]):
            matching = np.flatnonzero(np.isclose(rows, initial, _SAME_VALUE, 0).all(axis=1))
        if len(matching) > 1:
            note(f"{shown}, which is the value of several regimes. It starts in the first of them.")
        if len(matching):
            return int(matching[0])
        if len(initial) == 1 and initial[0] in range(len(rows)):
            regime = int(initial[0])
            note(
                f"{shown}, which is none of its values. It was taken as a regime's index, counted"
                f" from 0, so the driver starts at {_shown(rows[regime])}."
            )
            return regime
        raise InputError(
            f"{shown}, which is none of its values ({', '.join(map(_shown, rows))}). Give one of"
            " those, or leave it out to start from the stationary law."
        )

    def build(self, draft: Draft) -> None:
        draft.components[self.name] = self._component(draft)

    def _component(self, draft: Draft) -> AbstractComponent:
        table = self.table
        resolver = draft.resolver
        if table.kind in _DIFFUSIONS:
            keys = (*_KEYS[table.kind].needed, "initial")
            arguments = {key: resolver.optional(f"{self.place}.{key}") for key in keys}
            with self.blamed():
                return _DIFFUSIONS[table.kind](**arguments, by_group=as_by_group(table.by_group))
        values = resolver.setting(f"{self.place}.values")
        if table.follows is not None:
            self._check_regimes(
                values.shape, resolver.setting(f"driver.{table.follows}.values").shape
            )
            with self.blamed():
                return Follower(table.follows, values)
        rates = resolver.setting(f"{self.place}.rates")
        rates = jnp.where(np.eye(len(rates), dtype=bool) & (rates < 0), 0, rates)
        first = draft.constants.get(f"{self.place}.regime")
        regime = None if first is None else int(first[0])
        with self.blamed():
            return Switching(values, rates, regime=regime, by_group=as_by_group(table.by_group))

    def _check_regimes(self, own: tuple[int, ...], leaders: tuple[int, ...]) -> None:
        if own[:1] != leaders[:1]:
            raise InputError(
                f"{self.place}.values has {own[0] if own else 1} value(s), and it follows"
                f" {self.table.follows}, which has {leaders[0]} regimes. Give one value for each."
            )


def _shown(numbers: np.ndarray) -> str:
    text = ", ".join(f"{number:g}" for number in numbers)
    return text if len(numbers) == 1 else f"[{text}]"
