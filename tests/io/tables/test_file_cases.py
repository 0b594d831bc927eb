"""Files that were once refused or misread, and others of the same kinds."""

import datetime
from pathlib import Path

import numpy as np
import pytest
from table_reading import EVENTS, daily, day, found_in, read, scenario_of

import jaxepi
from jaxepi import InputError
from jaxepi.errors import InputWarning
from jaxepi.io.scenario.keys.data import in_model_time
from jaxepi.report.sections import section_of

CASES = Path(__file__).with_name("cases")
MAY = ["2031-05-01", "2031-05-02", "2031-05-03"]
SUM = 'combine = "sum"'
COUNT = 'combine = "count"'
ACCUMULATE = 'gaps = "accumulate"'


def scenario(name, **changes):
    overrides = {key.replace("__", "."): value for key, value in changes.items()}
    return jaxepi.load_scenario(CASES / f"{name}.toml", overrides)


def case(name, **changes):
    return found_in(scenario(name, **changes))


def refusal(content, *observe, **keys):
    with pytest.raises(InputError) as caught:
        read(content, *observe, **keys)
    return str(caught.value)


def test_a_column_that_is_regularly_blank():
    assert "'weekly' is blank in 24 of 28 rows" in case("two-cadences").warnings
    assert ACCUMULATE in case("two-cadences").warnings
    for changes in ({"gaps": "accumulate"}, {"gaps": "missing"}, {"mean": "X"}):
        keys = {f"observe__1__{key}": value for key, value in changes.items()}
        assert not case("two-cadences", **keys).warnings
    through = {"define": {"new": "total(arrival)"}, "observe__1__mean": "share * new"}
    assert ACCUMULATE in case("two-cadences", **through).warnings


def test_absent_weekends():
    assert ACCUMULATE in case("weekdays").warnings
    found = case("weekdays", observe__0__gaps="accumulate")
    assert found.values[:8] == [300, 100, 100, 100, 100, None, None, 300]
    assert not found.warnings
    once = read(daily([1, 2, 3, None, 4, 5, 6, 7, 8, 9]), EVENTS).warnings
    assert 'absent = "zero"' in once
    assert ACCUMULATE not in once
    rare = daily([1 if at in (0, 3, 11, 12, 30) else "" for at in range(31)])
    assert ACCUMULATE not in read(rare, EVENTS).warnings


def test_months():
    assert not case("monthly").warnings
    firsts = "date,cases\n2023-01-01,31\n2023-02-01,28\n2023-03-01,31\n"
    assert 'every = "month"' in read(firsts, EVENTS).warnings
    assert not read(firsts, {"mean": "I"}).warnings
    found = read(firsts, EVENTS, every="month")
    assert found.times == ["2023-01-31", "2023-02-28", "2023-03-31"]
    assert (found.values, found.warnings) == ([31, 28, 31], "")


def test_row_names():
    assert case("rownames").values == [2, 7, 9]
    assert case("rownames", data__time="").times == MAY
    tabs = read("date\tcases\na\t2031-05-01\t2\nb\t2031-05-02\t7\n")
    assert tabs.values == [2, 7]
    assert "as R writes it" in tabs.warnings
    assert "more cells" in refusal('"date","cases"\n"2031-05-01",1,5\n"2031-05-02",2,5\n')


def test_clock_times():
    found = case("stamp")
    assert (found.times, found.values) == (MAY, [4, 6, 9])
    assert case("stamp", data__to="2031-05-03T12:00:00").values == [4, 6]
    drifting = "date,cases\n2031-05-01 18:00,1\n2031-05-02 17:00,1\n2031-05-03 16:00,1\n"
    assert read(drifting).times == MAY
    rhythmic = "date,cases\n2031-05-01 00:00,1\n2031-05-02 12:00,1\n2031-05-04 00:00,1\n"
    assert read(rhythmic).times[1] == "2031-05-02T12:00:00"
    hours = np.datetime64("2031-05-01T00:00") + np.arange(72) * np.timedelta64(1, "h")
    hourly = "date,cases\n" + "".join(f"{hour},1\n" for hour in hours)
    found = read(hourly, to="2031-05-02")
    assert (found.times[-1], len(found.times), found.warnings) == ("2031-05-02T23:00:00", 48, "")
    ending = read(
        hourly, to="2031-05-02", tables={"time": {"start": "2031-04-30", "end": "2031-05-02"}}
    )
    assert (ending.times[-1], len(ending.times)) == ("2031-05-02T00:00:00", 25)
    assert "23 row(s) on the day of data.to" in ending.warnings
    assert read(hourly, every="day").values == [24, 24, 24]
    assert read(hourly.replace("2031-05-02T07:00,1\n", ""), every="day").values == [24, None, 24]


