"""Whole counts against closed forms and the master equation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from cases import KEY, approx, array, within
from chains import BirthDeath, Chain, extinction_time, law_at

import jaxepi
from jaxepi import Flow

slow = pytest.mark.slow
validate = pytest.mark.validate
BOTH = [pytest.param("gillespie", marks=slow), pytest.param("multinomial", marks=validate)]
LATER = [pytest.param(solver, marks=validate) for solver in ("gillespie", "multinomial")]
pytestmark = pytest.mark.filterwarnings("ignore:A few paths carry")


def run(model, initial, times, solver, paths=4000, step=0.005, **options):
    options = {"quantiles": (), "step_error": False, "key": KEY} | options
    return jaxepi.simulate(model, initial, times, solver=solver, paths=paths, step=step, **options)


def has_law(counts, masses):
    """Pearson's test, with the rare counts pooled."""
    seen = np.bincount(np.asarray(counts, int).ravel(), minlength=len(masses))
    expected = masses * seen.sum()
    common = expected >= 10
    seen, expected = seen[: len(masses)][common], expected[common]
    rest = np.size(counts) - seen.sum(), np.size(counts) - expected.sum()
    statistic = ((seen - expected) ** 2 / expected).sum()
    statistic += (rest[0] - rest[1]) ** 2 / max(rest[1], 1)
    assert scipy.stats.chi2.sf(statistic, common.sum()) > 1e-3


@pytest.mark.parametrize("solver", ["gillespie", "multinomial"])
def test_the_law_of_the_sis_chain(solver):
    ends = {"fades": jaxepi.FadeOut()}
    found = run(Chain(1.5, 1), {"S": 49, "I": 1}, [0, 1, 3], solver, keep_paths=True, outcomes=ends)
    assert (found.paths["S"] + found.paths["I"] == 50).all()
    law = law_at(3, 1.5)
    has_law(found.paths["I"][:, -1], law)
    within(found.outcomes["fades"].mean, law[0], found.outcomes["fades"].standard_error)


@slow
def test_the_time_to_extinction_and_those_that_outlast_the_run():
    assert extinction_time(1.5) == approx(31.744, abs=1e-3)

    def time(end):
        ends = {"time": jaxepi.ExtinctionTime()}
        found = run(Chain(1.5, 1), {"S": 49, "I": 1}, [0, end], "gillespie", outcomes=ends)
        return found.outcomes["time"]

    whole = time(3000.0)
    assert whole.censored == 0
    within(whole.mean, extinction_time(1.5), whole.standard_error)
    with pytest.warns(jaxepi.AccuracyWarning, match="censored"):
        cut = time(5.0)
    assert scipy.stats.binomtest(int(cut.censored), 4000, 1 - law_at(5, 1.5)[0]).pvalue > 1e-3


class Exits(jaxepi.AbstractModel):
    compartments = ("A", "B", "C")
    infected = ()
    rates: jax.Array = array()

    def flows(self, t, state):
        ends = zip(["b", "c", "gone"], ["B", "C", None], self.rates, strict=True)
        return [Flow(name, "A", target, rate * state["A"]) for name, target, rate in ends]


@slow
def test_one_long_step_of_competing_exits_is_multinomial_at_any_size():
    rates = np.array([0.5, 1e-9, 1.5])
    chances = rates / rates.sum() * -np.expm1(-rates.sum())
    for people in (7, 10**9):
        found = run(Exits(rates), {"A": people}, [0, 1], "multinomial", step=1, keep_paths=True)
        for name, chance in zip("BC", chances, strict=False):
            counts = np.asarray(found.paths[name][:, -1, 0])
            law = scipy.stats.binom(people, chance)
            assert (counts == counts.round()).all()
            within(counts.mean(), law.mean(), law.std() / 4000**0.5 + 1e-6, largest=people / 100)
        assert np.std(found.paths["B"][:, -1]) == approx(
            scipy.stats.binom(people, chances[0]).std(), rel=4 / 8000**0.5
        )


