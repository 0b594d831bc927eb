import json
import tomllib

import jax
import jsonschema
import numpy as np
import pytest
from cases import EXAMPLES, KEY, approx, example, flat, scenario, simulate

import jaxepi
from jaxepi import InputError, Scenario
from jaxepi.io.files import Files
from jaxepi.io.scenario.document import parse_override
from jaxepi.io.scenario.schema import Document
from jaxepi.models.dynamics import Dynamics
from jaxepi.workflows.context import Context
from jaxepi.workflows.forecast import forecast_plan

SHIPPED = sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def changed(name, *settings):
    return jaxepi.load_scenario(EXAMPLES / f"{name}.toml", dict(map(parse_override, settings)))


def drift(setup, t=0.0):
    system = Dynamics(setup.model, setup.initial)
    return jax.jit(lambda: system.flow_drift(t, system.start()))()


@pytest.mark.parametrize("name", SHIPPED)
def test_examples_meet_the_json_schema(name):
    raw = json.loads(
        json.dumps(tomllib.loads((EXAMPLES / f"{name}.toml").read_text()), default=str)
    )
    jsonschema.validate(raw, Document.model_json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(raw | {"modle": {}}, Document.model_json_schema())


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        (
            "boarding-school",
            "simulate.pahts=5",
            r"unknown key in \[simulate\]: 'pahts'. Did you mean 'paths'",
        ),
        ("boarding-school", "parameters.bta=2", "Did you mean 'beta'"),
        (
            "boarding-school",
            "flow.recovery.rate=gama * I",
            "flow.recovery.rate: 'gama'. Did you mean 'gamma'",
        ),
        ("boarding-school", "flow.recovery.to=Z", "unknown compartment in flow 'recovery'"),
        ("boarding-school", "parameters.gamma=-0.3", "flow.recovery.rate.*is negative"),
        ("boarding-school", "time.step=0", "time.step is 0. Give a positive number"),
        ("boarding-school", "time.end=1978-01-30", "line 11.*outside the span"),
        ("boarding-school", "data.file=nowhere.csv", "data.file: there is no file"),
        ("boarding-school", "observe.0.column=boys_in_bd", "Did you mean 'boys_in_bed'"),
        ("boarding-school", "initial.S=N - I", "initial.S uses 'I'"),
        ("boarding-school", 'define={a = "b", b = "a"}', "in a circle"),
        ("boarding-school", "format=2", "reads format 1"),
        ("boarding-school", "threshold.method=exact", "no exact method"),
        ("multigroup-sirs", "model.family=multigroup-sir", "Did you mean 'multigroup-sirs'"),
        (
            "multigroup-sirs",
            "parameters.transmission=[[1, 2, 3], [4, 5, 6]]",
            r"parameters.transmission has shape \(2, 3\)",
        ),
        ("multigroup-sirs", "parameters.recovery=[1, 2, 3]", "parameters.recovery is for 3 groups"),
        ("multigroup-sirs", "parameters.waning=-1", "waning has the value -1"),
        ("multigroup-sirs", "noise.sigma.E=1", r"unknown compartment in \[noise.sigma\]"),
        ("multigroup-sirs", "noise.correlation=[[1, 2], [2, 1]]", "not positive semidefinite"),
        ("multigroup-sirs", 'threshold={criterion = "moment", p = -1}', "p is -1"),
        ("multigroup-sirs", "time.step=1e-12", "above the limit"),
        ("delayed-sirs", "delay.infection.length=0", "delay.infection: length has the value 0"),
        ("network-si", "network.max_degree=100000", "above the limit"),
    ],
)
def test_bad_input_names_its_place_before_any_long_work(name, setting, message):
    with pytest.raises(InputError, match=f"^{name}.toml: .*{message}"):
        jaxepi.run(changed(name, setting))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_saved_on_windows(tmp_path, encoding):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "cases.csv").write_bytes((EXAMPLES / "boarding-school.csv").read_bytes())
    text = (
        (EXAMPLES / "boarding-school.toml")
        .read_text()
        .replace('"boarding-school.csv"', r"'in\cases.csv'")
    )
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert (
        jaxepi.run(tmp_path / "s.toml", "data").summary
        == jaxepi.run(scenario("boarding-school"), "data").summary
    )


