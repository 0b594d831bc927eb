"""Words for the stationary law."""

from jaxepi.report.numbers import number
from jaxepi.summaries.base import Named
from jaxepi.summaries.stationary import StationarySummary

from .section import Section, TextTable

_TITLE = "Stationary law"


def stationary(summary: StationarySummary) -> Section:
    effort = summary.effort
    paths = f"{effort.paths:,} paths of length {number(effort.horizon)}"
    if summary.reason:
        sentences = ["No stationary law was found.", summary.reason]
        if effort.paths:
            sentences.append(
                f"Of {paths}, {summary.died_out:,} died out and {summary.diverged:,} diverged."
            )
        return Section.of(_TITLE, sentences, [])
    sentences = [
        f"The paths settle to a stationary law. It is averaged over {paths}, less a burn-in of"
        f" {number(effort.burn_in)}."
    ]
    if summary.conditioned:
        sentences = [
            "Every path dies out in the end, so this is the quasi-stationary law: that of the paths"
            f" that have not yet. They die out at the rate"
            f" {number(summary.extinction_rate, summary.extinction_rate_error)}. The law is"
            f" averaged over {effort.paths:,} populations of paths, for a time of"
            f" {number(effort.horizon)}."
        ]
    if summary.period is not None:
        sentences.append(
            f"The rates repeat every {number(summary.period)}, so this is the law over the whole"
            " cycle, and not at any one time in it."
        )
    moments = {
        "mean ± error": _cells(summary.mean, summary.mean_error),
        "sd ± error": _cells(summary.sd, summary.sd_error),
    }
    if summary.linear_noise and not summary.linear_noise.reason:
        moments["linear noise: mean"] = _cells(summary.linear_noise.mean)
        moments["linear noise: sd"] = _cells(summary.linear_noise.sd)
    quantiles = {str(level): _cells(state) for level, state in (summary.quantiles or {}).items()}
    tables = [_table("in the long run", moments), _table("quantiles", quantiles)]
    return Section.of(_TITLE, sentences, tables)


def _cells(values: Named | None, errors: Named | None = None) -> dict[str, str]:
    return {name: number(x, (errors or {}).get(name)) for name, x in (values or {}).items()}


def _table(title: str, columns: dict[str, dict[str, str]]) -> TextTable:
    names = next(iter(columns.values()), {})
    rows = [[name, *(column.get(name, "") for column in columns.values())] for name in names]
    return TextTable([title, *columns], rows)