@pytest.mark.parametrize("solver", LATER)
def test_a_billion_people_are_counted_exactly(solver):
    people = 10**9
    model = Chain(0.9, 1, people=people)
    found = run(model, {"S": people - 3, "I": 3}, [0, 2], solver, keep_paths=True)
    assert (found.paths["S"] + found.paths["I"] == people).all()
    within(found.mean["I"][-1, 0], 3 * np.exp(-0.2), found.mean_error["I"][-1, 0])


@slow
@pytest.mark.parametrize("sigma", [0.8])
def test_gamma_noise_has_its_laplace_transform(sigma):
    # Given the noise Γ(t), each survives with the chance exp(−rate·Γ), at any step.
    model = BirthDeath(0, 0.7, 0, noise=(jaxepi.OnFlow({"out": sigma}), jaxepi.Demographic()))
    found = run(model, {"X": 200}, [0, 2], "multinomial", step=0.25, paths=20_000)
    one, two = ((1 + n * 0.7 * sigma**2) ** (-2 / sigma**2) for n in (1, 2))
    within(found.mean["X"][-1, 0], 200 * one, found.mean_error["X"][-1, 0])
    sd = np.sqrt(200 * one + 200 * 199 * two - (200 * one) ** 2)
    within(found.sd["X"][-1, 0], sd, found.sd_error["X"][-1, 0])


class Seasonal(jaxepi.AbstractModel):
    compartments = ("X",)
    infected = ()
    level: jax.Array = array()

    def flows(self, t, state):
        rate = self.level * (1 + jnp.sin(3 * t)) * jnp.where(t < 1.3, 1, 0.4)
        return [Flow("in", None, "X", rate), Flow("out", "X", None, 0.5 * t * state["X"])]


def seasonal_mean(level=8):
    def survivors(t):
        return level * (1 + np.sin(3 * t)) * (1 if t < 1.3 else 0.4) * np.exp((t * t - 4) / 4)

    return scipy.integrate.quad(survivors, 0, 2, points=[1.3])[0]


@slow
def test_rates_that_follow_the_clock_stay_exact_at_a_long_step():
    found = run(Seasonal(8), {}, [0, 2], "gillespie", step=0.5, paths=40_000, keep_paths=True)
    has_law(found.paths["X"][:, -1], scipy.stats.poisson(seasonal_mean()).pmf(np.arange(40)))


class Moving(jaxepi.AbstractModel):
    compartments = ("A", "B")
    infected = ()
    shares: jax.Array = array()

    def flows(self, t, state):
        return [
            Flow("ageing", "A", "A", 0.6 * state["A"], route="next"),
            Flow("travel", "A", "B", jnp.array([0.3, 0.5, 0.9]) * state["A"], route=self.shares),
        ]


SHARES = np.array([[0.7, 0.0, 0.2], [0.1, 0.4, 0.3], [0.2, 0.6, 0.5]])


def moved_mean(shares):
    rates = np.zeros((6, 6))
    rates[[1, 2], [0, 1]] = 0.6
    rates[3:, :3] = shares / shares.sum(axis=0) * np.array([0.3, 0.5, 0.9])
    return scipy.linalg.expm(2 * (rates - np.diag(rates.sum(axis=0))))[:, :3] @ [30, 5, 0]


@pytest.mark.parametrize("solver", LATER)
def test_routes_between_groups(solver):
    found = run(Moving(SHARES), {"A": [30, 5, 0]}, [0, 2], solver, keep_paths=True)
    assert ((found.paths["A"] + found.paths["B"]).sum(axis=-1) == 35).all()
    mean, error = (np.ravel([x["A"][-1], x["B"][-1]]) for x in (found.mean, found.mean_error))
    within(mean, moved_mean(SHARES), error)


