"""A driver, a distribution and a criterion written as a user would, with every tool."""

import ast
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats
from cases import KEY, Contacts, Immigration, approx, within
from extensions.bounded_driver import Bounded
from extensions.logistic_observation import Logistic
from extensions.spread_criterion import Spread
from scipy.optimize import brentq

import jaxepi

DRIVER = Bounded(low=1, high=5, centre=-0.5, reversion=0.5, sigma=0.6)
MODEL = Immigration(0, 2, 0.2, components={"inflow": DRIVER})
OPTIONS = {"paths": 8192, "step": 0.1, "key": KEY, "quantiles": ()}


def mean_value(low, high, centre, sd):
    return low + (high - low) * scipy.stats.norm.cdf(centre / np.hypot(1, sd))


@pytest.mark.parametrize("name", ["bounded_driver", "logistic_observation", "spread_criterion"])
def test_each_is_one_short_file_of_public_names(name):
    source = Path(__file__).with_name(f"{name}.py").read_text()
    assert len(source.splitlines()) < 80
    assert "from jaxepi" not in source
    used = {
        node.attr
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "jaxepi"
    }
    assert used
    assert used <= set(jaxepi.__all__)


@pytest.mark.slow
def test_the_driver_in_sweeps_and_gradients():
    def means(sigmas):
        values = {"components.inflow.sigma": sigmas}
        found = jaxepi.sweep(MODEL, {}, [0, 10], values, **OPTIONS)
        return found.mean["x"][:, -1, 0].sum(), found

    sigmas = np.array([0.3, 1.5])
    gradient, found = jax.grad(means, has_aux=True)(sigmas)
    truth = mean_value(1, 5, -0.5, sigmas) / 2
    within(found.mean["x"][:, -1, 0], truth, found.mean_error["x"][:, -1, 0])
    slope = (mean_value(1, 5, -0.5, sigmas + 1e-6) / 2 - truth) / 1e-6
    # A path's derivative is 2·φ(x)·z, smoothed in time, so its sd is below 2·φ(0).
    within(gradient, slope, 0.8 / np.sqrt(OPTIONS["paths"]), largest=0.01)


@pytest.mark.validate
def test_the_driver_in_a_threshold_and_in_r0():
    model = Contacts(0, 2.5, 0, components={"beta": DRIVER})
    found = jaxepi.noise_threshold(model, jaxepi.Extinction(tolerance=0.01), {"S": 1}, key=KEY)
    scale = brentq(lambda scale: mean_value(1, 5, -0.5, 0.6 * scale) - 2.5, 0, 10)
    within(found.scale, scale, found.standard_error)
    r0 = jaxepi.reproduction_number(model, {"S": 1}).value
    assert r0 == approx(mean_value(1, 5, -0.5, 0) / 2.5)


def observed(rows):
    times = np.arange(rows + 1.0)
    options = OPTIONS | {"paths": 1, "keep_paths": True}
    path = jaxepi.simulate(MODEL, {"x": 1}, times, **options).paths["x"][0, 1:, 0]
    return jaxepi.Data(times[1:], {"y": path + np.random.default_rng(0).logistic(0, 0.1, rows)})


@pytest.mark.slow
def test_the_distribution_and_the_driver_in_every_likelihood():
    data = observed(30)

    def found(likelihood):
        observation = Logistic("x", width=0.1)
        return jaxepi.log_likelihood(MODEL, {"x": 1}, data, observation, likelihood, key=KEY)

    rest = mean_value(1, 5, -0.5, 0) / 2
    solution = rest + (1 - rest) * np.exp(-2 * data.times)
    truth = scipy.stats.logistic.logpdf(data.series["y"], solution, 0.1).sum()
    assert found(jaxepi.Trajectory()).log_likelihood == approx(truth)
    particles = found(jaxepi.ParticleFilter(4000, 0.1))
    # The Kalman filter takes both the driver and the errors as normal, which costs it a little.
    assert found(jaxepi.KalmanFilter(0.1)).log_likelihood == approx(particles.log_likelihood, abs=3)
    assert particles.log_likelihood > truth + 3


@pytest.mark.slow
def test_the_distribution_and_the_driver_in_a_fit_and_a_forecast():
    fit = jaxepi.fit(
        MODEL,
        {"x": 1},
        observed(200),
        Logistic("x", width=0.2),
        estimate=["observation.width", "components.inflow.sigma"],
        likelihood=jaxepi.KalmanFilter(0.1),
        key=KEY,
        starts=2,
        steps=20,
    )
    for name, truth in {"observation.width": 0.1, "components.inflow.sigma": 0.6}.items():
        error = np.ptp(np.log(fit.interval[name])) / 3.92
        within(np.log(fit.estimate[name]), np.log(truth), error, largest=0.3)
    ahead = jaxepi.forecast(fit, 20, key=KEY, process=jaxepi.ParticleFilter(200, 0.1))
    low, high = (ahead.quantiles["y"][level][-1] for level in (0.025, 0.975))
    covered = np.mean((low < fit.fitted.data.series["y"]) & (fit.fitted.data.series["y"] < high))
    # Neighbouring rows are dependent, which leaves about a hundred.
    within(covered, 0.95, np.sqrt(0.95 * 0.05 / 100))


def variance(decay, white, driven):
    """Of x, from its white noise and from the linearised driver."""
    slope = 4 * scipy.stats.norm.pdf(0.5)
    return white**2 / (2 * decay) + (slope * driven) ** 2 / (decay * (decay + 0.5))


@pytest.mark.slow
def test_the_criterion_with_every_tool():
    criterion = Spread("x", limit=0.5)
    scale = 0.5 / np.sqrt(variance(2, 0.2, 0.6))
    found = jaxepi.sensitivities(MODEL, criterion)
    assert found.threshold.scale == approx(scale)
    assert found.gradient["sd"] == approx(-(scale**3) / 0.25 * 0.2 / 4)
    assert jaxepi.stability_margin(MODEL, criterion).value == approx(variance(2, 0.2, 0.6) - 0.25)

    decay = brentq(lambda decay: variance(decay, 0.2, 0.6) - 0.25, 0.1, 9)
    assert jaxepi.critical_value(MODEL, criterion, "decay").value == approx(decay)
    slower = Immigration(0, 1, 0.2, components={"inflow": DRIVER})
    design = jaxepi.stabilise(slower, criterion, {"decay": (0.5, 9)}, headroom=0)
    assert design.values["decay"] == approx(decay, rel=1e-3)

    chart = jaxepi.stability_map(MODEL, criterion, ("decay", 1, 3), ("sd", 0, 1), points=3)
    (boundary,) = chart.boundaries
    assert variance(boundary[:, 0], boundary[:, 1], 0.6) == approx(0.25, rel=1e-3)
    worst = jaxepi.most_dangerous_noise(MODEL, criterion, names=["sd", "components.inflow.sigma"])
    assert worst.norm == approx(0.5 / np.sqrt(variance(2, 0, 1)), rel=1e-3)
