"""Fan (2014): Figures 1 to 7, Tables 1 and 2, and Theorem 5."""

import dataclasses

import numpy as np

import jaxepi
from jaxepi.report.figures.style import panels, styled

from ..common import Page, example, start
from .tools import around, critical, region_figure, sample_paths, silenced

NOISE = {
    2: {"S": [0.4, 0.5], "I": [0.73, 0.67], "R": [0.45, 0.5]},
    3: {"S": [0.7, 0.8], "I": [1.2, 0.8], "R": [1.3, 1.4]},
    4: {"S": [40.5, 33.4], "I": [32.73, 39.67], "R": [36.92, 30.5]},
}
PRINTED_STATE = {"S": [0.7205, 0.3663], "I": [4.0914, 3.3048], "R": [6.2945, 2.3383]}
PRINTED_TABLES = [
    {
        0.1: (0.7627, 5.6130),
        0.025: (0.7290, 6.1694),
        0.02: (0.7263, 6.2105),
        0.01: (0.7205, 6.2945),
    },
    {
        0.35: (0.4678, 1.2710),
        0.25: (0.4502, 1.4692),
        0.15: (0.4254, 1.7408),
        0.012: (0.3663, 2.3383),
    },
]
TIMES = np.linspace(0, 40, 801)


def over_time(times, path):
    figure, all_axes = panels(2, width=4.6)
    for group, axes in enumerate(all_axes):
        for name in "SIR":
            axes.plot(times, path[name][0, :, group], lw=1, label=f"{name}{group + 1}")
        axes.set(xlabel="time", ylabel="individuals")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def phase_plane(paths_by_group):
    figure, all_axes = panels(2, width=4.6)
    for group, (axes, paths) in enumerate(zip(all_axes, paths_by_group, strict=True)):
        for label, path in paths.items():
            axes.plot(path["R"][0, :, group], path["S"][0, :, group], lw=1, label=label)
        axes.set(xlabel=f"R{group + 1}", ylabel=f"S{group + 1}")
        axes.legend()
    return figure


def with_waning(model, group, rate):
    return dataclasses.replace(model, waning=model.waning.at[group].set(rate))


def explosion(page, model, initial, paths):
    """Figure 4, at the paper's step and at a tenth of it."""
    model, rows = around(model, **NOISE[4]), []
    endemic = float(jaxepi.endemic_state(model).state["I"][0])
    figure, all_axes = panels(2, width=4.6)
    for axes, step in zip(all_axes, (1e-3, 1e-4), strict=True):
        times = np.linspace(0, 1, 201)
        outcome = {"distance": lambda _, path: abs(path["I"][-1, 0] - endemic)}
        seen, found = sample_paths(model, initial, times, step, paths, outcomes=outcome)
        near = np.mean(np.asarray(found.outcomes["distance"].values) < 0.01)
        rows.append([step, paths, int(found.diverged) / paths, float(near)])
        kept = seen["I"][np.isfinite(seen["I"][:, -1, 0])][:12, :, 0]
        axes.plot(times, np.log10(np.maximum(np.abs(kept.T - endemic), 1e-6)), lw=0.6)
        axes.set(title=f"step {step:g}", xlabel="time", ylabel="log10 |I1 − I1*|, cut at −6")
    page.figure(
        "4",
        figure,
        "Figure 4: twelve paths that stayed finite. The explosion in the paper's caption depends on the step.",
    )
    page.table(
        ["Euler step", "paths", "share that diverged by t = 1", "share within 0.01 of I1*"], rows
    )


