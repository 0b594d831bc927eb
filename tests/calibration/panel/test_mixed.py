"""The elimination of units, against the same algebra on one dense matrix."""

import numpy as np
import scipy.linalg
from cases import approx
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi.calibration.optimise.quadratic import Quadratic
from jaxepi.calibration.panel.mixed import Approximation, Position, Ties, log_spread_prior


def dense(ties, position, quadratics, log_spreads):
    """The precision and the linear term in all the values, and the map to each unit's point."""
    units, size = position.units.shape
    common, local = np.eye(size)[:, ties.is_common], np.eye(size)[:, ~ties.is_shared]
    blocks = [np.eye(units)[[unit]] for unit in range(units)]
    to_units = [np.hstack([ties.is_shared[:, None] * common, np.kron(x, local)]) for x in blocks]
    to_common = np.hstack([common, np.zeros((size, units * local.shape[1]))])
    pull = np.zeros(size)
    pull[ties.is_pooled] = np.exp(-2 * log_spreads)
    precision = sum((each - to_common).T @ np.diag(pull) @ (each - to_common) for each in to_units)
    linear = 0
    points = [*position.units, position.common]
    for matrix, z, each in zip([*to_units, to_common], points, quadratics, strict=True):
        precision = precision + matrix.T @ each.information @ matrix
        linear = linear + matrix.T @ (each.gradient + each.information @ z)
    return precision, linear, to_units


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from("osp"), min_size=1, max_size=4), st.integers(2, 5), st.integers(0, 99)
)
def test_the_law_is_that_of_the_whole_matrix(kinds, units, seed):
    generator = np.random.default_rng(seed)
    size = len(kinds)
    ties = Ties(tuple(x == "s" for x in kinds), tuple(x == "p" for x in kinds))
    position = Position.of(ties, generator.normal(size=(units, size)))
    roots = generator.normal(size=(units, size, 2 * size))
    informations = [
        *(root @ root.T + np.eye(size) for root in roots),
        np.diag(1.0 * ties.is_common),
    ]
    gradients = generator.normal(size=(units + 1, size))
    gradients[-1] *= ties.is_common
    quadratics = [Quadratic(g, 0 * h, h) for g, h in zip(gradients, informations, strict=True)]
    approximation = Approximation.of(ties, position, quadratics, np.full(units, 1e-9))
    posteriors = []
    for log_spreads in generator.normal(size=(2, kinds.count("p"))):
        precision, linear, to_units = dense(ties, position, quadratics, log_spreads)
        covariance = scipy.linalg.inv(precision)
        law = approximation.given(ties, log_spreads)
        assert law.mode.units == approx(np.array([x @ covariance @ linear for x in to_units]))
        wanted = np.array([x @ covariance @ x.T for x in to_units])
        assert law.unit_covariances() == approx(wanted, abs=1e-10)
        evidence = (linear @ covariance @ linear - np.linalg.slogdet(precision)[1]) / 2
        evidence += log_spread_prior(log_spreads) - units * log_spreads.sum()
        posteriors.append(approximation.log_posterior(ties, log_spreads) - evidence)
    assert posteriors[0] == approx(posteriors[1], abs=1e-8)