def test_places_that_report_at_their_own_times():
    text = "date,town,cases\n" + "".join(
        f"2031-05-0{at} 17:0{at},A,{at}\n2031-05-0{at} 09:30,B,{10 * at}\n" for at in (1, 2, 3)
    )
    assert read(text, combine="sum").values == [11, 22, 33]
    assert read(text, combine="sum", every="day", cumulative=["cases"]).values == [None, 11, 11]


def test_censored_sums():
    hidden = case("censored")
    assert "Every value of 'cases' is missing" in hidden.warnings
    assert "Remove it from that list, and they become intervals" in hidden.warnings
    result = jaxepi.run(scenario("censored", data__missing=[]), "data")
    assert result.summary["series"] == {"cases": [40, 55, 61]}
    assert result.summary["upper"] == {"cases": [44, 59, 65]}
    assert "3 value(s) of 'cases' are intervals" in result.summary["warnings"][0]
    assert section_of("data", result.steps["data"]).tables[1].rows[0] == [MAY[0], "40 to 44"]


@pytest.mark.parametrize(
    ("cell", "distribution", "least", "most"),
    [
        ("<5", "poisson", 0, 4),
        ("< 5", "rounded-normal", 0, 4),
        ("<5", "normal", 0, 5),
        ("<5", "log-normal", 0, 5),
        ("≤5", "poisson", 0, 5),
        ("<=5", "poisson", 0, 5),
        (">100", "poisson", 101, np.inf),
        (">100", "normal", 100, np.inf),
        ("≥100", "poisson", 100, np.inf),
        ("1-4", "poisson", 1, 4),
    ],
)
def test_censored_cells(cell, distribution, least, most):
    found = read(daily([7, cell]), {"distribution": distribution})
    assert (found.values, found.upper) == ([7, least], {"cases": [None, most]})


def test_intervals_reach_the_data_and_the_report():
    start = {"time": {"start": day(-1)}}
    chosen = scenario_of(daily([7, "<5", ">9"]), tables=start)
    result = jaxepi.run(chosen, "data")
    assert section_of("data", result.steps["data"]).tables[1].rows[2][1] == "10 or more"
    upper = in_model_time(chosen.series, "f", chosen.clock).upper["cases"]
    np.testing.assert_array_equal(upper, [np.nan, 4, np.inf])
    assert "not a number" in refusal(daily([7, "4-1"]))
    totals = read(daily(["<5", 7, 9]), cumulative=["cases"])
    assert (totals.values, totals.upper["cases"]) == ([None, 3, 2], [None, 7, None])


def test_a_line_list_is_not_added_up():
    for changes in ({}, {"data": {"file": "linelist.csv", "time": "onset"}}):
        with pytest.raises(InputError, match=COUNT) as caught:
            case("linelist", **changes)
        assert SUM not in str(caught.value)
    assert case("linelist", data__combine="count").series == {"count": [1, 0, 2, 1]}
    text = "case,date,sex,age\nP1,2031-05-01,f,30\nP2,2031-05-01,m,41\n"
    text += "P3,2031-05-02,f,8\nP4,2031-05-02,m,77\n"
    for column in ("age", "case", "count"):
        message = refusal(text, {"column": column})
        assert COUNT in message
        assert SUM not in message


@pytest.mark.parametrize("spelling", ["{} mars 2031", "March {}, 2031", "2031-03-0{} 10:0{}"])
def test_a_line_list_of_one_column(spelling):
    rows = "".join(spelling.format(date, at) + "\n" for at, date in enumerate((1, 3, 3)))
    for heading in ("onset", "date of onset"):
        assert read(f"{heading}\n{rows}", time=heading, combine="count").values == [1, 0, 2]


def test_remarks_in_a_line_list_are_no_cases():
    text = "id,date\n[-],[day]\n1,2031-05-01\n2,unknown\nTotal,\nSource: an agency\n"
    assert "1 of 2 cases have no time" in read(text, combine="count").warnings


