"""Which figures a result gets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import xarray as xr
from matplotlib.figure import Figure

from jaxepi.io.results import Step
from jaxepi.summaries.stability import ThresholdSummary

from . import calibration as fits
from . import ensembles, long_run, stability
from .style import png, styled


@dataclass(frozen=True)
class Picture:
    step: str
    name: str
    caption: str
    png: bytes


@dataclass(frozen=True, kw_only=True)
class _Plan:
    """The figure `name`, which is drawn from `table` and its `step` if that made the table."""

    step: str
    name: str
    table: str
    caption: str
    draw: Callable[[xr.Dataset, Step], Figure | None]


_PLANS = (
    _Plan(
        step="data",
        name="data",
        table="series",
        caption="The observations as they were read.",
        draw=lambda table, _: fits.observed(table),
    ),
    _Plan(
        step="fit",
        name="fit",
        table="bands",
        caption="The fit over the data. With a filter, each band is given the rows up to it.",
        draw=lambda table, _: fits.fit_over_data(table),
    ),
    _Plan(
        step="fit",
        name="fit-residuals",
        table="residuals",
        caption="Each value's place in its prediction from the rows before, as a normal score.",
        draw=lambda table, _: fits.residuals(table),
    ),
    _Plan(
        step="fit",
        name="fit-diagnostics",
        table="diagnostics",
        caption=(
            "How well each row was predicted from those before it, and how each start of the"
            " optimiser neared the best. Starts that level off apart have found different maxima."
        ),
        draw=lambda table, step: fits.diagnostics(table, step.tables.get("climb")),
    ),
    _Plan(
        step="fit",
        name="fit-parameters",
        table="draws",
        caption="The estimates, up to twelve, with their 95% intervals dashed.",
        draw=lambda table, step: fits.parameters(
            table, step.tables["estimates"], step.tables.get("profiles")
        ),
    ),
    _Plan(
        step="fit",
        name="fit-rt",
        table="bands",
        caption="The reproduction number over time.",
        draw=lambda table, _: fits.reproduction(table),
    ),
    _Plan(
        step="analyze",
        name="analyze-cycle",
        table="cycle",
        caption="The disease-free cycle, over one period.",
        draw=lambda table, _: long_run.cycle(table),
    ),
    _Plan(
        step="simulate",
        name="simulate",
        table="ensemble",
        caption="The median and central bands of the paths.",
        draw=lambda table, _: ensembles.fans(table),
    ),
    _Plan(
        step="simulate",
        name="simulate-outcomes",
        table="outcomes",
        caption="Outcomes over the paths.",
        draw=lambda table, _: ensembles.outcome_histograms(table),
    ),
    _Plan(
        step="sweep",
        name="sweep",
        table="points",
        caption="Mean outcomes, with 95% error bars.",
        draw=lambda table, _: ensembles.sweep_outcomes(table),
    ),
    _Plan(
        step="sweep",
        name="sweep-interventions",
        table="interventions",
        caption="Paired differences from the baseline, with 95% error bars.",
        draw=lambda table, _: ensembles.intervention_differences(table),
    ),
    _Plan(
        step="stationary",
        name="stationary",
        table="density",
        caption="The marginal densities of the stationary law.",
        draw=lambda table, step: long_run.densities(table, step.tables.get("linear_noise")),
    ),
    _Plan(
        step="threshold",
        name="threshold",
        table="curve",
        caption="Stability against the noise. Below the horizontal line is stable.",
        draw=lambda table, step: stability.margin_curve(
            table, ThresholdSummary.from_json(step.summary)
        ),
    ),
    _Plan(
        step="threshold",
        name="threshold-paths",
        table="paths",
        caption=(
            "Paths on each side of the threshold. A dashed line grows at the rate that the"
            " criterion judges. A moment can grow while most paths fall, through a few rare ones."
        ),
        draw=lambda table, _: stability.paths(table),
    ),
    _Plan(
        step="threshold",
        name="threshold-elasticities",
        table="sensitivities",
        caption="What moves the threshold.",
        draw=lambda table, _: stability.elasticities(table),
    ),
    _Plan(
        step="threshold",
        name="threshold-spectrum",
        table="spectrum",
        caption="The spectrum of the fluctuations.",
        draw=lambda table, _: stability.spectrum(table),
    ),
    _Plan(
        step="explore",
        name="explore-moments",
        table="moments",
        caption="The moment Lyapunov function.",
        draw=lambda table, _: stability.moment_exponents(table),
    ),
    _Plan(
        step="explore",
        name="explore-map",
        table="map",
        caption="Stability over two values.",
        draw=lambda table, step: stability.stability_map(
            table, step.tables.get("boundary"), step.tables.get("regions")
        ),
    ),
    _Plan(
        step="forecast",
        name="forecast",
        table="quantiles",
        caption="The forecast's median and central bands, after the latest rows of data.",
        draw=lambda table, step: fits.forecast(table, step.tables["history"]),
    ),
    _Plan(
        step="forecast",
        name="forecast-backtest",
        table="backtest",
        caption="Forecasts of held-out rows, each from a fit to the rows before its window.",
        draw=lambda table, step: fits.backtest(table, step.tables["history"]),
    ),
)
"""In the order of the report."""


def pictures(steps: Mapping[str, Step]) -> list[Picture]:
    found = []
    with styled():
        for plan in _PLANS:
            step = steps.get(plan.step)
            # A fit's own figure shows the data.
            repeated = plan.step == "data" and "fit" in steps
            if step is None or plan.table not in step.tables or repeated:
                continue
            if (figure := plan.draw(step.tables[plan.table], step)) is not None:
                found.append(
                    Picture(step=plan.step, name=plan.name, caption=plan.caption, png=png(figure))
                )
    return found
