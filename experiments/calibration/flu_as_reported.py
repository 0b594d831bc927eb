"""Does the template `flu-forecast` give a forecast for every place, in every week of a season?

Each fit sees the counts as they had been published by that week. The file has no populations, so
each place is given the one at which its highest week would be a usual peak.
"""

import datetime
import sys

import pandas as pd

import jaxepi

from ..common import Page, example, start

FILE = "flusight_as_reported.csv"
USUAL_PEAK = 15e-5
"""Admissions in a week, for each person."""
WEEK = datetime.timedelta(7)


def failure(file, location, as_of, rows, population):
    yours = {
        "parameters.N": population,
        "time.start": datetime.date.fromisoformat(rows["date"].min()) - WEEK,
        "time.end": datetime.date.fromisoformat(rows["date"].max()),
        "data": {
            "file": str(file),
            "time": "date",
            "where": {"location": location, "as_of": as_of},
        },
        "fit.bands": False,
        "forecast": {"horizon": 28},
    }
    return jaxepi.run(example("flu-forecast", yours), "forecast", curves=False).failure


def main():
    def more(parser):
        parser.add_argument("--every", type=int, default=1, help="try one in so many")

    options = start(__doc__, data=True, more=more)
    file = (options.data / FILE).resolve()
    table = pd.read_csv(file, dtype={"location": str})
    populations = table.groupby("location")["value"].max() / USUAL_PEAK
    cases = list(table.groupby(["as_of", "location"]))[:: options.every]
    cases = cases[:1] if options.quick else cases
    failed = 0
    for (as_of, location), rows in cases:
        reason = failure(file, location, as_of, rows, round(populations[location]))
        print(location, as_of, reason or "forecast", file=sys.stderr, flush=True)
        failed += reason is not None
    page = Page(options.out, "flu-as-reported", "Influenza forecasts in real time")
    page.text(f"Of {len(cases)} forecasts, {failed} failed.")
    page.save()


if __name__ == "__main__":
    main()
