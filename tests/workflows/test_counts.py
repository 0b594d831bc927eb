"""Scenarios in whole counts, from the file to the JSON."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import EXAMPLES, approx, cli, differences, scenario, sir_scenario, within
from chains import extinction_time, final_size, quasi_stationary

import jaxepi
from jaxepi.report.sections import section_of

INPUTS = Path(__file__).parents[1] / "inputs"
COUNTS = "simulate.solver=multinomial", "parameters.beta=0.5"
validate = pytest.mark.validate


def run(path, command, **overrides):
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return jaxepi.run(jaxepi.load_scenario(INPUTS / f"{path}.toml", changes), command)


def test_the_chain_of_jumps_has_the_final_size_of_the_case():
    assert final_size(0.8) == approx(3.6527, abs=1e-4)


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param("gillespie", marks=pytest.mark.slow),
        pytest.param("multinomial", marks=validate),
    ],
)
def test_a_subcritical_outbreak_has_its_exact_size(solver):
    found = run(
        "dynamics/clip-demographic", "simulate", simulate={"solver": solver, "paths": 10_000}
    )
    size = found.summary["outcomes"]["final_size"]
    within(size["mean"], final_size(0.8), size["standard_error"])
    assert sum(each[-1] for each in found.summary["mean"].values()) == approx(1000)


@pytest.mark.slow
def test_the_gradient_of_that_size(tmp_path):
    text = (INPUTS / "dynamics/clip-demographic.toml").read_text().replace('"0.2 *', '"beta *')
    (tmp_path / "case.toml").write_text(text + "[parameters]\nbeta = 0.2\n")
    table = {"solver": "gillespie", "paths": 64_000, "gradients": ["beta"]}
    found = run(tmp_path / "case", "simulate", simulate=table, time__end=1000)
    size = found.summary["outcomes"]["final_size"]
    exact = differences(lambda beta: final_size(beta / 0.25), 0.2)
    within(size["gradient"]["beta"], exact, size["gradient_error"]["beta"])
    assert size["gradient_error"]["beta"] < 0.1 * exact


@validate
@pytest.mark.parametrize("solver", ["gillespie", "multinomial"])
def test_one_case_fades_out_one_time_in_three(solver):
    found = run("thresholds/outbreak", "run", simulate__solver=solver)
    minor = found.steps["simulate"].summary["outcomes"]["minor"]
    within(minor["mean"], 1 / 3, minor["standard_error"])
    assert found.steps["analyze"].summary["outbreak_probability"] == approx(2 / 3)
    assert "probability 0.66667" in section_of("analyze", found.steps["analyze"]).answer


@pytest.mark.slow
def test_the_sis_chain_from_the_command_line(tmp_path):
    done = cli("run", INPUTS / "thresholds/sis-chain.toml", "--json", "--out", tmp_path)
    found = json.loads(done.stdout)
    time = found["simulate"]["outcomes"]["extinction_time"]
    assert time["censored"] == 0
    within(time["mean"], extinction_time(1.5), time["standard_error"])
    law = found["stationary"]
    assert law["conditioned"]
    within(law["mean"]["I"], quasi_stationary(1.5)[0] @ np.arange(1, 51), law["mean_error"]["I"])
    assert "quasi-stationary" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("command", "settings", "words"),
    [
        ("threshold", [], "criterion mean-square needs a diffusion.*extinction-time"),
        ("simulate", ['simulate.gradients=["betta"]'], "simulate.gradients.*beta"),
        (
            "run",
            ['noise={kind="proportional", sigma={I=0.1}}', "simulate.paths=8"],
            'kind = "flow"',
        ),
    ],
)
def test_what_needs_a_diffusion_is_refused_at_once(command, settings, words):
    with pytest.raises(jaxepi.InputError, match=words):
        jaxepi.run(sir_scenario(*COUNTS, *settings), command)


def test_the_kalman_filter_is_refused():
    with pytest.raises(jaxepi.InputError, match=r'Kalman filter needs a diffusion.*"particle"'):
        jaxepi.run(scenario("small-outbreak", fit__method="kalman"), "fit")


def cases_in(folder, text, **keys):
    shutil.copy(EXAMPLES / "small-outbreak.toml", folder)
    (folder / "small-outbreak.csv").write_text(text)
    changes = {f"data.{key}": value for key, value in keys.items()}
    return jaxepi.run(jaxepi.load_scenario(folder / "small-outbreak.toml", changes), "data").summary


def test_a_line_list_is_counted_by_day(tmp_path):
    text = "id,onset,ward\n1,2024-03-03,a\n2,2024-03-01,a\n3,,a\n"
    text += "4,2024-03-03,a\n5,NA,a\n6,2024-03-04,b\n"
    found = cases_in(tmp_path, text)
    assert found["series"] == {"count": [1, 0, 2, 1]}
    assert "2 of 6 cases have no time" in found["warnings"][0]
    found = cases_in(tmp_path, text, to="2024-03-06", where={"ward": "a"})
    assert found["series"] == {"count": [1, 0, 2, 0, 0, 0]}
    assert found["time"][-1] == "2024-03-06"


def test_a_line_list_with_times_of_day_or_with_weeks(tmp_path):
    text = "id,onset\n1,2024-03-01 23:30\n2,2024-03-01 08:00\n3,2024-03-02 00:10\n"
    assert cases_in(tmp_path, text)["series"] == {"count": [2, 1]}
    text = "id,onset\n1,2024-W11\n2,2024-W13\n3,2024-W13\n"
    assert cases_in(tmp_path, text)["series"] == {"count": [1, 0, 2]}
    text = "id,onset\n" + "".join(f"{day},2024-03-{day:02}\n" for day in (2, 9, 9, 16, 23, 30))
    assert cases_in(tmp_path, text)["series"] == {"count": [1, 2, 1, 1, 1]}


@validate
def test_the_template_recovers_the_r0_of_its_simulated_cases():
    found = jaxepi.run(scenario("small-outbreak", simulate__paths=500))
    low, high = found.steps["fit"].summary["interval"]["R0"]
    assert low < 1.3 < high < 2.5
    assert found.failure is None


@validate
def test_measles_in_london_and_halesworth(public_scenarios):
    from experiments.counts.measles import HALESWORTH

    town = HALESWORTH | {
        key: f"../data/{HALESWORTH[key]}" for key in ("data.file", "covariates.file")
    }
    for changes, published, allowed in (({}, -3804.9, 4), (town, -318.6, 3)):
        found = run(public_scenarios / "london-measles", "fit", fit__bands=False, **changes)
        assert found.summary["log_likelihood"] == approx(published, abs=allowed)
        assert "bands" not in found.steps["fit"].tables