@pytest.mark.parametrize("solver", LATER)
def test_events_round_their_amounts_and_a_condition_is_met_on_time(solver):
    model = BirthDeath(0, 0, 4).with_components(
        gift=jaxepi.TimedEvent(0.0, target="X", amount=2.6),
        cull=jaxepi.StateEvent(lambda t, y: y["X"] - 4.5, source="X", share=0.55),
    )
    peak = {"peak": jaxepi.PeakSize("X")}
    found = run(model, {}, [0, 3], solver, keep_paths=True, outcomes=peak, step=0.001)
    assert (found.paths["X"][:, 0] == 3).all()
    # At 5 it loses 3, so it goes round 2, 3, 4 with the arrivals.
    arrivals = scipy.stats.poisson(12).pmf(np.arange(60))
    has_law(found.paths["X"][:, -1], np.bincount(2 + (1 + np.arange(60)) % 3, arrivals))
    assert solver == "multinomial" or found.outcomes["peak"].values.max() == 4


@slow
def test_a_switching_driver_is_exact_under_gillespie():
    driver = jaxepi.Switching([0.0, 9.0], [[0, 2], [1, 0]], regime=0)
    model = BirthDeath(0, 0, 1).with_components(arrival=driver)
    found = run(model, {}, [0, 1], "gillespie", step=None, paths=40_000, step_error=True)
    within(found.mean["X"][-1, 0], 6 * (1 + np.expm1(-3) / 3), found.mean_error["X"][-1, 0])
    assert not found.step_error["X"].any()


def error_of_bias(found, compared):
    """That of twice the difference between two runs of `compared` paths, were they independent."""
    return 2 * np.sqrt(2 / compared) * found.sd["X"][-1, 0]


@pytest.mark.filterwarnings("ignore:.*step")
@pytest.mark.parametrize("solver", LATER)
def test_a_smooth_driver_and_the_bias_of_its_step(solver):
    def arrivals(step):
        """Their mean, if the driver stands still during each step."""
        return step * np.sum(400 - 300 * np.exp(-np.arange(0, 2, step)))

    driver = jaxepi.OrnsteinUhlenbeck(1.0, 400.0, 20.0, initial=100.0)
    model = BirthDeath(0, 0, 1).with_components(arrival=driver)
    found = run(model, {}, [0, 2], solver, step=0.5, paths=36_000, step_error=True)
    within(found.mean["X"][-1, 0], arrivals(0.5), found.mean_error["X"][-1, 0])
    bias = 2 * (arrivals(0.25) - arrivals(0.5))
    within(found.step_error["X"][-1, 0], bias, error_of_bias(found, compared=1000))


@slow
@pytest.mark.filterwarnings("ignore:.*step")
def test_the_bias_of_a_multinomial_step_in_a_handful_is_measured():
    found = run(
        BirthDeath(1, 0, 0), {"X": 1}, [0, 1], "multinomial", 12_000_000, 0.5, step_error=True
    )
    within(found.mean["X"][-1, 0], 1.5**2, found.mean_error["X"][-1, 0])
    bias = 2 * (1.25**4 - 1.5**2)
    within(found.step_error["X"][-1, 0], bias, error_of_bias(found, compared=100_000))


@pytest.mark.parametrize("solver", BOTH)
def test_a_path_depends_on_neither_blocks_nor_the_number_of_paths(solver):
    def paths(count, **options):
        model = Chain(2.5, 1, people=400)
        found = run(
            model, {"S": 399, "I": 1}, [0, 4, 8], solver, count, 0.2, keep_paths=True, **options
        )
        return found.paths["I"]

    with jax.default_device(jax.devices()[0]):
        few = paths(40, block_size=6)
    np.testing.assert_array_equal(paths(300)[:40], few)


@pytest.mark.parametrize("solver", LATER)
def test_antithetic_pairs_and_common_noise_shrink_errors(solver):
    model = BirthDeath(0, 0, 30)
    paired = run(model, {}, [0, 1], solver, step=1.0, antithetic=True)
    within(paired.mean["X"][-1, 0], 30, paired.mean_error["X"][-1, 0])
    assert paired.mean_error["X"][-1, 0] < 0.7 * np.sqrt(30 / 4000)
    options = {"paths": 2000, "step": 1.0, "key": KEY, "solver": solver}
    options["outcomes"] = {"size": jaxepi.FinalSize(("in",))}
    variants = {"as it is": model, "more": BirthDeath(0, 0, 31)}
    change = jaxepi.compare(variants, {}, [0, 1], **options).differences["more"]["size"]
    within(change.mean, 1, change.standard_error)
    assert change.values.min() >= 0
    swept = jaxepi.sweep(model, {}, [0, 1], {"arrival": [0.1, 30, 31]}, **options).outcomes["size"]
    within(swept.mean, np.array([0.1, 30, 31]), swept.standard_error)
    assert swept.mean[2] - swept.mean[1] == approx(float(change.mean))


