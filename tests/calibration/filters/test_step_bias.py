"""A fit by a filter says whether its step matters."""

import numpy as np
import pytest
import scipy.stats
from cases import KEY, Growth, approx

import jaxepi

pytestmark = pytest.mark.slow
DAYS = np.arange(1.0, 6)
SIZES = 10 * np.exp(0.5 * DAYS)


def exact(step):
    """Without noise, a filter's likelihood is that around Euler's steps."""
    return scipy.stats.norm.logpdf(SIZES, 10 * (1 + 0.5 * step) ** (DAYS / step), 3).sum()


def fitted(likelihood):
    given = Growth(0.5, 0), {"I": 10}, jaxepi.Data(DAYS, {"y": SIZES}), jaxepi.Normal("I", 3)
    return jaxepi.fit(*given, estimate=[], key=KEY, likelihood=likelihood)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [jaxepi.KalmanFilter, lambda h: jaxepi.ParticleFilter(8, h)])
def test_the_change_at_half_the_step_is_given_and_warned_of_if_large(method):
    with pytest.warns(jaxepi.AccuracyWarning, match="filter's step biases the estimates"):
        found = fitted(method(0.25))
    assert found.step_change == approx(exact(0.125) - exact(0.25))
    assert fitted(method(0.01)).step_change == approx(exact(0.005) - exact(0.01))
