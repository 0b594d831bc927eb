"""The chance of passing a level, against the reflection formula for Brownian motion."""

import diffrax
import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from cases import KEY, Linear, approx, within

import jaxepi
from jaxepi.simulation.ensemble.plans import plan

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


def outcomes_of(model=MODEL, paths=100_000, step=2, **outcomes):
    found = jaxepi.simulate(
        model, {"y": 1}, [0, 10], outcomes=outcomes, paths=paths, step=step, **RUN
    )
    return found.outcomes


@pytest.mark.filterwarnings("ignore:.*are censored")
def test_the_other_outcomes_on_a_level_have_no_bias_from_looking_at_the_steps():
    step = 0.5
    found = outcomes_of(
        step=step,
        peak=jaxepi.PeakSize("x"),
        fade=jaxepi.FadeOut("x", level=-1, by=4),
        time=jaxepi.ExtinctionTime("x", level=-1),
    )
    peak = scipy.integrate.quad(lambda level: reflection(level=level), 0, 20)[0]
    within(found["peak"].mean, peak, found["peak"].standard_error)
    within(found["fade"].mean, reflection(0.225, level=1, end=4), found["fade"].standard_error)
    # A passage is dated at the end of its step.
    ends = np.arange(step, 10.01, step)
    shares = np.diff([0, *(reflection(0.225, level=1, end=end) for end in ends)])
    within(found["time"].mean, ends @ shares / shares.sum(), found["time"].standard_error)


@pytest.mark.slow
def test_a_peak_has_the_gradient_of_the_continuous_path():
    def peak(sigma):
        return scipy.integrate.quad(lambda level: reflection(sigma=sigma, level=level), 0, 20)[0]

    options = {"outcomes": {"it": jaxepi.PeakSize("x")}, "paths": 32_000, "key": KEY, "step": 1}
    found = jaxepi.outcome_gradients(MODEL, {"y": 1}, [0, 10], ["sigma"], **options)["it"]
    slope = (peak(0.5001) - peak(0.4999)) / 2e-4
    within(found.gradient["sigma"], slope, found.gradient_error["sigma"])


@pytest.mark.slow
def test_a_level_of_a_driver_is_crossed_between_steps_too():
    model = MODEL.with_components(w=jaxepi.Walk(0.2, initial=1.0))
    found = outcomes_of(model, step=0.1, it=jaxepi.Exceeds("w", level=1.5))["it"]
    within(found.mean, reflection(-0.02, 0.2), found.standard_error)


@pytest.mark.slow
def test_a_path_whose_noise_dies_away_at_zero_does_not_touch_it_between_steps():
    outcomes = {"it": jaxepi.FadeOut()}
    options = {"outcomes": outcomes, "paths": 2000, "step": 1, "solver": "positive"}
    model = Linear([[0.0]], noise=jaxepi.Proportional({"x": 0.9}))
    assert jaxepi.simulate(model, {"x": 1}, [0, 10], **options, **RUN).outcomes["it"].mean == 0


def test_a_fade_out_from_below_its_level_is_warned_of():
    with pytest.warns(jaxepi.AccuracyWarning, match="each path that reaches it counts"):
        plan(
            MODEL,
            {},
            [0, 1],
            paths=2,
            step=1,
            key=KEY,
            outcomes={"f": jaxepi.FadeOut("x", level=1)},
        )
