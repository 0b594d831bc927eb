"""Results by axis, and the times that stages give."""

import jax
import numpy as np
import pytest
import scipy.stats
from cases import KEY, SIR, approx, array, scenario, simulate

import jaxepi
from jaxepi import Flow, InputError

AXES = jaxepi.Axes(age=["young", "old"], region=["north", "south", "west"])


class Decay(jaxepi.AbstractModel):
    compartments, infected = ("I", "R"), ("I",)
    rate: jax.Array = array()

    def flows(self, t, state):
        return [Flow("recovery", "I", "R", self.rate * state["I"])]


def run(**options):
    noise = jaxepi.Proportional({"I": 0.5}, by_group="region")
    model = Decay(AXES.spread([0.1, 0.3], "age"), group_names=AXES).with_noise(noise)
    return simulate(model, {"I": 10}, [0, 1, 2], paths=64, step=0.1, key=KEY, **options)


def test_sums_have_the_errors_and_the_quantiles_of_the_summed_paths():
    found = run(keep_paths=True)
    paths = np.asarray(found.paths["I"]).reshape(64, 3, 2, 3)
    assert np.corrcoef(paths[:, -1, :, 0].T)[0, 1] > 0.999
    assert abs(np.corrcoef(paths[:, -1, 0, :2].T)[0, 1]) < 0.5
    for summed, places in ((found.sum("age"), 2), (found.sum("region").sum("age"), (2, 3))):
        sums = paths.sum(axis=places).reshape(64, 3, -1)
        assert np.asarray(summed.mean_error["I"]) == approx(sums.std(axis=0, ddof=1) / 8, abs=1e-9)
        assert np.asarray(summed.quantiles[0.25]["I"]) == approx(np.quantile(sums, 0.25, axis=0))

    table = found.to_xarray()
    assert table["mean"].dims == ("time", "compartment", "age", "region")
    assert table["mean"].sel(compartment="I", age="old", region="south").values == approx(
        paths[:, :, 1, 1].mean(axis=0)
    )
    assert found.sum().to_xarray()["sd"].dims == ("time", "compartment")
    assert found.plot().get_ylabel() == found.plot(group="old, west").get_ylabel() == "I"


def test_keeping_one_axis_changes_none_of_its_numbers():
    by_age = run(by=["age"], quantiles=())
    assert by_age.to_xarray()["sd"].dims == ("time", "compartment", "age")
    assert np.asarray(by_age.sd["I"]) == approx(
        np.asarray(run(keep_paths=True).sum("region").sd["I"])
    )
    with pytest.raises(InputError, match="'region'"):
        by_age.sum("region")


def test_the_time_in_stages_is_erlang_with_the_same_mean():
    times = np.arange(9.0)
    model = Decay(0.25).with_stages(I=3)
    found = simulate(model, {"I": 1}, times, paths=2, step=0.02, key=KEY, solver="splitting")
    assert list(found.mean) == ["I", "R"]
    expected = scipy.stats.gamma(3, scale=4 / 3).sf(times)
    assert np.asarray(found.mean["I"][:, 0]) == approx(expected, abs=1e-4)


def test_stages_keep_r0_and_change_the_chance_of_an_outbreak():
    model, initial = SIR(0.5, 0.25).with_stages(I=2), {"S": 1e9, "I": 1}
    assert jaxepi.reproduction_number(model, initial).value == approx(2)
    # The chance q of dying out solves q (2 − q)² = 1.
    found = jaxepi.outbreak_probability(model, initial).probability
    assert found == approx(1 - (3 - 5**0.5) / 2, rel=1e-6)


@pytest.mark.slow
def test_a_saved_run_has_a_dimension_for_each_axis(tmp_path):
    settings = {"simulate__paths": 32, "time__end": 20}
    result = jaxepi.run(scenario("age-region", **settings), "simulate")
    written = {path.name for path in jaxepi.save_result(result, tmp_path)}
    assert {"simulate-groups.png", "simulate-by_region.csv", "simulate-total.csv"} <= written
    step = jaxepi.load_result(tmp_path / "simulate.nc").steps["simulate"]
    by_group = step.tables["ensemble"]["mean"].sel(compartment="I")
    assert by_group.dims == ("time", "age", "region")
    assert np.array(step.summary["mean"]["I"]) == approx(by_group.values.reshape(11, 36))
    assert np.array(step.summary["sums"]["by_age"]["mean"]["I"]) == approx(
        by_group.sum("region").values
    )