@pytest.mark.parametrize("heading", ["patient", "case_number", "ref"])
def test_other_columns_that_number_the_cases(heading):
    rows = "".join(f"{100 + at * at},{day(at // 3)},{'fmx'[at % 3]}\n" for at in range(7))
    text = f"{heading},date,sex\n{rows}"
    message = refusal(text, {"column": heading})
    assert COUNT in message
    assert SUM not in message
    assert COUNT in read(text, {"column": heading}, combine="sum").warnings


def test_signs_that_a_row_is_not_one_case():
    assert "has a column 'cases'" in read(daily([3, 1]), combine="count").warnings
    text = "id,date\n1,2031-05-01\n2,2031-05-02\n2,2031-05-02\n3,2031-05-03\n"
    assert "'id' are in more than one row, such as '2'" in read(text, combine="count").warnings


def test_tiers():
    with pytest.raises(InputError, match="differ in 'tier'") as caught:
        case("tiers")
    assert SUM not in str(caught.value)
    assert "may count cases twice" in case("tiers", data__combine="sum").warnings
    assert case("tiers", data__where={"tier": "upper"}).values == [4, 6]


def parts(heading, **columns):
    rows = (
        f"{day(at)},{name.strip('_').replace('_', '-')},{value},{value * 7 + at}\n"
        for name, values in columns.items()
        for at, value in enumerate(values)
    )
    return f"date,{heading},cases,tests\n" + "".join(rows)


@pytest.mark.parametrize(
    "text",
    [
        parts("region", North=[1, 5], South=[4, 2], Total=[6, 9]),
        parts("sex", All=[9, 9], F=[4, 2]),
        parts("region", North=[1, 5], South=[4, 2], Ruritania=[5, 7]),
        parts("region", North=[3, 5], Nord=[3, 5]),
        parts("areaType", utla=[3, 5], ltla=[2, 6]),
        parts("variable", deaths=[1, 0], admissions=[4, 2]),
        parts("age", _0_59=[5, 1], _0_4=[1, 1], _60_99=[3, 6]),
        daily([3, 5]) + f"{day(0)},3\n",
    ],
)
def test_a_sum_that_would_count_twice_is_not_offered_and_is_warned_of(text):
    assert SUM not in refusal(text)
    assert "may count cases twice" in read(text, combine="sum").warnings


def test_a_sum_of_separate_parts_is_offered():
    text = parts("region", North=[1, 5], South=[4, 2], West=[4, 4])
    assert "differ in 'region'. " in refusal(text)
    assert SUM in refusal(text)
    assert read(text, combine="sum")[1:] == ({"cases": [9, 11]}, {}, "")


def test_an_age_band_that_outweighs_the_others_is_no_total():
    text = parts("age", **{"0-24": [1, 0], "25-44": [2, 1], "45-64": [9, 8]})
    assert SUM in refusal(text)


def test_a_wide_table_that_is_read_as_a_long_one_is_named():
    text = ",".join(["place", *(str(day(n)) for n in range(12))]) + "\nA" + ",1" * 12
    assert 'Set layout = "wide" and column = "value"' in refusal(text)


def test_an_incomplete_week_says_what_is_lost():
    assert "add up to 17." in read(daily([1] * 7 + [8, 9]), EVENTS, every="week").warnings


def test_a_total_in_a_wide_table():
    text = "place,2031-05-01,2031-05-02\nA,1,2\nB,<5,4\nTotal,4,6\n"
    assert "may count cases twice" in read(text, {"column": "value"}, layout="wide").warnings


def test_french():
    found = case("french")
    assert (found.times[0], found.values) == ("2031-03-01", [4, 6, 9])


@pytest.mark.parametrize(
    ("cell", "pattern"),
    [
        ("1er août 2031", None),
        ("vendredi 1 AOUT 2031", "%A %d %B %Y"),
        ("1. August 2031", "%d. %B %Y"),
        ("1 de agosto de 2031", "%d de %B de %Y"),
        ("01-ago-31", "%d-%b-%y"),
        ("01aug2031", "%d%b%Y"),
        ("1 sierpnia 2031", "%d %B %Y"),
        ("1 августа 2031 г.", "%d %B %Y г."),
        ("2031. augusztus 1.", "%Y. %B %d."),
        ("1 Ağustos 2031", "%d %B %Y"),
        ("2031年8月1日", "%Y年%m月%d日"),
    ],
)
def test_month_names(cell, pattern):
    for keys in ({}, {"dates": pattern}) if pattern else ({},):
        assert read(f"date;cases\n{cell};4\n", **keys).times == ["2031-08-01"]


