"""Results print, convert and draw themselves, and equations are typeset as they are meant."""

from xml.etree import ElementTree

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import EXAMPLES, KEY, Linear, approx
from stated import stated

import jaxepi
from jaxepi.models.dynamics import Dynamics
from jaxepi.report import mathml
from jaxepi.report.equations import typeset
from jaxepi.report.numbers import number, timestamp
from jaxepi.report.sections import section_of

DECAY = Linear([[-0.5]], noise=jaxepi.Proportional({"x": 0.4}))
FREE = jaxepi.MeanSquare(about="disease-free")


@pytest.fixture
def axes():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def test_an_ensemble_as_text_as_tables_and_on_given_axes(axes):
    found = jaxepi.simulate(
        DECAY, {"x": 1}, [0, 1, 2], paths=64, step=0.5, key=KEY, step_error=False
    )
    assert repr(found).startswith("Ensemble: Of 64 paths, none diverged")
    assert "<table>" in found._repr_html_()
    assert found.to_xarray()["mean"].sel(time=2, compartment="x").item() == found.mean["x"][2, 0]
    assert found.to_pandas()["quantiles 0.5"].tolist() == approx(found.quantiles[0.5]["x"][:, 0])
    assert found.plot(axes) is axes
    assert axes.lines[0].get_ydata() == approx(found.quantiles[0.5]["x"][:, 0])
    with pytest.raises(jaxepi.InputError, match="unknown compartment 'y'"):
        found.plot(axes, "y")


@pytest.mark.slow
def test_a_threshold_prints_its_value_and_a_batch_its_fields():
    found = jaxepi.noise_threshold(DECAY, FREE)
    assert "stable below 2.5 times" in repr(found)
    assert found.to_pandas()["scale"].item() == approx(2.5)
    batch = jax.tree.map(lambda x: np.stack([x, x]), found)
    assert repr(batch).startswith("Threshold(scale=array([2.5")
    assert repr(jax.tree.map(lambda _: None, found)).startswith("Threshold(scale=None")
    with pytest.raises(jaxepi.InputError, match="Read its fields"):
        batch.to_xarray()


def test_names_are_escaped_in_a_notebook():
    assert "<script" not in jaxepi.Data([1], {"<script>": [2]})._repr_html_()


def test_a_scenario_has_its_parts_one_attribute_away():
    scenario = jaxepi.load_scenario(EXAMPLES / "boarding-school.toml")
    assert scenario.model.compartments == ("S", "I", "R")
    assert scenario.initial["S"] == approx(762)
    assert isinstance(scenario.observations[0], jaxepi.NegativeBinomial)
    assert str(scenario.data.to_pandas()["date"].iloc[0].date()) == "1978-01-22"


def shown(markup):
    """The characters of some MathML, which must be well formed."""
    return "".join(ElementTree.fromstring(mathml.line(markup)).itertext())


@pytest.mark.parametrize(
    ("text", "read"),
    [
        ("a - (b + c) * -d", "a−(b+c)·(−d)"),
        ("(a + b) ** beta_1", "(a+b)β1"),
        ("1 < t <= 2", "1<t≤2"),
        ("(a < b) < c", "(a<b)<c"),
        ("S * (C @ (I * w))", "S·(C·(I·w))"),
        ("max(a, exp(-b))", "max(a,exp(−b))"),
    ],
)
def test_typesetting_keeps_the_brackets_that_matter(text, read):
    assert shown(mathml.expression(text)) == read


@pytest.mark.parametrize("name", ["multigroup-sirs", "ratio-sirs", "delayed-seir", "lockdown"])
def test_every_compartment_and_flow_is_typeset(name):
    scenario = jaxepi.load_scenario(EXAMPLES / f"{name}.toml")
    flows = Dynamics(scenario.model, scenario.initial).routes()
    wanted = [f"d{each}" for each in scenario.compartments] + [f"dF{each.name}" for each in flows]
    left_sides = [shown(line.markup).partition("=")[0] for line in typeset(scenario) if line.markup]
    assert left_sides[: len(wanted)] == wanted


def test_numbers_and_times_are_written_one_way():
    assert [number(1111), number(21745)] == ["1,111", "21,745"]
    times = ["1978-01-21T00:00:00", "1978-01-21T06:00:00", 1978.5]
    assert list(map(timestamp, times)) == ["1978-01-21", "1978-01-21 06:00", "1978.5"]


def test_rows_that_are_left_out_are_marked():
    def rows(name):
        result = jaxepi.run(EXAMPLES / f"{name}.toml", "data")
        return len(result.summary["time"]), section_of("data", result.steps["data"]).tables[1].rows

    count, shown = rows("boarding-school")
    assert len(shown) == count == 14
    count, shown = rows("lockdown")
    assert f"{count - len(shown) + 1} more rows" in [row[0] for row in shown]


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "critical"), [("sigma", 1.4**0.5), ("sqrt(sigma)", None)])
def test_the_critical_noise_is_given_only_where_the_scale_multiplies_it(noise, critical):
    changes = {"flow.infection.noise": f"{noise} * S * I / N"}
    scenario = jaxepi.load_scenario(EXAMPLES / "boarding-school.toml", changes)
    found = jaxepi.run(scenario, "threshold", curves=False).summary.get("critical_noise")
    assert found == (critical and {"sigma": approx(critical)})


def test_the_equations_say_how_the_data_arise():
    *_, driver, observed = typeset(jaxepi.load_scenario(EXAMPLES / "flu-forecast.toml"))
    assert shown(observed.markup) == (
        "value∼negative-binomial(mean=reporting·total(infection)+background·N, size=dispersion)"
    )
    assert shown(driver.markup) == "dlog(β)=0.1(log(r0·recovery)−log(β))dt+driftdW"


@pytest.mark.slow
def test_the_line_through_the_paths_has_the_rate_of_the_root_mean_square():
    flows = [">>I: 0.1 * I", "I>: 0.6 * I", ">S: 9", "S>: S"]
    noise = {"kind": "proportional", "sigma": {"I": 0.5}}
    tables = {"threshold": {"about": "disease-free"}, "time": {"end": 5, "step": 0.1}}
    case = stated("SI", flows, {"S": 9, "I": 1}, noise=noise, **tables)
    paths = jaxepi.run(case, "threshold").steps["threshold"].tables["paths"]
    # E I² grows at the rate 2a + σ², with a = −0.5.
    expected = -0.5 + (0.5 * paths["scale"].to_numpy()) ** 2 / 2
    assert paths["growth"].to_numpy() == approx(expected, rel=1e-2)
