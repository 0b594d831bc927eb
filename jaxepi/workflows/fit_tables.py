"""A fit's arrays as labelled tables."""

import numpy as np
import xarray as xr

from ..calibration.posterior import Posterior
from ..calibration.result import Fit
from .context import STATE, Context, Tables


def filtering_tables(context: Context, found: Fit) -> Tables:
    """What the likelihood saw at each row of data."""
    data = found.fitted.data
    filtering = found.filtering
    missing = np.isnan(list(data.series.values())).all(axis=0)
    diagnostics = xr.Dataset(
        {"conditional_log_likelihood": ("time", np.where(missing, np.nan, filtering.conditional))},
        context.timeline(data.times),
    )
    if filtering.effective_size is not None:
        diagnostics["effective_sample_size"] = "time", np.asarray(filtering.effective_size)
    filtered = xr.Dataset(
        {
            "mean": (STATE, context.stacked(filtering.mean)),
            "sd": (STATE, context.stacked(filtering.sd)),
        },
        context.coordinates(filtering.mean, data.times),
    )
    return {"diagnostics": diagnostics, "filtered": filtered}


def estimate_tables(found: Fit) -> Tables:
    """The estimates, their draws, the optimiser's trace and any profiles."""
    fitted = found.fitted
    if not fitted.selection.names:
        return {}
    labels = {"parameter": fitted.selection.labels(fitted.problem.values)}
    low, high = np.concatenate([pair.reshape(-1, 2) for pair in found.interval.values()]).T
    columns = {"estimate": fitted.selection.known(fitted.problem.values), "low": low, "high": high}
    draws = xr.Dataset({"value": (("draw", "parameter"), fitted.draws)}, labels)
    if fitted.proposal is not None:
        draws["log_proposal"] = "draw", fitted.proposal
    tables: Tables = {
        "estimates": xr.Dataset({name: ("parameter", x) for name, x in columns.items()}, labels),
        "draws": draws,
        "climb": xr.Dataset({"log_likelihood": (("step", "start"), found.trace)}),
    }
    if found.profiles:
        tables["profiles"] = _profiles(found.profiles)
    return tables


def _profiles(profiles: dict[str, tuple[np.ndarray, np.ndarray]]) -> xr.Dataset:
    values, heights = zip(*profiles.values(), strict=True)
    columns = {
        "parameter": np.repeat(list(profiles), [len(each) for each in values]),
        "value": np.concatenate(values),
        "log_likelihood": np.concatenate(heights),
    }
    return xr.Dataset({name: ("point", x) for name, x in columns.items()})


def posterior_tables(posterior: Posterior) -> Tables:
    """The draws, in the groups and with the dimensions that ArviZ reads."""
    chains, draws = posterior.diverging.shape
    index = {"chain": np.arange(chains), "draw": np.arange(draws)}
    both = tuple(index)
    columns = {
        name: ((*both, *(f"{name}_dim_{axis}" for axis in range(x.ndim - 2))), x)
        for name, x in posterior.draws.items()
    }
    statistics = {"diverging": (both, posterior.diverging), "lp": (both, posterior.log_density)}
    return {"posterior": xr.Dataset(columns, index), "sample_stats": xr.Dataset(statistics, index)}
