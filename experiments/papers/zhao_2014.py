"""Zhao, Liu, Wang and Yang (2014): Figures 1 to 4, and the bounds of Theorems 3 and 5."""

import jax
import numpy as np

import jaxepi
from jaxepi.report.figures.style import COLOURS, panels, styled

from ..common import Page, start
from .tools import sample_paths, silenced

INITIAL, TIMES, SHOWN = {"S": 0.5, "I": 0.1}, np.linspace(0, 200, 401), (6, 20, 50)
# For each figure: transmission, the two σ and the printed R0, on the Poisson and power-law networks.
FIGURES = {
    1: [(0.025, 0.005, 0.03, 0.4704), (0.025, 0.005, 0.03, 0.9071)],
    2: [(0.05, 0.01, 0.02, 0.9409), (0.05, 0.01, 0.02, 1.8142)],
    3: [(0.08, 0.01, 0.01, 1.5054), (0.08, 0.01, 0.01, 2.9027)],
    4: [(0.05, 0.015, 0.05, 0.9409), (0.025, 0.01, 0.1, 0.9071)],
}


def build(network, transmission, on_s, on_i):
    return jaxepi.NetworkSI(
        0.25, transmission, 0.3, 0.01, network, noise=jaxepi.Proportional({"S": on_s, "I": on_i})
    )


def time_average(paths, bound):
    """The mean over the second half of each path, with its standard error over paths."""
    squares = sum(
        bound.weights[n] * (paths[n][:, len(TIMES) // 2 :] - bound.centre[n]) ** 2 for n in "SI"
    )
    each = squares.sum(axis=-1).mean(axis=1)
    return each.mean(), each.std(ddof=1) / np.sqrt(len(each))


def main():
    options = start(__doc__)
    networks = {
        "Poisson": jaxepi.Degrees.poisson(6, 50),
        "power law": jaxepi.Degrees(18 / np.arange(1, 51) ** 3, mean=6),
    }
    page = Page(options.out, "zhao-2014", "Zhao, Liu, Wang and Yang (2014): SI on a network")
    drawn, numbers, bounds = {}, [], []
    for number, cases in FIGURES.items():
        drawn[number], all_axes = panels(4, width=4.6)
        for row, ((name, network), (*values, printed)) in enumerate(
            zip(networks.items(), cases, strict=True)
        ):
            model = build(network, *values)
            noisy, calm = (
                sample_paths(
                    m, INITIAL, TIMES, 0.1 if options.quick else 0.02, 32, solver="milstein"
                )[0]
                for m in (model, silenced(model))
            )
            numbers.append(
                [number, name, values[0], printed, float(jaxepi.reproduction_number(model).value)]
            )
            for axes, compartment in zip(all_axes[2 * row :], "SI", strict=False):
                for colour, degree in zip(COLOURS, SHOWN, strict=False):
                    axes.plot(
                        TIMES[:201],
                        noisy[compartment][0, :201, degree - 1],
                        color=colour,
                        lw=0.9,
                        label=f"degree {degree}",
                    )
                    axes.plot(
                        TIMES[:201],
                        calm[compartment][0, :201, degree - 1],
                        color=colour,
                        lw=0.9,
                        ls="--",
                    )
                axes.set(title=name, xlabel="time", ylabel=compartment)
            (theorem,) = [each for each in jaxepi.conditions(model) if each.bound]
            mean, error = time_average(noisy, theorem.bound)
            bounds.append(
                [
                    number,
                    name,
                    theorem.name[-9:],
                    f"{theorem.bound.bound:.3g}",
                    f"{mean:.3g} ± {error:.1g}",
                    f"{theorem.bound.bound / mean:.2g}",
                ]
            )
        all_axes[0].legend()

    page.text(
        "## Theorems 3 and 5: bounds on time averages",
        "These theorems bound how far paths stray on average. They are not about the stability of a state. The Perron vector and the tree weights are scaled to add up to 1, and the averages are over 32 paths from t = 100 to 200.",
    )
    page.table(["figure", "network", "theorem", "bound", "simulated average", "ratio"], bounds)
    page.text(
        "The bound of Theorem 3 divides by the weight of the rarest degree, which is why it is so loose on the Poisson network. Its region is drawn below, where R0 ≤ 1."
    )
    figure, (axes,) = panels(1)
    limits = [
        jaxepi.conditions(build(networks["Poisson"], 0.025, *ray))[0].scale
        for ray in ((1.0, 0.0), (0.0, 1.0))
    ]
    finite = np.sqrt(2 * 0.3)
    axes.axvspan(
        0, finite, color="#d9e9f5", label="(S − b/d)² has a finite mean, with nobody infected"
    )
    axes.axvspan(finite, 1.1, color="#fbe6d6", label="its mean is infinite")
    axes.fill_between([0, limits[0]], limits[1], color="#009E73", alpha=0.35, label="Theorem 3")
    axes.set(xlim=(0, 1.1), ylim=(0, 1.3), xlabel="σ of S", ylabel="σ of I")
    axes.legend(frameon=True)
    page.figure(
        "region",
        figure,
        f"Theorem 3 allows a σ of S up to {limits[0]:.4f}. With nobody infected the mean is (b/d)²σ²/(2d − σ²), which is finite up to {finite:.4f}.",
    )
    if not options.quick:
        found = jaxepi.noise_threshold(
            build(networks["Poisson"], 0.08, 0, 0).with_noise(jaxepi.Proportional({"I": 1.0})),
            jaxepi.Extinction(),
            key=jax.random.key(0),
        )
        page.text(
            f"Theorem 5 sets no limit on the noise, and the paper reads it as persistence. On the Poisson network with λ = 0.08 and noise on I alone, a few infected die out above σ = {float(found.scale):.3f} ± {float(found.standard_error):.3f}."
        )

    page.text(
        "## The paper's numbers and figures",
        "The printed power-law values need the unnormalised weights 18/k³ over k = 1 … 50 with ⟨k⟩ = 6, which are used here. The captions name no degrees, so three are drawn. Dashed lines have no noise.",
    )
    page.table(["figure", "network", "λ", "R0 printed", "computed"], numbers)
    for number, figure in drawn.items():
        page.figure(
            str(number),
            figure,
            f"Figure {number}: one path, with σ = {FIGURES[number][0][1:3]} above and {FIGURES[number][1][1:3]} below.",
        )
    page.save()


if __name__ == "__main__":
    with styled():
        main()
