"""Fits recover what simulated data were made with."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from cases import KEY, SIR, Immigration, approx, differences, simulate, within
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import LogOrnsteinUhlenbeck, OrnsteinUhlenbeck, StepCurve, Switching, Total

START = {"S": 99_990, "I": 10}


def recovered(fit, truths):
    assert fit.converged
    for name, truth in truths.items():
        error = np.ptp(np.log(fit.interval[name])) / (2 * 1.96)
        within(np.log(fit.estimate[name]), np.log(truth), error, largest=0.3)


@pytest.mark.slow
def test_a_lockdowns_date_and_effect():
    def drift(t, y):
        infections = (0.5 if t < 20.3 else 0.15) * y[0] * y[1] / 1e5
        return [-infections, infections - 0.2 * y[1]]

    days = np.arange(46.0)
    solved = solve_ivp(drift, (0, 45), [99_990, 10], t_eval=days, rtol=1e-10, max_step=0.05)
    data = jaxepi.Data(days[1:], {"cases": np.random.default_rng(0).poisson(-np.diff(solved.y[0]))})
    model = SIR(0, 0.2, components={"beta": StepCurve([0, 15], [0.4, 0.3])})
    truths = {"components.beta.at[1]": 20.3, "components.beta.values[0]": 0.5}
    truths["components.beta.values[1]"] = 0.15
    observation = jaxepi.Poisson(Total("infection"))
    fit = jaxepi.fit(model, START, data, observation, estimate=list(truths), key=KEY)
    recovered(fit, truths)
    assert np.ptp(fit.interval["components.beta.at[1]"]) < 0.5


class Seasonless(jaxepi.AbstractModel):
    """SIS whose transmission is a driver."""

    compartments, infected = ("S", "I"), ("I",)

    def flows(self, t, state):
        contacts = state["S"] * state["I"] / 1e5
        return [
            jaxepi.Flow("infection", "S", "I", state["beta"] * contacts, infection=True),
            jaxepi.Flow("recovery", "I", "S", 0.2 * state["I"]),
        ]


def driven_cases(rows):
    """Daily infections under a log-OU transmission (0.1, 0.4, 0.08), by NumPy alone."""
    generator = np.random.default_rng(1)
    x, infected, cases = 0.0, 5e4, np.zeros(rows)
    for step in range(4 * rows):
        new = 0.4 * np.exp(x) * (1e5 - infected) * infected / 1e5 / 4
        infected += new - 0.05 * infected
        cases[step // 4] += new
        x = x * np.exp(-0.025) + 0.08 * np.sqrt(-np.expm1(-0.05) / 0.2) * generator.normal()
    return jaxepi.Data(np.arange(1.0, rows + 1), {"cases": cases + generator.normal(0, 300, rows)})


@pytest.mark.parametrize(
    "likelihood",
    [
        pytest.param(jaxepi.KalmanFilter(0.25), marks=pytest.mark.slow),
        pytest.param(jaxepi.ParticleFilter(2000, 0.25), marks=pytest.mark.validate),
    ],
    ids=lambda each: each.name,
)
# Among 400 precise rows, one is bound to surprise the particles.
@pytest.mark.filterwarnings("ignore:Only .* particles carry the weight")
def test_a_drivers_reversion_and_sigma(likelihood):
    model = Seasonless(components={"beta": LogOrnsteinUhlenbeck(0.3, 0.4, 0.15)})
    truths = {"components.beta.reversion": 0.1, "components.beta.sigma": 0.08}
    observation = jaxepi.Normal(Total("infection"), sd=300)
    options = {"estimate": list(truths), "key": KEY, "likelihood": likelihood}
    initial = {"S": 5e4, "I": 5e4}
    fit = jaxepi.fit(model, initial, driven_cases(400), observation, starts=2, steps=20, **options)
    recovered(fit, truths)
    assert fit.filtering.mean["beta"].shape == (400, 1)


@pytest.mark.slow
def test_the_kalman_filter_is_exact_for_a_gaussian_driver():
    times = np.array([0.3, 1.0, 1.2, 2.9])
    values = np.array([1.4, 0.2, 0.5, 1.1])
    model = Immigration(0, 0, 0, components={"z": OrnsteinUhlenbeck(0.7, 1.0, 0.9)})
    data = jaxepi.Data(times, {"y": values})
    found = jaxepi.log_likelihood(
        model, {}, data, jaxepi.Normal("z", sd=0.2), jaxepi.KalmanFilter(1)
    )
    covariance = 0.81 / 1.4 * np.exp(-0.7 * np.abs(times - times[:, None])) + 0.04 * np.eye(4)
    law = scipy.stats.multivariate_normal(np.ones(4), covariance)
    assert found.log_likelihood == approx(law.logpdf(values))


@pytest.mark.slow
def test_the_particle_filter_matches_a_hidden_markov_model_with_its_gradient():
    values = np.array([0.1, 0.3, 1.2, 0.8, 1.1, -0.2, 0.0, 0.9])

    def forward(rates):
        moves = scipy.linalg.expm(np.array([[-rates[0], rates[0]], [rates[1], -rates[1]]]))
        chances = rates[::-1] / rates.sum()
        for value in values:
            chances = (chances @ moves) * scipy.stats.norm.pdf(value, [0, 1], 0.4)
        return np.log(chances.sum())

    def filtered(rates, key):
        chain = Switching([0, 1], [[0, rates[0]], [rates[1], 0]])
        found = jaxepi.log_likelihood(
            Immigration(0, 0, 0, components={"z": chain}),
            {},
            jaxepi.Data(np.arange(1.0, 9), {"y": values}),
            jaxepi.Normal("z", sd=0.4),
            jaxepi.ParticleFilter(4000, 0.5, discount=1),
            key=key,
            replicates=2,
        )
        return found.log_likelihood

    rates = np.array([0.2, 0.6])
    each = eqx.filter_jit(jax.value_and_grad(filtered))
    rows = np.array([np.append(*each(rates, key)) for key in jax.random.split(KEY, 24)])
    truth = np.append(forward(rates), differences(forward, rates))
    within(rows.mean(axis=0), truth, scipy.stats.sem(rows), errors=4.5)


@pytest.mark.validate
def test_particles_fit_a_model_that_has_no_gradient():
    def model(beta):
        event = jaxepi.StateEvent(lambda t, y: y["I"] - 2000, source="S", target="R", share=0.5)
        return SIR(beta, 0.2, noise=jaxepi.OnFlow({"infection": 0.1}), components={"e": event})

    days = np.arange(31.0)
    path = simulate(model(0.5), START, days, paths=1, step=0.25, key=KEY, keep_paths=True)
    counts = np.random.default_rng(0).poisson(0.05 * path.paths["I"][0, 1:, 0])
    fit = jaxepi.fit(
        model(0.4),
        START,
        jaxepi.Data(days[1:], {"y": counts}),
        jaxepi.Poisson("I", reporting=0.05),
        estimate=["beta"],
        likelihood=jaxepi.ParticleFilter(1000, 0.25),
        key=jax.random.key(1),
    )
    recovered(fit, {"beta": 0.5})


@pytest.mark.slow
def test_a_small_share_is_not_said_to_end_on_its_bound():
    # The share is 0.0001, which is within a thousandth of its range from one end.
    days = np.arange(1.0, 11)
    data = jaxepi.Data(days, {"ill": np.round(100 * np.exp(-0.2 * days))})
    observation = jaxepi.Poisson("I", reporting=0.002)
    name = "observation.reporting"
    options = {"estimate": [name], "bounds": {name: (0, 1)}, "key": KEY}
    with warnings.catch_warnings(action="error", category=jaxepi.AccuracyWarning):
        fit = jaxepi.fit(SIR(0, 0.2), {"I": 1e6}, data, observation, **options)
    expected = data.series["ill"].sum() / (1e6 * np.exp(-0.2 * days).sum())
    assert fit.estimate[name] == approx(expected, rel=1e-3)
