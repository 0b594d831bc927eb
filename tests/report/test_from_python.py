"""The report and the hub file of a model that is written in Python."""

import numpy as np
import pandas as pd
import pytest
from cases import KEY, approx

import jaxepi


class SIRS(jaxepi.AbstractModel):
    compartments, infected = ("S", "I", "R"), ("I",)
    beta: float

    def flows(self, t, x):
        return [
            jaxepi.Flow("infection", "S", "I", self.beta * x["S"] * x["I"] / 1000, True),
            jaxepi.Flow("recovery", "I", "R", 0.2 * x["I"]),
            jaxepi.Flow("waning", "R", "S", 0.05 * x["R"]),
        ]


START = {"S": 990, "I": 10}
RUN = {"paths": 16, "step": 0.1, "key": KEY, "step_error": False}


def test_a_page_with_a_section_and_files_for_each_result(tmp_path):
    model = SIRS(0.5, noise=jaxepi.OnFlow({"infection": 0.1}), group_names=["<town>"])
    ensemble = jaxepi.simulate(model, START, [0, 5, 10], **RUN)
    results = {"R0": jaxepi.reproduction_number(model, START), "As is": ensemble, "As/is": ensemble}
    written = jaxepi.save_report(results, tmp_path / "new", model, START, title="A <b> title")
    page = (tmp_path / "new" / "report.html").read_text("utf-8")
    assert "R0 is 2.5" in page and "A &lt;b&gt; title" in page and "noise.sigma.infection" in page
    assert page.count("<img") == 3
    table = pd.read_csv(tmp_path / "new" / "as-is-simulate-ensemble.csv")
    assert table.query("time == 10 and compartment == 'I'")["mean"].item() == approx(
        ensemble.mean["I"][2, 0]
    )
    assert set(table["group"]) == {"<town>"}
    assert len(written) == len(set(written)) == 5


def test_what_is_no_result_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(jaxepi.InputError, match="is not a result"):
        jaxepi.save_report({"number": 3.0}, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model has no process noise")
def test_every_result_prints_converts_and_has_a_section(tmp_path):
    model = SIRS(0.5)
    weeks = pd.date_range("2024-10-05", periods=5, freq="7D")
    data = jaxepi.Data.from_table(
        pd.Series([70, 200, 230, 170, 130], weeks, name="ill"), start="2024-09-28"
    )
    seen = jaxepi.NegativeBinomial("I", size=20)
    fit = jaxepi.fit(model, START, data, seen, estimate=["beta"], key=KEY, starts=1)
    ahead = jaxepi.forecast(fit, 28, key=KEY)
    hub = jaxepi.hub_table(ahead, target="wk inc flu hosp", location="06")
    assert len(hub) == 4 * 23
    assert set(hub["reference_date"]) == {"2024-11-09"}
    medians = hub.query("output_type_id == 0.5")
    assert medians["horizon"].tolist() == [0, 1, 2, 3]
    assert medians["value"].tolist() == ahead.quantiles["ill"][0.5].tolist()

    noisy = model.with_noise(jaxepi.OnFlow({"infection": 0.1}))
    peak = {"outcomes": {"peak": jaxepi.PeakSize()}}
    swept = jaxepi.sweep(noisy, START, [0, 9], {"beta": [0.4, 0.5]}, **peak, **RUN)
    results = {
        "data": data,
        "fit": fit,
        "filtering": fit.filtering,
        "checks": jaxepi.check_fit(fit, key=KEY),
        "forecast": ahead,
        "equilibria": jaxepi.all_equilibria(model, START),
        "endemic": jaxepi.endemic_state(model, START),
        "outbreak": jaxepi.outbreak_probability(model, START),
        "no cycle": jaxepi.disease_free_cycle(model, START),
        "sweep": swept,
        "peak": swept.outcomes["peak"],
        "comparison": jaxepi.compare(
            {"a": noisy, "b": noisy.with_noise_scale(2)}, START, [0, 9], **peak, **RUN
        ),
        "fluctuations": jaxepi.stationary_fluctuations(noisy, START),
        "margin": jaxepi.stability_margin(noisy, jaxepi.Extinction(), START),
        "sensitivities": jaxepi.sensitivities(noisy, jaxepi.Extinction(), START),
    }
    for result in results.values():
        title, _, words = repr(result).partition(": ")
        assert title == type(result).__name__ and len(words) > 20
        if hasattr(result, "to_pandas"):
            assert len(result.to_pandas())
    names = {path.name for path in jaxepi.save_report(results, tmp_path, fit.model, START)}
    assert {"fit-fit.png", "forecast-forecast-hubverse.csv", "sweep-sweep.png"} <= names
    assert np.isfinite(pd.read_csv(tmp_path / "fit-fit-estimates.csv")["estimate"]).all()
