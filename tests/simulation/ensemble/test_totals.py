"""Weighted totals and integrals, against closed forms."""

import tomllib

import jax.numpy as jnp
import numpy as np
import pytest
from cases import EXAMPLES, KEY, approx, within

import jaxepi
from jaxepi.io.files import Files

DECAY = """
format = 1
flow = [{ name = "exit", from = "I", rate = "rate * I" }]
initial = { I = 100 }
time = { end = 4, step = 0.02 }
simulate = { paths = 2 }

[model]
compartments = ["I"]
infected = ["I"]
axes = { age = ["young", "old"], town = ["a", "b", "c"] }

[parameters]
rate = { axis = "age", values = [0.5, 0.25] }
fatality = { axis = "age", values = [0.01, 0.1] }
"""
RATES = np.array([0.5, 0.25])
GONE = 100 * (1 - np.exp(-4 * RATES))


def outcomes(*tables):
    named = [table | {"name": f"x{at}"} for at, table in enumerate(tables)]
    scenario = jaxepi.Scenario("decay", tomllib.loads(DECAY), Files(EXAMPLES), {"outcome": named})
    found = jaxepi.run(scenario, "simulate", curves=False).summary["outcomes"]
    return [found[table["name"]]["mean"] for table in named]


@pytest.mark.slow
def test_totals_and_integrals_add_up_over_the_axes_that_they_have():
    deaths = {"kind": "total", "of": "fatality * total(exit)"}
    cases = [
        (deaths, 3 * GONE @ [0.01, 0.1]),
        (deaths | {"by_group": "age"}, 3 * GONE * [0.01, 0.1]),
        (deaths | {"by_group": True}, np.repeat(GONE * [0.01, 0.1], 3)),
        (deaths | {"group": {"age": "old"}}, 3 * GONE[1] * 0.1),
        ({"kind": "integral", "by_group": "town"}, np.full(3, np.sum(GONE / RATES))),
        ({"kind": "integral", "of": "rate * t"}, 8 * RATES.sum()),
    ]
    for found, (_, wanted) in zip(outcomes(*(table for table, _ in cases)), cases, strict=True):
        assert np.array(found) == approx(wanted, rel=2e-5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "total"}, "outcome.0.of is missing"),
        ({"kind": "integral", "of": "total(exit)"}, "in an outcome of the kind total"),
        ({"kind": "total", "of": "total(exits)"}, "Did you mean 'exit'"),
        ({"kind": "total", "of": "I", "by_group": "sex"}, "unknown axis in outcome.0.by_group"),
        ({"kind": "peak-size", "by_group": True}, "by_group is not a key of the outcome peak-size"),
    ],
)
def test_bad_tables_are_named(table, message):
    with pytest.raises(jaxepi.InputError, match=message):
        outcomes(table)


class Dying(jaxepi.AbstractModel):
    compartments, infected = ("I",), ("I",)

    def flows(self, t, state):
        return [jaxepi.Flow("exit", "I", None, 0.5 * state["I"])]


@pytest.mark.slow
def test_an_exact_paths_integral_holds_the_state_between_its_few_events():
    wanted = {
        "days": (jaxepi.Integral(), 2 * (1 - np.exp(-2)) / 0.5),
        "discounted": (
            jaxepi.Integral(lambda t, y: jnp.exp(-t / 4) * y["I"]),
            2 * (1 - np.exp(-3)) / 0.75,
        ),
        "gone": (jaxepi.AtEnd(lambda t, y, total: 3 * total("exit")), 6 * (1 - np.exp(-2))),
    }
    stated = {name: outcome for name, (outcome, _) in wanted.items()}
    options = {"paths": 20_000, "key": KEY, "solver": "gillespie", "outcomes": stated}
    found = jaxepi.simulate(Dying(), {"I": 2}, [0, 4], **options).outcomes
    for name, (_, mean) in wanted.items():
        within(found[name].mean, mean, found[name].standard_error)
