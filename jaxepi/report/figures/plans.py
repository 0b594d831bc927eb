"""Which figures each step of a result gets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from matplotlib.figure import Figure

from jaxepi.io.datasets import with_flat_groups
from jaxepi.io.results import Step
from jaxepi.summaries.panels import is_panel

from . import branches, calibration, decisions, ensembles, groups, long_run, maps, panels, stability
from .style import png, styled


@dataclass(frozen=True)
class Picture:
    step: str
    name: str
    caption: str
    png: bytes


class _Plan(NamedTuple):
    """How a figure is drawn.

    Attributes:
        reads: the arguments of `draw`, which are the step's tables by name, all its `tables`, or
            its `summary`. Without the first there is no figure. Any other may be `None`.
    """

    draw: Callable[..., Figure | None]
    reads: list[str]
    caption: str


_OVER_TIME = (
    "Expected values under the baseline and under the plans, without the noise of observing. A"
    " column of the data is per row, and the infected are those at that time."
)
_PLANS = {
    "data": _Plan(calibration.observed, ["series"], "The observations as they were read."),
    "fit": _Plan(
        calibration.fit_over_data,
        ["bands"],
        "The fit over the data. With a filter, each band is given the rows up to it.",
    ),
    "fit-residuals": _Plan(
        calibration.residuals,
        ["residuals"],
        "Each value's place in its prediction from the rows before, as a normal score.",
    ),
    "fit-diagnostics": _Plan(
        calibration.diagnostics,
        ["diagnostics", "climb"],
        "How well each row was predicted from those before it, and how each start of the"
        " optimiser neared the best. Starts that level off apart have found different maxima.",
    ),
    "fit-parameters": _Plan(
        calibration.parameters,
        ["draws", "estimates", "profiles"],
        "The estimates, up to twelve, with their 95% intervals dashed.",
    ),
    "fit-priors": _Plan(calibration.priors, ["prior_bands"], "The data that the priors expect."),
    "fit-rt": _Plan(calibration.reproduction, ["bands"], "The reproduction number over time."),
    "analyze-cycle": _Plan(long_run.cycle, ["cycle"], "The disease-free cycle, over one period."),
    "analyze-leading": _Plan(
        groups.leading, ["r0_shares", "summary"], "The places and the entries that move R0 most."
    ),
    "simulate": _Plan(
        ensembles.fans, ["ensemble", "total"], "The median and central bands of the paths."
    ),
    "simulate-groups": _Plan(
        groups.along_axes, ["ensemble", "tables"], "The mean of the paths, from group to group."
    ),
    "simulate-outcomes": _Plan(ensembles.histograms, ["outcomes"], "Outcomes over the paths."),
    "sweep": _Plan(
        ensembles.sweep_outcomes,
        ["points"],
        "Mean outcomes, with 95% bars for the error of sampling alone.",
    ),
    "sweep-interventions": _Plan(
        ensembles.differences,
        ["interventions"],
        "Paired differences from the baseline. With simulate.draws, a bar holds the mean difference"
        " at 95% of the fit's draws. Without, it is the 95% error of sampling alone.",
    ),
    "sweep-plans": _Plan(decisions.plans_over_time, ["plans", "history"], _OVER_TIME),
    "control": _Plan(decisions.plans_over_time, ["plans", "history"], _OVER_TIME),
    "control-curves": _Plan(
        decisions.curves_of_the_plan, ["curves"], "The curves that the best plan changes."
    ),
    "control-values": _Plan(
        decisions.allocations, ["values"], "The best plan's values, from group to group."
    ),
    "sensitivity": _Plan(
        decisions.indices, ["indices"], "Sobol's first and total indices, with 95% error bars."
    ),
    "sensitivity-correlations": _Plan(
        decisions.correlations, ["indices"], "Partial rank correlations, with 95% error bars."
    ),
    "stationary": _Plan(
        long_run.densities,
        ["density", "linear_noise"],
        "The marginal densities of the stationary law.",
    ),
    "threshold": _Plan(
        stability.margin_curve,
        ["curve", "summary"],
        "Stability against the noise. Below the horizontal line is stable.",
    ),
    "threshold-paths": _Plan(
        stability.paths,
        ["paths"],
        "Paths on each side of the threshold. A dashed line grows at the rate that the"
        " criterion judges. A moment can grow while most paths fall, through a few rare ones.",
    ),
    "threshold-elasticities": _Plan(
        stability.elasticities, ["sensitivities"], "What moves the threshold."
    ),
    "threshold-spectrum": _Plan(
        stability.spectrum, ["spectrum"], "The spectrum of the fluctuations."
    ),
    "explore-moments": _Plan(
        stability.moment_exponents, ["moments"], "The moment Lyapunov function."
    ),
    "explore-map": _Plan(
        maps.stability_map, ["map", "boundary", "regions"], "Stability over two values."
    ),
    "explore-branch": _Plan(
        branches.diagram, ["branches", "bifurcations"], "The equilibria along one value."
    ),
    "forecast": _Plan(
        calibration.forecast,
        ["quantiles", "history", "hub"],
        "The forecast's median and central bands, after the latest rows of data.",
    ),
    "forecast-backtest": _Plan(
        calibration.backtest,
        ["backtest", "history"],
        "Forecasts of held-out rows, each from a fit to the rows before its window.",
    ),
}
"""In the order of the report, and by the name of each file, which begins with that of its step."""
_FIRST_UNITS = ", in each of the first twelve units."
_OF_PANELS = {
    "data": _Plan(panels.observed, ["series"], f"The first column as it was read{_FIRST_UNITS}"),
    "fit": _Plan(panels.fits, ["bands"], f"The fit over the first column{_FIRST_UNITS}"),
    "fit-parameters": _Plan(
        panels.estimates, ["estimates"], "Each unit's estimates, with their 95% intervals."
    ),
    "fit-priors": _Plan(panels.priors, ["prior_bands"], f"What the priors expect{_FIRST_UNITS}"),
    "simulate": _Plan(panels.fans, ["ensemble"], f"The first compartment's paths{_FIRST_UNITS}"),
    "forecast": _Plan(
        panels.forecasts, ["quantiles", "history"], f"The forecast after the data{_FIRST_UNITS}"
    ),
}


def pictures(steps: Mapping[str, Step]) -> list[Picture]:
    found = []
    of_panel = any(is_panel(step.summary) for step in steps.values())
    with styled():
        for name, plan in (_OF_PANELS if of_panel else _PLANS).items():
            owner = name.partition("-")[0]
            step = steps.get(owner)
            # A fit's own figure shows the data.
            repeated = owner == "data" and "fit" in steps
            if step is None or plan.reads[0] not in step.tables or repeated:
                continue
            tables = {title: with_flat_groups(table) for title, table in step.tables.items()}
            sources = {**tables, "tables": tables, "summary": step.summary}
            if (figure := plan.draw(*map(sources.get, plan.reads))) is not None:
                found.append(Picture(step=owner, name=name, caption=plan.caption, png=png(figure)))
    return found
