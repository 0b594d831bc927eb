"""The chance of passing a level, against the reflection formula for Brownian motion."""

import diffrax
import jax
import numpy as np
import pytest
import scipy.stats
from cases import KEY, approx, within

import jaxepi

pytestmark = pytest.mark.filterwarnings("ignore:A few paths carry")
RUN = {"key": KEY, "quantiles": (), "step_error": False}


class Drifting(jaxepi.AbstractDriftDiffusion):
    """x is a Brownian motion with a drift, y is a geometric one, and z follows x without noise."""

    compartments, infected = ("x", "y", "z"), ()
    trend: float
    sigma: float

    def drift(self, t, state):
        growth = self.trend + self.sigma**2 / 2
        return {"x": self.trend, "y": growth * state["y"], "z": state["x"]}

    def diffusion(self, t, state):
        return {"W": {"x": self.sigma, "y": self.sigma * state["y"]}}


MODEL = Drifting(-0.225, 0.5, signed=("x", "z"))
LEVEL = np.log(1.5)


def reflection(trend=-0.225, sigma=0.5, level=LEVEL, end=10):
    spread = sigma * np.sqrt(end)
    direct, mirrored = scipy.stats.norm.cdf(np.array([1, -1]) * trend * end - level, scale=spread)
    return direct + np.exp(2 * trend * level / sigma**2) * mirrored


def chance(of, level, model=MODEL, times=(0, 10), **options):
    outcomes = {"it": jaxepi.Exceeds(of, level=level)}
    found = jaxepi.simulate(model, {"y": 1}, times, outcomes=outcomes, **RUN | options)
    return found.outcomes["it"]


@pytest.mark.parametrize(
    "solver",
    ["euler", *(pytest.param(x, marks=pytest.mark.slow) for x in ("splitting", diffrax.Heun()))],
)
def test_a_brownian_motion_has_no_bias_at_any_step(solver):
    found = chance("x", LEVEL, times=(5, 6.3, 15), paths=100_000, step=2, solver=solver)
    within(found.mean, reflection(), found.standard_error)
    assert set(np.unique(found.values)) == {0, 1}


@pytest.mark.slow
def test_a_geometric_one_has_a_bias_of_the_order_of_the_step():
    found = chance("y", 1.5, paths=100_000, step=0.02)
    within(found.mean, reflection(), found.standard_error)


@pytest.mark.slow
def test_its_gradient_has_an_error_that_covers_the_formulas():
    options = {"outcomes": {"it": jaxepi.Exceeds("x", level=LEVEL)}, "paths": 64_000, "key": KEY}
    found = jaxepi.outcome_gradients(
        MODEL, {"y": 1}, [0, 10], ["trend", "sigma"], step=0.5, **options
    )["it"]
    for name, value in {"trend": -0.225, "sigma": 0.5}.items():
        slope = (reflection(**{name: value + 1e-6}) - reflection()) / 1e-6
        within(found.gradient[name], slope, found.gradient_error[name])


@pytest.mark.slow
def test_the_gradients_of_its_mean_and_its_sd_in_the_level():
    def summaries(level):
        found = chance("x", level, paths=200_000, step=1)
        return found.mean, found.sd

    (mean, _), (slope, sd_slope) = jax.jvp(summaries, (LEVEL,), (1.0,))
    # A path's derivative is at most about 2/(σ√step), which bounds its sd.
    within(slope, (reflection(level=LEVEL + 1e-6) - reflection()) / 1e-6, 4 / np.sqrt(200_000))
    assert sd_slope == approx(slope * (0.5 - mean) / np.sqrt(mean * (1 - mean)), rel=1e-4)


@pytest.mark.validate
def test_where_a_path_can_pass_without_noise_there_is_no_gradient():
    def slope(of, model):
        return jax.jvp(lambda x: chance(of, x, model, paths=64, step=1).mean, (0.1,), (1.0,))[1]

    kicked = MODEL.with_components(kick=jaxepi.TimedEvent(3, target="x", amount=1))
    assert np.isnan(slope("z", MODEL))
    assert np.isnan(slope("x", kicked))
    assert np.isnan(slope("x", Drifting(0.1, 0.0, signed=("x", "z"))))