def main():
    options = start(__doc__)
    setup = example("multigroup-sirs").problem.setup()
    model, initial = setup.model, setup.initial
    page = Page(options.out, "fan-2014", "Fan (2014): the multigroup SIRS model")

    def path(model):
        return sample_paths(model, initial, TIMES, 1e-3)[0]

    page.text(
        "## Theorems 2 and 5",
        "Theorem 5 claims stability in probability. Its proof uses a quadratic function, so its region is set against the mean-square one, which is the stricter notion.",
    )
    rows = []
    for number, sigma in NOISE.items():
        found = jaxepi.noise_threshold(around(model, **sigma), jaxepi.MeanSquare())
        _, fifth = jaxepi.conditions(around(model, **sigma))
        rows.append(
            [
                f"Figure {number}",
                float(found.exponent),
                float(found.scale),
                fifth.scale,
                f"{fifth.scale / float(found.scale):.0%}",
            ]
        )
    page.table(
        [
            "noise of",
            "mean-square growth rate",
            "true critical scale",
            "scale up to which (21) holds",
            "share of the true scale",
        ],
        rows,
    )
    page.text(
        f"Theorem 2's condition {'holds' if jaxepi.conditions(model)[0].holds else 'fails'}. The paper says that the noise of Figure 2 meets (21); the table shows that it does not, and that it is mean-square stable all the same."
    )
    zero = dict.fromkeys("SIR", (0.0, 0.0))
    cases = [
        (
            "noise on I",
            ("σ of I1", "σ of I2"),
            (1.4, 1.4),
            lambda a, b: around(model, **zero | {"I": [a, b]}),
        ),
        (
            "noise on S and R, both groups",
            ("σ of S", "σ of R"),
            (3.2, 1.1),
            lambda a, b: around(model, **zero | {"S": [a, a], "R": [b, b]}),
        ),
    ]
    page.figure(
        "region",
        region_figure(cases, 5 if options.quick else 61),
        "The region of (21) over the true mean-square region.",
    )
    page.text(
        f"With all six σ equal, the true critical value is {critical(around(model, **dict.fromkeys('SIR', (1.0, 1.0)))):.6f}."
    )

    page.text("## The paper's numbers")
    state = jaxepi.endemic_state(model).state
    rows = [
        [f"{name}{k + 1}*", printed[k], float(state[name][k])]
        for name, printed in PRINTED_STATE.items()
        for k in range(2)
    ]
    page.table(
        ["", "printed", "computed"],
        [["R0", "250/9", float(jaxepi.reproduction_number(model).value)], *rows],
    )
    page.text(
        "The printed R0 is the factor K₁ of the next-generation matrix, not its spectral radius."
    )
    for group, table in enumerate(PRINTED_TABLES):
        states = {
            rate: jaxepi.endemic_state(with_waning(model, group, rate)).state for rate in table
        }
        rows = [
            [rate, s, float(states[rate]["S"][group]), r, float(states[rate]["R"][group])]
            for rate, (s, r) in table.items()
        ]
        page.table(
            [
                f"Table {group + 1}: δ{group + 1}",
                "S* printed",
                "computed",
                "R* printed",
                "computed",
            ],
            rows,
        )

    page.text(
        "## The paper's figures",
        "The paper gives no seed, so a random path resembles the printed one but is not the same.",
    )
    calm, noisy = path(silenced(model)), path(around(model, **NOISE[2]))
    page.figure("1", over_time(TIMES, calm), "Figure 1: the model without noise.")
    page.figure("2", over_time(TIMES, noisy), "Figure 2: one path, with weak noise.")
    page.figure(
        "3",
        over_time(TIMES, path(around(model, **NOISE[3]))),
        "Figure 3: one path, with noise under which the second moment grows. The path still converges.",
    )
    explosion(page, model, initial, 32 if options.quick else 1000)
    page.figure("5", phase_plane([{"no noise": calm}] * 2), "Figure 5: S against R, without noise.")
    page.figure(
        "6",
        phase_plane([{"noise of Figure 2": noisy}] * 2),
        "Figure 6: S against R, on one random path.",
    )
    varied = [
        {f"δ{k + 1} = {rate}": path(silenced(with_waning(model, k, rate))) for rate in table}
        for k, table in enumerate(PRINTED_TABLES)
    ]
    page.figure(
        "7",
        phase_plane(varied),
        "Figure 7: S against R, for the rates of waning in the two tables.",
    )
    page.save()


if __name__ == "__main__":
    with styled():
        main()
