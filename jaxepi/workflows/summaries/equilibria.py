"""The summary of `analyze`."""

from .base import Named, Number, Numbers, Record, Summary


class ConditionSummary(Record):
    """A published theorem's condition. It holds up to `scale` times the scenario's noise."""

    name: str
    holds: bool | None
    scale: Number
    applies: bool
    claim: str
    reason: str | None
    bound: Numbers | None


class EndemicSummary(Record):
    state: Named
    stable: bool


class AnalyzeSummary(Summary):
    """`reasons` says, by key, why each missing quantity is missing, and `reason` joins them."""

    r0: Number
    disease_free: Named | None
    endemic: Named | None
    reason: str | None
    reasons: dict[str, str]
    other_endemic: list[EndemicSummary]
    conditions: list[ConditionSummary]
