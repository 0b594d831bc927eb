"""A result drawn on one pair of axes, as the report draws it."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes

from jaxepi.analysis.cycle import Cycle
from jaxepi.calibration.data.series import Data
from jaxepi.calibration.forecast.checks import FitChecks
from jaxepi.calibration.forecast.forecasting import Forecast
from jaxepi.calibration.posterior.prior_check import PriorCheck
from jaxepi.calibration.result import Fit
from jaxepi.decisions.control.result import Control
from jaxepi.decisions.projection import Projection
from jaxepi.decisions.sensitivity.analysis import GlobalSensitivity
from jaxepi.errors import InputError, unknown
from jaxepi.io.datasets import with_flat_groups
from jaxepi.report.figures import (
    branches,
    calibration,
    decisions,
    ensembles,
    long_run,
    maps,
    stability,
)
from jaxepi.report.figures.style import MOST_GROUPS, styled
from jaxepi.simulation.ensemble.comparison import Comparison
from jaxepi.simulation.ensemble.summary import Ensemble
from jaxepi.stability.explore.boundary import StabilityMap
from jaxepi.stability.explore.branches import Branches
from jaxepi.stability.explore.sensitivity import Sensitivity
from jaxepi.stationary.fluctuations import Fluctuations
from jaxepi.stationary.result import StationaryLaw

from .findings import bands_of
from .tables import dataset, tables_of


def plot(result: object, axes: Axes | None, name: str | None, group: str | int | None) -> Axes:
    if isinstance(group, Mapping):
        raise InputError(
            'group is the name of one group, such as "old, north". To draw one label of an axis,'
            ' add up the others first, as in ensemble.sum("region").plot(group="old").'
        )
    if isinstance(result, Ensemble) and result.sums and group is None:
        result = result.sum() if len(result.labels.groups or ()) > MOST_GROUPS else result
    table = _one_group(with_flat_groups(_table_for(result)), group)
    if axes is None:
        # A notebook's first figure turns on their display, which leaving the style would undo.
        figure = plt.figure(figsize=(6.6, 3.9), layout="constrained")
        with styled():
            axes = figure.add_subplot()
    with styled():
        _draw(result, table, axes, name)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=True)
    return axes


def _table_for(result: object) -> xr.Dataset:
    match result:
        case Fit():
            return bands_of(result).to_dataset()
        case StationaryLaw():
            return tables_of(result)["density"]
        case Projection() | Control():
            return _over_time(result)
        case Comparison():
            return dataset(result).isel(variant=slice(1, None)).rename(variant="intervention")
    return dataset(result)


def _over_time(result: Projection | Control) -> xr.Dataset:
    tables = tables_of(result)
    if "plans" not in tables:
        raise InputError("this model has no infected and no data, so there is no series to draw.")
    return tables["plans"]


def _one_group(table: xr.Dataset, group: str | int | None) -> xr.Dataset:
    if group is None:
        return table
    if "group" not in table.dims:
        raise InputError("this figure has no groups. Leave group out.")
    count = table.sizes["group"]
    if isinstance(group, int) and -count <= group < count:
        return table.isel(group=[group])
    return table.sel(group=[_chosen(str(group), table["group"])])


def _chosen(name: str | None, names: xr.DataArray) -> str:
    """`name`, which must be among the `names`, or else the first of them."""
    known = names.to_numpy().tolist()
    if name is not None and name not in known:
        raise unknown(str(names.name), name, map(str, known))
    return name or known[0]


def _draw(result: object, table: xr.Dataset, axes: Axes, name: str | None) -> None:
    if isinstance(result, Branches):
        name = name and _chosen(name, table["compartment"])
        return branches.draw_branches(axes, table, name, tables_of(result).get("bifurcations"))
    kinds = [
        each for each in ("compartment", "column", "outcome", "result") if each in table.coords
    ]
    name = _chosen(name, table[kinds[0]]) if kinds else ""
    match result:
        case Data():
            calibration.draw_data(axes, table, name)
        case Fit():
            calibration.draw_fit(axes, table, name)
        case PriorCheck():
            calibration.draw_prior(axes, table, name)
        case FitChecks():
            calibration.draw_residuals(axes, table.rename(row="time"), name)
            axes.set_xlabel("row")
        case Forecast():
            calibration.draw_forecast(axes, table, name, tables_of(result).get("history"))
        case Ensemble() if "point" in table.dims:
            raise InputError(
                "a sweep has no one figure. Plot outcomes[name].to_pandas(), or a part of"
                " to_xarray()."
            )
        case Ensemble():
            ensembles.draw_fan(axes, table, name)
        case Comparison():
            ensembles.draw_differences(axes, table, name)
        case Projection() | Control():
            decisions.draw_plans(axes, table, name, tables_of(result).get("history"))
        case GlobalSensitivity():
            decisions.draw_indices(axes, table, name)
        case StationaryLaw():
            long_run.draw_density(axes, table, name, None)
        case Cycle():
            long_run.draw_cycle(axes, table, name)
        case Sensitivity():
            stability.draw_elasticities(axes, table)
        case Fluctuations():
            stability.draw_spectrum(axes, table)
        case StabilityMap():
            margin = result.margin
            maps.draw_map(axes, result.x, result.y, margin, result.boundaries, result.regions)
            axes.set(xlabel=result.names[0], ylabel=result.names[1])
