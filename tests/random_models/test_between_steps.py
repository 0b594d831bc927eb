"""Random models with what falls between steps: delays, conditions on the clock, and levels.

In each of them some of the rates and factors are exactly zero.
"""

import copy

import jax
import numpy as np
import pytest
from cases import KEY, approx
from random_models.reference import solve
from random_models.shapes import DRAWS, END, FACTOR, RATE, SEEDS, TIME, Range, built, random_shape
from scipy.stats import norm

import jaxepi

pytestmark = [
    pytest.mark.parametrize("seed", SEEDS),
    pytest.mark.filterwarnings("ignore:.*which no other flow names"),
]


def with_a_window(seed):
    shape = random_shape(seed)
    opens = shape.parameter(TIME)
    when = f"{opens} < t < {opens} + {shape.parameter(Range(0.001, 0.05))}"
    shape.events.append({"when": when, "from": "A", "to": shape.names[-1], "amount": "0.4 * A"})
    return shape


def with_inflow(shape, start, **flow):
    """`shape` with a compartment Z, which nothing else reads."""
    shape = copy.deepcopy(shape)
    shape.names.append("Z")
    shape.ranges["start_Z"] = Range(start, start)
    shape.flows.append({"from": None, "to": "Z", **flow})
    return shape


def models(shape, seed):
    rng = np.random.default_rng([seed, 2])
    in_rates = " ".join(flow["rate"] for flow in shape.flows).replace(",", " ").split()
    may_vanish = [name for name in in_rates if shape.ranges.get(name) in (RATE, FACTOR)]
    for _ in range(DRAWS):
        yield shape.draw(rng) | {name: 0.0 for name in may_vanish if rng.random() < 0.2}


@pytest.mark.validate
def test_a_delay_of_a_jumping_rate_and_a_brief_condition_agree_with_scipy(seed):
    host = with_a_window(seed)
    host.breaks.append(day := host.parameter(TIME))
    jumping = f"A * where(t < {day}, 0.1, 0.5)"
    lag = host.parameter(Range(0.3, 4))
    for driver in (each for each in host.drivers.values() if "reversion" in each):
        # A driver that moves is held over each step, and that error would hide the delay's.
        driver["initial"] = driver.get("median") or driver["mean"]
    at_once = with_inflow(host, 0, rate=jumping)
    delayed = with_inflow(host, 0, rate="late")
    late = {"of": jumping, "kernel": "fixed", "length": lag, "history": 0}
    delayed.tables = {"delay": {"late": late}}
    problem = delayed.problem(noisy=False)
    data = jaxepi.Data([END], {name: [0.0] for name in delayed.names})
    seen = [jaxepi.Normal(name, sd=1.0, column=name) for name in delayed.names]

    @jax.jit
    def ends(values):
        setup = built(problem, values)
        model, initial = setup.model, setup.initial
        options = {"paths": 2, "step": 0.02, "key": KEY, "quantiles": (), "step_error": False}
        # Even a driver without noise makes Euler's method the default, whose error would show.
        solver = "splitting" if host.drivers else "auto"
        mean = jaxepi.simulate(model, initial, [0, END], solver=solver, **options).mean
        found = jaxepi.log_likelihood(model, initial, data, seen, jaxepi.Trajectory())
        return [mean[name][-1, 0] for name in delayed.names], found.predicted[0]

    for values in models(delayed, seed):
        exact = solve(at_once, values)
        exact[-1] = solve(at_once, values, END - values[lag])[-1]
        for found in ends(values):
            assert np.array(found) == approx(exact, abs=1e-3 * exact.sum())


def test_outcomes_on_a_level_have_the_law_of_brownian_motion_whatever_cuts_the_steps(seed):
    host = with_a_window(seed)
    host.demographic = False
    drift, sd = host.parameter(Range(0.1, 0.5)), host.parameter(Range(0.7, 2))
    shape = with_inflow(host, 100, rate=drift, noise=sd)
    problem = shape.problem(noisy=True)

    @jax.jit
    def chances(values, key):
        setup = built(problem, values)
        outcomes = {"up": jaxepi.Exceeds("Z", level=105), "down": jaxepi.FadeOut("Z", level=99)}
        options = {"paths": 1000, "step": 0.5, "quantiles": (), "step_error": False}
        found = jaxepi.simulate(
            setup.model, setup.initial, [0, END], key=key, outcomes=outcomes, **options
        )
        return [found.outcomes[name].mean for name in outcomes]

    def reaches(distance, drift, sd):
        direct, mirrored = norm.cdf((np.array([1, -1]) * drift * END - distance) / (sd * END**0.5))
        return direct + np.exp(2 * drift * distance / sd**2) * mirrored

    scores = []
    for number, values in enumerate(models(shape, seed)):
        exact = np.array(
            [reaches(5, values[drift], values[sd]), reaches(1, -values[drift], values[sd])]
        )
        found = np.array(chances(values, jax.random.fold_in(KEY, number)))
        scores.append((found - exact) / np.sqrt(exact * (1 - exact) / 1000))
    assert np.abs(scores).max() < 5
    assert np.abs(np.mean(scores, axis=0)).max() < 4 / np.sqrt(DRAWS)
