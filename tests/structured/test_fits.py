"""Likelihoods by axis, from files with their own times."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from cases import approx, scenario

import jaxepi
from jaxepi import InputError
from jaxepi.calibration.forecast.forecasting import future_times
from jaxepi.io.files import Files

TWO_FILES = """
format = 1
model = { compartments = ["I", "R"], axes = { sex = ["f", "m"] } }
parameters = { start = { axis = "sex", values = [100, 300] } }
flow = [{ name = "recovery", from = "I", to = "R", rate = "0.1 * I" }]
initial = { I = "start" }
time = { end = 12, step = 0.05 }
data = [{ file = "a.csv", time = "day" }, { file = "b.csv", time = "t" }]
observe = [
    { column = "recovered", axis = "sex", mean = "total(recovery)", distribution = "poisson" },
    { column = "ill", mean = "I", distribution = "poisson" },
]
"""
FILES = {
    "a.csv": b"day,sex,recovered\n4,m,95\n4,f,30\n8,f,25\n8,m,70\n12,f,12\n12,m,41\n",
    "b.csv": b"t,ill\n5,250\n10,140\n",
}


def two_files(**changed):
    files = Files(Path(), FILES | {f"{name}.csv": text for name, text in changed.items()})
    return jaxepi.Scenario("two.toml", tomllib.loads(TWO_FILES), files)


def test_each_file_keeps_its_own_periods():
    given = two_files()
    found = jaxepi.log_likelihood(given.problem, None, given.data, None, jaxepi.Trajectory())
    recovered = -np.diff(np.exp(-0.1 * np.arange(0, 13, 4))) * [[100], [300]]
    expected = scipy.stats.poisson.logpmf([[30, 25, 12], [95, 70, 41]], recovered).sum()
    expected += scipy.stats.poisson.logpmf([250, 140], 400 * np.exp([-0.5, -1])).sum()
    assert found.log_likelihood == approx(expected, abs=1e-4)
    assert future_times(given.data, 8).tolist() == [15, 16, 20]


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"a": b"day,sex,recovered\n4,m,95\n8,m,70\n"}, "a.csv.*'f'"),
        ({"b": b"t,ill,recovered\n5,250,1\n"}, "several.*'recovered'.*file = "),
    ],
)
def test_bad_files(changed, words):
    with pytest.raises(InputError, match=words):
        two_files(**changed).data  # noqa: B018


@pytest.mark.slow
def test_the_template_finds_the_values_from_which_its_files_were_simulated():
    summary = jaxepi.run(scenario("age-fit"), "fit").summary
    for name, truth in {"infectivity": 0.042, "seeds": 150, "reporting": [0.04, 0.08, 0.2]}.items():
        low, high = np.transpose(summary["interval"][name])
        # Two 95% half-widths are four standard errors.
        assert np.all(np.abs(np.array(summary["estimate"][name]) - truth) < high - low)
        assert np.all(high < 2 * low)


def test_rows_with_an_unknown_label_are_pointed_out():
    with pytest.warns(jaxepi.InputWarning, match="'x', at line 8, column 'sex'"):
        assert len(two_files(a=FILES["a.csv"] + b"12,x,3\n").data.series) == 3
