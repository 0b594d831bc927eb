"""The Newton steps that end a fit, on likelihoods that are given by a formula."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize

from jaxepi.calibration.optimise.curvature import finish


class Valley:
    """Rosenbrock's curved valley, upside down. Its top is 0, where both coordinates are 1."""

    stochastic = False
    target = SimpleNamespace(space=SimpleNamespace(weights=()))

    def reporting(self, progress, calls):
        return self

    def __call__(self, points):
        values = [scipy.optimize.rosen(point) for point in points]
        gradients = [scipy.optimize.rosen_der(point) for point in points]
        return -100 * np.array(values), -100 * np.array(gradients)


@pytest.mark.parametrize("start", [(-1.0, 1.0), (0.0, 0.006), (0.5, 0.26)])
def test_steps_from_a_curved_ridge_never_lead_down(start):
    top = finish(Valley(), np.array(start))
    (before, after), _ = Valley()([start, top.z])
    assert after > before
    assert not top.converged or after > -0.05


def test_steps_from_near_the_top_reach_it():
    top = finish(Valley(), np.array([1.01, 1.02]))
    assert top.converged
    np.testing.assert_allclose(top.z, 1, atol=1e-4)
    np.testing.assert_allclose(top.information, 100 * scipy.optimize.rosen_hess(top.z), rtol=1e-2)


class Roof(Valley):
    """A parabola with a kink at its top, where the gradient is never zero."""

    def __call__(self, points):
        x = np.asarray(points)
        return -(50 * x**2 + np.abs(x)).sum(axis=1), -100 * x - np.sign(x)


def test_a_top_on_a_kink_counts_as_reached_and_says_so():
    top = finish(Roof(), np.array([0.2]))
    assert top.converged and top.stalled
    assert abs(top.z[0]) < 0.1 / 3
