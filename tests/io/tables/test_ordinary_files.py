"""Files as other programs write them, which must give the right numbers or name the cause."""

import io
from pathlib import Path

import numpy as np
import pytest
from table_reading import EVENTS, daily, day, read

from jaxepi import InputError
from jaxepi.io.files import Files
from jaxepi.io.scenario.keys.model import Model
from jaxepi.io.scenario.kinds.parameters import ParameterReader
from jaxepi.io.scenario.kinds.parameters_by_axis import PlacingReader

TOWNS = ["East", "North", "South"]


def value(content, groups, name="x", **keys):
    files = Files(Path(), {"f": content.encode()})
    model = Model.model_construct(groups=groups)
    found = PlacingReader({name: {"file": "f", **keys}}, model, files).placed(name)
    return (found.values if found.pairs is None else found.pairs.to_dense()).tolist()


@pytest.mark.parametrize(
    "above",
    [
        '# ill = pupils in bed\n# well = pupils back in class\n"ill" "well"\n',
        '# well since 2030\n"ill" "well"\n',
        'well means back in class\n"ill" "well"\n',
    ],
)
def test_a_comment_that_names_a_column_is_not_the_header(above):
    rows = "".join(f'"{day(at)}" {2 + 5 * at} {at**2}\n' for at in range(4))
    assert read(above + rows, {"column": "well"}, time="").values == [0, 1, 4, 9]


def test_nor_is_a_legend_with_a_row_for_the_columns():
    content = f"cases,date,are described in the report\ndate,deaths,cases\n{day(0)},1,20\n"
    assert read(content).values == [20]


def test_a_word_of_a_comment_is_no_column():
    content = '# ill = pupils in bed\n"ill" "well"\n"2031-05-01" 2 0\n"2031-05-02" 7 1\n'
    with pytest.raises(InputError, match="unknown column 'pupils'"):
        read(content, {"column": "pupils"}, time="")


def test_a_header_may_be_a_comment():
    assert read("# run 3\n#day,cases\n# per day\n1,5\n2,8\n", time="day").values == [5, 8]


@pytest.mark.parametrize(
    ("times", "remedy", "keys", "days"),
    [
        ([203051, 203052, 203101], 'weeks = "iso"', {"weeks": "iso"}, [7, 7]),
        ([203011, 203012, 203101], 'dates = "%Y%m"', {"dates": "%Y%m"}, [30, 31]),
        ([2030364, 2030365, 2031001], 'dates = "%Y%j"', {"dates": "%Y%j"}, [1, 1]),
    ],
)
def test_counts_within_years_are_not_taken_for_plain_numbers(times, remedy, keys, days):
    content = "date,cases\n" + "".join(f"{time},5\n" for time in times)
    with pytest.raises(InputError, match=remedy):
        read(content)
    dates = np.array(read(content, **keys).times, "datetime64[D]")
    assert np.diff(dates).astype(int).tolist() == days


@pytest.mark.parametrize(
    ("heading", "warns"),
    [("week_start", True), ("Week commencing", True), ("week_ending", False), ("date", False)],
)
def test_weeks_that_seem_dated_by_their_first_day(heading, warns):
    content = f"{heading},cases\n" + "".join(f"{day(7 * at)},{9 - at}\n" for at in range(4))
    assert ("first day" in read(content, EVENTS, time=heading).warnings) == warns
    assert read(content, EVENTS, time=heading, every="week").times[0] == str(day(6))


def test_a_note_beside_the_table_is_left_out_but_a_value_that_was_cut_is_refused():
    content = f"id,date,age,,\n1,{day(0)},34,,check with the clinic\n2,{day(0)},8,,\n"
    assert read(content + f"3,{day(2)},61,,\n", combine="count").values == [2, 0, 1]
    with pytest.raises(InputError, match="line 2 has more cells than the header"):
        read(f"date,cases,\n{day(0)},1,234\n{day(1)},12,\n")


@pytest.mark.parametrize("whole", ["00+", "0-120"])
@pytest.mark.parametrize(("group", "cases"), [("0-59", 20), ("60+", 5)])
def test_a_row_for_all_ages_is_a_total(whole, group, cases):
    rows = [(whole, 25), ("00-59", 20), ("60-120", 5)]
    content = "date,age,cases\n" + "".join(f"{day(0)},{age},{count}\n" for age, count in rows)
    tables = {"model": {"groups": ["0-59", "60+"]}}
    found = read(content, {"ages": "age", "group": group}, tables=tables)
    assert (found.values, found.warnings) == ([cases], "")


