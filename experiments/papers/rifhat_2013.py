"""Rifhat, Abdurahman and Muhammadhaji (2013): Theorems 6 to 8. The paper has no numbers."""

import dataclasses

import numpy as np

import jaxepi
from jaxepi.report.figures.style import panels, styled

from ..common import Page, example, start
from .tools import around, critical, ensemble_figure, region_figure


def corner(model):
    """The three σ at which all of (22) are equalities, for a p so large that q is βI*/(μ₁ + μ₂ − σ₁σ₂)."""
    mu1, mu2, mu3 = (float(rate) for rate in (model.death_s, model.death_i, model.death_r))
    force = float(model.transmission * jaxepi.endemic_state(model).state["I"][0])
    s = np.sqrt(2 * mu1)
    # σ₂² = 2qμ₂/(1 + q) is a cubic in σ₂. Its middle root is the first above zero.
    roots = np.roots([-0.999 * s, mu1 + mu2 + force, 0, -2 * force * mu2])
    return {"S": s, "I": np.sort(roots.real)[1], "R": np.sqrt(2 * mu3)}


def corners(model, count):
    """For random endemic models: the true critical scale at the corner of Theorem 7's region."""
    generator, scales, provable = np.random.default_rng(0), [], 0
    while len(scales) < count:
        names = "death_s", "death_i", "death_r", "recovery", "waning"
        rates = dict(zip(names, 10 ** generator.uniform(-1.5, 0, 5), strict=True))
        transmission = (
            generator.uniform(1.2, 10) * rates["death_s"] * (rates["death_i"] + rates["recovery"])
        )
        drawn = dataclasses.replace(model, transmission=transmission, **rates)
        inside = around(drawn, **{name: 0.999 * sigma for name, sigma in corner(drawn).items()})
        assert jaxepi.conditions(inside)[2].holds
        scales.append(critical(inside))
        provable += jaxepi.conditions(around(drawn, S=0.0, I=1.0, R=0.0))[3].scale > 0
    return np.array(scales), provable


def main():
    options = start(__doc__)
    scenario = example("delayed-sirs")
    model = scenario.problem.setup().model
    page = Page(
        options.out, "rifhat-2013", "Rifhat, Abdurahman and Muhammadhaji (2013): SIRS with a delay"
    )
    page.text(
        "The paper has no numbers, so the values are those of `examples/delayed-sirs.toml`.",
        "## Theorems 6 to 8",
        "The paper defines its constants p and q through each other, so each theorem has two readings: its inequalities for some p > 0, and the same with a p that the proof allows. Theorem 6 is about an auxiliary system without the delayed terms, Theorem 7 about mean-square stability, and Theorem 8 about stability in probability, under the condition of Theorem 7.",
    )
    equal = around(model, S=1.0, I=1.0, R=1.0)
    truth = critical(equal)
    page.table(
        ["theorem", "σ allowed, all three equal", "share of the true mean-square threshold"],
        [[c.name, c.scale, f"{c.scale / truth:.0%}"] for c in jaxepi.conditions(equal)],
    )
    cases = [
        (
            "no noise on R",
            ("σ of S", "σ of I"),
            (2.2, 1.4),
            lambda a, b: around(model, S=a, I=b, R=0.0),
        ),
        (
            "no noise on S",
            ("σ of I", "σ of R"),
            (1.5, 1.4),
            lambda a, b: around(model, S=0.0, I=a, R=b),
        ),
    ]
    page.figure(
        "region",
        region_figure(cases, 3 if options.quick else 41),
        "The theorems' regions over the true mean-square region. Theorem 8 has the region of Theorem 7. With the proof's constants, the regions of Theorems 7 and 8 are empty for these values.",
    )
    scales, provable = corners(model, 3 if options.quick else 300)
    page.text(
        f"Of {len(scales)} random endemic models (rates log-uniform from 0.03 to 1, R0 uniform from 1.2 to 10, a uniform delay of length 2), a point just inside the corner of Theorem 7's stated region was mean-square unstable in {np.sum(scales < 1)}; "
        f"the lowest critical scale there was {scales.min():.2f}. The proof's constants exist at some noise in {provable} of them."
    )

    page.text("## The threshold against the delay")
    lengths = [1, 2] if options.quick else [0.01, 0.5, 1, 2, 3, 5, 8, 12, 16, 20]
    wide = {} if options.quick else {"bandwidth": 60}
    values = [
        critical(dataclasses.replace(equal, delay=jaxepi.UniformDelay(length, **wide)))
        for length in lengths
    ]
    figure, (axes,) = panels(1)
    axes.plot(lengths, values, "o-", label="true mean-square threshold")
    axes.axhline(jaxepi.conditions(equal)[2].scale, color="0.4", ls="--", label="Theorem 7")
    axes.set(xlabel="length of the uniform kernel", ylabel="critical σ, all three equal")
    axes.legend()
    page.figure(
        "delay",
        figure,
        f"The conditions do not depend on the delay. The threshold does: it runs from {values[0]:.4f} to {values[-1]:.4f}.",
    )
    page.figure(
        "ensemble",
        ensemble_figure(scenario, 64 if options.quick else 10_000),
        "The ensemble with every σ at 0.3.",
    )
    page.save()


if __name__ == "__main__":
    with styled():
        main()
