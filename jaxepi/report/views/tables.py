"""A result as one xarray data set, or one pandas frame."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxepi.analysis.attractors import Equilibria
from jaxepi.calibration.filters.evaluation import Filtering
from jaxepi.calibration.forecast.backtesting import Backtest
from jaxepi.calibration.forecast.checks import FitChecks
from jaxepi.calibration.forecast.forecasting import Forecast
from jaxepi.equilibria.states import Equilibrium
from jaxepi.errors import InputError
from jaxepi.io.datasets import LabelledArrays
from jaxepi.models.status import reason_for
from jaxepi.simulation.ensemble.comparison import Comparison
from jaxepi.simulation.ensemble.outcomes import Outcome
from jaxepi.stability.criteria.results import Threshold
from jaxepi.stability.explore.boundary import StabilityMap
from jaxepi.stationary.fluctuations import Fluctuations
from jaxepi.summaries import calibration, ensembles, forecasts, stability
from jaxepi.summaries.base import ENTRIES, table_of

from .findings import findings_of
from .text import has_values

if TYPE_CHECKING:
    import pandas as pd

_MAIN_TABLES = (
    *("series", "estimates", "posterior", "quantiles", "ensemble", "states", "interventions"),
    *("law", "cycle", "sensitivities", "map", "branches", "prior_bands", "values", "indices"),
)
"""Of a result's tables, the first of these stands for it."""


def tables_of(result: object) -> dict[str, xr.Dataset]:
    """The tables that a command would store for `result`."""
    if not has_values(result):
        raise InputError(
            "a result under jit, grad or vmap cannot be converted or drawn. Read its fields."
        )
    found = findings_of(result)
    return {name: table.to_dataset() for name, table in found.tables.items()} if found else {}


def dataset(result: object) -> xr.Dataset:
    """The main table of `result`, as `to_xarray` returns it."""
    tables = tables_of(result)
    main = next((tables[name] for name in _MAIN_TABLES if name in tables), xr.Dataset())
    if not main.sizes.get("level", 1):
        main = main.drop_vars("level")
    match result:
        case Forecast():
            return main.transpose("level", "time", "column")
        case StabilityMap():
            return main.rename(dict(zip("xy", result.names, strict=True))).drop_attrs()
        case Comparison():
            return _comparison(result, main)
        case Backtest():
            table = forecasts.backtest_table(result, levels=tuple(result.quantiles))
            return table.to_dataset().rename(baseline_score="baseline")
        case FitChecks():
            table = calibration.residual_table(result, {}).to_dataset().rename(time="row")
            return table.assign_coords(row=np.arange(table.sizes["row"]))
        case Filtering():
            table = table_of(result.labels, {"mean": result.mean, "sd": result.sd}, ("row",))
            return table.to_dataset().assign(conditional=("row", np.asarray(result.conditional)))
        case Fluctuations():
            table = stability.of_fluctuations(result, None)[1]["spectrum"]
            assert isinstance(table, LabelledArrays)
            sd = {"sd": (ENTRIES, result.labels.stacked(result.sd))}
            return table._replace(variables={**table.variables, **sd}).to_dataset()
        case Equilibrium():
            return table_of(result.labels, {"value": result.state}).to_dataset()
        case Equilibria():
            return _equilibria(result)
        case Outcome():
            return _outcome(result)
        case Threshold():
            return _threshold(result)
    return main


def _comparison(result: Comparison, differences: xr.Dataset) -> xr.Dataset:
    if not differences:
        raise InputError("only outcomes that are single numbers make a table. Read the fields.")
    names = differences["outcome"].to_numpy().tolist()
    outcomes = {plan: {name: own[name] for name in names} for plan, own in result.outcomes.items()}
    means = {
        title: (("variant", "outcome"), ensembles.by_variant(outcomes, key))
        for title, key in (("mean", "mean"), ("mean_error", "standard_error"))
    }
    changes = differences.rename(intervention="variant").reindex(variant=list(result.outcomes))
    return xr.Dataset(means, changes.coords).assign(changes[["difference", "standard_error"]])


def _equilibria(result: Equilibria) -> xr.Dataset:
    named = {"disease-free": result.disease_free}
    named |= {f"endemic {n}": each for n, each in enumerate(result.endemic, start=1)}
    tables = [dataset(each).assign(stable=bool(each.stable)) for each in named.values()]
    return xr.concat(tables, "equilibrium").assign_coords(equilibrium=list(named))


def _outcome(result: Outcome) -> xr.Dataset:
    points = ("point",) * min(np.ndim(result.count), 1)
    shape = (*points, *(f"axis_{at}" for at in range(np.ndim(result.mean) - len(points))))
    fields = {key: getattr(result, key) for key in ("mean", "standard_error", "sd", "step_error")}
    return xr.Dataset({key: (shape, np.asarray(x)) for key, x in fields.items() if x is not None})


def _threshold(result: Threshold) -> xr.Dataset:
    return xr.Dataset(
        {
            "scale": float(result.scale),
            "standard_error": float(result.standard_error),
            "stable_below": bool(result.stable_below),
            "margin": float(result.margin.value),
            "margin_error": float(result.margin.standard_error),
            "reason": reason_for(result.status) or "",
        }
    )


def frame(result: object) -> "pd.DataFrame":
    table = dataset(result)
    if "level" in table.dims:
        for name, values in list(table.data_vars.items()):
            if "level" in values.dims:
                for level in table["level"].to_numpy():
                    table[f"{name} {level:g}"] = values.sel(level=level, drop=True)
        table = table.drop_dims("level")
    return table.to_dataframe() if table.dims else table.expand_dims("row").to_dataframe()
