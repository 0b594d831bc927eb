"""Rₜ of COVID-19 in Germany from reported cases, over the Robert Koch-Institut's own."""

import sys
import time

import numpy as np
import pandas as pd

import jaxepi
from jaxepi.io.files import Files
from jaxepi.report.figures.style import GREEN, fan, panels, styled, time_axis

from ..common import Page, start
from .outbreaks import SOURCES, load

COLUMN = "Schätzer_7_Tage_R_Wert"
LAG = 5
"""In days. The RKI divides the onsets of the last seven days by those of four days before. The
middle of those two weeks, where that growth is centred, lies five days before its date."""


def institute(folder):
    data = {"file": "rki_nowcasting_thousands_dot.csv", "time": "Datum"}
    raw = {"format": 1, "data": data, "observe": [{"column": COLUMN}]}
    series = jaxepi.Scenario("rki", raw, Files(folder)).series
    dates = pd.DatetimeIndex(series.times) - pd.Timedelta(days=LAG)
    return pd.Series(series.values[COLUMN], dates).dropna()


def main():
    options = start(__doc__, data=True)
    began = time.perf_counter()
    try:
        result = jaxepi.run(
            load(
                "germany", options.data, {"fit.starts": 2, "fit.steps": 3} if options.quick else {}
            )
        )
        jaxepi.save_result(result, options.out / "germany")
        seconds = time.perf_counter() - began
        theirs = institute(options.data)
    except jaxepi.InputError as error:
        sys.exit(f"{error} {SOURCES}")
    bands = result.steps["fit"].tables["bands"]
    with styled():
        figure, (axes,) = panels(1)
        fan(axes, time_axis(axes, bands), bands["rt_smoothed"], GREEN, "jaxepi, ")
        axes.plot(
            theirs.index, theirs, color="black", lw=1, label=f"RKI's 7-day R, {LAG} days earlier"
        )
        axes.axhline(1, color="0.4", lw=0.8)
        axes.set_ylabel("reproduction number Rt")
        axes.legend()
        page = Page(options.out, "germany", "COVID-19 in Germany")
        page.figure("rt", figure, "The smoothed Rₜ, and the Robert Koch-Institut's.")
    rows = []
    for name in ("rt_smoothed", "rt"):
        ours = (
            bands[name].swap_dims(time="date").to_pandas().T.join(theirs.rename("rki"), how="inner")
        )
        inside = ours["rki"].between(ours[0.025], ours[0.975]).mean()
        rows.append(
            [
                name,
                len(ours),
                f"{ours[0.5].corr(ours['rki']):.2f}",
                f"{np.mean(abs(ours[0.5] - ours['rki'])):.3f}",
                f"{inside:.0%}",
            ]
        )
    page.table(["", "days", "correlation", "mean distance", "RKI within the 95% band"], rows)
    page.text(f"From the file to the report took {seconds:.0f} s.")
    page.save()


if __name__ == "__main__":
    main()
