"""Commands on a model with two axes and stages, against the same with its stages written out."""

import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from cases import approx

import jaxepi
from jaxepi.io.files import Files
from jaxepi.numerics.kernels.choice import engine

SHARED = """
format = 1
initial = { S = "N - 5", I = 5 }
time = { end = 8, step = 0.25 }
data = { file = "cases.csv", time = "day" }
observe = [{ column = "cases", mean = "total(infection)", distribution = "poisson" }]
outcome = [{ name = "size", kind = "final-size" }]

[parameters]
N = { axis = ["age", "region"], values = [[100, 200], [300, 400]] }
contacts = { axis = "age", values = [[2, 1], [1, 1]] }
visits = { axis = "region", values = [[0.9, 0.1], [0.2, 0.8]] }
beta = 0.2
recovery = 0.25
"""
AXES = {"age": ["young", "old"], "region": ["north", "south"]}
FILES = Files(Path(), {"cases.csv": b"day,cases\n2,14\n4,16\n6,23\n8,27\n"})


def stated(staged, tables):
    latent = ["E"] if staged else ["E1", "E2"]
    force = "beta * S * (visits @ (contacts @ (I / N)))"
    flows = [
        {"name": "infection", "from": "S", "to": latent[0], "rate": force, "infection": True},
        *(
            {"from": source, "to": target, "rate": f"{0.4 * len(latent)} * {source}"}
            for source, target in zip(latent, [*latent[1:], "I"], strict=True)
        ),
        {"name": "removal", "from": "I", "rate": "recovery * I"},
        {"name": "birth", "to": "S", "rate": "0.05 * N"},
        {"name": "death", "from": "S", "rate": "0.05 * S"},
    ]
    model = {"compartments": ["S", *latent, "I"], "infected": [*latent, "I"], "axes": AXES}
    model |= {"stages": {"E": 2}} if staged else {}
    raw = tomllib.loads(SHARED) | tomllib.loads(tables) | {"model": model, "flow": flows}
    return jaxepi.Scenario("stages.toml", raw, FILES)


NOISE = 'noise = { kind = "flow", sigma = { infection = 0.1 } }\n'
AROUND = 'noise = { kind = "around-equilibrium", sigma = { I = 0.3 } }\n'
COUNTS = 'simulate = { solver = "multinomial" }\n'
FIT = 'fit = { estimate = ["beta"], starts = 1, steps = 4, particles = 64, bands = false, '
CHAINS = "chains = 2, draws = 20, warmup = 20 }"
TIMED = 'event = [{ at = 2, every = 4, from = "S", to = "I", amount = "0.001 * S * I / N" }]\n'
CASES = {
    "branch": (
        'explore.branch = { of = "beta", range = [0.05, 0.3] }',
        "explore",
        "branch.points.0.value",
    ),
    "whole counts": (COUNTS + FIT + 'method = "particle" }', "fit", "estimate"),
    "particle": (NOISE + FIT + 'method = "particle" }', "fit", "estimate"),
    "kalman": (NOISE + FIT + 'method = "kalman", interval = "profile" }', "fit", "interval"),
    "pmcmc": (NOISE + FIT + 'method = "pmcmc", ' + CHAINS, "fit", "log_likelihood"),
    "gillespie": (
        'simulate = { solver = "gillespie", paths = 2, gradients = ["beta"] }',
        "simulate",
        "outcomes",
    ),
    "critical": (AROUND + 'explore.critical = ["beta", "recovery"]', "explore", "critical"),
    "moment": (
        AROUND + 'threshold = { criterion = "moment", p = 3, tolerance = 0.05 }',
        "threshold",
        "scale",
    ),
    "stationary": (NOISE + "stationary.tolerance = 0.05", "stationary", "mean.I"),
    "pulses": (TIMED, "analyze", "r0"),
}
IN_CI = {"particle"}


def numbers(tree):
    if isinstance(tree, dict | list):
        values = tree.values() if isinstance(tree, dict) else tree
        return [number for each in values for number in numbers(each)]
    return [tree] if isinstance(tree, float) else []


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=pytest.mark.slow if x in IN_CI else pytest.mark.validate)
        for x in CASES
    ],
)
def test_stages_give_what_their_written_out_twin_does(case):
    tables, command, key = CASES[case]

    def result(staged):
        # These runs are too short for their checks. XLA takes the counts, as for many groups.
        quietly = warnings.catch_warnings(action="ignore", category=jaxepi.AccuracyWarning)
        with quietly, engine("xla" if case == "whole counts" else "auto"):
            found = jaxepi.run(stated(staged, tables), command).summary
        for step in key.split("."):
            found = found[int(step) if step.isdecimal() else step]
        return np.array(numbers(found))

    expected = result(staged=False)
    assert expected.size
    assert result(staged=True) == approx(expected, rel=1e-3, abs=1e-6)


def test_bands_of_age_from_a_file_are_put_in_order():
    rows = b"age,place,people\n18-64,b,1\n65+,b,2\n0-17,b,3\n0-17,a,4\n65+,a,5\n18-64,a,6\n"
    raw = """
    format = 1
    parameters.N = { file = "people.csv", column = "people" }
    flow = [{ from = "S", to = "S", rate = "S", route = "next", axis = "age" }]
    initial.S = "N"
    model.compartments = ["S"]
    model.axes.age = { file = "people.csv", column = "age" }
    model.axes.place = { file = "people.csv", column = "place" }
    """
    files = Files(Path(), {"people.csv": rows})
    setup = jaxepi.Scenario("ages.toml", tomllib.loads(raw), files).problem.setup()
    assert setup.model.group_names.labels == (("0-17", "18-64", "65+"), ("b", "a"))
    assert setup.initial["S"].tolist() == [3, 4, 1, 6, 2, 5]
