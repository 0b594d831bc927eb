"""Every kind of component in one model, with groups, a delay and a late start."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, approx, array, differences
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import Flow

START = {"S": [600.0, 390.0], "I": [10.0, 0.0]}
ROWS = np.array([2.0, 5.5, 9.0])
MOVES = np.array([[0.2, 1.0], [0.8, 0.0]])


class Everything(jaxepi.AbstractModel):
    compartments, infected = ("S", "I", "R"), ("I",)
    sigma: jax.Array = array()

    def kernels(self):
        return {"force": jaxepi.GammaDelay(shape=1, mean=0.8)}

    def lagged(self, t, state):
        return {"force": state["beta"] * state["season"] * state["I"]}

    def flows(self, t, state):
        infections = state["S"] * state["force"] / 500
        recoveries = state["gamma"] * state["I"]
        return [
            Flow("infection", "S", "I", infections, True, self.sigma * infections, brownian="w"),
            Flow("recovery", "I", "R", recoveries, noise=self.sigma * recoveries, brownian="w"),
            Flow("travel", "I", "I", 0.1 * state["I"], route=MOVES),
        ]


def everything(x, origin=0.0, sigma=0.0, **options):
    day, pulse, share = x
    components = {
        "beta": jaxepi.StepCurve(origin + jnp.stack([0.0, day]), [[0.9, 0.7], [0.3, 0.5]]),
        "season": jaxepi.LinearCurve(origin + np.array([0, 2]), [1.2, 0.8], period=4),
        "gamma": jaxepi.OrnsteinUhlenbeck(0.5, 0.3, sigma, initial=[0.1, 0.4], by_group=True),
        "pulse": jaxepi.TimedEvent(origin + pulse, every=3, source="S", target="R", share=share),
    }
    return Everything(sigma, components=components, **options)


def reference(x):
    """All the infected at each row, by SciPy from one stop to the next."""
    day, pulse, share = x

    def drift(t, y, beta):
        S, I, force = y.reshape(3, 2)
        gamma = 0.3 + (np.array([0.1, 0.4]) - 0.3) * np.exp(-0.5 * t)
        season = np.interp(t, [0, 2], [1.2, 0.8], period=4)
        new = S * force / 500
        travel = 0.1 * (MOVES @ I - I)
        return np.concatenate([-new, new - gamma * I + travel, (beta * season * I - force) / 0.8])

    pulses = pulse + 3 * np.arange(3)
    stops = np.unique([0, day, *pulses, *ROWS, 4, 6, 8])
    y, found = np.array([600, 390, 10, 0, 0.9 * 1.2 * 10, 0]), []
    for begin, end in itertools.pairwise(stops):
        beta = np.array([0.9, 0.7] if begin < day else [0.3, 0.5])
        y = solve_ivp(drift, (begin, end), y, args=(beta,), rtol=1e-11, atol=1e-11).y[:, -1]
        y[:2] *= 1 - share * (end in pulses)
        found += [y[2:4].sum()] * (end in ROWS)
    return np.array(found)


X = np.array([3.3, 1.7, 0.2])


@pytest.mark.validate
@pytest.mark.parametrize(
    ("likelihood", "tolerance"),
    [(jaxepi.Trajectory(), 1e-5), (jaxepi.KalmanFilter(0.004), 0.01)],
    ids=["trajectory", "kalman"],
)
def test_likelihoods_and_their_gradients_match_scipy(likelihood, tolerance):
    data = jaxepi.Data(1891 + ROWS, {"y": [np.nan, np.nan, 1]}, start=1891)

    def total(x):
        model = everything(x, origin=1891.0)
        found = jaxepi.log_likelihood(model, START, data, jaxepi.Normal("I", sd=1), likelihood)
        return found.predicted.sum()

    value, gradient = jax.value_and_grad(total)(jnp.array(X))
    assert value == approx(reference(X).sum(), rel=tolerance)
    assert gradient == approx(differences(lambda x: reference(x).sum(), X, 1e-4), rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_an_ensemble_without_noise_matches_scipy(bits):
    with jax.enable_x64(bits == 64):
        options = {"paths": 2, "step": 0.004, "key": KEY, "quantiles": ()}
        found = jaxepi.simulate(everything(X, 100.0), START, 100 + np.append(0, ROWS), **options)
    assert np.sum(found.mean["I"][1:], axis=1) == approx(reference(X), rel=0.005)


@pytest.mark.validate
def test_a_noisy_ensemble_conserves_people_and_has_the_gradient_of_its_paths():
    def ensemble(x):
        model = everything(x, sigma=0.05, convention="stratonovich")
        options = {"paths": 16, "step": 0.125, "key": KEY, "quantiles": (), "antithetic": True}
        return jaxepi.simulate(model, START, [0, 9], solver="splitting", negative="keep", **options)

    found = ensemble(X)
    assert sum(found.mean[name][-1].sum() for name in "SIR") == approx(1000)
    assert found.sd["I"][-1].min() > 1

    def infected(x):
        return ensemble(x).mean["I"][-1].sum()

    assert jax.grad(infected)(jnp.array(X)) == approx(differences(infected, X, 1e-5), rel=1e-4)
