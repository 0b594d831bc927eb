"""Draw the README's figure from the result that `make demo` leaves."""

import jaxepi
from jaxepi.report.figures.style import BLUE, ORANGE, fan, panels, png, styled

from .common import start


def main():
    folder = start(__doc__, configure=False).out
    steps = jaxepi.load_result("results/demo").steps
    figure, (fit, ensemble, threshold) = panels(3, width=3.5, height=2.8)

    bands = steps["fit"].tables["bands"].isel(column=0)
    fan(fit, bands["time"], bands["predictive"].isel(level=[0, 2, -1]), BLUE)
    fit.plot(bands["time"], bands["observed"], "ko", ms=4, label="data")
    fit.set(title="Fit an outbreak", xlabel="day", ylabel="boys in bed")

    table, paths = steps["simulate"].tables["ensemble"], steps["simulate"].summary["paths"]
    fan(ensemble, table["time"], table["quantiles"].sel(compartment="I").isel(group=0), BLUE)
    ensemble.set(title=f"Simulate {paths:,} paths", xlabel="day", ylabel="infected")

    curve, scale = steps["threshold"].tables["curve"], steps["threshold"].summary["scale"]
    threshold.errorbar(
        curve["scale"], curve["value"], 1.96 * curve["standard_error"], fmt="o-", ms=4
    )
    threshold.axhline(0, color="0.4", lw=0.8)
    threshold.axvline(scale, color=ORANGE, label=f"threshold, {scale:.2f}")
    threshold.set(
        title="Find the noise that stops it",
        xlabel="factor on the noise (Itô)",
        ylabel="growth rate of a few infected",
    )
    for axes in (fit, ensemble, threshold):
        axes.legend()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "demo.png").write_bytes(png(figure))


if __name__ == "__main__":
    with styled():
        main()
