"""Profile intervals, against profiles that SciPy computes from a closed form."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from cases import KEY, approx

import jaxepi

DAYS = np.arange(1.0, 13)
ILL = np.array([33, 20, 18, 12, 7, 7, 4, 2, 3, 1, 0, 1])


class Imports(jaxepi.AbstractModel):
    compartments, infected = ("I",), ()
    recovery: float
    imports: float

    def flows(self, t, state):
        return [
            jaxepi.Flow("imports", None, "I", self.imports),
            jaxepi.Flow("recovery", "I", None, self.recovery * state["I"]),
        ]


def loss(recovery, imports):
    level = imports / recovery
    return -scipy.stats.poisson.logpmf(ILL, level + (42 - level) * np.exp(-recovery * DAYS)).sum()


def least(function, low, high):
    options = {"xatol": 1e-10}
    return scipy.optimize.minimize_scalar(function, bounds=(low, high), options=options).fun


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data say little about imports")
def test_a_value_whose_best_is_on_a_bound_has_an_end_and_widens_the_others():
    cut_off = least(lambda rate: loss(rate, 0), 0.1, 1) + scipy.stats.chi2(1).ppf(0.95) / 2

    def by_recovery(rate):
        return least(lambda imports: loss(rate, imports), 0, 9) - cut_off

    def by_imports(imports):
        return least(lambda rate: loss(rate, imports), 0.1, 1) - cut_off

    found = jaxepi.fit(
        Imports(0.3, 0.3),
        {"I": 42},
        jaxepi.Data(DAYS, {"I": ILL}),
        jaxepi.Poisson("I"),
        estimate=["recovery", "imports"],
        interval="profile",
        key=KEY,
        starts=2,
    )
    assert found.estimate["imports"] < 1e-3
    ends = [scipy.optimize.brentq(by_recovery, 0.32, far) for far in (0.1, 0.9)]
    assert found.interval["recovery"] == approx(np.array(ends), rel=1e-3)
    highest = scipy.optimize.brentq(by_imports, 0, 9)
    assert found.interval["imports"] == approx(np.array([0, highest]), rel=1e-3)
