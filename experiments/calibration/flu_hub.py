"""The template `flu-hub` in real time, against FluSight's ensemble.

For each reference date of 2024/25, the template gets the counts as they then stood for all the
locations, and nothing else. Earlier seasons have only their final counts, for eight locations, and
are scored against a forecast of no change.
"""

import datetime
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxepi
from jaxepi.calibration.forecast.backtesting import weighted_interval_score
from jaxepi.calibration.forecast.baseline import flat_forecast
from jaxepi.io.scenario.document import parse_override
from jaxepi.numerics.quantile_levels import HUB_LEVELS

from ..common import Page, example, start

WEEK = datetime.timedelta(7)
CODES = {"location": str}


def forecast(rows, options):
    """The hub's rows from these data alone, the seconds that they took, and the units that failed."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data.csv"
        rows[["date", "location", "value"]].to_csv(file, index=False)
        yours = {
            "time.start": datetime.date.fromisoformat(rows["date"].min()) - WEEK,
            "time.end": datetime.date.fromisoformat(rows["date"].max()),
            "data.file": str(file),
            "parameters.N.file": str((options.data / "flusight_locations.csv").resolve()),
        }
        began = time.perf_counter()
        scenario = example("flu-hub", yours | dict(map(parse_override, options.set)))
        step = jaxepi.run(scenario, "forecast", curves=False).steps["forecast"]
    table = step.tables["submission"].to_dataframe().astype({"output_type_id": float})
    cells = ["reference_date", "location", "target_end_date"]
    quantiles = table.pivot(index=cells, columns="output_type_id", values="value")
    return quantiles, time.perf_counter() - began, len(step.summary["failed"])


def scored(quantiles, truth):
    """`truth`, which has the column `observed`, with the forecasts' scores and coverage."""
    truth = truth.set_index(quantiles.index.names).dropna()
    truth = truth.loc[truth.index.intersection(quantiles.index)]
    own, observed = quantiles.loc[truth.index], truth["observed"].to_numpy()
    return truth.assign(
        score=weighted_interval_score(HUB_LEVELS, own[list(HUB_LEVELS)].to_numpy().T, observed),
        inside_50=(own[0.25] <= observed) & (observed <= own[0.75]),
        inside_90=(own[0.05] <= observed) & (observed <= own[0.95]),
    ).reset_index()


def in_real_time(options):
    """Each date's data as they stood, with what they are scored by."""
    reported = pd.read_csv(options.data / "flusight_as_reported.csv", dtype=CODES)
    truth = pd.read_csv(options.data / "flusight_hub_scores.csv", dtype=CODES)
    return [(rows, truth) for _, rows in reported.groupby("as_of")]


def in_hindsight(options, year):
    """The same for each week from December to March, with the flat baseline's score."""
    final = pd.read_csv(options.data / "flusight_admissions_cut.csv", dtype=CODES)
    final = final[final["date"] >= f"{year}-10-01"].sort_values("date")
    dates = sorted(final["date"].unique())
    for at, last in enumerate(dates):
        if not f"{year}-12-01" <= last <= f"{year + 1}-03-31":
            continue
        truth = []
        for location, rows in final.groupby("location"):
            values = rows["value"].round().to_numpy()
            for ahead in range(1, 5):
                flat = flat_forecast(values[: at + 1], ahead, HUB_LEVELS)[:, None]
                (score,) = weighted_interval_score(HUB_LEVELS, flat, values[at + ahead])
                cell = dates[at + 1], location, dates[at + ahead]
                truth.append((*cell, ahead - 1, values[at + ahead], score))
        names = ["reference_date", "location", "target_end_date", "horizon", "observed", "baseline"]
        yield final[final["date"] <= last].round(), pd.DataFrame(truth, columns=names)


def relative(table, rival):
    """The geometric mean over locations of the mean score over the rival's."""
    if rival not in table:
        return "–"
    means = table.groupby("location")[["score", rival]].mean()
    return f"{np.exp(np.log(means['score'] / means[rival]).mean()):.3f}"


def row(label, table):
    covered = [f"{table[band].mean():.0%}" for band in ("inside_50", "inside_90")]
    return [label, relative(table, "ensemble"), relative(table, "baseline"), *covered]


def main():
    def more(parser):
        parser.add_argument("--every", type=int, default=1, help="try one date in so many")
        parser.add_argument("--years", type=int, nargs="+", default=[2022, 2023, 2024])
        parser.add_argument("--set", action="append", default=[], help="as the command takes it")

    options = start(__doc__, data=True, more=more)
    page = Page(options.out, "flu-hub", "Influenza forecasts for a hub")
    rows = []
    for year in options.years:
        cases = list(in_real_time(options) if year == 2024 else in_hindsight(options, year))
        tables, seconds, failed = [], [], 0
        for data, truth in cases[:1] if options.quick else cases[:: options.every]:
            quantiles, taken, lost = forecast(data, options)
            tables.append(scored(quantiles, truth))
            seconds.append(taken)
            failed += lost
            print(*row(data["date"].max(), tables[-1]), f"{taken:.0f} s", lost, file=sys.stderr)
        table = pd.concat(tables)
        season = f"{year}/{year % 100 + 1}"
        rows += [row(season, table)]
        rows += [row(f"{season}, horizon {at}", part) for at, part in table.groupby("horizon")]
        page.text(
            f"In {season}, {failed} of {len(tables) * table['location'].nunique()} forecasts failed."
            f" A week took {np.median(seconds):.0f} s, and at most {max(seconds):.0f} s."
        )
    page.table(["", "over the ensemble", "over the baseline", "50% band", "90% band"], rows)
    page.save()


if __name__ == "__main__":
    main()
