"""Values along axes in a scenario, and what is said of bad ones."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from cases import approx

import jaxepi
from jaxepi import InputError
from jaxepi.io.files import Files
from jaxepi.io.scenario.document import parse_override

pytestmark = pytest.mark.filterwarnings("ignore:The parameter .* is used by nothing")
TWO_BY_TWO = """
format = 1
time = { end = 1, step = 0.5 }
flow = [{ name = "death", from = "S", rate = "0.01 * S" }]
initial = { S = "x" }
[model]
compartments = ["S", "E"]
axes = { age = ["young", "old"], region = ["city", "coast"] }
[parameters]
a = { axis = "age", values = [1, 2] }
r = { axis = "region", values = [10, 30] }
C = { axis = "age", values = [[1, 2], [3, 4]] }
M = { file = "pairs.csv", pairs = ["origin", "destination", "trips"] }
x = 1
"""
FILES = {
    "pairs.csv": "origin,destination,trips\ncity,coast,120\ncoast,city,30\n",
    "twice.csv": "origin,destination,trips\ncity,coast,120\nCity,coast,30\n",
    "long.csv": "where,age,n\ncoast,old,4\ncity,young,1\ncity,old,3\ncoast,young,2\nTotal,old,7\n",
    "wide.csv": "region,old,young\ncoast,4,2\ncity,3,1\n",
    "by_region.csv": "place,n\ncoast,5\ncity,7\n",
    "gap.csv": "region,age,n\ncoast,old,4\ncity,young,1\ncity,old,3\n",
    "misspelt.csv": "region,n\ncoast,4\ncty,1\n",
    "repeated.csv": "region,n\ncoast,4\ncity,1\ncoast,2\n",
    "bare.csv": "1\n2\n",
}
PAIRS = 'pairs = ["origin", "destination", "trips"]'


def scenario(*settings):
    files = Files(Path(), {name: text.encode() for name, text in FILES.items()})
    raw = tomllib.loads(TWO_BY_TWO)
    for key, value in map(parse_override, settings):
        table, name = key.split(".")
        (raw[table][0] if table == "flow" else raw.setdefault(table, {}))[name] = value
    return jaxepi.Scenario("axes.toml", raw, files)


def start(*settings):
    initial = scenario(*settings).problem.setup().initial["S"]
    return np.broadcast_to(initial, 4).tolist()


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("a * r", [10, 30, 20, 60]),
        ("sum(a)", [3] * 4),
        ("sum(a * r)", [120] * 4),
        ("sum(a * r, 'age')", [30, 90, 30, 90]),
        ("max(a * r, 'region')", [30, 30, 60, 60]),
        ("C @ (a * r)", [50, 150, 110, 330]),
        ("a @ C", [7, 7, 10, 10]),
        ("M @ 1", [120, 30, 120, 30]),
        ("M @ (a * r)", [3600, 300, 7200, 600]),
        ("r @ M", [900, 1200, 900, 1200]),
        ("(r / M ** 2) @ 14400", [30, 160, 30, 160]),
    ],
)
def test_expressions_follow_the_axes(expression, values):
    assert start(f'initial.S="{expression}"') == approx(values)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ('{ file = "long.csv", column = "n" }', [1, 2, 3, 4]),
        ('{ file = "wide.csv" }', [1, 2, 3, 4]),
        ('{ file = "by_region.csv", column = "n" }', [7, 5, 7, 5]),
        ('{ file = "by_region.csv" }', [7, 5, 7, 5]),
        ('{ file = "bare.csv", axis = "age" }', [1, 1, 2, 2]),
        ('{ axis = ["region", "age"], values = [[1, 3], [2, 4]] }', [1, 2, 3, 4]),
        ('{ axis = "age", values = { old = 2, young = 1 } }', [1, 1, 2, 2]),
        ('{ axis = "region", values = { coast = 2 }, others = 0 }', [0, 2, 0, 2]),
        ("[1, 2, 3, 4]", [1, 2, 3, 4]),
    ],
)
def test_values_are_matched_by_their_labels(given, values):
    assert start(f"parameters.x={given}") == values


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["parameters.x=[1, 2]"], "parameters.x.*age and region each have.*axis ="),
        (['parameters.x={ file = "bare.csv" }'], "parameters.x.*either.*axis ="),
        (["parameters.x=[1, 2, 3]"], "parameters.x.*no axis has so many"),
        (['parameters.x={ axis = "dose", values = [1, 2] }'], "parameters.x.*'dose'.*age, region"),
        (['parameters.x={ axis = "age", values = { old = 2 } }'], "parameters.x.*'young'.*missing"),
        (['parameters.x={ file = "gap.csv", column = "n" }'], "no row for age 'young' and region"),
        (['parameters.x={ file = "misspelt.csv", column = "n" }'], "line 3.*'cty'.*'city'"),
        (['parameters.x={ file = "repeated.csv", column = "n" }'], "line 2 and line 4.*'coast'"),
        (['parameters.x={ file = "by_region.csv", axis = "age" }'], "parameters.x.*age.*'coast'"),
        ([f'parameters.M={{ file = "twice.csv", {PAIRS} }}'], "parameters.M.*the same pair"),
        ([f'parameters.M={{ file = "pairs.csv", {PAIRS}, axis = "age" }}'], "parameters.M.*'city'"),
        (['parameters.M={ file = "pairs.csv" }'], "parameters.M.*pairs = "),
        (['initial.S="(M + 1) @ r"'], "initial.S.*adds to a sparse matrix"),
        (['initial.S="(M * C) @ r"'], "initial.S.*different axes"),
        (["initial.S=\"sum(a, 'dose')\""], "initial.S.*'dose'"),
        (['flow.to="S"', 'flow.route="next"'], "needs an axis"),
        (['flow.to="S"', 'flow.route="C"', 'flow.axis="region"'], "along age.*'region'"),
        (['model.axes={ age = ["a", "a"] }'], "model.axes.*'a' twice"),
        (["model.stages={ S = 2 }", 'flow.rate="S ** 2"'], "'death'.*in proportion to S"),
        (["model.stages={ E = 2 }"], "stages.E.*Add an exit"),
        (["model.stages={ X = 2 }"], "stages.*'X'"),
        (['simulate.by="dose"'], "'dose'.*age, region"),
    ],
)
def test_bad_input_names_the_key_the_label_and_a_remedy(settings, words):
    with pytest.raises(InputError, match=words):
        jaxepi.run(scenario(*settings), "simulate")


def test_a_table_of_pairs_needs_no_axes():
    raw = tomllib.loads(TWO_BY_TWO)
    raw["model"] = {"compartments": ["S"], "groups": ["city", "coast"]}
    raw["parameters"] = {"M": raw["parameters"]["M"], "one": [1, 1]}
    raw["initial"] = {"S": "M @ one"}
    files = Files(Path(), {"pairs.csv": FILES["pairs.csv"].encode()})
    assert jaxepi.Scenario("pairs.toml", raw, files).initial["S"].tolist() == [120, 30]
