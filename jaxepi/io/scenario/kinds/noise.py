"""`[noise]`, or `[[noise]]` for several: noise modules."""

from collections.abc import Iterator

import numpy as np

from jaxepi.errors import InputError, located, note
from jaxepi.io.scenario.document import checked
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Quantity, Role
from jaxepi.io.scenario.forms import Numbers
from jaxepi.io.scenario.keys.model import Correlations, Noise
from jaxepi.models import noise
from jaxepi.models.axes import as_by_group
from jaxepi.runtime.memory import require_room

_ON_COMPARTMENTS = ("around-equilibrium", "proportional")


class NoiseEntry(Entry[Noise]):
    def quantities(self) -> Iterator[Quantity]:
        for name, given in self.table.sigma.items():
            yield Quantity(f"{self.place}.sigma.{name}", given, role=Role.NOISE)

    def check(self, outline: Outline) -> None:
        table = self.table
        if table.kind != "flow":
            for name in table.sigma:
                outline.require_compartment(name, f"[{self.place}.sigma]")
        if table.sigma and table.kind in (None, "demographic"):
            raise InputError(
                f'{self.place}: sigma needs kind = "around-equilibrium", "proportional" or "flow".'
                " Set kind, or remove sigma."
            )
        if table.correlation is not None and table.kind not in _ON_COMPARTMENTS:
            raise InputError(
                f"{self.place}: correlation is for around-equilibrium and proportional noise."
                " Remove it, or set kind."
            )
        if table.by_group is not None and table.kind in (None, "demographic"):
            raise InputError(
                f"{self.place}.by_group is for noise with a sigma. Remove it, or set kind."
            )
        if table.about is not None and table.kind != "around-equilibrium":
            note(f"{self.place}.about is used only by around-equilibrium noise.")
        for name, other in outline.tables(Noise).items():
            if name != self.name:
                self._check_beside(other, f"noise.{name}")

    def _check_beside(self, other: Noise, place: str) -> None:
        table = self.table
        both_say = "convention" in table.model_fields_set & other.model_fields_set
        if both_say and table.convention != other.convention:
            raise InputError(
                f"{self.place}.convention and {place}.convention differ, but one holds for all"
                " noise. Give it once."
            )
        if table.kind == other.kind == "around-equilibrium" and table.about != other.about:
            raise InputError(
                f"{self.place}.about and {place}.about differ, but all noise vanishes at one"
                " equilibrium. Give both the same."
            )
        if table.kind == other.kind == "demographic":
            raise InputError(
                f"{self.place} and {place} are both demographic, which would count that noise"
                " twice. Remove one."
            )

    def build(self, draft: Draft) -> None:
        if "convention" in self.table.model_fields_set:
            draft.convention = self.table.convention
        if self.table.kind is not None:
            draft.noise.append(self._module(draft))

    def _module(self, draft: Draft) -> noise.AbstractNoise:
        table = self.table
        sigma = {name: draft.resolver.setting(f"{self.place}.sigma.{name}") for name in table.sigma}
        by_group = as_by_group(table.by_group)
        with located(self.place):
            if table.kind == "demographic":
                return noise.Demographic()
            if table.kind == "flow":
                return noise.OnFlow(sigma, by_group=by_group)
            correlation = table.correlation
            if isinstance(correlation, dict):
                require_room(
                    {
                        "Use by_group in its place.": 4
                        * (len(draft.compartments) * len(draft.labels)) ** 2
                    }
                )
                factors = checked(Correlations, correlation, ("correlation",))
                correlation = np.kron(
                    _factor("compartments", factors.compartments, len(draft.compartments)),
                    _factor("groups", factors.groups, len(draft.labels)),
                )
            if table.kind == "proportional":
                return noise.Proportional(sigma, correlation=correlation, by_group=by_group)
            return noise.AroundEquilibrium(
                sigma, correlation=correlation, about=table.about, by_group=by_group
            )


def _factor(key: str, given: Numbers | None, size: int) -> np.ndarray:
    matrix = np.eye(size) if given is None else np.array(given, dtype=float)
    noise.check_correlation(f"correlation.{key}", matrix)
    if len(matrix) != size:
        raise InputError(
            f"correlation.{key} has {len(matrix)} rows. Give one for each of the {size} {key}."
        )
    return matrix