DSMTS = {
    "001-01": (BirthDeath(0.1, 0.11, 0), 100),
    "001-04": (BirthDeath(0.1, 0.11, 0), 10),
    "002-01": (BirthDeath(0, 0.1, 1), 0),
    "002-04": (BirthDeath(0, 0.1, 1000), 0),
    "002-09": (BirthDeath(0, 0.1, 1, components={"e": jaxepi.TimedEvent(25, set={"X": 50})}), 0),
    "004-01": (
        BirthDeath(0, 0.2, 0, components={"e": jaxepi.PoissonEvent(1, target="X", amount=5)}),
        0,
    ),
}


def dsmts_scores(folder, case, solver, step):
    """The suite's Z of the mean and Y of the variance, at each time with a spread."""
    model, start = DSMTS[case]
    mean, sd = (
        pd.read_csv(folder / f"dsmts-{case}-{x}.csv")["X"].to_numpy() for x in ("mean", "sd")
    )
    found = run(model, {"X": start}, np.arange(51.0), solver, 10_000, step)
    gap = np.asarray(found.mean["X"][:, 0]) - mean
    assert not gap[sd == 0].any()
    square = (np.asarray(found.sd["X"][:, 0]) ** 2 + gap**2)[sd > 0]
    return 100 * gap[sd > 0] / sd[sd > 0], 5000**0.5 * (square / sd[sd > 0] ** 2 - 1)


def passes_dsmts(z, y):
    """The suite's ranges. It expects a right simulator to leave them at a few of the 50 times."""
    return (np.abs(z) > 3).sum() <= 3 and (np.abs(y) > 5).sum() <= 3


@validate
@pytest.mark.parametrize("case", DSMTS)
def test_the_dsmts_cases(public_data, case):
    assert passes_dsmts(*dsmts_scores(public_data, case, "gillespie", 1.0))
    assert passes_dsmts(*dsmts_scores(public_data, case, "multinomial", 0.002))
    if case == "002-04":
        assert not passes_dsmts(*dsmts_scores(public_data, case, "multinomial", 0.1))


# Gradients.


def slopes(model, initial, times, names, outcomes, solver, step=0.005, paths=32_000):
    options = {"paths": paths, "key": KEY, "solver": solver, "step": step}
    return jaxepi.outcome_gradients(model, initial, times, names, outcomes=outcomes, **options)


def agrees(found, name, exact, at, share=0.1):
    """With the differences of `exact`, to an error of less than this `share`."""
    slope = (exact(at + 1e-5) - exact(at - 1e-5)) / 2e-5
    largest = share * np.abs(slope).max()
    within(found.gradient[name], slope, found.gradient_error[name], largest=largest)


@pytest.mark.parametrize("solver", BOTH)
def test_gradients_of_a_mean_and_a_probability_are_those_of_the_chain(solver):
    outcomes = {"fades": jaxepi.FadeOut(), "ill": lambda times, path: path["I"][-1, 0]}
    names = ["transmission", "recovery"]
    found = slopes(Chain(1.5, 1), {"S": 49, "I": 1}, [0, 1, 3], names, outcomes, solver)
    agrees(found["fades"], "transmission", lambda beta: law_at(3, beta)[0], 1.5)
    agrees(found["fades"], "recovery", lambda gamma: law_at(3, 1.5, gamma)[0], 1)
    agrees(found["ill"], "transmission", lambda beta: law_at(3, beta) @ np.arange(51), 1.5)


@validate
def test_the_gradient_of_the_time_to_extinction():
    time = {"time": jaxepi.ExtinctionTime()}
    found = slopes(Chain(1.5, 1), {"S": 49, "I": 1}, [0, 3000], ["transmission"], time, "gillespie")
    agrees(found["time"], "transmission", extinction_time, 1.5, share=0.2)


