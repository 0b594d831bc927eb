"""Priors as text and as NumPyro distributions, against SciPy's densities."""

import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from cases import KEY, SIR, Growth, approx, within
from stated import stated

import jaxepi
from jaxepi.calibration.posterior.priors import parse_priors
from jaxepi.calibration.posterior.supports import support_for
from jaxepi.runtime.journal import fingerprint


def prior(given, key="x"):
    return parse_priors({key: given})["x"]


class Triangle(dist.Distribution):
    """A user's own distribution, with an attribute that its pytree leaves out."""

    support = dist.constraints.unit_interval

    def __init__(self, rising):
        self.rising = rising
        super().__init__()

    def log_prob(self, value):
        return jnp.log(2 * (value if self.rising else 1 - value))


@pytest.mark.parametrize(
    ("key", "make", "expected"),
    [
        ("x", lambda: "log-normal(0.2, 0.5)", scipy.stats.lognorm(0.5, scale=np.exp(0.2))),
        ("x", lambda: dist.StudentT(4, 1, 2), scipy.stats.t(4, 1, 2)),
        ("x", lambda: dist.Weibull(0.5, 2), scipy.stats.weibull_min(2, scale=0.5)),
        ("x", lambda: Triangle(rising=True), scipy.stats.triang(1)),
        ("1/x", lambda: dist.Gamma(2, 5), scipy.stats.invgamma(2, scale=5)),
        pytest.param(
            "x",
            lambda: dist.TruncatedNormal(1.0, 2.0, high=3.0),
            scipy.stats.truncnorm(-np.inf, 1, 1, 2),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_densities_and_supports_are_scipys(key, make, expected):
    found = prior(make(), key)
    assert found.support == approx(expected.support())
    assert jax.jit(lambda p, x: p.log_density(x))(found, 0.7) == approx(expected.logpdf(0.7))


def test_the_reciprocal_of_a_negative_range():
    found = prior("uniform(-4, -2)", "1/x")
    assert found.support == (-0.5, -0.25)
    assert found.log_density(jnp.array(-0.4)) == approx(np.log(0.5 / 0.4**2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Poisson(3.0), "is discrete"),
        (lambda: dist.Delta(3.0), "is discrete"),
        (lambda: dist.Normal(np.zeros(2), 1), r"a batch of shape \(2,\)"),
        (lambda: dist.Dirichlet(np.ones(3)), "is multivariate"),
        (lambda: dist.Normal, "with its arguments"),
        (lambda: dist.Normal(np.nan, 1, validate_args=False), "no finite density"),
        (lambda: scipy.stats.norm(), "a NumPyro distribution"),
    ],
)
def test_what_cannot_be_a_prior_is_refused(make, message):
    with pytest.raises(jaxepi.InputError, match=f"the prior of x.*{message}"):
        prior(make())


def test_checkpoints_tell_priors_apart():
    def marks():
        gammas = [dist.Gamma(2, 5), dist.Gamma(5, 2), dist.Gamma(2, 5.0001)]
        priors = [prior(given) for given in (*gammas, Triangle(True), Triangle(False))]
        return [fingerprint(each) for each in (*priors, prior(gammas[0], "1/x"))]

    assert len(set(marks())) == 6
    assert marks() == marks()


@pytest.mark.slow
def test_numpyro_is_imported_late_and_a_prior_has_one_fingerprint_in_every_process():
    program = """
import sys, jaxepi
from jaxepi.calibration.posterior.priors import parse_priors
from jaxepi.runtime.journal import fingerprint
jaxepi.fit, jaxepi.PriorLike, parse_priors({"x": "normal(0, 1)"})["x"].support
assert "numpyro" not in sys.modules
from numpyro.distributions import StudentT
print(fingerprint(parse_priors({"x": StudentT(4, 1, 2)})))
"""
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(printed) == 1


@pytest.mark.slow
def test_a_posterior_under_a_distribution_matches_quadrature():
    # Without transmission, I(t) = 50·exp(−γt).
    times = np.array([1.0, 2.0, 3.0])
    counts = np.array([33.0, 17.0, 12.0])
    found = jaxepi.fit(
        SIR(0.0, 0.5),
        {"S": 1, "I": 50},
        jaxepi.Data(times, {"y": counts}),
        jaxepi.Poisson("I"),
        estimate=["gamma"],
        priors={"gamma": dist.Weibull(0.4, 6)},
        sampler=jaxepi.NUTS(chains=2, draws=500, warmup=150),
        starts=1,
        steps=10,
        key=KEY,
    ).posterior
    rates = np.linspace(0.01, 1.5, 3000)
    means = 50 * np.exp(-np.outer(rates, times))
    weights = scipy.stats.poisson.pmf(counts, means).prod(axis=1)
    weights *= scipy.stats.weibull_min.pdf(rates, 6, scale=0.4)
    draws = found.draws["gamma"]
    error = draws.std() / np.sqrt(found.effective_size["gamma"])
    within(draws.mean(), np.average(rates, weights=weights), error)


@pytest.mark.parametrize(
    ("flow", "prior", "low", "cut"),
    [
        (">I: r * I", "uniform(-0.2, 0.2)", -0.2, False),
        (">I: r * I", "normal(0, 0.1)", -np.inf, False),
        ("I>: r * I", "normal(0, 0.1)", 0, True),
        ("I>: r * I", "normal(0.02, 0.002)", 0, False),
    ],
)
def test_a_prior_keeps_its_support_where_the_model_has_a_meaning(flow, prior, low, cut):
    problem = stated("I", [flow], {"I": 10}, infected="", parameters={"r": 0.02}).problem
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        assert support_for(problem, "r", parse_priors({"r": prior})["r"])[0] == low
    assert any("is cut at zero" in str(each.message) for each in heard) == cut


@pytest.mark.validate
def test_a_posterior_reaches_below_zero_from_a_start_above_it():
    days, ill = np.arange(1.0, 9), np.array([10, 9, 11, 8, 9, 7, 10, 8])
    rates = np.linspace(-0.2, 0.2, 8001)
    weights = scipy.stats.poisson.pmf(ill, 10 * np.exp(np.outer(rates, days))).prod(axis=1)
    mean = np.average(rates, weights=weights)
    sd = np.average((rates - mean) ** 2, weights=weights) ** 0.5
    found = jaxepi.fit(
        Growth(0.02, 0),
        {"I": 10},
        jaxepi.Data(days, {"ill": ill}),
        jaxepi.Poisson("I"),
        estimate=["rate"],
        priors={"rate": "uniform(-0.2, 0.2)"},
        sampler=jaxepi.NUTS(chains=2, draws=1000, warmup=200),
        key=KEY,
    )
    error = sd / np.sqrt(found.posterior.effective_size["rate"])
    within(found.estimate["rate"], mean, error, largest=sd / 10)
