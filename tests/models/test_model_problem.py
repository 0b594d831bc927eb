"""Plain numbers as parameters, named groups, and a problem in place of a model."""

import inspect

import jax
import numpy as np
import pytest
from cases import EXAMPLES, KEY, approx
from matplotlib.figure import Figure

import jaxepi

RUN = {"paths": 2, "step": 0.001, "key": KEY, "step_error": False}


class Decay(jaxepi.AbstractModel):
    compartments, infected = ("z", "a"), ()
    rate: float
    weights: np.ndarray
    extra: float = 0.0

    def flows(self, t, state):
        rate = self.rate * self.weights
        if self.extra > 0:
            rate = rate + self.extra
        return [jaxepi.Flow("decay", "z", "a", rate * state["z"])]


@pytest.mark.parametrize("rate", [0.5, 1, np.float64(0.5)])
def test_a_plain_number_is_swept_beside_one_that_is_read_in_python(rate):
    model = Decay(rate, np.array([1.0]), extra=0.25)
    swept = jaxepi.sweep(model, {"z": 1}, [0, 1], {"rate": [0.25, 0.75]}, **RUN)
    assert swept.mean["z"][:, -1, 0] == approx(np.exp([-0.5, -1]), rel=1e-3)


def test_part_of_a_numpy_field_is_swept():
    model = Decay(1.0, np.array([1.0, 2.0]))
    swept = jaxepi.sweep(model, {"z": [1, 1]}, [0, 1], {"weights[1]": [0.5]}, **RUN)
    assert swept.mean["z"][0, -1] == approx(np.exp([-1, -0.5]), rel=1e-3)


def test_what_cannot_be_varied_is_refused_by_name():
    model = Decay(0.5, np.array([1.0]))
    with pytest.raises(jaxepi.InputError, match="reads extra in Python"):
        jaxepi.sweep(model, {"z": 1}, [0, 1], {"extra": [0.1]}, **RUN)
    with pytest.raises(jaxepi.InputError, match="Did you mean 'rate'"):
        jaxepi.sweep(model, {"z": 1}, [0, 1], {"rat": [0.1]}, **RUN)


@pytest.mark.slow
def test_a_plain_float_is_estimated_and_differentiated():
    model = Decay(0.2, np.array([1.0]), extra=0.25)
    times = np.arange(1.0, 5)
    data = jaxepi.Data(times, {"z": np.exp(-0.75 * times)})
    seen = jaxepi.Normal("z", sd=0.01)
    found = jaxepi.fit(model, {"z": 1}, data, seen, estimate=["rate"], key=KEY, starts=1)
    assert found.model.rate == approx(0.5, rel=1e-5)
    assert found.model.extra == 0.25
    last = {"z": lambda times, path: path["z"][-1, 0]}
    slopes = jaxepi.outcome_gradients(
        model, {"z": 1}, [0, 1], ["rate"], outcomes=last, paths=256, step=0.001, key=KEY
    )
    assert slopes["z"].gradient["rate"] == approx(-np.exp(-0.45), rel=1e-3)


def test_results_keep_the_order_of_compartments_and_the_names_of_groups():
    model = Decay(1.0, np.array([1.0, 2.0]), group_names=["young", "old"])
    found = jaxepi.simulate(model, {"z": 1}, [0, 1], **RUN)
    assert list(found.mean) == list(found.quantiles[0.5]) == ["z", "a"]
    # JAX sorts the dicts again, but not the tables.
    table = jax.tree.map(lambda x: x, found).to_xarray()
    assert table["compartment"].to_numpy().tolist() == ["z", "a"]
    assert table["mean"].sel(time=1, compartment="z", group="old") == approx(np.exp(-2), rel=3e-3)
    for group in ("old", 1):
        axes = found.plot(Figure().add_subplot(), group=group)
        assert axes.get_ylabel() == "z"
        assert [line.get_ydata()[-1] for line in axes.lines] == approx([np.exp(-2)], rel=3e-3)
    with pytest.raises(jaxepi.InputError, match=r"unknown group 'yong'\. Did you mean 'young'"):
        found.plot(Figure().add_subplot(), group="yong")


@pytest.mark.parametrize("names", [["a"], ["a", "b", "c"], ["a", "a"], "ab"])
def test_names_that_do_not_fit_the_groups_are_refused(names):
    with pytest.raises(jaxepi.InputError, match="group_names"):
        jaxepi.stochastic_equation(Decay(1.0, np.ones(2), group_names=names), {"z": [1, 1]})


SIMULATION = {"paths": 8, "step": 0.1, "key": KEY, "step_error": False, "outcomes": {}}
TAKING_A_MODEL = {
    "reproduction_number": lambda *given: jaxepi.reproduction_number(*given).value,
    "disease_free_state": lambda *given: jaxepi.disease_free_state(*given).state["S"],
    "outbreak_probability": lambda *given: jaxepi.outbreak_probability(*given).probability,
    "stochastic_equation": lambda *given: jaxepi.stochastic_equation(*given).y0,
    "simulate": lambda *given: jaxepi.simulate(*given, [0, 2], **SIMULATION).mean["I"],
    "noise_threshold": lambda model, initial: (
        jaxepi.noise_threshold(model, jaxepi.Extinction(), initial, key=KEY).scale
    ),
}


@pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")
@pytest.mark.parametrize("name", TAKING_A_MODEL)
def test_a_problem_stands_for_its_model_and_its_initial_state(name):
    scenario = jaxepi.load_scenario(EXAMPLES / "boarding-school.toml")
    call = TAKING_A_MODEL[name]
    assert call(scenario.problem, None) == approx(call(scenario.model, scenario.initial))
    other = {"S": 700, "I": 2}
    assert call(scenario.problem, other) == approx(call(scenario.model, other))


def test_every_function_that_takes_a_model_takes_a_problem():
    functions = [getattr(jaxepi, name) for name in jaxepi.__all__]
    functions = filter(inspect.isfunction, functions)
    takers = [each for each in functions if "model" in getattr(each, "__annotations__", {})]
    assert len(takers) > 20
    assert [x for x in takers if "AbstractProblem" not in str(x.__annotations__["model"])] == []


@pytest.mark.slow
def test_an_initial_state_beside_a_problem_is_used():
    scenario = jaxepi.load_scenario(EXAMPLES / "boarding-school.toml")
    other = {"S": 755, "I": 8}
    data, method = scenario.data, jaxepi.Trajectory()
    expected = jaxepi.log_likelihood(scenario.model, other, data, scenario.observations, method)
    own, given = (
        jaxepi.log_likelihood(scenario.problem, initial, data, None, method).log_likelihood
        for initial in (None, other)
    )
    fitted = jaxepi.fit(scenario.problem, other, data, None, estimate=[], key=KEY)
    assert [given, fitted.log_likelihood] == approx([float(expected.log_likelihood)] * 2)
    assert abs(own - given) > 1
