"""A file saved in any usual way gives the same series, or a message that names the cause."""

import datetime
import gzip
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi
from jaxepi import InputError, Scenario
from jaxepi.io import limits
from jaxepi.io.files import Files
from jaxepi.io.tables.matrices import read_block, read_edges
from jaxepi.io.tables.series.base import FileLayout

DAYS = [datetime.date(2021, 1, 11) + datetime.timedelta(days) for days in range(5)]
VALUES = [3, 1336, None, 12.5, 2_500_182]
DATES = [
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d %b %Y",
    "%B %d, %Y",
    "%d-%b-%y",
    "%Y/%m/%d",
    "%Y%m%d",
    "%Y-%m-%dT00:00:00Z",
    "serial",
]


def read(content, column="Fälle", folder=None, **keys):
    table = {"file": "f", "time": "date"} | {
        key.rstrip("_"): value for key, value in keys.items() if value is not None
    }
    raw = {"format": 1, "data": table, "observe": [{"column": column}]}
    files = Files(
        folder, {} if folder else {"f": content.encode() if isinstance(content, str) else content}
    )
    summary = jaxepi.run(Scenario("s.toml", raw, files), "data").summary
    return dict(zip(summary["time"], summary["series"][column], strict=True)), summary["warnings"]


@settings(max_examples=400)
@given(
    dates=st.sampled_from(DATES),
    marks=st.sampled_from(
        [("", "."), (",", "."), ("", ","), (".", ","), ("\u00a0", ","), ("'", ".")]
    ),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["", "NA", "n/a", ".", "-", "X", "#N/A", None]),
    order=st.permutations(range(5)),
    extras=st.sets(st.sampled_from(["title", "footer", "blank", "case", "row names", "gzip"])),
)
def test_every_form_gives_the_same_series(
    dates, marks, delimiter, encoding, newline, missing, order, extras
):
    lines = [[" DATE ", "fälle "] if "case" in extras else ["date", "Fälle"]]
    for at in order:
        day = (
            str((DAYS[at] - datetime.date(1899, 12, 30)).days)
            if dates == "serial"
            else DAYS[at].strftime(dates)
        )
        number = (
            missing
            if VALUES[at] is None
            else f"{VALUES[at]:,}".translate(str.maketrans({",": marks[0], ".": marks[1]}))
        )
        lines += [[str(at + 1)] * ("row names" in extras) + [day, number]] * (number is not None)
    lines = (
        [["Cases, by day"], []] * ("title" in extras)
        + lines[:2]
        + [["", ""]] * ("blank" in extras)
        + lines[2:]
    )
    lines += [[], ["Source: an agency"]] * ("footer" in extras)
    content = newline.join(
        delimiter.join(f'"{c}"' if delimiter in c else c for c in line) for line in lines
    ).encode(encoding)
    series, _ = read(gzip.compress(content) if "gzip" in extras else content)
    assert series == dict(zip(map(str, DAYS), VALUES, strict=True))