@validate
@pytest.mark.parametrize("people", [3, 5000])
def test_gradients_under_gamma_noise(people):
    model = BirthDeath(0, 0.7, 0, noise=jaxepi.OnFlow({"out": 0.8}))
    left = {"left": lambda times, path: path["X"][-1, 0]}
    names = ["death", "noise.sigma.out"]
    found = slopes(model, {"X": people}, [0, 2], names, left, "multinomial", 0.25, 64_000)["left"]

    def mean(death, sigma):
        return people * (1 + death * sigma**2) ** (-2 / sigma**2)

    agrees(found, "death", lambda death: mean(death, 0.8), 0.7)
    agrees(found, "noise.sigma.out", lambda sigma: mean(0.7, sigma), 0.8)


@pytest.mark.parametrize("solver", LATER)
def test_gradients_through_the_clock_and_a_route(solver):
    last = {"last": lambda times, path: path["X"][-1, 0]}
    step = 0.5 if solver == "gillespie" else 0.005
    agrees(
        slopes(Seasonal(8), {}, [0, 2], ["level"], last, solver, step)["last"],
        "level",
        seasonal_mean,
        8,
    )
    last = {"last": lambda times, path: path["B"][-1]}
    found = slopes(Moving(SHARES), {"A": [30, 5, 0]}, [0, 2], ["shares[0, 0]"], last, solver)[
        "last"
    ]
    corner = np.eye(9)[0].reshape(3, 3)
    agrees(found, "shares[0, 0]", lambda more: moved_mean(SHARES + more * corner)[3:], 0)


@pytest.mark.parametrize("solver", LATER)
def test_what_is_rounded_or_moves_a_stop_has_no_gradient_and_spoils_no_other(solver):
    model = BirthDeath(0, 0.5, 3).with_components(e=jaxepi.TimedEvent(1.0, target="X", amount=4))

    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(varied):
        model, initial, outcome = varied
        found = run(model, initial, [0, 2], solver, 20_000, 0.05, outcomes={"high": outcome})
        return found.mean["X"][-1, 0] + 1e-9 * found.outcomes["high"].mean

    varied, initial, high = gradient((model, {"X": jnp.array(5.0)}, jaxepi.Exceeds("X", level=9)))
    event = varied.components["e"]
    assert np.isnan([event.at, event.amount, initial["X"], high.level]).all()
    assert varied.arrival == approx(2 * -np.expm1(-1), rel=0.1)
    with pytest.raises(jaxepi.InputError, match=r"no gradient in initial\.X"):
        slopes(
            model, {"X": 5}, [0, 2], ["initial.X"], {"n": jaxepi.PeakSize("X")}, solver, 0.5, 256
        )


# With other features.


@pytest.mark.parametrize("solver", LATER)
def test_a_delay_and_a_curve(solver):
    class Echo(jaxepi.AbstractModel):
        compartments = ("X", "Y")
        infected = ()

        def kernels(self):
            return {"past": jaxepi.GammaDelay(mean=1.0, shape=1)}

        def lagged(self, t, state):
            return {"past": state["X"]}

        def flows(self, t, state):
            return [Flow("x", None, "X", state["rate"]), Flow("y", None, "Y", state["past"])]

    model = Echo(components={"rate": jaxepi.StepCurve([0, 0.503], [0.0, 6.0])})
    found = run(model, {}, [0, 2.503], solver)
    within(found.mean["X"][-1, 0], 12, found.mean_error["X"][-1, 0])
    within(found.mean["Y"][-1, 0], -6 * np.expm1(-2), found.mean_error["Y"][-1, 0])


@pytest.mark.parametrize("solver", LATER)
def test_many_groups_in_single_precision(solver):
    starts = np.arange(1.0, 21)
    with jax.enable_x64(False):
        found = run(BirthDeath(0.3, 0.8, 0), {"X": starts}, [0, 1], solver)
    within(found.mean["X"][-1], starts * np.exp(-0.5), found.mean_error["X"][-1])
