"""The summary of one step for all the units of a panel, and its tables."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.io.datasets import ByUnit

from .base import Findings, Named, Number, Numbers, Record, Summary, Tables
from .calibration import FitSummary, add_posterior, of_fit
from .forecasts import BacktestSummary

if TYPE_CHECKING:
    from jaxepi.calibration.panel.result import PanelFit


class PooledSummary(Record):
    """As `jaxepi.Pooled`."""

    mean: Numbers
    mean_interval: Numbers
    spread: Numbers
    spread_interval: Numbers


class PanelBacktest(Record):
    """The backtests of all the units.

    Attributes:
        relative_score: by column, the geometric mean of the units' scores over the baseline's.
        coverage: a band's nominal coverage → the share of all the held-out values inside it.
    """

    relative_score: dict[str, Number]
    relative_score_error: dict[str, Number]
    coverage: dict[float, Number]
    forecasts: int


class PanelSummary(Summary):
    """What each unit found, and what they found together. The keys from `method` on are by step.

    Attributes:
        by: the column that names the units.
        units: name → the object that this step gives for one unit, with any `failure`.
        failed: name → why it has no result in this step, or did not converge.
        log_likelihood: the sum over the units that have one.
        estimate, interval: of the shared values.
        poor_fits: the units whose fit fails a check.
        submission: the name of the file for the hub.
    """

    by: str
    units: dict[str, dict[str, Any]]
    failed: dict[str, str]
    method: str | None = None
    converged: bool | None = None
    log_likelihood: Number = None
    log_likelihood_error: Number = None
    estimate: Named = {}
    interval: Named = {}
    interval_method: str | None = None
    pooled: dict[str, PooledSummary] = {}
    r_hat: Named = {}
    effective_draws: Named = {}
    divergences: int = 0
    poor_fits: list[str] = []
    submission: str | None = None
    backtest: PanelBacktest | None = None


def is_panel(summary: Mapping[str, object]) -> bool:
    return "units" in summary and "by" in summary


def tables_by_unit(found: Mapping[str, Findings]) -> Tables:
    """Each table that any unit has, with the dimension `unit`."""
    titles = dict.fromkeys(title for each in found.values() for title in each.tables)
    return {
        title: ByUnit({unit: x.tables[title] for unit, x in found.items() if title in x.tables})
        for title in titles
    }


def add_common(summary: PanelSummary, tables: Tables, found: "PanelFit") -> None:
    """Add what the units of a fit have in common to its `summary` and its `tables`."""
    summary.update(
        converged=found.converged,
        log_likelihood=found.log_likelihood,
        log_likelihood_error=found.log_likelihood_error,
        estimate=found.estimate,
        interval=found.interval,
        pooled={name: PooledSummary.copying(each) for name, each in found.pooled.items()},
    )
    if found.posterior is not None:
        common = FitSummary.partial()
        joint = add_posterior(common, found.posterior)
        summary.update(
            r_hat=common.r_hat,
            effective_draws=common.effective_draws,
            divergences=common.divergences,
        )
        by_unit = tables["posterior"]
        assert isinstance(by_unit, ByUnit)
        tables["posterior"] = by_unit._replace(common=joint["posterior"])
        tables["sample_stats"] = joint["sample_stats"]


def of_panel_fit(found: "PanelFit") -> Findings[PanelSummary]:
    """A fit that was made in Python."""
    units = {name: of_fit(each) for name, each in found.units.items()}
    first = next(iter(units.values())).summary
    summary = PanelSummary(
        by="unit",
        units={name: each.summary.to_json([]) for name, each in units.items()},
        failed=found.failed,
        method=first.method,
        interval_method=first.interval_method,
    )
    tables = tables_by_unit(units)
    add_common(summary, tables, found)
    return Findings(summary, tables)


def of_backtests(scored: Sequence[BacktestSummary]) -> PanelBacktest:
    counts = np.array([each.forecasts for each in scored])
    means = {}
    errors = {}
    for name in dict.fromkeys(name for each in scored for name in each.relative_score):
        own = [x for x in scored if x.relative_score.get(name)]
        ratios = np.array([each.relative_score[name] for each in own], float)
        spreads = np.array([each.relative_score_error[name] for each in own], float) / ratios
        means[name] = np.exp(np.log(ratios).mean()) if own else None
        # The units share their random numbers, so their errors are not taken to cancel.
        errors[name] = means[name] and means[name] * spreads.mean()
    return PanelBacktest(
        relative_score=means,
        relative_score_error=errors,
        coverage={
            level: np.average([each.coverage[level] for each in scored], weights=counts)  # pyright: ignore[reportCallIssue, reportArgumentType]
            for level in scored[0].coverage
        },
        forecasts=int(counts.sum()),
    )
