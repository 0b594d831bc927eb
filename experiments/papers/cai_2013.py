"""Cai, Wang, Wang and Zhao (2013): Figures 1 to 3, and Theorems 1, 2, 4, 11 and 13."""

import jax
import numpy as np

import jaxepi
from jaxepi.report.figures.style import BLUE, ORANGE, panels, styled

from ..common import Page, example, start
from .tools import around, critical, region_figure, sample_paths, silenced

TIMES = np.linspace(0, 50, 1001)


def portrait(model, endemic):
    figure, (axes,) = panels(1)
    for x, y in [
        (0.05, 0.02),
        (0.3, 0.01),
        (0.7, 0.002),
        (0.8, 0.2),
        (0.8, 0.7),
        (0.6, 1.1),
        (0.25, 1.1),
    ]:
        path = sample_paths(silenced(model), {"x": x, "y": y}, TIMES, 0.005, solver="milstein")[0]
        axes.plot(path["x"][0, :, 0], path["y"][0, :, 0], color=BLUE, lw=0.9)
    axes.plot(0.5, 0, "s", color=ORANGE, label="E0, a saddle")
    axes.plot(endemic["x"], endemic["y"], "o", color="black", label="E*, stable")
    axes.set(xlabel="x", ylabel="y")
    axes.legend()
    return figure


def one_path(path, endemic):
    figure, all_axes = panels(2, width=4.6)
    for axes, name in zip(all_axes, "xy", strict=True):
        axes.plot(TIMES, path[name][0, :, 0], lw=0.8, label="one path")
        axes.axhline(endemic[name][0], color="0.4", ls="--", label=f"{name}*")
        axes.set(xlabel="time", ylabel=name)
        axes.legend()
    return figure


def main():
    options = start(__doc__)
    setup = example("ratio-sirs-scaled").problem.setup()
    model, initial, endemic = setup.model, setup.initial, jaxepi.endemic_state(setup.model).state
    figures = {2: (0.03, 0.01), 3: (0.5, 0.3)}
    proportional = {
        n: model.with_noise(jaxepi.Proportional({"x": x, "y": y})) for n, (x, y) in figures.items()
    }
    page = Page(
        options.out, "cai-2013", "Cai, Wang, Wang and Zhao (2013): ratio-dependent incidence"
    )

    page.text("## Theorem 13: mean-square stability")
    cases = [
        ("noise around E*", ("σ of x", "σ of y"), (3.2, 2.8), lambda x, y: around(model, x=x, y=y))
    ]
    page.figure(
        "region",
        region_figure(cases, 5 if options.quick else 81),
        "The region of Theorem 13 over the true mean-square region.",
    )
    rays = {"x alone": (1, 0), "y alone": (0, 1), "both equal": (1, 1)}
    limits = {
        name: (
            jaxepi.conditions(around(model, x=x, y=y))[-1].scale,
            critical(around(model, x=x, y=y)),
        )
        for name, (x, y) in rays.items()
    }
    page.table(
        ["noise on", "σ that the theorem allows", "true critical σ", "share"],
        [[name, a, b, f"{a / b:.0%}"] for name, (a, b) in limits.items()],
    )
    corner = critical(around(model, x=limits["x alone"][0], y=limits["y alone"][0]))
    page.text(
        f"At the corner of the theorem's rectangle the true critical scale is {corner:.6f}, so the condition is sharp there."
    )

    page.text("## Theorems 1, 2, 4 and 11: boundedness and permanence")
    page.table(
        ["theorem", "claim", "condition, with the noise of Figure 3"],
        [
            [c.name, c.claim, "holds" if c.holds else "fails"]
            for c in jaxepi.conditions(proportional[3])
            if c.holds is not None
        ],
    )
    allowed = jaxepi.conditions(model.with_noise(jaxepi.Proportional({"y": 1})))[-2].scale
    dying, error = np.sqrt(2 * (float(model.R0) - 1)), "the closed form √(2(R0 − 1))"
    if not options.quick:
        found = jaxepi.noise_threshold(
            model.with_noise(jaxepi.Proportional({"x": 1, "y": 1})),
            jaxepi.Extinction(method="simulation"),
            key=jax.random.key(0),
        )
        error += f"; by simulation, {float(found.scale):.3f} ± {float(found.standard_error):.3f}"
    figure, (axes,) = panels(1)
    axes.axhspan(0, dying, color="#d9e9f5", label="a few infected multiply")
    axes.axhspan(dying, 3.5, color="#fbe6d6", label="they die out")
    axes.fill_between([0, allowed], allowed, color="#009E73", alpha=0.35, label="Theorem 11")
    axes.set(xlim=(0, 3), ylim=(0, 3.5), xlabel="σ of x (proportional noise)", ylabel="σ of y")
    axes.legend(frameon=True)
    page.figure(
        "permanence",
        figure,
        f"Theorem 11 allows both σ up to {allowed:.4f}. The disease dies out above σ of y = {dying:.4f} ({error}). Permanence and invasion are different notions: the theorem bounds the whole state, not y alone.",
    )
    path, found = sample_paths(
        proportional[3], initial, TIMES, 0.005, 16 if options.quick else 4000, solver="milstein"
    )
    left = np.mean((path["x"][:, :, 0] < float(model.a / model.R0)).any(axis=1))
    page.text(
        f"Theorem 6 says that paths keep x ≥ a/R0. With the noise of Figure 3, {left:.0%} of {found.count:,} paths broke that by t = 50, and {int(found.went_negative) / found.count:.0%} reached x < 0."
    )

    page.text("## The paper's numbers and figures")
    a, p, q, r0 = (float(value) for value in (model.a, model.p, model.q, model.R0))
    rows = [
        ["x*", 0.10563, float(endemic["x"][0])],
        ["y*", 0.73944, float(endemic["y"][0])],
        ["x of E0", 0.5, float(jaxepi.disease_free_state(model).state["x"][0])],
    ]
    page.table(
        ["", "printed", "computed"],
        [
            *rows,
            ["pq in (31)", 0.6, p * q],
            ["(1 + a)(R0 − 1) in (31)", 4.55, (1 + a) * (r0 - 1)],
            ["the bound on σ²/2 in (76)", 1.1, allowed**2 / 2],
        ],
    )
    page.figure(
        "1", portrait(proportional[2], endemic), "Figure 1: the phase portrait without noise."
    )
    for number, noisy in proportional.items():
        path = sample_paths(noisy, initial, TIMES, 0.005, solver="milstein")[0]
        page.figure(
            str(number),
            one_path(path, endemic),
            f"Figure {number}: one path with σ = {figures[number]}. The Milstein terms have x and y where (74) prints their squares.",
        )
    page.save()


if __name__ == "__main__":
    with styled():
        main()