@settings(max_examples=300)
@given(
    st.one_of(
        st.binary(max_size=60),
        st.text('date,Fäl;"\n\t 012-./W', max_size=60).map(
            lambda text: ("date,Fälle\n" + text).encode()
        ),
    )
)
def test_any_content_is_read_or_refused_in_words(content):
    try:
        series, _ = read(content)
    except InputError as error:
        assert str(error).startswith("s.toml: ")
    else:
        assert series


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def test_a_workbook_with_dates_as_text_and_as_serials():
    rows = [["A title"], [], ["Date", "Fälle"], [DAYS[0], 3], ["12.01.2021", 4], [44209, 5]]
    assert read(workbook([["notes"]], rows))[0] == dict(
        zip(map(str, DAYS[:3]), [3, 4, 5], strict=True)
    )
    with pytest.raises(InputError, match="key sheet"):
        read(workbook(rows, rows))


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("01/02/2021;1\n02/02/2021;2", {}, "line 2.*ambiguous.*day-first"),
        ("2021-01-01;1.336\n2021-01-02;2", {}, 'line 2.*ambiguous.*decimal = ","'),
        ("2021-01-01;1\n2021-01-02;many", {}, "line 3, column 'Fälle': 'many' is not a number"),
        ("2021-01-01;1\n2021-02-30;2", {}, "line 3.*no date"),
        ("2021-01-01;1\n2021-O1-02;2", {}, "line 3.*not a time"),
        ("2021-01-01;1\n2021-01-01;2", {}, "line 2 and line 3 have the same time"),
        ("2021-01-01;1;5\n2021-01-02;2", {}, "line 2 has more cells"),
        ('2021-01-01;"1\n2021-01-02;2', {}, "never closed"),
        ("2021-05;1\n2021-06;2", {}, "ambiguous.*weeks"),
        ("2021-01-01;1", {"time": "dat"}, "Did you mean 'date'"),
        ("2021-01-01;1", {"from_": datetime.date(2022, 1, 1)}, "no row lies between"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(rows, keys, message):
    with pytest.raises(InputError, match=message):
        read("date;Fälle\n" + rows, **keys)


def test_keys_settle_ambiguities():
    assert read("date;Fälle\n01/02/2021;1.336", dates="month-first", decimal=",")[0] == {
        "2021-01-02": 1336
    }
    assert read("date;Fälle\n2020-53;1", weeks="mmwr")[0] == {"2021-01-02": 1}
    assert read("date;Fälle\n2020-W53;1")[0] == {"2021-01-03": 1}


@pytest.mark.parametrize(
    ("revisions", "expected"),
    [("keep", [4, -2, 5]), ("zero", [4, 0, 5]), ("missing", [4, None, 5]), ("backfill", [2, 0, 5])],
)
def test_downward_revisions_are_reported_and_treated(revisions, expected):
    wide = "place,1/30/21,1/31/21,2/1/21,2/2/21\nA,1,5,3,8\nB,9,9,9,9"
    series, (warning,) = read(
        wide,
        "value",
        layout="wide",
        where={"place": "a"},
        cumulative=["value"],
        revisions=revisions,
    )
    assert list(series.values()) == [None, *expected]
    assert "2 at 2021-02-01" in warning


def test_an_absent_month_is_missing():
    series, _ = read("date,Fälle\n2021-01-31,1\n2021-02-28,2\n2021-03-31,3\n2021-05-31,5")
    assert series["2021-04-30"] is None


def test_limits(monkeypatch):
    far = openpyxl.Workbook()
    far.active["XFD1000000"], buffer = 1, io.BytesIO()
    far.save(buffer)
    with pytest.raises(InputError, match=r"number of cells reaches .*, above the limit"):
        read(buffer.getvalue())
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked size"):
        read(gzip.compress(b"0" * 2000))


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n3,4",
        "1,5;2\n3;4",
        "A title\n\n,a,b\na,1.5,2\nb,3,4\n\nA note",
        '"V1" "V2"\n"1" 1.5 2\n"2" 3 4',
        "0,1\n1.5,2\n3,4",
        ",0,1\n0,1.5,2\n1,3,4",
        "  1.5  2\n  3    4\n",
    ],
)
def test_matrices_with_and_without_labels(text):
    np.testing.assert_array_equal(
        read_block(text.encode(), FileLayout(), square=True).values, [[1.5, 2], [3, 4]]
    )


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("0\t1\t2\n5\t2\t1\n7\t2\t3", [1, 2]),
        ("t;i;j\n0;1;2\n7;2;3", [1, 2]),
        ("# note\nA,B\nx,y\ny,z", ["a", "b"]),
    ],
)
def test_contact_lists(text, columns):
    np.testing.assert_allclose(
        jaxepi.Degrees.from_edges(read_edges(text.encode(), FileLayout(), columns)).weights,
        [2 / 3, 1 / 3],
    )


@pytest.mark.parametrize(
    ("column", "keys", "rows", "known"),
    [
        ("in_bed", {"file": "boarding_school.csv"}, 14, {"1978-01-27": 298}),
        ("cases", {"file": "consett_measles_1948.csv", "time": "week", "to": 42}, 42, {3: 2}),
        ("cholera.deaths", {"file": "dacca.csv", "time": "time"}, 600, {1891.25: 905}),
        (
            "value",
            {
                "file": "jhu_confirmed_global_cut.csv",
                "layout": "wide",
                "where": {"Country/Region": "Spain"},
                "cumulative": ["value"],
            },
            None,
            {"2020-03-25": 9630, "2020-04-24": -10034},
        ),
        (
            "Schätzer_Neuerkrankungen",
            {"file": "rki_nowcasting_thousands_dot.csv", "time": "Datum"},
            360,
            {"2020-03-08": 1336},
        ),
        (
            "Anzahl COVID-19-Fälle",
            {
                "file": "rki_Fallzahlen_Kum_Tab.xlsx",
                "time": "Berichtsdatum",
                "sheet": 3,
                "cumulative": ["Anzahl COVID-19-Fälle"],
            },
            382,
            {"2021-03-10": 9146},
        ),
        (
            "new_cases",
            {
                "file": "ecdc_testing_isoweek_cut.csv",
                "time": "year_week",
                "where": {"country": "Austria", "level": "national"},
            },
            None,
            {"2021-01-03": 14916},
        ),
        (
            "ILITOTAL",
            {
                "file": "cdc_ILINet.csv",
                "time": ["YEAR", "WEEK"],
                "weeks": "mmwr",
                "missing_where": {"TOTAL PATIENTS": 0},
            },
            1438,
            {"2021-01-02": 22423},
        ),
    ],
    ids=["bmj", "consett", "dacca", "jhu", "rki csv", "rki xlsx", "ecdc", "cdc"],
)
def test_public_files(public_data, column, keys, rows, known):
    series, _ = read(None, column, public_data, **keys)
    assert {time: series[time] for time in known} == known
    assert rows in (None, len(series))
    assert column != "ILITOTAL" or list(series.values()).count(None) == 95


def test_rows_outside_the_window_do_not_make_a_series_daily():
    rows = "".join(f"{day},{day}\n" for day in [*range(1, 31), 37, 44, 51])
    assert read("date,Fälle\n" + rows, from_=37, cumulative=["Fälle"]) == (
        {37: 7, 44: 7, 51: 7},
        [],
    )
