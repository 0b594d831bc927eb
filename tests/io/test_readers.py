"""From Python, files are read as a scenario reads them."""

import numpy as np
import pytest
from cases import EXAMPLES, approx

import jaxepi


def test_the_series_of_the_demo():
    expected = jaxepi.load_scenario(EXAMPLES / "boarding-school.toml").data
    found = jaxepi.read_data(
        EXAMPLES / "boarding-school.csv", "boys_in_bed", time="day", start="1978-01-21"
    )
    assert found.times.tolist() == expected.times.tolist()
    assert found.series["boys_in_bed"].tolist() == next(iter(expected.series.values())).tolist()
    assert found.calendar == expected.calendar


def test_a_european_file_of_running_totals_by_place(tmp_path):
    rows = [
        f"{day}.03.2020;{place};{total}"
        for place in "AB"
        for day, total in [(13, "1"), (14, "3,5"), (15, "9")]
    ]
    (path := tmp_path / "cases.csv").write_text("\n".join(["Datum;Ort;Fälle", *rows]), "cp1252")
    column = {"column": "Fälle", "name": "b", "where": {"Ort": "B"}}
    keys = {"time": "Datum", "cumulative": ["Fälle"], "from_": "2020-03-14", "decimal": ","}
    found = jaxepi.read_data(path, [column], start="2020-03-12", **keys)
    assert found.times.tolist() == [2, 3]
    assert found.series["b"].tolist() == [2.5, 5.5]


def test_a_wrong_key_or_column_is_named():
    path = EXAMPLES / "boarding-school.csv"
    with pytest.raises(jaxepi.InputError, match="Did you mean 'every'"):
        jaxepi.read_data(path, "boys_in_bed", time="day", start="1978-01-21", evry="week")
    with pytest.raises(jaxepi.InputError, match="Did you mean 'boys_in_bed'"):
        jaxepi.read_data(path, "in_bed", time="day", start="1978-01-21")


def test_a_population_and_a_matrix_in_the_models_groups(tmp_path):
    (tmp_path / "people.csv").write_text("age,people\n0-19,100\n20-64,300\n65+,100\n")
    (tmp_path / "contacts.csv").write_text(",0-19,20-64,65+\n0-19,4,2,1\n20-64,1,3,1\n65+,1,1,2\n")
    groups = ["0-19", "20+"]
    keys = {"column": "people", "ages": "age"}
    assert jaxepi.read_values(tmp_path / "people.csv", groups, **keys).tolist() == [100, 400]
    matrix = jaxepi.read_values(
        tmp_path / "contacts.csv", groups, population=keys | {"file": "people.csv"}
    )
    assert matrix == approx(np.array([[4, 3], [1, (300 * 4 + 100 * 3) / 400]]))
