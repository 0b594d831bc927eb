"""Fan, Wang and Xu (2012): Theorem 4.3. The paper has no numbers."""

import dataclasses

import numpy as np

import jaxepi
from jaxepi.report.figures.style import panels, styled

from ..common import Page, example, start
from .tools import around, critical, ensemble_figure, region_figure


def main():
    options = start(__doc__)
    scenario = example("delayed-seir")
    model = scenario.problem.setup().model
    page = Page(options.out, "fan-2012", "Fan, Wang and Xu (2012): two-group SEIR with a delay")
    page.text(
        "The paper has no numbers, so the values are those of `examples/delayed-seir.toml`. Its closed form (3.2) is not the equilibrium, which is solved for here.",
        "## Theorem 4.3",
        "The theorem claims stability in probability, and its proof gives a quadratic bound that would imply mean-square stability. Part of its region is not mean-square stable. That refutes the bound, but not by itself the claim.",
    )
    zero = dict.fromkeys("SEIR", (0.0, 0.0))
    cases = [
        (
            "noise on E",
            ("σ of E1", "σ of E2"),
            (1.6, 1.6),
            lambda a, b: around(model, **zero | {"E": [a, b]}),
        ),
        (
            "noise on S and I, both groups",
            ("σ of S", "σ of I"),
            (1.3, 1.6),
            lambda a, b: around(model, **zero | {"S": [a, a], "I": [b, b]}),
        ),
    ]
    page.figure(
        "region",
        region_figure(cases, 5 if options.quick else 61),
        "The region of (4.9) over the true mean-square region.",
    )
    noises = {
        f"E{k + 1} alone, at σ = 1": around(model, **zero | {"E": row})
        for k, row in enumerate(np.eye(2))
    } | {"the example's": model}
    pairs = {
        name: (jaxepi.conditions(each)[0].scale, critical(each)) for name, each in noises.items()
    }
    page.table(
        ["noise", "scale that the theorem allows", "true critical scale", "share"],
        [[name, a, b, f"{a / b:.0%}"] for name, (a, b) in pairs.items()],
    )

    page.text("## The threshold against the delay")
    figure, (axes,) = panels(1)
    means = [1, 2] if options.quick else np.geomspace(0.05, 20, 16)
    for shape in [3] if options.quick else [1, 3]:
        kernels = [jaxepi.GammaDelay(shape, mean, mass=model.delay.mass) for mean in means]
        axes.plot(
            means,
            [critical(dataclasses.replace(model, delay=k)) for k in kernels],
            "o-",
            ms=3,
            label=f"true threshold, shape {shape}",
        )
    axes.axhline(pairs["the example's"][0], color="0.4", ls="--", label="Theorem 4.3")
    axes.set(xlabel="mean of the gamma kernel", ylabel="critical scale of the example's noise")
    axes.legend()
    page.figure("delay", figure, "The mean-square threshold against the delay.")
    page.figure(
        "ensemble",
        ensemble_figure(scenario, 64 if options.quick else 10_000),
        "The first group's ensemble at the example's noise. The quantiles settle although the second moment grows: rare paths carry it.",
    )
    page.save()


if __name__ == "__main__":
    with styled():
        main()
