"""Rows that are not yet complete, earlier publications, and other columns of a row."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from cases import KEY, Growth, approx

import jaxepi
from jaxepi.calibration.data.revisions import newest_shares
from jaxepi.calibration.forecast.backtesting import origins_of

FINAL = np.array([200, 260, 330, 400, 520, 660, 850, 1100, 1400, 1800])
DATES = pd.date_range("2024-10-05", periods=len(FINAL), freq="7D")


def publications(shares=(0.8, 0.95), changes_only=False):
    """A week after each row from the fourth on, with the newest rows short by these shares."""
    rows = []
    for last in range(3, len(FINAL)):
        for at in range(last + 1):
            share = [*shares, 1][min(last - at, len(shares))]
            if not (changes_only and last > 3 and last - at > len(shares)):
                rows.append(
                    (DATES[last] + pd.Timedelta(days=7), DATES[at], round(FINAL[at] * share))
                )
    return pd.DataFrame(rows, columns=["as_of", "date", "y"]).sample(frac=1, random_state=0)


def read(frame, how, tmp_path):
    if how == "table":
        return jaxepi.Data.from_table(frame, "date", "2024-09-28", as_of="as_of")
    frame.to_csv(tmp_path / "y.csv", index=False)
    return jaxepi.read_data(tmp_path / "y.csv", "y", time="date", start="2024-09-28", as_of="as_of")


@pytest.mark.parametrize("how", ["table", "file"])
@pytest.mark.parametrize("changes_only", [False, True])
def test_each_origin_knows_only_its_own_publication(how, changes_only, tmp_path):
    data = read(publications(changes_only=changes_only), how, tmp_path)
    assert data.series["y"] == approx(FINAL * ([1] * 8 + [0.95, 0.8]))
    assert newest_shares("estimate", "y", data) == approx(np.array([0.8, 0.95, 1]), abs=2e-3)
    with pytest.warns(jaxepi.InputWarning, match="enough for 5 of the backtest's 9"):
        origins = origins_of(data, 2, 9, 7)
    assert list(origins) == [4, 5, 6, 7, 8]
    known = origins[6].known(data)
    wanted = np.append(FINAL[:6] * [1, 1, 1, 1, 0.95, 0.8], [np.nan] * 4)
    assert known.series["y"] == approx(wanted, nan_ok=True)
    assert known.ages["y"].tolist() == [5, 4, 3, 2, 1, 0, -1, -1, -1, -1]
    with pytest.warns(jaxepi.InputWarning, match="too few to show how it is revised"):
        assert newest_shares("estimate", "y", known)[0] == 1


def test_a_publication_that_revises_only_part_of_a_sum_is_refused(tmp_path):
    text = "as_of,day,age,y\n5,1,young,3\n5,1,old,4\n6,1,old,9\n6,2,old,1\n6,2,young,1\n"
    (tmp_path / "y.csv").write_text(text)
    with pytest.raises(jaxepi.InputError, match="publication of 6 has fewer rows for 1"):
        jaxepi.read_data(tmp_path / "y.csv", "y", time="day", as_of="as_of", combine="sum")


@pytest.mark.parametrize("complete", [[92], [0], "estimated", []])
def test_shares_are_checked(complete):
    with pytest.raises(jaxepi.InputError, match="Give the shares that are reported so far"):
        jaxepi.Poisson("x", complete=complete)


def test_the_newest_rows_and_other_columns_enter_the_likelihood():
    times = np.arange(1.0, 6)
    tested = np.array([50, 80, np.nan, 60, 90])
    positive = np.array([6, 9, 11, 8, 7])
    data = jaxepi.Data(times, {"positive": positive, "tested": tested})
    observation = jaxepi.Binomial(
        lambda seen: seen["tested"] * seen["I"],
        trials=lambda seen: seen["tested"],
        column="positive",
        complete=[0.5, 0.9],
    )
    with pytest.warns(
        jaxepi.InputWarning, match="1 value.* have no 'tested'. The first is the row at time 3"
    ):
        found = jaxepi.log_likelihood(
            Growth(0.1, 0.0), {"I": 0.1}, data, observation, jaxepi.Trajectory()
        )
    chances = 0.1 * np.exp(0.1 * times) * [1, 1, 1, 0.9, 0.5]
    wanted = np.nansum(scipy.stats.binom.logpmf(positive, tested, chances))
    assert found.log_likelihood == approx(wanted, rel=1e-7)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")
def test_a_backtest_sees_no_later_revision(tmp_path):
    def scored(frame):
        observation = jaxepi.Poisson("I", complete=[0.8, 0.95])

        def refit(data):
            options = {"estimate": ["rate", "initial.I"], "key": KEY, "starts": 1}
            return jaxepi.fit(Growth(0.03, 0.0), {"I": 150.0}, data, observation, **options)

        return jaxepi.backtest(
            refit,
            read(frame, "table", tmp_path),
            14,
            key=KEY,
            process=jaxepi.ParticleFilter(16, 0.1),
        )

    frame = publications()
    revised = frame.assign(y=frame["y"].where(frame["as_of"] <= DATES[8], 3 * frame["y"]))
    first, second = scored(frame), scored(revised)
    assert second.quantiles[0.5] == approx(first.quantiles[0.5])
    assert second.observed == approx(3 * first.observed)
    # The forecast is of final counts, and the short rows have not drawn it down.
    assert first.quantiles[0.5] == approx(FINAL[-2:], rel=0.05)
