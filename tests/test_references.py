"""The constants that the tests in `stability/` quote, derived without the package."""

import numpy as np
import pytest
import scipy.linalg
from cases import approx, within
from references import (
    FAN_2014,
    PAPERS,
    khasminskii,
    poisson_degrees,
    radius,
    squared_responses,
)
from scipy.optimize import bisect, brentq
from scipy.stats import sem

pytestmark = pytest.mark.slow
CAI = PAPERS["ratio-sirs-scaled"].linearised()[0]


def mean_square_rate(drift, sigma):
    identity = np.eye(len(drift))
    noise = np.diag(np.diag(np.square(sigma)).ravel())
    return np.linalg.eigvals(np.kron(drift, identity) + np.kron(identity, drift) + noise).real.max()


def mean_square_scales(drift, sigmas):
    return [
        brentq(lambda scale, row=row: mean_square_rate(drift, scale * np.ravel(row)), 0, 9)
        for row in sigmas
    ]


def delayed_scales(linearised, transform, sigmas):
    responses = squared_responses(*linearised, transform)
    return [radius(responses * np.ravel(row)[None] ** 2) ** -0.5 for row in sigmas]


def axis_kicks(sigma):
    return [sigma * np.diag(row) for row in np.eye(2)]


def test_fan_2014():
    paper = PAPERS["multigroup-sirs"]
    drift = paper.linearised()[0]
    figures = np.array(
        [
            [[0.4, 0.5], [0.73, 0.67], [0.45, 0.5]],
            [[0.7, 0.8], [1.2, 0.8], [1.3, 1.4]],
            [[40.5, 33.4], [32.73, 39.67], [36.92, 30.5]],
        ]
    )
    rates = [mean_square_rate(drift, sigma.ravel()) for sigma in figures]
    assert rates == approx([-0.12624959, 1.53706221, 1633.1344], rel=1e-7)
    assert mean_square_scales(drift, figures) == approx([1.12984665, 0.46152049, 0.01907951])
    assert mean_square_scales(drift, [*np.eye(6), np.ones(6)]) == approx(
        [2.71383213, 2.39237603, 1.024328, 0.7573638, 0.71496398, 0.64614787, 0.64598336]
    )

    def theorem_5(sigma):
        """1 if its inequalities hold in both groups, and otherwise −1."""
        force = FAN_2014 @ paper.endemic()[2:4]
        waning = np.array([0.01, 0.012])
        removal = np.array([0.6, 0.3])
        a = [0.15, 0.1] - sigma[0] ** 2 / 2
        m = 2 * removal * force - (force + np.array([0.15, 0.1]) + removal) * sigma[1] ** 2
        r = waning + np.array([0.25, 0.2]) - sigma[2] ** 2 / 2
        if min(*a, *m, *r) <= 0:
            return -1
        room = r * m / (2 * np.array([0.4, 0.15]) ** 2 * force)
        return 1 if (waning**2 / r * (1 / a + 2 * force / m) < room).all() else -1

    limits = [bisect(lambda scale, s=sigma: theorem_5(scale * s), 0, 2) for sigma in figures]
    assert limits == approx([0.882932, 0.441522, 0.013297], abs=1e-6)


def test_cai_2013():
    # Theorem 13 bounds each σ² by twice the size of its diagonal entry.
    corner = np.sqrt(-2 * np.diag(CAI))
    assert corner == approx(np.array([2.17391948, 1.24721913]))
    found = mean_square_scales(CAI, [[1, 0], [0, 1], [1, 1], corner])
    assert found == approx([2.40926948, 1.89008009, 1.67335793, 1])
    moment = brentq(lambda sigma: khasminskii(CAI, axis_kicks(sigma), p=1.5), 1.5, 3, xtol=1e-7)
    assert moment == approx(2.177988, abs=1e-5)
    exponents = [khasminskii(CAI, axis_kicks(sigma)) for sigma in (1, 2)]
    assert exponents == approx([-1.79566, -2.60124], abs=1e-4)


def test_rifhat_2013():
    paper = PAPERS["delayed-sirs"]

    def scales(length, sigmas):
        def uniform(z):
            return -np.expm1(-z * length) / (z * length)

        return delayed_scales(paper.linearised(), uniform, sigmas)

    assert paper.endemic()[1] == approx(2.73913043)
    assert scales(2, [*np.eye(3), np.ones(3)]) == approx(
        [1.63291803, 0.82941854, 0.74207628, 0.69748778], abs=1e-6
    )
    by_length = [scales(length, [np.ones(3)])[0] for length in (1e-7, 20)]
    assert by_length == approx([0.68567312, 0.72193987], abs=1e-6)


def test_fan_2012():
    sigma = [0.5477, 0.4472, 1.0954, 0.9486, 1.0954, 0.9486, 0.5477, 0.4472]

    def scales(shape, sigmas):
        linearised = PAPERS["delayed-seir"].linearised()
        return delayed_scales(linearised, lambda z: (1 + 2 * z / shape) ** -shape, sigmas)

    assert scales(3, [sigma, *np.eye(8)[2:4]]) == approx(
        [0.791220, 0.89896774, 0.85039507], abs=1e-6
    )
    assert [scales(shape, [sigma])[0] for shape in (2.5, 1)] == approx(
        [0.790656, 0.782974], abs=1e-6
    )
    # Theorem 4.3 bounds each σ² by twice the rate at which its compartment is left.
    assert np.sqrt(2 * np.array([0.6, 0.45])) == approx(np.array([1.09544512, 0.9486833]))


@pytest.mark.parametrize(("a", "b", "scale"), [(-1, 0.5, 1.17523414), (-0.5, -1, 1.10516234)])
def test_a_fixed_delay(a, b, scale):
    linearised = np.array([[[a]], [[b]]])
    assert delayed_scales(linearised, lambda z: np.exp(-z), [1]) == approx([scale], abs=1e-6)


def test_extinction_thresholds():
    # One infected compartment dies out once σ²/2 is above its growth rate.
    assert np.sqrt(2 * (0.5 * 100 - 45)) / (0.01 * 100) == approx(3.16228, abs=1e-5)
    assert np.sqrt(2 * (4.5 - 1)) == approx(2.64575131)
    drift = np.array([[-0.1, 0.2], [0.1, 0.1]])
    two_groups = brentq(lambda sigma: khasminskii(drift, axis_kicks(sigma)), 0.3, 2, xtol=1e-7)
    assert two_groups == approx(0.72320, abs=1e-5)


@pytest.mark.validate
def test_the_extinction_threshold_of_the_network():
    # At the scale 2.4 the exponent is zero. Drift and noise each take their exact step in turn.
    k = np.arange(1, 51)
    edges = k * poisson_degrees(6, 50)
    drift = 0.08 * 0.25 / 0.3 * np.outer(k, edges / edges.sum()) - 0.31 * np.eye(50)
    step = 0.1
    flow = scipy.linalg.expm(step * drift)
    sigma = 0.5 * 2.4 * np.sqrt(step)
    generator = np.random.default_rng(0)
    x = np.ones((50, 200))
    logs = []
    for _ in range(10_500):
        x = flow @ (x * np.exp(sigma * generator.normal(size=x.shape) - sigma**2 / 2))
        size = edges @ x
        logs.append(np.log(size))
        x /= size
    exponents = np.mean(logs[500:], axis=0) / step
    # Without noise the exponent is 0.157, so a 2% error in the scale would move it by about 0.005.
    within(exponents.mean(), 0, sem(exponents), largest=0.00125)