def as_flows(name):
    """A family's example, restated with the rates that reports show for it."""
    original = scenario(name)
    setup, raw = original.problem.setup(), dict(original.raw)
    model = setup.model
    raw["model"] = {"compartments": list(model.compartments), "infected": list(model.infected)}
    raw["flow"] = [
        {
            key: value
            for key, value in {"name": f.name, "from": f.source, "to": f.target}.items()
            if value
        }
        | {"rate": model.rates[f.name], "infection": f.infection}
        for f in Dynamics(model).routes()
    ]
    if "delay" in raw:
        raw["delay"] = {"infection": raw["delay"]["infection"] | {"of": model.infected[0]}}
    if raw.pop("network", None):
        network = model.network
        raw["parameters"] = raw["parameters"] | {
            "degree": network.degrees.tolist(),
            "weight": network.weights.tolist(),
            "mean_degree": float(network.mean),
        }
    return setup, Scenario("flows.toml", raw, Files(EXAMPLES)).problem.setup()


@pytest.mark.parametrize(
    "name", ["multigroup-sirs", "delayed-seir", "ratio-sirs", "ratio-sirs-scaled", "network-si"]
)
def test_each_family_has_the_rates_that_it_shows(name):
    family, flows = as_flows(name)
    np.testing.assert_allclose(flat(drift(flows)), flat(drift(family)), rtol=1e-12, atol=1e-15)


@pytest.mark.validate
def test_a_delayed_family_restated_as_flows_gives_the_same_results():
    def results(setup):
        paths = simulate(
            setup.model, setup.initial, [0, 2], paths=16, step=0.01, key=KEY, quantiles=()
        )
        return flat(
            [
                paths.mean,
                jaxepi.reproduction_number(setup.model).value,
                jaxepi.noise_threshold(setup.model, jaxepi.MeanSquare()).scale,
            ]
        )

    np.testing.assert_allclose(*map(results, as_flows("delayed-sirs")), rtol=1e-9, equal_nan=False)


def test_a_family_parameter_can_follow_an_expression_a_covariate_and_a_walk(tmp_path):
    (tmp_path / "weather.csv").write_text("day;Cold\n0;1\n10;\n40;5\n")
    raw = scenario("multigroup-sirs").raw
    contacts = raw["parameters"].pop("transmission")
    raw["parameters"]["contacts"] = contacts
    raw |= {
        "define": {"transmission": "contacts * cold * level"},
        "covariates": {"file": "weather.csv", "time": "day"},
    }
    raw |= {"walk": {"level": {"initial": 1.5, "sd": 0.1}}, "noise": {}}
    with pytest.warns(jaxepi.InputWarning, match="interpolated across 1"):
        setup = Scenario("s.toml", raw, Files(tmp_path)).problem.setup()
    expected = drift(
        scenario("multigroup-sirs", parameters__transmission=3 * np.array(contacts)).problem.setup()
    )
    np.testing.assert_allclose(drift(setup, 10.0)["I"], expected["I"], rtol=1e-12)
    assert jaxepi.stochastic_equation(setup.model, setup.initial).noise_size == 2
    with pytest.raises(InputError, match=r"covariates run from 0\.0 to 40\.0"):
        jaxepi.run(Scenario("s.toml", raw, Files(tmp_path), {"time.end": 50}))


@pytest.mark.slow
def test_a_kernel_and_a_history_from_files(tmp_path):
    (tmp_path / "kernel.csv").write_text("lag,weight\n0,7\n2,7\n")
    (tmp_path / "past.csv").write_text("time,I\n-2,2.5\n0,0.5\n")
    raw = scenario("delayed-sirs").raw
    for history in ({"file": "past.csv"}, "0.5 - t", 1.5):
        raw["delay"] = {"infection": {"kernel": "table", "file": "kernel.csv", "history": history}}
        setup = Scenario("s.toml", raw, Files(tmp_path)).problem.setup()
        assert drift(setup)["I"] == approx(0.5 * 5 * 1.5 - 0.5 * 0.5, rel=1e-3)


def test_regrouping_ages_keeps_people_and_contacts():
    fine, coarse = (
        scenario(
            "age-structured", model__groups=groups, parameters__infectivity=0.05
        ).problem.values
        for groups in ([f"{10 * n}+" for n in range(8)], ["0-19", "20-59", "60+"])
    )
    totals = np.asarray(coarse["N"])[:, None] * coarse["contacts"]
    assert (
        coarse["N"].sum()
        == np.loadtxt(EXAMPLES / "age-population.csv", delimiter=",", skiprows=1, usecols=1).sum()
    )
    np.testing.assert_allclose(totals, totals.T, rtol=1e-12)
    assert totals.sum() == approx(
        (np.asarray(fine["N"])[:, None] * fine["contacts"]).sum(), rel=1e-12
    )


def test_the_public_contact_list(public_data):
    table = {
        "degrees": "edges",
        "file": str(public_data / "sociopatterns_hospital_lyon_contacts.dat.gz"),
        "columns": [1, 2],
    }
    network = example("network-si", network=table).network
    pairs = np.unique(np.sort(np.loadtxt(table["file"], usecols=(1, 2)), axis=1), axis=0)
    _, degrees = np.unique(pairs, return_counts=True)
    np.testing.assert_allclose(
        [network.mean, network.weights @ network.degrees**2], [degrees.mean(), np.mean(degrees**2)]
    )


