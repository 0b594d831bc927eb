"""A posterior's pointwise likelihoods and its predictions, in the groups that ArviZ reads."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.calibration.data.series import Data
from jaxepi.io.datasets import LabelledArrays

from .base import Tables, timeline
from .data import by_column

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray

    from jaxepi.calibration.posterior.prior_check import PriorCheck
    from jaxepi.calibration.result import Fit
    from jaxepi.numerics.loops import Progress

GROUPS = (
    *("posterior", "sample_stats", "log_likelihood", "posterior_predictive", "observed_data"),
    *("prior", "prior_predictive"),
)
_DRAWS = ("chain", "draw")


def draw_table(draws: Mapping[str, np.ndarray]) -> LabelledArrays:
    """Arrays of chains × draws, by name."""
    columns = {
        name: ((*_DRAWS, *(f"{name}_dim_{axis}" for axis in range(x.ndim - 2))), x)
        for name, x in draws.items()
    }
    return LabelledArrays(columns, _index(next(iter(draws.values()))))


def _index(draws: np.ndarray) -> dict[str, object]:
    return {name: np.arange(size) for name, size in zip(_DRAWS, draws.shape, strict=False)}


def _by_value(values: np.ndarray, data: Data, columns: list[str]) -> LabelledArrays:
    """`values`, whose last axes are rows × columns, along one axis of those that were observed.

    They are one variable, since ArviZ compares models by one. It is named after a lone column.
    """
    known = ~np.isnan(np.column_stack([data.series[name] for name in columns]))
    labels = np.array(columns)
    if values.shape[-1] < len(columns):
        known, labels = known.any(axis=1, keepdims=True), np.array(["all"])
    rows, which = np.nonzero(known)
    leading = _DRAWS[: values.ndim - 2]
    name = columns[0] if len(columns) == 1 else "observed"
    places = {"time": ("observation", data.times[rows]), "column": ("observation", labels[which])}
    variables = {name: ((*leading, "observation"), values[..., rows, which])}
    return LabelledArrays(variables, places | (_index(values) if leading else {}))


def posterior_tables(found: "Fit", key: "PRNGKeyArray", progress: "Progress | None") -> Tables:
    """For each draw of a posterior, the likelihood of each value and a new one in its place."""
    from jaxepi.calibration.data.schedule import columns_of
    from jaxepi.calibration.posterior.predictive import predictive

    assert found.posterior is not None
    fitted = found.fitted
    shape = found.posterior.diverging.shape
    draws = np.hstack([x.reshape(np.prod(shape), -1) for x in found.posterior.draws.values()])
    densities, values = predictive(dataclasses.replace(fitted, draws=draws), key, progress=progress)
    data = fitted.data
    columns = columns_of(fitted.problem.setup().observations, data)
    arrays = {
        "log_likelihood": densities.reshape(*shape, *densities.shape[1:]),
        "posterior_predictive": values.reshape(*shape, *values.shape[1:]),
        "observed_data": np.column_stack([data.series[name] for name in columns]),
    }
    return {title: _by_value(x, data, columns) for title, x in arrays.items()}


def prior_tables(check: "PriorCheck") -> Tables:
    """The draws from the priors with their data, and the bands of those beside the real ones."""
    from jaxepi.calibration.posterior.prior_check import LEVELS, bands

    data = check.data
    columns = list(check.samples)
    values = np.stack(list(check.samples.values()), axis=-1)
    quantiles = np.stack([bands(each) for each in check.samples.values()], axis=-1)
    variables = {
        "observed": by_column({name: data.series[name] for name in columns}),
        "predictive": (("level", "time", "column"), quantiles),
    }
    axes = timeline(data.times, data.calendar) | {"level": list(LEVELS), "column": columns}
    return {
        "prior_bands": LabelledArrays(variables, axes),
        "prior": draw_table({name: x[None] for name, x in check.draws.items()}),
        "prior_predictive": _by_value(values[None], data, columns),
    }
