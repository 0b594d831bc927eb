"""`[[observe]]`: how the data arise from the model."""

from collections.abc import Iterator, Sequence

from ....calibration.binomial import BetaBinomial, Binomial
from ....calibration.observation import LogNormal, NegativeBinomial, Normal, Poisson
from ....calibration.rounded import RoundedNormal
from ....errors import located, note, unknown
from ...tables.grids import folded
from ..clock import Clock
from ..document import require_keys
from ..draft import Draft
from ..entries import Entry
from ..forms import Formula
from ..quantities import Dependence, Quantity
from .columns import Column

_DISTRIBUTIONS = {
    "poisson": (Poisson, ()),
    "negative-binomial": (NegativeBinomial, ("size",)),
    "binomial": (Binomial, ("trials",)),
    "beta-binomial": (BetaBinomial, ("trials", "size")),
    "normal": (Normal, ("sd",)),
    "rounded-normal": (RoundedNormal, ("sd",)),
    "log-normal": (LogNormal, ("sd",)),
}
"""Each with the keys of its parameters beyond the mean."""


class Observe(Column):
    """How one column arises from the model."""

    trials: Formula | None = None
    size: Formula | None = None
    sd: Formula | None = None


class ObserveEntry(Entry[Observe]):
    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        table = self.table
        mean = None if table.mean is None else str(table.mean)
        formulas = {"mean": mean, "trials": table.trials, "size": table.size, "sd": table.sd}
        for key, given in formulas.items():
            if given is not None:
                yield Quantity(f"{self.place}.{key}", given, may_use=Dependence.TOTALS)

    def build(self, draft: Draft) -> None:
        if not draft.fitted:
            return
        table = self.table
        kind = table.distribution or "poisson"
        distribution, spread = _DISTRIBUTIONS[kind]
        choice = f"a fit with the {kind} distribution"
        require_keys(table, self.place, choice, ("mean", "distribution", *spread), ["trials"])
        group = self._group_index(draft.labels)
        with located(self.place):
            mean = draft.resolver.function(f"{self.place}.mean")
            arguments = [draft.resolver.formula(f"{self.place}.{key}") for key in spread]
            observation = distribution(mean, *arguments, column=table.column, group=group)
        draft.observations.append(observation)

    def _group_index(self, labels: Sequence[str]) -> int | None:
        group = self.table.group
        if group is None:
            return None
        names = [folded(label) for label in labels]
        if folded(group) in names:
            return names.index(folded(group))
        if not (isinstance(group, int) and 0 <= group < len(labels)):
            raise unknown(f"group in {self.place}:", group, labels)
        if group > 0:
            note(
                f"{self.place}.group counts from 0, so {group} is '{labels[group]}'. A label is"
                " clearer."
            )
        return group
