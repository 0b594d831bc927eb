"""The summary of `analyze`."""

from .base import Named, Number, Numbers, Record, Summary, Times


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


class CycleSummary(Record):
    """One period with nobody infected. The state's arrays run over `time`."""

    time: Numbers
    date: Times | None = None
    state: Named


class AnalyzeSummary(Summary):
    """R0 and the equilibria.

    Attributes:
        period: if the rates repeat. `r0` is then the periodic one, and `disease_free` is the
            state at the start of `disease_free_cycle`.
        reasons: by key, why each missing quantity is missing. `reason` joins them.
    """

    r0: Number
    r0_error: Number = None
    period: Number = None
    disease_free: Named | None
    disease_free_cycle: CycleSummary | None = None
    endemic: Named | None
    reason: str | None
    reasons: dict[str, str]
    other_endemic: list[EndemicSummary]
    conditions: list[ConditionSummary]
