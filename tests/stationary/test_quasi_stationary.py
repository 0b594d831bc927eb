"""The long-run laws of whole counts, against the eigenvectors of the SIS chain."""

import numpy as np
import pytest
import scipy.linalg
from cases import KEY, approx, within
from chains import Chain, generator, quasi_stationary

import jaxepi

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The step biases")]
START = {"S": 49, "I": 1}


def agrees(found, counts, masses):
    mean = counts @ masses
    within(found.mean["I"], mean, found.mean_error["I"])
    within(found.sd["I"], np.sqrt((counts - mean) ** 2 @ masses), found.sd_error["I"])
    centres = found.bin_centres["I"][:, 0]
    common = np.isin(centres, counts[masses > 1e-3])
    expected = masses[np.searchsorted(counts, centres[common])]
    within(found.density["I"][common, 0], expected, found.density_error["I"][common, 0], errors=5)


@pytest.mark.parametrize(("solver", "step"), [("gillespie", None), ("multinomial", 0.02)])
@pytest.mark.parametrize("transmission", [1.5, 0.7])
def test_the_law_of_the_paths_that_have_not_died_out(solver, step, transmission):
    assert quasi_stationary(1.5)[0] @ np.arange(1, 51) == approx(14.478, abs=1e-3)
    masses, rate = quasi_stationary(transmission)
    found = jaxepi.stationary_law(Chain(transmission, 1), START, key=KEY, solver=solver, step=step)
    assert found.conditioned
    agrees(found, np.arange(1, 51), masses)
    if solver == "gillespie":
        within(found.extinction_rate, rate, found.extinction_rate_error)


def test_with_imports_the_law_is_the_ordinary_one():
    masses = scipy.linalg.null_space(generator(1.2, imports=0.3).T)[:, 0]
    found = jaxepi.stationary_law(Chain(1.2, 1, imports=0.3), START, key=KEY, solver="gillespie")
    assert not found.conditioned
    agrees(found, np.arange(51), masses / masses.sum())
