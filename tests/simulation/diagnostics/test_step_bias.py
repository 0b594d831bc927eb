"""The estimate of the step's bias, against the closed form of Euler's method."""

import re

import numpy as np
import pytest
from cases import KEY, Growth, approx

import jaxepi
from jaxepi.report.numbers import number, rounded
from jaxepi.simulation.diagnostics.step_checks import round_down


def euler_bias(rate, step, end=1.0):
    """The noise is a martingale, so the mean follows the drift's steps."""
    return np.abs(np.exp(rate * end) - (1 + rate * step) ** round(end / step))


def last(times, path):
    return path["I"][-1, 0]


def test_the_bias_is_measured_and_a_step_that_hides_it_is_advised():
    def run(step):
        options = {"paths": 7200, "key": KEY, "quantiles": (), "outcomes": {"last": last}}
        return jaxepi.simulate(Growth(1, 0.02), {"I": 1}, [0, 0.5, 1], step=step, **options)

    with pytest.warns(jaxepi.AccuracyWarning, match="biases the outcome 'last'") as caught:
        found = run(0.02)
    # The second-order term is 1.5%, and the chance in 200 paths about 0.5%.
    exact = [0, euler_bias(1, 0.02, 0.5), euler_bias(1, 0.02)]
    assert found.step_error["I"][:, 0] == approx(np.array(exact), rel=0.05)
    assert found.outcomes["last"].step_error == approx(exact[-1], rel=0.05)
    advised = float(re.search(r"a step of (\S+)", str(caught[0].message))[1])
    assert (
        euler_bias(1, advised)
        < found.outcomes["last"].standard_error
        < euler_bias(1, 2.5 * advised)
    )


@pytest.mark.slow
def test_each_point_of_a_sweep_and_each_difference_has_its_own():
    rates = np.array([-1.0, 0.5, 2.0])
    options = {"paths": 400, "step": 0.01, "key": KEY, "outcomes": {"last": last}}
    with pytest.warns(jaxepi.AccuracyWarning, match="The step biases"):
        found = jaxepi.sweep(Growth(1, 0.01), {"I": 1}, [0, 1], {"rate": rates}, **options)
    assert found.step_error["I"][:, -1, 0] == approx(euler_bias(rates, 0.01), rel=0.05)
    variants = {"slow": Growth(1.8, 0.01), "fast": Growth(2, 0.01)}
    with pytest.warns(jaxepi.AccuracyWarning, match="biases the change that .* makes in 'last'"):
        change = jaxepi.compare(variants, {"I": 1}, [0, 1], **options).differences["fast"]["last"]
    assert change.step_error == approx(euler_bias(2, 0.01) - euler_bias(1.8, 0.01), rel=0.05)


@pytest.mark.slow
def test_jumps_and_drivers_take_the_same_noise_at_both_steps():
    components = {
        "rate": jaxepi.OrnsteinUhlenbeck(reversion=1, mean=1, sigma=0.1),
        "cull": jaxepi.PoissonEvent(0.5, source="I", share=0.4),
    }
    model = Growth(0, 0.1, components=components)
    found = jaxepi.simulate(
        model, {"I": 1}, [0, 1], paths=20_000, step=0.002, key=KEY, quantiles=()
    )
    # Unrelated paths would differ by this much by chance alone.
    unrelated = 2 * np.sqrt(2 / (20_000 // 36)) * found.sd["I"][-1, 0]
    assert found.step_error["I"][-1, 0] < unrelated / 8


def test_no_digit_is_printed_that_the_errors_do_not_support():
    assert number(722.5203, 0.0201) == "722.520 ± 0.020"
    assert number(722.5203, 0.0201, 0.35) == "722.52 ± 0.02"
    assert number(722.5203, 0.0201, 3.5) == "722.5 ± 0.02"
    assert number(21745.3, 352) == "21,750 ± 350"
    assert number(340.675, 0, 2.6) == "340.7"
    assert number(1.23456e-9, 2.1e-11) == "1.235e-09 ± 2.1e-11"
    assert rounded([12.3456, 0.5], [0.4, 0.01]) == "[12.35, 0.500]"
    assert [round_down(x) for x in (0.1, 0.19, 0.49, 7)] == approx([0.1, 0.1, 0.2, 5])
