"""The stationary law against closed forms, and each way in which there can be none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, SIR, SIS, array, within
from scipy import signal, stats
from stated import parts, stated

import jaxepi
from jaxepi import Flow, Status
from jaxepi.stationary.averages import Landmarks, TimeAverages

pytestmark = pytest.mark.xdist_group("stationary")


class Well(jaxepi.AbstractModel):
    """dx = (inflow − decay·z − cubic·z³) dt + sd dW, with z = x − 100."""

    compartments, infected = ("x",), ()
    inflow: jax.Array = array()
    decay: jax.Array = array()
    cubic: jax.Array = array()
    sd: jax.Array = array()

    def flows(self, t, state):
        z = state["x"] - 100
        rate = self.inflow - self.decay * z - self.cubic * z**3
        return [Flow("change", None, "x", rate, noise=self.sd)]


def law_of(inflow=0.0, decay=1.0, cubic=0.0, sd=1.0, start=100.0, **options):
    """Every call shares one compiled program, unless the horizon grows."""
    defaults = {"step": 0.01, "key": KEY, "negative": "keep", "tolerance": 0.03}
    return jaxepi.stationary_law(Well(inflow, decay, cubic, sd), {"x": start}, **defaults | options)


def averages_of(paths):
    averages = TimeAverages(Landmarks.of(paths[None, :64], (0.3, 0.9)))
    for batch in np.split(paths, len(paths) // 64):
        averages.add(batch[None])
    return averages


def test_the_sampling_error_is_that_of_an_autoregression():
    memory = 0.9
    shocks = np.random.default_rng(0).normal(size=(1024, 1021)) * np.sqrt(1 - memory**2)
    averages = averages_of(signal.lfilter([1], [1, -memory], shocks))
    exact = np.sqrt((1 + memory) / (1 - memory) / (765 * 1024))
    # An sd from 1,024 paths has a relative error of 2.2%.
    assert averages.sampling_error().mean == pytest.approx(exact, rel=0.1)
    assert averages.settled()
    within(averages.sd, 1, averages.sampling_error().sd)


def test_the_quantiles_of_a_discrete_law_are_its_values():
    paths = np.random.default_rng(0).choice([1.0, 5.0], size=(128, 1021))
    assert averages_of(paths).estimate().quantiles.ravel() == pytest.approx([1, 5])


@pytest.mark.slow
def test_errors_cover_the_ornstein_uhlenbeck_law_over_seeds():
    exact = stats.norm(100, np.sqrt(0.5))
    misses = []
    for seed in range(12):
        law = law_of(key=jax.random.key(seed), start=110.0, quantiles=[0.1])
        misses.append(
            [
                (law.mean["x"] - exact.mean()) / law.mean_error["x"],
                (law.sd["x"] - exact.std()) / law.sd_error["x"],
                (law.quantiles[0.1]["x"] - exact.ppf(0.1)) / law.quantile_error[0.1]["x"],
            ]
        )
    assert np.abs(misses).max() < 4
    # The errors are neither too small nor useless.
    squares = np.square(misses).sum(axis=0)
    assert (squares < stats.chi2(12).isf(1e-4)).all()
    assert (squares > stats.chi2(12).ppf(1e-4) / 4).all()


@pytest.mark.slow
def test_a_long_step_is_warned_of_and_its_bias_is_covered():
    with pytest.warns(jaxepi.AccuracyWarning, match="shorter step"):
        law = law_of(step=0.2)
    assert law.sd["x"] > 1.04 * np.sqrt(0.5)
    within(law.sd["x"], np.sqrt(0.5), law.sd_error["x"], errors=1.5, largest=0.05)


@pytest.mark.slow
def test_the_horizon_grows_to_outlast_a_slow_transient():
    law = law_of(decay=0.05, start=200.0)
    assert law.burn_in > 10 / 0.05
    within(law.mean["x"], 100, law.mean_error["x"])
    within(law.sd["x"], np.sqrt(10), law.sd_error["x"])


@pytest.mark.slow
def test_a_budget_that_ends_early_is_warned_of():
    with pytest.warns(jaxepi.AccuracyWarning, match="budget"):
        assert law_of(tolerance=1e-4, step=0.002, max_steps=1).paths == 256


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "status"),
    [
        pytest.param({"decay": 0.0}, Status.unsettled, id="random walk"),
        pytest.param({"decay": 0.0, "inflow": 1.0}, Status.unsettled, id="growth"),
        pytest.param({"decay": 1e-5, "sd": 1e-6, "start": 101.0}, Status.unsettled, id="slow"),
        pytest.param({"decay": -1.0, "cubic": 1.0, "sd": 0.1}, Status.unsettled, id="two wells"),
        pytest.param({"decay": -1.0}, Status.diverged, id="explosion"),
        pytest.param({"sd": 0.0, "start": 90.0}, Status.not_random, id="zero noise"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")
def test_no_numbers_are_given_without_a_law(model, status):
    law = law_of(**model, max_steps=5e7)
    assert law.status == status
    assert np.isnan([law.mean["x"], law.sd["x"], law.quantiles[0.5]["x"]]).all()


@pytest.mark.slow
def test_infection_that_decays_without_reaching_zero_has_died_out():
    # The exponent is 5 − (100σ)²/2 = −3.
    law = jaxepi.stationary_law(SIS(0.04), {"S": 90, "I": 10}, step=0.001, key=KEY)
    assert law.status == Status.died_out
    assert law.died_out == law.paths


@pytest.mark.slow
def test_a_share_of_paths_that_dies_out_is_counted():
    model = SIS(0.0, noise=jaxepi.Demographic())
    law = jaxepi.stationary_law(model, {"S": 199, "I": 1}, step=0.001, key=KEY)
    assert law.status == Status.partly_died_out
    assert 0 < law.died_out < law.paths
    assert np.isnan(law.mean["I"]).all()


def test_a_model_without_randomness_has_no_law():
    law = jaxepi.stationary_law(SIR(2, 1), {"S": 99, "I": 1}, step=0.1, key=KEY)
    assert (law.status == Status.not_random) and law.paths == 0


class Forced(jaxepi.AbstractModel):
    """dx = (10 + 2 cos t − x) dt + dW."""

    compartments, infected = ("x",), ()

    def flows(self, t, state):
        return [Flow("change", None, "x", 10 + 2 * jnp.cos(t) - state["x"], noise=1.0)]


def test_rates_that_depend_on_time_without_a_period_are_refused():
    fading = parts(stated("x", [">x: 1 + exp(-t)", "x>: x"], {"x": 10}, infected=""))
    with pytest.raises(jaxepi.InputError, match="without a period"):
        jaxepi.stationary_law(*fading, step=0.01, key=KEY)


def test_a_period_that_the_rates_do_not_have_is_refused():
    with pytest.raises(jaxepi.InputError, match="does not repeat with the period 5"):
        jaxepi.stationary_law(Forced(forcing_period=5), {"x": 10}, step=0.01, key=KEY)


@pytest.mark.slow
def test_with_a_period_the_law_is_over_the_whole_cycle():
    # The period is read off the rates.
    law = jaxepi.stationary_law(Forced(), {"x": 10}, step=0.004, key=KEY, tolerance=0.01)
    assert law.period == pytest.approx(2 * np.pi)
    within(law.mean["x"], 10, law.mean_error["x"])
    # The mean swings with the amplitude √2, and paths have the variance 1/2 around it.
    within(law.sd["x"], np.sqrt(1 + 0.5), law.sd_error["x"])


@pytest.mark.slow
def test_pulses_and_a_switching_driver():
    model = Well(0, 1, 0, 0.5).with_components(
        pulse=jaxepi.TimedEvent(0.0, every=2.0, target="x", amount=4.0),
        inflow=jaxepi.Switching([0.0, 3.0], [[0.0, 1.0], [2.0, 0.0]]),
    )
    law = jaxepi.stationary_law(model, {"x": 100}, step=0.005, key=KEY, tolerance=0.01)
    assert list(law.mean) == ["x", "inflow"]
    # The second regime holds a third of the time, and the pulses bring 2 in unit time.
    within(law.mean["inflow"], 1, law.mean_error["inflow"])
    within(law.sd["inflow"], np.sqrt(2), law.sd_error["inflow"])
    within(law.mean["x"], 103, law.mean_error["x"])
    assert [law.quantiles[level]["inflow"][0] for level in (0.5, 0.75)] == pytest.approx([0, 3])


@pytest.mark.parametrize("option", ["step", "tolerance", "horizon", "max_steps", "quantiles"])
def test_bad_settings_are_named(option):
    with pytest.raises(jaxepi.InputError, match=option):
        law_of(**{option: [1.0] if option == "quantiles" else -1.0})
