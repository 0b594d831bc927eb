"""`[network]`: the degree distribution of a network family."""

from collections.abc import Iterator, Mapping

import equinox as eqx

from jaxepi.errors import InputError, located
from jaxepi.io import limits
from jaxepi.io.files import Files
from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.document import require_keys
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Quantity
from jaxepi.io.scenario.expressions.resolver import Resolver
from jaxepi.io.scenario.keys.base import FileFormat
from jaxepi.io.scenario.keys.model import Network
from jaxepi.io.tables.matrices import read_edges
from jaxepi.models.networks import Degrees

_NEEDED = {
    "poisson": ("mean", "max_degree"),
    "power-law": ("exponent", "min_degree", "max_degree"),
    "edges": ("file", "columns"),
    "table": ("weights",),
}


class NetworkEntry(Entry[Network]):
    def quantities(self) -> Iterator[Quantity]:
        return self.stated("mean", "exponent", "weights", "mean_degree")

    def check(self, outline: Outline) -> None:
        table = self.table
        require_keys(
            table,
            "network",
            f'degrees = "{table.degrees}"',
            needed=_NEEDED[table.degrees],
            among=[key for key in Network.model_fields if key not in FileFormat.model_fields],
            allowed=("degrees", "mean_degree") if table.degrees == "table" else ("degrees",),
        )
        limits.require_within(
            "network.max_degree", table.max_degree or 0, limits.DEGREES, "Use fewer degrees."
        )

    def load(self, files: Files, clock: Clock) -> Degrees | None:
        """The degrees of a contact list. Other distributions follow from values."""
        table = self.table
        if table.degrees != "edges":
            return None
        columns = table.columns or []
        is_mixed = len({type(column) for column in columns}) > 1
        is_negative = any(isinstance(column, int) and column < 0 for column in columns)
        if is_mixed or is_negative or columns[0] == columns[1]:
            raise InputError(
                f"network.columns is {columns}. Give two names, or two positions counted from 0."
            )
        with located("network.file"):
            content = files.read(str(table.file))
        with located(str(table.file)):
            return Degrees.from_edges(read_edges(content, table.file_layout(), columns))

    def group_counts(self, loaded: eqx.Module | None) -> Mapping[str, int]:
        if isinstance(loaded, Degrees):
            return {"the network": len(loaded.weights)}
        return {} if self.table.degrees == "table" else {"the network": self.table.max_degree or 1}

    def build(self, draft: Draft) -> None:
        with located("network"):
            degrees = draft.loaded.get("network") or self._degrees(draft.resolver)
        draft.family_arguments["network"] = degrees

    def _degrees(self, resolver: Resolver) -> Degrees:
        table = self.table
        if table.degrees == "poisson":
            return Degrees.poisson(resolver.setting("network.mean"), table.max_degree or 0)
        if table.degrees == "power-law":
            exponent = resolver.setting("network.exponent")
            return Degrees.power_law(exponent, table.min_degree or 0, table.max_degree or 0)
        weights = resolver.setting("network.weights")
        return Degrees(weights, resolver.optional("network.mean_degree"))
