"""What a search says while it runs, and when it cannot finish."""

import json

import numpy as np
import pytest
from cases import EXAMPLES, KEY, Linear

import jaxepi
from jaxepi.cli import commands, main
from jaxepi.cli.progress import ProgressDisplay
from jaxepi.numerics.loops import SearchShare

MODEL = Linear([[0.5]], noise=jaxepi.Proportional({"x": 0.4}))
SCALE = 1 / 0.4


@pytest.mark.slow
def test_every_bracket_holds_the_threshold_and_a_spent_budget_keeps_the_last():
    shares = []
    found = jaxepi.noise_threshold(
        MODEL, jaxepi.Extinction(method="simulation"), key=KEY, progress=shares.append
    )
    low, high = np.transpose([share.bracket for share in shares])
    assert (low <= SCALE).all() and (high >= SCALE).all()
    assert high[0] == np.inf and high[-1] - low[-1] < 8 * found.standard_error < 0.03 * SCALE

    impossible = jaxepi.Extinction(method="simulation", tolerance=1e-9, max_rounds=8)
    spent = jaxepi.noise_threshold(MODEL, impossible, key=KEY)
    assert spent.status == jaxepi.Status.not_converged and np.isnan(spent.scale)
    assert 0.9 * SCALE < spent.bracket[0] < SCALE < spent.bracket[1] < 1.1 * SCALE


@pytest.mark.slow
def test_an_interrupted_command_prints_and_keeps_its_bracket(monkeypatch, capsys, tmp_path):
    def update(self, task, share):
        if getattr(share, "bracket", (0, np.inf))[1] < np.inf:
            raise KeyboardInterrupt

    monkeypatch.setattr(commands, "prepare", lambda *_: None)
    monkeypatch.setattr(ProgressDisplay, "update", update)
    scenario = str(EXAMPLES / "boarding-school.toml")
    assert (
        main(
            [
                "threshold",
                scenario,
                "--set=threshold.method=simulation",
                "--json",
                "--out",
                str(tmp_path),
            ]
        )
        == 130
    )
    summary = json.loads(capsys.readouterr().out)
    low, high = summary["bracket"]
    assert summary["scale"] is None and low < np.sqrt(2 * 0.7) / 0.2 < high
    assert "interrupted" in summary["reason"]
    assert jaxepi.load_result(tmp_path / "unfinished" / "threshold.nc").summary == summary


@pytest.mark.parametrize(
    ("bracket", "words"), [((1.5, 2.25), "; between 1.5 and 2.25"), ((3.0, np.inf), "; above 3")]
)
def test_the_progress_line_shows_the_bracket(bracket, words, capsys):
    display = ProgressDisplay()
    display.update("threshold", SearchShare.of(0.3, bracket))
    display._draw(display._task)
    display.close()
    assert capsys.readouterr().err.strip().endswith(words)