def test_a_month_name_with_two_meanings():
    assert "month 10 in one language" in refusal("date,cases\n1 listopada 2031,4\n")
    polish = read("date,cases\n31 października 2031,3\n1 listopada 2031,4\n")
    assert polish.times == ["2031-10-31", "2031-11-01"]
    assert "change or remove that key" in refusal(daily([1]), dates="%d %B %Y")


def test_a_date_in_several_columns():
    text = "year,month,day,cases\n2031,5,1,4\n2031,mai,2,6\n"
    assert read(text, time=["year", "month", "day"]).times == MAY[:2]
    assert "in order" in refusal(text, time=["day", "month", "year"])
    months = "year,month,cases\n2032,1,4\n2032,2,6\n"
    assert read(months, time=["year", "month"]).times == ["2032-01-31", "2032-02-29"]
    assert read("date,cases\nJan 2032,4\nFeb 2032,6\n").times == ["2032-01-31", "2032-02-29"]


@pytest.mark.parametrize(("time", "mark"), [(["year", "week"], ","), ("year", "-W")])
def test_an_impossible_week_outside_the_window(time, mark):
    weeks = [(2021, 52), (2021, 53), (2022, 1), (2022, 2)]
    header = "year,week,cases\n" if mark == "," else "year,cases\n"
    text = header + "".join(f"{year}{mark}{week:02},{week}\n" for year, week in weeks)
    keys = {"time": time, "weeks": "iso"}
    assert read(text, from_=datetime.date(2022, 1, 3), **keys).values == [1, 2]
    assert read(text, to=datetime.date(2022, 1, 2), **keys).values == [52]
    assert "2021 has no iso week 53" in refusal(text, from_=datetime.date(2022, 1, 2), **keys)


def test_serials():
    text = "week_ending,cases\n45292,4\n45299,6\n"
    assert read(text, time="week_ending").times == ["2024-01-01", "2024-01-08"]
    for found in (
        read(text.replace("week_ending", "t"), time="t"),
        read(text, time="week_ending", tables={"time": {"start": 45285}}),
    ):
        assert found.times == [45292, 45299]
        assert 'dates = "excel"' in found.warnings


def test_negative_counts_are_reported_even_within_a_sum():
    text = parts("region", North=[2000, 5], South=[-999, 6])
    assert "negative value(s), the first -999 at line 4" in read(text, combine="sum").warnings
    assert not read(daily([-0.5, 1]), {"distribution": "normal"}).warnings


@pytest.mark.parametrize(
    ("encoding", "column", "name"),
    [
        ("cp932", "陽性者数の表", "code page 932"),
        ("cp949", "확진자", "code page 949"),
        ("cp936", "确诊病例", "code page 936"),
        ("cp1252", "Fälle über", "Windows-1252"),
    ],
)
def test_a_scenario_in_a_legacy_encoding(tmp_path, encoding, column, name):
    (tmp_path / "f.csv").write_text(f"date,{column}\n2031-05-01,4\n", "utf-8")
    text = f'format = 1\n[data]\nfile = "f.csv"\ntime = "date"\n[[observe]]\ncolumn = "{column}"\n'
    (tmp_path / "s.toml").write_text(text, encoding)
    with pytest.warns(InputWarning, match=name):
        assert found_in(jaxepi.load_scenario(tmp_path / "s.toml")).series == {column: [4]}
    (tmp_path / "s.toml").write_text(text + "=", encoding)
    with pytest.raises(InputError, match=name):
        jaxepi.load_scenario(tmp_path / "s.toml")


def test_belgian_deaths(public_data):
    content = (public_data / "sciensano_deaths.csv").read_bytes()
    keys = {"time": "DATE", "combine": "sum", "where": {"AGEGROUP": "45-64"}}
    found = read(content, {"column": "DEATHS"}, **keys)
    assert (len(found.values), found.values.count(None)) == (290, 290 - 203)
    assert 'absent = "zero"' in found.warnings
    found = read(content, {"column": "DEATHS"}, absent="zero", **keys)
    assert (found.times[0], found.times[-1]) == ("2020-03-10", "2021-01-02")
    assert (sum(found.values), np.count_nonzero(found.values), found.warnings) == (1101, 203, "")
