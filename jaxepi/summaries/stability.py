"""The summaries of `threshold` and `explore`."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxepi.errors import bracket_words
from jaxepi.io.datasets import LabelledArrays

from .base import Findings, Named, Number, Numbers, Record, Summary, Tables, table_of
from .equilibria import ConditionSummary

if TYPE_CHECKING:
    from jaxepi.stability.criteria.results import Threshold
    from jaxepi.stability.explore.boundary import StabilityMap
    from jaxepi.stability.explore.branches import Branches
    from jaxepi.stability.explore.critical import CriticalValue
    from jaxepi.stationary.fluctuations import Fluctuations

Side = Literal["below", "above"]


class ElasticitySummary(Record):
    name: str
    elasticity: float
    standard_error: Number


class SearchEffort(Record):
    step: Number
    horizon: Number
    paths: int
    seed: int


class FluctuationSummary(Record):
    sd: Named | None
    covariance: Numbers | None
    reason: str | None
    frequency: Numbers | None = None
    spectrum: Named | None = None


class ThresholdSummary(Summary):
    """The factor `scale` on the noise at which the criterion changes its verdict.

    Attributes:
        criterion, convention, about: `None` for a result from Python, which does not know them.
        probability: for a criterion on a probability, its value at the threshold.
            `probability_now` is its value at the scenario's noise.
        effort: for a threshold that was simulated.
        interval: after a fit, 95% limits of `scale` over the fit's draws.
        fluctuations: where the noise persists at the equilibrium.
        leaves_positive_states: set if the noise takes counts below zero, so that the verdict is
            about the equation and not about an epidemic.
        critical_noise: each noise intensity at the threshold, where the noise is in proportion to
            those.
        bracket: where a search that was interrupted, or did not converge, had placed `scale`.
        invader: the compartments that invade, if the question is about some of the infected.
            `residents` are then the others that persist at the scenario's noise, and
            `residents_at_threshold` those at `scale`. `died_out` are the rest at that first noise.
    """

    criterion: str | None
    method: Literal["exact", "simulation"] | None
    convention: str | None
    about: str | None
    scale: Number
    stable: Side | None
    standard_error: Number
    reason: str | None
    exponent: Number
    exponent_error: Number
    gradient: dict[str, Numbers | None] | None
    gradient_error: dict[str, Numbers | None] | None
    elasticity: dict[str, Numbers | None] | None
    ranked: list[ElasticitySummary]
    conditions: list[ConditionSummary]
    probability: Number = None
    probability_error: Number = None
    probability_now: Number = None
    probability_now_error: Number = None
    effort: SearchEffort | None = None
    interval: tuple[float, float] | None = None
    probability_beyond: Number = None
    probability_beyond_error: Number = None
    fluctuations: FluctuationSummary | None = None
    leaves_positive_states: bool | None = None
    critical_noise: Named | None = None
    bracket: list[Number] | None = None
    invader: list[str] | None = None
    residents: list[str] | None = None
    residents_at_threshold: list[str] | None = None
    died_out: list[str] | None = None


class CriticalSummary(Record):
    value: Numbers | None
    standard_error: Numbers | None
    stable: Side | None
    reason: str | None


class MomentSummary(Record):
    p: Numbers
    exponent: Numbers
    standard_error: Numbers
    reason: str | None


class DangerousSummary(Record):
    sigma: Named | None
    norm: Number
    standard_error: Number
    reason: str | None


class DesignSummary(Record):
    values: Named | None
    cost: Number
    margin: Number
    standard_error: Number
    reason: str | None


class MapSummary(Record):
    names: tuple[str, str]
    x: Numbers
    y: Numbers
    margin: Numbers
    margin_error: Numbers
    boundaries: list[Numbers]
    regions: list[str]


class BifurcationSummary(Record):
    kind: Literal["fold", "transcritical", "hopf"]
    value: float
    state: Named
    period: Number
    gradient: Named


class CurveSummary(Record):
    """One branch. `margin` is that of the criterion at the scenario's noise."""

    value: Numbers
    state: Named
    stable: list[bool]
    margin: Numbers
    margin_error: Numbers


class BranchSummary(Record):
    """The equilibria along the value `of`. `reason` says why some have no margin."""

    of: str
    points: list[BifurcationSummary]
    branches: list[CurveSummary]
    criterion: str | None
    reason: str | None


class ExploreSummary(Summary):
    """One key for each question that `[explore]` asks."""

    criterion: str | None
    convention: str | None
    critical: dict[str, CriticalSummary] = {}
    moments: MomentSummary | None = None
    dangerous: DangerousSummary | None = None
    design: DesignSummary | None = None
    map: MapSummary | None = None
    branch: BranchSummary | None = None


def _stable_side(stable_below: object) -> Side:
    return "below" if stable_below else "above"