@pytest.mark.parametrize("keys", [{}, {"where": {"place": "East"}}])
def test_a_file_with_only_a_header_says_so(keys):
    with pytest.raises(InputError, match="a header, but no rows"):
        read("date,place,cases\n", **keys)


@pytest.mark.parametrize("spelling", ["%.17f", "%.18e", "%.1f", "%d"])
def test_whole_ages_may_be_written_as_floats(spelling):
    text = io.StringIO()
    np.savetxt(text, np.c_[np.arange(6), 100 + 10 * np.arange(6)], spelling, ",")
    assert value(text.getvalue(), ["0-2", "3+"], name="N") == [330, 420]


@pytest.mark.parametrize(
    ("groups", "labels"),
    [
        (TOWNS, ["North", "east", "South"]),
        (["6", "36", "48"], ["36", "06", "48"]),
        (["65+", "0-19", "20-64"], ["00-19", "65 and over", "20-64"]),
    ],
)
@pytest.mark.parametrize("layout", ["town,size\n{},{}", "size,year,town\n{1},2031,{0}"])
def test_labels_beside_a_named_column_put_it_in_order(groups, labels, layout):
    header, row = layout.split("\n")
    rows = [row.format(*pair) for pair in zip(labels, [5000, 200, 90000], strict=True)]
    assert value("\n".join([header, *rows]), groups, column="size") == [200, 5000, 90000]


@pytest.mark.parametrize("keys", [{}, {"column": "size"}])
def test_labels_that_do_not_name_the_groups_are_not_passed_over(keys):
    with pytest.raises(InputError, match="none is 'East'"):
        value("town,size\nNorth,5\nEst,2\nSouth,9\n", TOWNS, **keys)
    for labels in (("Nord", "Ost", "Süd"), ("0-19", "20-64", "65+")):
        content = "town,size\n{},5\n{},2\n{},9\n".format(*labels)
        with pytest.raises(InputError, match="in_order = true"):
            value(content, TOWNS, **keys)
        assert value(content, TOWNS, in_order=True, **keys) == [5, 2, 9]


@pytest.mark.parametrize(
    "content",
    [
        "from,B b,A\n,-,-\nB b,1,2\nA,3,4\n",
        "A,B b,from\n2,1,B b\n4,3,A\n",
        "from,B b,A,Total\nB b,1,2,3\nA,3,4,7\nTotal,4,6,10\n",
        "from,B b,A,Remarks\nB b,1,2,checked\nA,3,4,checked\n",
        '"","V1","V2"\n"B b",1,2\n"A",3,4\n',
        '"","B.b","A"\n"1",1,2\n"2",3,4\n',
    ],
    ids=["units", "labels last", "totals", "remarks", "numbered columns", "numbered rows"],
)
def test_a_matrix_follows_its_labels_however_it_is_laid_out(content):
    assert value(content, ["A", "B b"]) == [[4, 3], [2, 1]]


def test_codes_that_are_not_those_of_the_groups_are_refused():
    with pytest.raises(InputError, match="none is '6'"):
        value("state,size\n48,5\n12,2\n36,9\n", ["6", "36", "48"])


def test_without_named_groups_the_first_file_gives_the_order(tmp_path):
    (tmp_path / "a.csv").write_text("town,size\nNorth,5\nEast,2\n")
    (tmp_path / "b.csv").write_text("town,rate\n,per day\nEast,0.2\nNorth,0.5\n")
    given = {"a": {"file": "a.csv"}, "b": {"file": "b.csv", "column": "rate"}}
    reader = ParameterReader(given, None, Files(tmp_path))
    assert [reader.value(name).tolist() for name in given] == [[5, 2], [0.5, 0.2]]


def test_a_table_of_pairs_is_a_matrix():
    content = "origin,destination,trips\nNorth,East,120\nEast,South,30\n"
    pairs = ["origin", "destination", "trips"]
    assert value(content, TOWNS, pairs=pairs) == [[0, 0, 30], [120, 0, 0], [0, 0, 0]]
    with pytest.raises(InputError, match="pairs = "):
        value(content, TOWNS)
    with pytest.raises(InputError, match="line 2 and line 4 have the same pair"):
        value(content + "north,east,1\n", TOWNS, pairs=pairs)
    with pytest.raises(InputError, match=r"line 4, column 'origin'.*'West'"):
        value(content + "West,East,1\n", TOWNS, pairs=pairs)


def test_a_season_that_is_still_rising_is_not_taken_for_a_running_total():
    rising = [3, 5, 8, 9, 15, 22, 40, 75, 130, 260, 480, 700, 910, 1000]
    assert not read(daily(rising), EVENTS).warnings
    assert "never falls" in read(daily([*rising, 1030, 1038, 1040]), EVENTS).warnings
