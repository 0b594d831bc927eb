"""Measles in twenty towns, as one panel and as one state with a block for each town.

`published` filters them at the estimates of He, Ionides and King (2010). `blocks` does the same
with the towns as groups. `four` fits a shared cohort and each town's R0 and amplitude, from those
estimates and from 30% off. `twenty` fits all that they estimated but the initial state.
"""

import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import jaxepi
from jaxepi.io.files import Files

from ..common import Page, start

FOUR = ["Bradford", "Cardiff", "Consett", "Oswestry"]
RATES = ["R0", "progression", "recovery", "alpha", "imports", "psi", "sigma"]
SHARES = ["amplitude", "cohort", "reporting"]
ESTIMATES = "measles_towns_estimates.csv"


def towns(folder, overrides, estimates=None, change=None):
    """The panel, perhaps with other `estimates`, and after a `change` to its tables."""
    raw = tomllib.loads(Path(__file__).with_name("towns.toml").read_text(encoding="utf-8"))
    if change:
        change(raw)
    contents = {} if estimates is None else {ESTIMATES: estimates.to_csv(index=False).encode()}
    return jaxepi.Scenario("towns", raw, Files(folder, contents), overrides)


def as_groups(raw, names):
    del raw["panel"]
    raw["model"]["axes"] = {"town": names}
    for table in (*raw["parameters"].values(), raw["covariates"], *raw["observe"]):
        if isinstance(table, dict):
            table["axis"] = "town"
    raw["fit"]["blocks"] = "town"


def cases(options, published):
    effort = {"fit.particles": options.particles}
    effort |= {"fit.steps": 2, "fit.replicates": 2} if options.quick else {}
    names = list(published["town"])
    yield "published", towns(options.data, effort), names
    yield "blocks", towns(options.data, effort, change=lambda raw: as_groups(raw, names)), names
    effort |= {"fit.bounds": {name: [0, 1] for name in SHARES}}
    four = effort | {"panel.units": FOUR, "panel.shared": ["cohort"]}
    four |= {"fit.estimate": ["R0", "amplitude", "cohort"]}
    yield "four", towns(options.data, four), FOUR
    for label, factor in (("four-above", 1.3), ("four-below", 0.7)):
        moved = published.assign(**{x: factor * published[x] for x in four["fit.estimate"]})
        yield (
            label,
            towns(options.data, four, moved.assign(cohort=moved["cohort"].clip(0, 0.99))),
            FOUR,
        )
    # An estimate on a bound cannot be a start.
    inside = published.assign(**{name: published[name].clip(0.01, 0.99) for name in SHARES})
    every = effort | {"fit.estimate": RATES + SHARES, "fit.starts": 1}
    yield "twenty", towns(options.data, every, inside), names


def main():
    def more(parser):
        parser.add_argument("--only", nargs="+", help="some cases, by name")
        parser.add_argument("--particles", type=int, default=5000)

    options = start(__doc__, data=True, more=more)
    options.particles = 200 if options.quick else options.particles
    published = pd.read_csv(options.data / ESTIMATES)
    rows = []
    for label, scenario, names in cases(options, published):
        if options.only and label not in options.only:
            continue
        began = time.perf_counter()
        found = jaxepi.run(scenario, "fit").summary
        rows.append(
            [
                label,
                f"{found['log_likelihood']:.1f} ± {found['log_likelihood_error'] or np.nan:.1f}",
                f"{published.set_index('town').loc[names, 'log_likelihood'].sum():.1f}",
                len(found.get("failed", ())),
                f"{time.perf_counter() - began:.0f}",
            ]
        )
        print(
            *rows[-1],
            found["estimate"],
            found["interval"],
            *found["warnings"],
            sep="\n",
            flush=True,
        )
    page = Page(options.out, "towns", "Measles in twenty towns")
    page.table(["", "log-likelihood", "published", "towns not converged", "seconds"], rows)
    page.save()


if __name__ == "__main__":
    main()