def of_threshold(found: "Threshold", reason: str | None) -> ThresholdSummary:
    """`reason` says why there is no threshold. A search that did not converge gives its bracket."""
    from jaxepi.models.status import Status, is_among

    summary = ThresholdSummary.partial(
        method="exact" if found.bracket is None else "simulation",
        scale=found.scale,
        standard_error=found.standard_error,
        stable=_stable_side(found.stable_below) if found.found else None,
        reason=reason,
        exponent=found.exponent,
        exponent_error=found.margin.standard_error,
    )
    if found.margin.residents is not None:
        summary.update(residents=found.margin.residents, residents_at_threshold=found.residents)
    if found.bracket is not None and is_among(found.status, Status.not_converged):
        low, high = found.bracket.tolist()
        summary.update(bracket=[low, high], reason=f"{reason} {bracket_words((low, high))}")
    return summary


def add_ranking(summary: ThresholdSummary, ranked: list[tuple[str, float, float]]) -> Tables:
    """Add these elasticities to `summary`, and return their table."""
    summary.ranked = [
        ElasticitySummary(name=name, elasticity=size, standard_error=error)
        for name, size, error in ranked
    ]
    columns = {
        "elasticity": ("parameter", [row[1] for row in ranked]),
        "standard_error": ("parameter", [row[2] for row in ranked]),
    }
    return {"sensitivities": LabelledArrays(columns, {"parameter": [row[0] for row in ranked]})}


def of_fluctuations(found: "Fluctuations", reason: str | None) -> tuple[FluctuationSummary, Tables]:
    labels = found.labels
    frequencies = np.asarray(found.frequencies)
    table = table_of(labels, {"power": found.spectrum}, ("frequency",), {"frequency": frequencies})
    summary = FluctuationSummary.partial(reason=reason)
    if reason is None:
        sd, spectrum = labels.plain(found.sd), labels.plain(found.spectrum)
        summary.update(sd=sd, covariance=found.covariance, frequency=frequencies, spectrum=spectrum)
    return summary, {"spectrum": table}


def of_critical(found: "CriticalValue") -> CriticalSummary:
    side = None if found.value is None else _stable_side(found.stable_below)
    return CriticalSummary.copying(found, stable=side)


def of_map(found: "StabilityMap") -> Findings[ExploreSummary]:
    chart = MapSummary.copying(found, regions=list(found.regions))
    margins = LabelledArrays(
        {"margin": (("y", "x"), found.margin), "standard_error": (("y", "x"), found.margin_error)},
        {"x": found.x, "y": found.y},
        {"x_name": found.names[0], "y_name": found.names[1]},
    )
    tables: Tables = {"map": margins}
    if curves := found.boundaries:
        x, y, error = np.vstack(curves).T
        curve = np.repeat(range(len(curves)), [len(each) for each in curves])
        columns = {"x": x, "y": y, "standard_error": error, "curve": curve}
        tables["boundary"] = LabelledArrays({key: ("point", x) for key, x in columns.items()}, {})
    if found.regions:
        holds = np.array(list(found.regions.values()))
        coordinates = {
            "x": np.linspace(found.x[0], found.x[-1], holds.shape[2]),
            "y": np.linspace(found.y[0], found.y[-1], holds.shape[1]),
            "theorem": list(found.regions),
        }
        tables["regions"] = LabelledArrays({"holds": (("theorem", "y", "x"), holds)}, coordinates)
    return Findings(ExploreSummary.partial(map=chart), tables)


def of_branches(found: "Branches") -> Findings[ExploreSummary]:
    branches = found.branches
    summary = BranchSummary.copying(
        found,
        of=found.name,
        points=[BifurcationSummary.copying(each) for each in found.points],
        branches=[CurveSummary.copying(each, stable=each.stable.tolist()) for each in branches],
    )
    names = found.labels.names
    states = {name: np.concatenate([each.state[name] for each in branches]) for name in names}
    table = table_of(found.labels, {"state": states}, ("point",))
    columns = {
        key: ("point", np.concatenate([getattr(each, key) for each in branches]))
        for key in ("value", "stable", "margin", "margin_error")
    }
    sizes = [len(each.value) for each in branches]
    columns["branch"] = "point", np.repeat(range(len(sizes)), sizes)
    attributes = {"of": found.name, "shown": " + ".join(found.infected or names[:1])}
    attributes["criterion"] = found.criterion or ""
    tables: Tables = {
        "branches": LabelledArrays({**table.variables, **columns}, table.coordinates, attributes)
    }
    if points := found.points:
        # Each is also a point of its branch.
        values = columns["value"][1]
        rows = [int(np.flatnonzero(values == each.value)[0]) for each in points]
        listed = {
            "kind": [each.kind for each in points],
            "value": [each.value for each in points],
            "row": rows,
            "period": [each.period or np.nan for each in points],
        }
        tables["bifurcations"] = LabelledArrays(
            {k: ("bifurcation", x) for k, x in listed.items()}, {}
        )
    return Findings(ExploreSummary.partial(branch=summary), tables)
