"""Pointwise likelihoods and predictions of a posterior, and the check of the priors."""

import numpy as np
import pytest
import scipy.stats
from cases import KEY, Growth, approx, within

import jaxepi

TIMES = np.arange(1.0, 9)
COUNTS = np.array([11, 14, np.nan, 25, 24, 35, 37, 52])
DATA = jaxepi.Data(TIMES, {"y": COUNTS})
ARGUMENTS = Growth(0.2, 0.0), {"I": 10.0}, DATA, jaxepi.Poisson("I")
OPTIONS = {"estimate": ["rate"], "key": KEY}


@pytest.mark.validate
def test_each_draw_has_its_own_likelihoods_and_predictions():
    sampler = jaxepi.NUTS(2, 300, 100, depth=4, mass="curvature")
    fit = jaxepi.fit(*ARGUMENTS, priors={"rate": "normal(0.2, 0.1)"}, sampler=sampler, **OPTIONS)
    tree = jaxepi.inference_data(fit, key=KEY)
    known = ~np.isnan(COUNTS)
    means = 10 * np.exp(tree["posterior"]["rate"].to_numpy()[..., None] * TIMES[known])
    assert tree["observed_data"]["y"].to_numpy().tolist() == COUNTS[known].tolist()
    wanted = scipy.stats.poisson.logpmf(COUNTS[known], means)
    assert tree["log_likelihood"]["y"].to_numpy() == approx(wanted, rel=1e-6)
    scores = (tree["posterior_predictive"]["y"].to_numpy() - means) / means**0.5
    within(np.mean(scores**2), 1, np.std(scores**2) / scores.size**0.5)


@pytest.mark.slow
def test_the_priors_predictions_have_their_closed_form():
    priors = {"1/rate": "uniform(4, 6)"}
    check = jaxepi.check_priors(*ARGUMENTS, priors=priors, draws=2000, **OPTIONS)
    last = check.samples["y"][:, -1]
    wanted = scipy.stats.uniform(4, 2).expect(lambda period: 10 * np.exp(8 / period))
    within(last.mean(), wanted, last.std() / len(last) ** 0.5)
    assert (check.inside, check.failed) == ({"y": 1}, 0)
    assert "holds 100% of 'y'" in str(check)
    with pytest.warns(jaxepi.AccuracyWarning, match="The priors do not expect the data"):
        jaxepi.check_priors(*ARGUMENTS, priors={"rate": "normal(0.7, 0.05)"}, draws=2000, **OPTIONS)


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(jaxepi.InputError, match="rate has no prior to draw from"):
        jaxepi.check_priors(*ARGUMENTS, priors={}, **OPTIONS)
    with pytest.raises(jaxepi.InputError, match="unknown mass matrix 'full'"):
        jaxepi.NUTS(mass="full")
