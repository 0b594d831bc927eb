"""Views of ensembles, their outcomes, and the stationary law."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...errors import InputError
from ...simulation.comparison import Comparison
from ...simulation.gradients import OutcomeGradient
from ...simulation.outcomes import Outcome
from ...simulation.summary import Ensemble
from ...stability.stationary.result import StationaryLaw
from ..numbers import number, rounded
from ..sections.section import Section, TextTable
from .base import chosen, describe, draw, labels_of, one_group, said, stacked, tabulate, why_missing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOMENTS = ["mean ± standard error", "sd"]
_ENTRIES = ("compartment", "group")


def _mean(outcome: Outcome) -> str:
    return number(outcome.mean, outcome.standard_error, outcome.step_error)


def _outcome_table(outcomes: Mapping[str, Outcome]) -> TextTable:
    rows = [
        [name, _mean(each), rounded(each.sd, each.standard_error), _bias(each)]
        for name, each in outcomes.items()
    ]
    return TextTable(["outcome", *_MOMENTS, "bias of the step"], rows)


def _bias(outcome: Outcome) -> str:
    size = outcome.step_error
    return "not measured" if size is None else rounded(size, size)


@describe.register
def _(result: Outcome) -> list[Section]:
    spread = rounded(result.sd, result.standard_error)
    return said(
        result,
        [
            f"Over {number(result.count)} paths its mean is {_mean(result)}, and its sd {spread}.",
            f"The bias of the step is {_bias(result)}.",
        ],
    )


@tabulate.register
def _(result: Outcome) -> xr.Dataset:
    points = ("point",) * min(np.ndim(result.count), 1)
    entries = [f"axis_{at}" for at in range(np.ndim(result.mean) - len(points))]
    fields = {
        name: getattr(result, name) for name in ("mean", "standard_error", "sd", "step_error")
    }
    shape = (*points, *entries)
    return xr.Dataset({name: (shape, np.asarray(x)) for name, x in fields.items() if x is not None})


@describe.register
def _(result: Ensemble) -> list[Section]:
    outcomes = _outcome_table(result.outcomes)
    if np.ndim(result.diverged):
        lost = int(np.sum(result.diverged))
        words = f"{result.count:,} paths at each of {np.size(result.diverged):,} points."
        return said(result, [words, f"In all, {lost:,} diverged."], outcomes)
    rows = []
    for name in result.mean:
        mean, error, sd, sd_error = (
            one_group(each[name][-1])
            for each in (result.mean, result.mean_error, result.sd, result.sd_error)
        )
        rows.append([name, number(mean, error), rounded(sd, sd_error)])
    sentence = (
        f"{result.count:,} paths from the time {number(result.times[0])} to"
        f" {number(result.times[-1])}, of which {int(result.diverged):,} diverged."
    )
    return said(result, [sentence], outcomes, TextTable(["at the end", *_MOMENTS], rows))


def _marginals(result: Ensemble | StationaryLaw, dimensions: tuple[str, ...]) -> xr.Dataset:
    """The moments and the quantiles, whose arrays have these leading `dimensions`."""
    shape = (*dimensions, *_ENTRIES)
    names = list(result.mean)

    def in_order(state: Mapping[str, object]) -> np.ndarray:
        return stacked({name: np.asarray(state[name]) for name in names})

    table = xr.Dataset(coords=labels_of(result.mean))
    for key in ("mean", "sd", "mean_error", "sd_error", "step_error"):
        if state := getattr(result, key):
            table[key] = shape, in_order(state)
    if levels := sorted(result.quantiles):
        table.coords["level"] = levels
        for key in ("quantiles", "quantile_error"):
            table[key] = ("level", *shape), [in_order(getattr(result, key)[at]) for at in levels]
    return table


@tabulate.register
def _(result: Ensemble) -> xr.Dataset:
    if np.ndim(result.diverged) > 1:
        raise InputError("this is a batch of sweeps, which cannot be converted. Read its fields.")
    swept = ("point",) * np.ndim(result.diverged)
    times = np.asarray(result.times)
    return _marginals(result, (*swept, "time")).assign_coords(time=times[0] if swept else times)


@draw.register(Ensemble)
def _(result: Ensemble, axes: "Axes", name: str | None) -> None:
    from ..ensemble_figures import draw_fan

    table = tabulate(result)
    if "point" in table.dims:
        raise InputError(
            "a sweep has no one figure. Plot outcomes[name].to_pandas(), or a part of to_xarray()."
        )
    draw_fan(axes, table, chosen(name, table["compartment"]))
    axes.legend()


@describe.register
def _(result: Comparison) -> list[Section]:
    baseline = next(iter(result.outcomes))
    names = list(result.outcomes[baseline])

    def table(title: str, variants: dict[str, dict[str, Outcome]]) -> TextTable:
        rows = [[key, *(_mean(each[name]) for name in names)] for key, each in variants.items()]
        return TextTable([title, *names], rows)

    sentence = f"Each variant ran on the same noise, and '{baseline}' is the baseline."
    tables = table("mean under", result.outcomes), table("change under", result.differences)
    return said(result, [sentence], *tables)


@tabulate.register
def _(result: Comparison) -> xr.Dataset:
    names = list(next(iter(result.outcomes.values())))
    if any(np.ndim(each.mean) for row in result.outcomes.values() for each in row.values()):
        raise InputError("only outcomes that are single numbers make a table. Read the fields.")

    def column(variants: dict[str, dict[str, Outcome]], field: str) -> xr.DataArray:
        values = [[float(getattr(row[name], field)) for name in names] for row in variants.values()]
        labels = {"variant": list(variants), "outcome": names}
        return xr.DataArray(np.reshape(values, (len(variants), len(names))), labels)

    variants = {"variant": list(result.outcomes)}
    columns = {
        "mean": column(result.outcomes, "mean"),
        "mean_error": column(result.outcomes, "standard_error"),
        "difference": column(result.differences, "mean").reindex(variants),
        "standard_error": column(result.differences, "standard_error").reindex(variants),
    }
    return xr.Dataset(columns)


@draw.register(Comparison)
def _(result: Comparison, axes: "Axes", name: str | None) -> None:
    from ..ensemble_figures import draw_differences

    table = tabulate(result).isel(variant=slice(1, None)).rename(variant="intervention")
    draw_differences(axes, table, chosen(name, table["outcome"]))


@describe.register
def _(result: OutcomeGradient) -> list[Section]:
    rows = [[name, number(x, result.gradient_error[name])] for name, x in result.gradient.items()]
    sentence = f"The mean is {number(result.mean, result.standard_error)}."
    return said(result, [sentence], TextTable(["in", "gradient ± standard error"], rows))


@describe.register
def _(result: StationaryLaw) -> list[Section]:
    if not result.found:
        return said(result, [why_missing(result.status)])
    rows = [
        [
            name,
            number(one_group(result.mean[name]), one_group(result.mean_error[name])),
            number(one_group(result.sd[name]), one_group(result.sd_error[name])),
        ]
        for name in result.mean
    ]
    sentences = [
        f"It is from {result.paths:,} paths of length {number(result.horizon)}.",
        "It is that of the paths that have not died out." if result.conditioned else "",
    ]
    return said(result, sentences, TextTable(["compartment", "mean ± error", "sd ± error"], rows))


@tabulate.register
def _(result: StationaryLaw) -> xr.Dataset:
    return _marginals(result, ())


@draw.register(StationaryLaw)
def _(result: StationaryLaw, axes: "Axes", name: str | None) -> None:
    from ..long_run_figures import draw_density

    bins = {"x": result.bin_centres, "density": result.density}
    columns = {key: (("bin", *_ENTRIES), stacked(state)) for key, state in bins.items()}
    table = xr.Dataset(columns, labels_of(result.density))
    draw_density(axes, table, chosen(name, table["compartment"]), None)
