"""The whole speed benchmark, on whatever devices JAX finds."""

import subprocess
import sys
import timeit
import warnings

import equinox as eqx
import jax
import numpy as np

import jaxepi

from ..common import EXAMPLES, Page, example, start
from . import contenders
from .timing import machine, python, relative, timed

ABOVE_FIVE = {"above": lambda times, path: path["I"][-1, 1] > 5}
INFECTED = {"infected": lambda times, path: path["I"][-1].sum()}


def ensemble(setup, paths, times=(0, 10), step=0.01, **options):
    options = {"quantiles": (), "keep_outcomes": False, "key": jax.random.key(0)} | options
    return jaxepi.simulate(setup.model, setup.initial, times, paths=paths, step=step, **options)


def as_flows(scenario):
    model, raw = scenario.problem.setup().model, dict(scenario.raw)
    raw["model"] = {"compartments": list(model.compartments), "infected": list(model.infected)}
    raw["flow"] = [
        {key: end for key, end in (("from", flow.source), ("to", flow.target)) if end}
        | {"name": flow.name, "rate": model.rates[flow.name], "infection": flow.infection}
        for flow in jaxepi.stochastic_equation(model).dynamics.routes()
    ]
    return jaxepi.Scenario("flows", raw, scenario.files).problem.setup()