@pytest.mark.slow
def test_sixteen_age_groups_from_the_public_files(public_data):
    contacts = {"file": str(public_data / "contacts_uk_prem2021_all.csv")}
    uk = scenario(
        "age-structured",
        model__groups=[f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"],
        parameters__N={
            "file": str(public_data / "population_uk_single_year.csv"),
            "column": "value",
            "ages": "group_name",
        },
        parameters__contacts=contacts,
        parameters__infectivity=0.01,
        threshold={"criterion": "mean-square", "about": "disease-free"},
        simulate__paths=64,
    )
    radius = np.linalg.eigvals(np.loadtxt(contacts["file"], delimiter=",")).real.max()
    assert jaxepi.run(uk, "analyze").summary["r0"] == approx(radius * 0.01 / 0.25, rel=1e-6)
    assert np.shape(jaxepi.run(uk, "simulate").summary["mean"]["I"]) == (101, 16)

    scale = jaxepi.run(uk, "threshold", curves=False).summary["scale"]
    # There the second moment of the infected, as shares of each group, neither grows nor decays.
    force, identity = 0.01 * np.loadtxt(contacts["file"], delimiter=","), np.eye(16)
    drift, kicks = force - 0.25 * identity, [0.3 * scale * row[:, None] * force for row in identity]
    operator = (
        np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(b, b) for b in kicks)
    )
    assert np.linalg.eigvals(operator).real.max() == approx(0, abs=1e-8)


def test_a_forecast_of_months_follows_the_calendar(tmp_path):
    (tmp_path / "m.csv").write_text("day,boys_in_bed\n2020-11-01,1\n2020-12-01,2\n2021-01-01,3\n")
    time = {"start": "2020-10-01", "unit": "month"}
    monthly = scenario(
        "boarding-school", data__file=str(tmp_path / "m.csv"), time=time, forecast__horizon=3
    )
    _, times = forecast_plan(Context(monthly, None, None, curves=False))
    assert monthly.clock.labels(times) == ["2021-02-01", "2021-03-01", "2021-04-01"]


def test_the_shape_of_a_kernel_cannot_be_swept():
    swept = changed(
        "delayed-seir", "parameters.k=2", "delay.infection.shape=k", "sweep.grid.k=[2, 6]"
    )
    with pytest.raises(InputError, match="k sets the shape"):
        jaxepi.run(swept, "sweep")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"parameters.contacts": (np.ones((3, 3)) - 1.1 * np.eye(3, k=1))},
            r"contacts\[0, 1\] is neg",
        ),
        ({"observe.0.mean": "total(infection)"}, "never falls"),
        ({"observe.0.column": "60+"}, "named after a group"),
    ],
)
def test_likely_mistakes_are_pointed_out(tmp_path, changes, words):
    (tmp_path / "d.csv").write_text("day,n,60+\n" + "".join(f"{n},{n},1\n" for n in range(1, 23)))
    raw = scenario("age-structured").raw | {
        "data": {"file": str(tmp_path / "d.csv"), "time": "day"},
        "observe": [{"column": "n", "mean": "I"}],
    }
    assert len(Scenario("s.toml", raw, Files(EXAMPLES)).data.times) == 22
    with pytest.warns(jaxepi.InputWarning, match=words):
        assert len(Scenario("s.toml", raw, Files(EXAMPLES), changes).data.times) == 22


@pytest.mark.slow
def test_a_walk_in_transmission_is_not_ignored_in_silence():
    raw = scenario("boarding-school").raw
    raw["walk"] = {"beta": {"initial": raw["parameters"].pop("beta"), "sd": 0.1}}
    raw["fit"] |= {"estimate": ["gamma"], "bounds": {"gamma": [0.25, 0.31]}}
    walking = Scenario("s.toml", raw, Files(EXAMPLES))
    warned = " ".join(jaxepi.run(walking, "fit").summary["warnings"])
    assert "holds the walk beta constant" in warned
    assert "gamma ends on a bound" in warned
    found = jaxepi.run(walking, "threshold").summary
    assert found["scale"] is None
    assert "wanders" in found["reason"]


def test_a_correlation_as_the_product_of_two():
    between_groups = [[1, 0.5], [0.5, 1]]
    changed = scenario("multigroup-sirs", noise__correlation={"groups": between_groups})
    (noise,) = changed.model.noises
    np.testing.assert_array_equal(noise.correlation, np.kron(np.eye(3), between_groups))
