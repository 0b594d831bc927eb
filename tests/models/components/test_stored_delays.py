"""Delays whose input jumps, or that are very short, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, Lagged, approx, simulate, within
from scipy import integrate, optimize, stats
from stated import parts, stated

import jaxepi

NO_PAST = jaxepi.History([-20, 0], [0, 0])
TRIANGLE = jaxepi.TabulatedDelay([2, 3, 6], [0, 1, 0], history=NO_PAST)


def admissions(kernel="fixed", length=10.0, **tables):
    """1,000 fall ill at rate 1, and reach hospital after a delay."""
    delay = {"of": "E", "kernel": kernel, "length": "lag", "history": 0}
    flows = ["E>: E", ">H: due"]
    tables = {"parameters": {"lag": length}, "delay": {"due": delay}} | tables
    return stated("EH", flows, {"E": 1000}, infected="", **tables)


def onsets_by(t, rate=1.0):
    return 1000 * (1 - np.exp(-rate * np.maximum(t, 0)))


def spread_by(t, density, ends, rate=1.0):
    def of_one(time):
        at = lambda lag: density(lag) * onsets_by(time - lag, rate)  # noqa: E731
        return integrate.quad(at, *ends, points=np.clip([time, 3], *ends))[0]

    return np.array([of_one(time) for time in t])


def test_a_fixed_delay_repeats_a_jump():
    times = np.arange(0.0, 31, 2)
    found = simulate(*parts(admissions()), times, paths=2, step=0.002, key=KEY, solver="euler")
    np.testing.assert_allclose(found.mean["H"][:, 0], onsets_by(times - 10), atol=1.2)
    np.testing.assert_allclose(found.mean["H"][times <= 10], 0, atol=1e-9)


@pytest.mark.parametrize("kernel", ["fixed", "uniform"])
@pytest.mark.parametrize("length", [4.0, pytest.param(3.337, marks=pytest.mark.slow)])
def test_the_gradient_in_a_length_includes_the_jump(kernel, length):
    scenario = admissions(kernel, length)

    def admitted(lag):
        model, initial = parts(scenario, lag=lag)
        options = {"paths": 2, "step": 0.01, "key": KEY, "solver": "splitting"}
        return simulate(model, initial, [0, 4.5], **options).mean["H"][-1, 0]

    def truth(lag):
        return 1000 * (
            1 - np.exp(-4.5) * (np.exp(lag) if kernel == "fixed" else np.expm1(lag) / lag)
        )

    value, slope = jax.jit(jax.value_and_grad(admitted))(length)
    assert value == approx(truth(length), abs=0.05)
    assert slope == approx((truth(length + 1e-5) - truth(length - 1e-5)) / 2e-5, rel=0.02)


def test_a_delay_that_is_shorter_than_a_step_has_the_bias_that_it_states():
    options = {"paths": 3, "step": 0.01, "key": KEY, "solver": "splitting"}
    found = jaxepi.simulate(*parts(admissions(length=1e-4)), [0, 4.5], **options)
    bias = found.mean["H"][-1, 0] - onsets_by(4.5 - 1e-4)
    assert found.step_error["H"][-1, 0] == approx(bias, rel=0.05)


class Admissions(jaxepi.AbstractModel):
    compartments, infected = ("E", "H"), ()
    kernel: jaxepi.AbstractKernel

    def kernels(self):
        return {"due": self.kernel}

    def lagged(self, t, state):
        return {"due": state["E"]}

    def flows(self, t, state):
        onset = jaxepi.Flow("onset", "E", None, state["E"])
        return [onset, jaxepi.Flow("admission", None, "H", state["due"])]


def test_a_table_and_an_event_between_steps():
    event = jaxepi.TimedEvent(at=1.234, target="E", amount=1000)
    model = Admissions(TRIANGLE).with_components(arrival=event)
    times = np.arange(0.0, 10)
    found = simulate(model, {}, times, paths=2, step=0.02, key=KEY, solver="splitting")
    truth = spread_by(times - 1.234, stats.triang(0.25, 2, 4).pdf, (2, 6))
    np.testing.assert_allclose(found.mean["H"][:, 0], truth, atol=0.5)
    assert (np.diff(found.mean["H"][:, 0]) >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["multinomial", "gillespie"])
def test_whole_counts_and_lengths_by_group(solver):
    model = Admissions(jaxepi.FixedDelay([2.0, 3.5], history=NO_PAST))
    options = {"paths": 400, "step": 0.02, "key": KEY, "solver": solver}
    found = simulate(model, {"E": [1000, 1000]}, [0, 2, 3.5, 5], **options)
    np.testing.assert_array_equal(found.mean["H"][:2], 0)
    assert found.mean["H"][2, 1] == 0
    within(found.mean["H"][3], onsets_by(np.array([3, 1.5])), found.mean_error["H"][3])


def test_a_tiny_rate_is_not_lost_in_the_stored_total():
    """x′ = −3x + 0.1 × (mean of x over the last unit) falls by 60 orders of magnitude."""
    model = Lagged(-3.0, 0.1, jaxepi.UniformDelay(1.0))
    found = simulate(model, {"x": 1}, [0, 40, 50], paths=2, step=0.01, key=KEY, solver="splitting")
    root = optimize.brentq(lambda s: s + 3 + 0.1 * np.expm1(-s) / s, -3, -1)
    assert np.log(found.mean["x"][2, 0] / found.mean["x"][1, 0]) / 10 == approx(root, rel=1e-3)


DAYS = np.arange(1.0, 19)
METHODS = {
    "trajectory": (jaxepi.Trajectory(), 0.05),
    # Euler's steps are 0.6% too fast, and a particle filter without noise takes the same ones.
    "kalman": (jaxepi.KalmanFilter(0.025), 2.5),
    "particle": (jaxepi.ParticleFilter(8, 0.025), 2.5),
}


def onsets(rate=0.5):
    return stated("E", ["E>: k * E"], {"E": 1000}, infected="", parameters={"k": rate})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "kernel", ["fixed", pytest.param("between rows", marks=pytest.mark.slow), "table"]
)
def test_reports_repeat_a_jump(method, kernel):
    if kernel == "table":
        delay = TRIANGLE
        total = spread_by(np.append(0, DAYS), stats.triang(0.25, 2, 4).pdf, (2, 6), 0.5)
    else:
        delay = jaxepi.FixedDelay(5.0 if kernel == "fixed" else 4.37, history=NO_PAST)
        total = onsets_by(np.append(0, DAYS) - float(delay.length), 0.5)
    truth = np.diff(total)
    data = jaxepi.Data(DAYS, {"cases": np.round(truth)}, start=0)
    observation = jaxepi.Poisson(jaxepi.Total("f0"), delay=delay)
    likelihood, tolerance = METHODS[method]
    found = jaxepi.log_likelihood(*parts(onsets()), data, observation, likelihood, key=KEY)
    np.testing.assert_allclose(found.predicted[:, 0], truth, atol=tolerance)
    np.testing.assert_array_equal(found.predicted[truth == 0], 0)


@pytest.mark.slow
def test_a_fit_through_a_fixed_reporting_delay_finds_the_rate_and_the_delay():
    cases = np.round(np.diff(onsets_by(np.append(0, DAYS) - 4.6, 0.5)))

    def misfit(x):
        means = np.diff(onsets_by(np.append(0, DAYS) - x[1], x[0]))
        return -stats.poisson.logpmf(cases, means).sum()

    best = optimize.minimize(misfit, [0.5, 4.6], method="Nelder-Mead", tol=1e-9)
    delay = {"kernel": "fixed", "length": "lag", "history": 0}
    observe = {"column": "cases", "mean": "total(f0)", "distribution": "poisson", "delay": delay}
    scenario = stated(
        "E",
        ["E>: k * E"],
        {"E": 1000},
        infected="",
        parameters={"k": 0.45, "lag": 4.2},
        observe=[observe],
    )
    data = jaxepi.Data(DAYS, {"cases": cases}, start=0)
    fit = jaxepi.fit(scenario.problem, None, data, None, estimate=["k", "lag"], key=KEY)
    assert [fit.estimate["k"], fit.estimate["lag"]] == approx(best.x, rel=1e-4)
    assert fit.log_likelihood == approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize("method", ["trajectory", pytest.param("kalman", marks=pytest.mark.slow)])
def test_a_likelihood_follows_a_delay_in_the_dynamics(method):
    data = jaxepi.Data(DAYS, {"H": onsets_by(DAYS - 10)}, start=0)
    likelihood = {"trajectory": jaxepi.Trajectory(), "kalman": jaxepi.KalmanFilter(0.002)}[method]
    found = jaxepi.log_likelihood(*parts(admissions()), data, jaxepi.Normal("H", 10), likelihood)
    tolerance = 1e-3 if method == "trajectory" else 5
    np.testing.assert_allclose(found.predicted[:, 0], data.series["H"], atol=tolerance)


@pytest.mark.slow
def test_a_trajectory_differentiates_the_time_at_which_a_delay_crosses_a_level():
    """x = t, so the delayed x passes 1 at the time 1 + lag, and y grows from then on."""
    delay = {"of": "x", "kernel": "fixed", "length": "lag"}
    flows = [">x: 1", ">y: where(late > 1, 1, 0)"]
    scenario = stated("xy", flows, {}, infected="", parameters={"lag": 1.3}, delay={"late": delay})
    data = jaxepi.Data([2, 4], {"y": [0, 1]}, start=0)

    def predicted(lag):
        arguments = data, jaxepi.Normal("y", 1), jaxepi.Trajectory()
        return jaxepi.log_likelihood(*parts(scenario, lag=lag), *arguments).predicted[-1, 0]

    assert jax.value_and_grad(predicted)(1.3) == approx((1.7, -1.0), abs=1e-3)


@pytest.mark.parametrize("place", ["report", pytest.param("dynamics", marks=pytest.mark.slow)])
def test_a_short_gamma_delay_is_not_stiff(place):
    """By the time t, 1000 (1 − e⁻ᵗ / (1 − mean/2)²) have passed both stages."""
    data = jaxepi.Data([1, 2], {"y": [600, 200]}, start=0)

    def by_the_first_row(mean):
        kernel = jaxepi.GammaDelay(2, mean, history=NO_PAST)
        if place == "report":
            model, seen = parts(onsets(1.0))[0], jaxepi.Poisson(jaxepi.Total("f0"), delay=kernel)
        else:
            model, seen = Admissions(kernel), jaxepi.Poisson("H")
        found = jaxepi.log_likelihood(model, {"E": 1000}, data, seen, jaxepi.Trajectory())
        return found.predicted[0, 0]

    both = jax.jit(jax.value_and_grad(by_the_first_row))
    for mean in (0.3, 1e-3, 1e-9):
        value, slope = both(jnp.array(mean))
        tail = 1000 * np.exp(-1) / (1 - mean / 2) ** 2
        if mean < 0.1:
            assert value == approx(1000 - tail, rel=1e-6)
            assert slope == approx(-tail, rel=5e-3)
        else:
            assert value == approx(spread_by([1.0], stats.gamma(2, scale=0.15).pdf, (0, 5))[0])
