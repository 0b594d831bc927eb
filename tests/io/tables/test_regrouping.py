"""Several series from one file, by age and by period, against sums that are made directly."""

import collections
import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_reading import EVENTS, daily, day, read, scenario_of

from jaxepi import InputError
from jaxepi.io.files import Files
from jaxepi.io.scenario.keys.columns import Observe, series_names
from jaxepi.io.scenario.kinds.components import covariates
from jaxepi.io.scenario.kinds.parameters import ParameterReader

GROUPS = ["0-19", "20-64", "65+"]
MODEL = {"model": {"compartments": ["X"], "groups": GROUPS}}
BY_AGE = [{"ages": "age", "group": group} for group in GROUPS]
ACCUMULATING = EVENTS | {"gaps": "accumulate"}

cases = st.lists(st.tuples(st.integers(0, 69), st.integers(0, 99)), min_size=1, max_size=40)
"""The day and the age of each."""


def period_end(date, every, weeks):
    if every == "month":
        return (date.replace(day=28) + datetime.timedelta(4)).replace(day=1) - datetime.timedelta(1)
    ahead = ({"iso": 6, "mmwr": 5}[weeks] - date.weekday()) % 7
    return date + datetime.timedelta(ahead if every == "week" else 0)


def long_table(people):
    bands = collections.Counter((day(at), age // 5 * 5) for at, age in people)
    return [["date", "age", "cases"]] + [
        [date, f"{low}-{low + 4}", count] for (date, low), count in bands.items()
    ]


def line_list(people):
    return [["id", "date", "age"]] + [[n, day(at), age] for n, (at, age) in enumerate(people)]


def as_text(rows, delimiter=",", dates="%Y-%m-%d"):
    def text(cell):
        cell = cell.strftime(dates) if isinstance(cell, datetime.date) else str(cell)
        return f'"{cell}"' if delimiter in cell else cell

    return "".join(delimiter.join(map(text, row)) + "\n" for row in rows)


@settings(max_examples=40)
@given(cases, st.sampled_from(["day", "week", "month"]), st.sampled_from(["iso", "mmwr"]))
def test_a_line_list_and_its_table_give_the_counts_of_each_period_and_group(people, every, weeks):
    people = [*people, (1, 0), (2, 0)]
    expected = collections.Counter(
        (str(period_end(day(at), every, weeks)), int(np.digitize(age, [20, 65])))
        for at, age in people
    )
    keys = {"every": every, "weeks": weeks, "tables": MODEL, "from_": day(-40), "to": day(100)}
    listed = read(as_text(line_list(people)), *BY_AGE, combine="count", **keys)
    table = read(as_text(long_table(people)), *BY_AGE, absent="zero", **keys)
    for found in (listed, table):
        assert sum(map(sum, found.series.values())) == len(people)
        for group, values in enumerate(found.series.values()):
            assert values == [expected[time, group] for time in found.times]
    assert list(table.series) == [f"cases ({group})" for group in GROUPS]


@settings(max_examples=50)
@given(
    people=cases,
    is_listed=st.booleans(),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252", "cp932"]),
    dates=st.sampled_from(["%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "Cases, by day\n\n"]),
    footer=st.sampled_from(["", "\nSource: an agency\n"]),
)
def test_saved_again_it_gives_the_same_or_names_the_cause(
    people, is_listed, delimiter, encoding, dates, newline, title, footer
):
    rows = line_list(people) if is_listed else long_table(people)
    keys = {"combine": "count"} if is_listed else {"absent": "zero"}
    text = title + as_text(rows, delimiter, dates) + footer
    content = text.replace("\n", newline).encode(encoding)
    is_unclear = all(day(at).day <= 12 for at, _ in people)
    if "/" in dates and is_unclear and any(day(at).day != day(at).month for at, _ in people):
        with pytest.raises(InputError, match="day-first"):
            read(content, *BY_AGE, tables=MODEL, **keys)
    else:
        found = read(content, *BY_AGE, tables=MODEL, **keys)
        assert found == read(as_text(rows), *BY_AGE, tables=MODEL, **keys)


@settings(max_examples=80)
@given(
    counts=st.lists(st.integers(0, 50), min_size=15, max_size=45),
    hidden=st.sets(st.integers(1, 44), max_size=12),
    first=st.integers(0, 6),
    cumulative=st.booleans(),
    accumulates=st.booleans(),
    blank=st.sampled_from([None, "NA"]),
)
def test_a_weekly_sum_is_right_or_missing(counts, hidden, first, cumulative, accumulates, blank):
    hidden -= {len(counts) - 1, 1, 2}
    totals = np.cumsum(counts)
    reported = [at for at in range(len(counts)) if at not in hidden]
    since = dict(zip(reported, np.diff(totals[reported], prepend=0), strict=True))
    values = totals if cumulative else since if accumulates else counts
    cells = [blank if at in hidden else values[at] for at in range(len(counts))]
    keys = {"every": "week", "weeks": "iso", "cumulative": ["cases"] * cumulative}
    found = read(daily(cells, first), ACCUMULATING if accumulates else EVENTS, **keys)
    previous = None
    for time, value in zip(found.times, found.values, strict=True):
        end = (datetime.date.fromisoformat(time) - day(first)).days
        assert (end + first) % 7 == 6
        begin = previous + 1 if accumulates and previous else end - 6
        assert begin >= 0
        if value is not None:
            assert value == sum(counts[begin : end + 1])
            previous = end
        else:
            assert hidden & set(range(end - 7, end + 1)) or (cumulative and begin == 0)


def test_incomplete_periods_are_named():
    found = read(daily([1] * 9 + [None] + [1] * 14, first=4), every="week")
    assert found.values == [None, 7, 7]
    assert "incomplete week(s) ending 2031-05-11" in found.warnings
    assert "1 week(s) of 'cases' are incomplete" in found.warnings
    assert read(daily([1] * 28), every="week", from_=day(2), to=day(25)).values == [7, 7]
    totals = daily(range(0, 84, 3))
    assert read(totals, every="week", cumulative=["cases"], from_=day(7)).values == [21] * 3
    listed = read(f"date\n{day(2)}\n{day(8)}\n{day(8)}\n", combine="count", every="week")
    assert listed.values == [1, 2]
    assert "the last count is too low" in listed.warnings


def test_what_every_cannot_add():
    assert "prevalence" in read(daily([1] * 14), {"mean": "I"}, every="week").warnings
    with pytest.raises(InputError, match="do not add up into whole months"):
        read(daily([5, *[None] * 6] * 10), every="month")
    with pytest.raises(InputError, match="needs dates"):
        read("date,cases\n1,4\n2,5\n", every="week")


def test_weeks_keep_their_intervals_and_their_saturdays():
    found = read(daily([3, "<5", 1, 1, "<5", 1, 1]), every="week")
    assert (found.values, found.upper) == ([7], {"cases": [15]})
    weekly = daily([5, *[None] * 6] * 3, first=5)
    assert read(weekly, every="week") == read(weekly)


def test_weeks_of_working_days_end_on_friday():
    text = daily([3, 1, 1, 1, 1, None, None] * 3)
    found = read(text, ACCUMULATING, every="week")
    assert (found.times, found.values) == ([str(day(11)), str(day(18))], [7, 7])
    assert "ends on a Friday" in found.warnings
    assert read(text, ACCUMULATING, every="week", weeks="iso").values == [None, None]


def test_running_totals_that_accumulate():
    text = daily([1, 3, "", "", 10, 8, 12])
    keys = {"cumulative": ["cases"]}
    assert read(text, ACCUMULATING, **keys).values == [None, 2, None, None, 7, -2, 4]
    assert read(text, ACCUMULATING, from_=day(4), **keys).values == [7, -2, 4]
    assert read(text, ACCUMULATING, revisions="missing", **keys).values[4:] == [7, None, 2]


def test_a_part_that_reports_late_loses_no_other_part():
    text = "date,town,cases\n1,A,1\n1,B,10\n2,A,2\n2,B,\n3,A,4\n3,B,50\n"
    assert read(text, ACCUMULATING, combine="sum").values == [11, None, 56]


def test_zeros_span_the_file_or_the_window():
    text = f"date,town,cases\n{day(0)},B,1\n{day(2)},A,3\n{day(9)},A,4\n{day(10)},B,1\n"
    keys = {"where": {"town": "A"}, "absent": "zero"}
    assert read(text, **keys)[1:] == ({"cases": [0, 0, 3, *[0] * 6, 4, 0]}, {}, "")
    beyond = read(text, from_=day(8), to=day(12), **keys)
    assert beyond.values == [0, 4, 0, 0, 0]
    assert "count as zeros too" in beyond.warnings
    assert 'absent = "zero"' in read(daily([1, 1, None, None, 2, None, None, None, 1])).warnings
    fortnight = daily([1, *[None] * 13, 2])
    whole_may = {"from_": day(-4), "to": day(26)}
    assert read(fortnight, absent="zero", every="month", **whole_may).values == [3]
    weeks = "date,cases\n2031-W01,4\n2031-W04,6\n"
    assert read(weeks, absent="zero").values == [4, 0, 0, 6]
    months = "date,cases\n2031-01-31,4\n2031-04-30,6\n"
    assert read(months, absent="zero").values == [4, 0, 0, 6]


def test_an_absent_running_total_stays_as_it_was():
    text = "date,town,cases\n1,A,10\n2,A,12\n2,B,5\n3,B,6\n5,A,20\n5,B,6\n"
    keys = {"combine": "sum", "cumulative": ["cases"]}
    assert read(text, absent="zero", **keys).values == [None, 7, 1, 0, 8]
    assert "have from 1 to 2 rows" in read(text, **keys).warnings


def test_each_series_has_its_own_rows():
    text = "date,land,kind,cases\n1,X,a,1\n2,X,a,2\n2,X,b,20\n3,X,b,30\n3,Y,b,99\n"
    observe = [{"where": {"kind": "a"}}, {"where": {"kind": "b"}, "name": "deaths"}]
    found = read(text, *observe, where={"land": "X"})
    assert found.series == {"cases (a)": [1, 2, None], "deaths": [None, 20, 30]}
    found = read(text, *observe, where={"land": "X"}, absent="zero", cumulative=["deaths"])
    assert found.series == {"cases (a)": [1, 2, 0], "deaths": [None, 20, 10]}
    wide = "place,2031-05-01,2031-05-02\nA,1,2\nB,3,4\n"
    places = [{"column": "value", "where": {"place": each}} for each in "AB"]
    assert read(wide, *places, layout="wide").series == {"value (A)": [1, 2], "value (B)": [3, 4]}
    with pytest.raises(InputError, match="both are called 'deaths'"):
        read(text, observe[0] | {"name": "deaths"}, observe[1])


def test_names():
    def names(*tables):
        return series_names([Observe(column="n", **each) for each in tables])

    assert names({"where": {"a": 1}}) == ["n"]
    assert names({}, {"where": {"a": [1, 2]}}) == ["n", "n (1+2)"]
    assert names({"where": {"a": 1}}, {"where": {"b": 1}}) == ["n (a = 1)", "n (b = 1)"]
    assert names({"where": {"a": "x"}}, {"where": {"A": ["X"]}, "name": "other"}) == ["n", "n"]


@pytest.mark.parametrize(
    "labels",
    [
        ["<5", "5-19", "20-64", "65+"],
        ["0-5", "5-20", "20-65", "≥65"],
        ["<5", "5-20", "20-65", ">64"],
        ["[0,5)", "[5,20)", "[20,65)", "[65,Inf)"],
        ["A00-A04", "A05-A19", "A20-A64", "A65+"],
        ["under 5", "5 to 19 years", "20 - 64", "65 and over"],
        ["6 months", "19.9", "64", "65"],
    ],
)
def test_spellings_of_ages(labels):
    rows = [
        ["date", "age", "cases"],
        *([1, age, n] for age, n in zip(labels, [1, 2, 4, 8], strict=True)),
    ]
    found = read(as_text(rows, ";"), *BY_AGE, tables=MODEL)
    assert list(found.series.values()) == [[3], [4], [8]]


def test_ages_that_fit_no_group():
    text = "date,age,cases\n1,0-19,1\n1,NA,2\n1,999,2\n1,All ages,9\n1,60-69,4\n"
    found = read(text, BY_AGE[0], tables=MODEL)
    assert found.values == [1]
    assert "2 of 5 rows have an unknown age ('NA', '999')" in found.warnings
    with pytest.raises(InputError, match=r"line 6.*'60-69' lie partly inside the group '20-64'"):
        read(text, BY_AGE[1], tables=MODEL)
    with pytest.raises(InputError, match="differ in 'sex'"):
        read("date,age,sex,cases\n1,3,f,1\n1,4,f,5\n1,3,m,2\n", BY_AGE[0], tables=MODEL)


def parameter(text, name="N", **keys):
    files = Files(Path(), {"f": text.encode()})
    return ParameterReader({name: {"file": "f", **keys}}, GROUPS, files).value(name).tolist()


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("0-9,10-19,20-64,65+\n100,200,400,800\n", {}),
        ("A title\nplace,All ages,0,10,20,65+\nX,1500,100,200,400,800\n", {"ages": True}),
        (
            "place,year,0-9,10-19,20-64,65+\nX,2031,100,200,400,800\nY,2031,1,1,1,1\n",
            {"where": {"place": "X"}},
        ),
        ("0-9,100\n10-19,200\n20-64,400\n65+,800\nTotal,1500\n", {}),
        ("0;100\n10;200\n20;400\n65;800\n", {"ages": True}),
        ("X,0,7,100\nX,10,7,200\nX,20,7,400\nX,65,7,800\n", {"ages": 1, "column": 3}),
        ("100\n200\n400\n800\n", {"bands": [0, 10, 20, 65]}),
    ],
)
def test_population_tables(text, keys):
    assert parameter(text, **keys) == [300, 400, 800]


def test_what_is_not_added_into_a_population():
    across = "0-9,10-19,20-64,65+\n100,200,400,800\n"
    assert parameter(across, name="severity") == [100, 200, 400, 800]
    with pytest.raises(InputError, match="2 rows have counts"):
        parameter(across + "1,2,3,4\n")
    with pytest.raises(InputError, match="'0-19' and '10-19' overlap"):
        parameter(across.replace("0-9", "0-19"))
    with pytest.raises(InputError, match="'10-Oct' is not an age"):
        parameter(across.replace("10-19", "10-Oct"))
    with pytest.raises(InputError, match="set ages = true"):
        parameter(across, ages="age", column="people")
    with pytest.raises(InputError, match="To regroup ages, set ages = true"):
        parameter("0-14,15-64,65+\n1,2,3\n")


def test_covariates_and_matrices_hold_no_intervals():
    with pytest.raises(InputError, match="only an observed series can hold an interval"):
        parameter("1,2,3\n4,<5,6\n7,8,9\n", name="contacts")
    table = covariates.Covariates(file="f", time="date")
    for text, message in (("1,<5\n2,6", "can hold an interval"), ("1,4\n1,6", "Delete it.$")):
        scenario = scenario_of(f"date,rain\n{text}")
        with pytest.raises(InputError, match=message):
            covariates.read(table, ["rain"], scenario.files, scenario.clock, None)
