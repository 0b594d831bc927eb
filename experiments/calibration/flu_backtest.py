"""The template `flu-forecast` against the flat baseline, on FluSight's weekly admissions.

Only the lines marked YOURS are changed. Each season is forecast from every week of December to
March, one to four weeks ahead.
"""

import datetime
import sys
import time

import numpy as np
import pandas as pd

import jaxepi

from ..common import Page, example, start

FILE = "flusight_admissions_cut.csv"
WEEK = datetime.timedelta(7)


def saturday_until(date):
    return date - datetime.timedelta((date.weekday() - 5) % 7)


def backtest(file, location, population, year):
    """The scored forecasts from December to March, and the seconds that the season took."""
    first = saturday_until(datetime.date(year, 10, 7))
    last = saturday_until(datetime.date(year + 1, 3, 31)) + 4 * WEEK
    yours = {
        "parameters.N": population,
        "time.start": first - WEEK,
        "time.end": last,
        "data": {
            "file": str(file),
            "time": "date",
            "where": {"location": location},
            "from": first,
            "to": last,
        },
    }
    began = time.perf_counter()
    result = jaxepi.run(example("flu-forecast", yours), "forecast")
    if result.failure:
        raise jaxepi.ComputationError(f"{location}, {year}: {result.failure}")
    for warning in result.warnings:
        print(f"{location}, {year}: {warning}", file=sys.stderr)
    table = result.steps["forecast"].tables["backtest"].drop_dims("level").to_dataframe()
    table = table[table["origin"] >= (datetime.date(year, 12, 1) - (first - WEEK)).days]
    return table.assign(location=location, year=year), time.perf_counter() - began


def relative(table):
    """The geometric mean over locations and seasons of the model's mean score over the baseline's."""
    means = table.groupby(["location", "year"])[["score", "baseline_score"]].mean()
    return float(np.exp(np.log(means["score"] / means["baseline_score"]).mean()))


def row(label, table):
    by_horizon = [f"{relative(part):.2f}" for _, part in table.groupby("horizon")]
    covered = [f"{table[band].mean():.0%}" for band in ("inside_50", "inside_90")]
    return [label, f"{relative(table):.3f}", *by_horizon, *covered]


def main():
    def more(parser):
        parser.add_argument(
            "--years", type=int, nargs="+", default=[2022, 2023], help="in which seasons begin"
        )

    options = start(__doc__, data=True, more=more)
    file = (options.data / FILE).resolve()
    totals = (
        pd.read_csv(file, dtype={"location": str})
        .groupby(["location", "location_name"])[["value", "weekly_rate"]]
        .sum()
    )
    populations = (1e5 * totals["value"] / totals["weekly_rate"]).round()[
        : 1 if options.quick else None
    ]
    header = [
        "",
        "relative score",
        "1 week",
        "2 weeks",
        "3 weeks",
        "4 weeks",
        "50% band",
        "90% band",
    ]
    page = Page(options.out, "flu-backtest", "Influenza forecasts")
    seasons, seconds = {}, []
    for year in options.years:
        runs = {
            name: backtest(file, code, size, year) for (code, name), size in populations.items()
        }
        seconds += [taken for _, taken in runs.values()]
        label = f"{year}/{year % 100 + 1}"
        seasons[label] = pd.concat(table for table, _ in runs.values())
        page.table([label, *header[1:]], [row(name, table) for name, (table, _) in runs.items()])
    page.table(
        header, [row(*each) for each in [*seasons.items(), ("all", pd.concat(seasons.values()))]]
    )
    page.text(
        f"One location's season took {np.median(seconds):.0f} s, and at most {max(seconds):.0f} s with compilation."
    )
    page.save()


if __name__ == "__main__":
    main()