def rivals(page, ours, paths):
    """Rows of the table of ratios. Each rival is first checked to compute the same thing."""
    share, rows, ratios = float(ours.result.outcomes["above"].mean), [], []
    field = [
        (
            "the C kernel",
            contenders.c_kernel,
            1,
        ),
        (
            "`vmap(diffeqsolve)` with `UnsafeBrownianPath`",
            contenders.diffeqsolve,
            25,
        ),
        (
            "Numba `prange` with its own `np.random`",
            contenders.numba_loop,
            10,
        ),
        ("torchsde", contenders.torch_sde, 50),
    ]

    def row(name, count, run, found):
        to_error = run.seconds * (1 - found) / found / count / 0.01**2
        return [
            name,
            f"{count:,}",
            f"{count / run.seconds / 1e3:.3g}",
            f"{run.compiling:.1f}",
            f"{found:.4f}",
            f"{to_error:.3g}",
        ]

    for name, contender, fewer in field:
        count = 64 * max(paths // fewer // 64, 8)
        try:
            run = contender(count)
        except (ImportError, FileNotFoundError) as error:
            ratios.append([f"Against {name}", f"not run: {error}"])
            continue
        if abs(run.result - share) > 4 * np.sqrt(share * (1 - share) * (1 / count + 1 / paths)):
            sys.exit(f"{name} computes another distribution: {run.result} against {share}")
        rows.append(row(name, count, run, float(run.result)))
        ratios.append([f"Against {name}", f"{(paths / ours.seconds) / (count / run.seconds):.2f}"])
    page.text("## Contenders")
    header = [
        "way",
        "paths",
        "million steps a second",
        "seconds compiling",
        "share ending with I₂ > 5",
        "seconds to a 1% error in it",
    ]
    page.table(header, [row("jaxepi", paths, ours, share), *rows])
    return ratios


def scaling(scenario, paths):
    setup, flows = scenario.problem.setup(), as_flows(scenario)

    def plain(setup=setup, paths=paths, **options):
        return lambda: ensemble(setup, paths, outcomes=ABOVE_FIVE, **options)

    stated = relative(plain(), plain(flows))
    # Eighty intervals cannot share 1,000 steps evenly, so this run takes 960 and is scaled up.
    levels, times = (0.025, 0.25, 0.5, 0.75, 0.975), np.linspace(0, 9.6, 81)
    summaries = 0.96 * relative(plain(), lambda: ensemble(setup, paths, times, quantiles=levels))
    gradient = eqx.filter_jit(
        eqx.filter_value_and_grad(lambda s: ensemble(s, paths // 4).mean["I"][-1, 0])
    )
    both = 4 * relative(lambda: gradient(setup), plain())
    tenth = plain(paths=paths // 10)
    wider, longer = (
        relative(each, tenth, 3) for each in (plain(), plain(paths=paths // 10, step=0.001))
    )
    networks = [example("network-si", {"network.max_degree": n}).problem.setup() for n in (500, 50)]
    classes = relative(*(lambda s=s: ensemble(s, paths // 100) for s in networks), 3)
    return [
        [
            "Stated as flows, against the family",
            f"{stated:.2f}",
        ],
        [
            "Mean, sd and quantiles at 81 times, against the final state only",
            f"{summaries:.2f}",
        ],
        [
            "Time for the value and all gradients, against the value",
            f"{both:.1f}",
        ],
        ["Time for ten times the paths", f"{wider:.1f}"],
        ["Time for ten times the steps", f"{longer:.1f}"],
        ["Time for ten times the degree classes", f"{classes:.1f}"],
    ]


def footprints(quick):
    settings = [f"simulate.paths={10**5 if quick else 10**7}", "time.end=10", "time.save_every=0.5"]
    _, streamed = python(
        "-m",
        "jaxepi",
        "simulate",
        EXAMPLES / "multigroup-sirs.toml",
        *(f"--set={each}" for each in settings),
    )
    _, backward = python("-m", "experiments.benchmarks.large", *["--quick"] * quick)
    helped = min(
        timeit.repeat(
            lambda: subprocess.check_output([sys.executable, "-m", "jaxepi", "--help"]),
            number=1,
            repeat=5,
        )
    )
    return [
        [
            "Ten million paths with summaries, from the command line",
            f"{streamed:.2f} GB",
        ],
        ["A gradient over 100,000 steps of 1,000 paths", f"{backward:.2f} GB"],
        ["`jaxepi --help`", f"{helped:.2f} s"],
    ]


def other_models(page, paths):
    def row(name, run, steps):
        found = run.result.outcomes["infected"]
        if lost := int(np.sum(run.result.diverged)):
            name += f" ({lost:,} paths diverged)"
        relative = np.max(found.standard_error / found.mean)
        return [
            name,
            f"{steps / run.seconds / 1e6:.3g}",
            f"{run.compiling:.1f}",
            f"{run.seconds * (relative / 0.001) ** 2:.2g}",
        ]

    def case(name, setup, count, step=0.01, **options):
        return row(
            name,
            timed(lambda: ensemble(setup, count, step=step, outcomes=INFECTED, **options), 1),
            count * 10 / step,
        )

    proportional = {"noise.kind": "proportional"}
    sirs = example("multigroup-sirs", proportional).problem
    dense = {
        f"parameters.{name}": 0.2
        for name in ("recruitment", "death_s", "death_i", "death_r", "recovery", "waning")
    }
    dense |= {
        "parameters.transmission": 0.1 * np.random.default_rng(0).random((16, 16)),
        "initial": {"S": 1, "I": 0.1},
        "noise.sigma": dict.fromkeys("SIR", 0.2),
    }
    rows = [
        case("two groups, proportional noise", sirs.setup(), paths // 4),
        case("the same, antithetic", sirs.setup(), paths // 4, antithetic=True),
        case("the same, by `splitting`", sirs.setup(), paths // 4, solver="splitting"),
        case("50 degree classes", example("network-si").problem.setup(), paths // 50),
        case("a uniform delay", example("delayed-sirs", proportional).problem.setup(), paths // 10),
        case(
            "16 groups with a dense contact matrix",
            example("multigroup-sirs", proportional | dense).problem.setup(),
            paths // 50,
        ),
    ]
    with jax.enable_x64(False):
        rows.append(
            case(
                "two groups, float32",
                example("multigroup-sirs", proportional).problem.setup(),
                paths // 4,
            )
        )
    values, options = (
        {"recovery": np.linspace(0.1, 0.5, 100)},
        {"paths": paths // 400, "step": 0.01, "key": jax.random.key(0)},
    )
    swept = timed(
        lambda: jaxepi.sweep(sirs, None, (0, 10), values, outcomes=INFECTED, **options), 1
    )
    page.text("## Other models")
    page.table(
        [
            "case",
            "million steps a second",
            "seconds compiling",
            "seconds to a 0.1% standard error in the mean infected",
        ],
        [
            *rows,
            row(
                "two groups, a sweep of 100 points, to that error at each", swept, paths // 4 * 1000
            ),
        ],
    )


def main():
    options = start(__doc__, cache=False)
    warnings.simplefilter("ignore", jaxepi.AccuracyWarning)
    paths, scenario = 6_400 if options.quick else 200_000, example("multigroup-sirs")
    setup = scenario.problem.setup()
    page = Page(options.out, "speed", "Speed")
    page.text(f"{machine()}. {paths:,} paths of 1,000 Euler steps in float64, unless stated.")
    ours = timed(lambda: ensemble(setup, paths, outcomes=ABOVE_FIVE), 3)
    ratios = rivals(page, ours, paths) + scaling(scenario, paths) + footprints(options.quick)
    page.text("## Ratios and sizes")
    page.table(["what", "measured"], ratios)
    other_models(page, paths)
    page.save()


if __name__ == "__main__":
    main()
