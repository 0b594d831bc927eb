"""Advice is given only where it fits the model."""

import pytest
from stated import parts, stated

import jaxepi
from jaxepi import Escape, Extinction, MeanSquare, Status

SIS = ["S>>I: 2 * S * I", "I>S: I"]
BIRTHS = ["S>>I: 2 * S * I", "I>: I", ">S: 0.1", "S>: 0.1 * S"]
START = {"S": 0.9, "I": 0.1}
AROUND = {"kind": "around-equilibrium", "sigma": {"S": 0.1, "I": 0.1}}
ONCE = [{"name": "jab", "at": 5, "from": "I", "to": "S", "amount": "I / 2"}]
REGIMES = {"b": {"kind": "switching", "values": [1, 2], "rates": [[0, 1], [1, 0]]}}
HEALTHY = MeanSquare(about="disease-free")


def advice(status, flows, criterion=None, **tables):
    model, initial = parts(stated("SI", flows, START, **tables))
    return jaxepi.explain(status, model, initial, criterion=criterion)


def test_advice_that_needs_no_equilibrium():
    assert advice(Status.found, SIS) == ""
    once = advice(Status.time_dependent, SIS, event=ONCE)
    assert "'jab'" in once
    assert "period" not in once
    assert "'jab'" in advice(Status.not_periodic, SIS, event=ONCE, model={"period": 7})
    assert "List" not in advice(Status.no_infection, ["S>I: S * I"])
    assert "tolerance" in advice(Status.not_converged, SIS, Extinction())
    exact = advice(Status.not_converged, SIS, MeanSquare())
    assert "tolerance" not in exact
    assert "float" not in exact


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flows", "noise", "criterion", "status", "fits", "unfit"),
    [
        (SIS, AROUND, MeanSquare(), Status.changes_total, "Births", "Hopf"),
        (BIRTHS, AROUND, HEALTHY, Status.unstable_without_noise, "at the rate 1.", "irths"),
        (BIRTHS, {"kind": "demographic"}, MeanSquare(), Status.noise_persists, "escape", "Simul"),
        (BIRTHS, {"kind": "demographic"}, HEALTHY, Status.noise_persists, "unstable", "covariance"),
        (["S>>I: S * I", "I>S: 2 * I"], AROUND, MeanSquare(), Status.no_endemic, "extinction", "?"),
        (
            ["S>>I: S * I ** 2", "I>S: I"],
            {"kind": "flow", "sigma": {"f0": 1}},
            HEALTHY,
            Status.no_noise,
            "does not act",
            "Give a sigma",
        ),
        (SIS, AROUND | {"sigma": {"S": 0}}, MeanSquare(), Status.no_noise, "Give a sigma", "act"),
    ],
)
def test_why_there_is_no_threshold(flows, noise, criterion, status, fits, unfit):
    model, initial = parts(stated("SI", flows, START, noise=noise))
    found = jaxepi.noise_threshold(model, criterion, initial)
    assert found.status == status, Status[found.status]
    message = jaxepi.explain(found.status, model, initial, criterion=criterion)
    assert fits in message
    assert unfit not in message


@pytest.mark.slow
def test_other_questions_are_offered_only_if_they_have_answers():
    imported = ["S>>I: b * S * (I + 0.01)", "I>S: I"]
    switching = ["S>>I: b * S * I", "I>S: I"]
    assert "extinction" in advice(Status.random_environment, switching, driver=REGIMES)
    assert "extinction" not in advice(Status.random_environment, imported, driver=REGIMES)
    assert "'f0' vanish" in advice(Status.imported, imported, driver=REGIMES)
    ball = {"radius": 0.1, "horizon": 5, "probability": 0.5}
    assert "nearer" in advice(Status.escapes_without_noise, SIS, Escape(**ball))
    unstable = Escape(**ball, about="disease-free")
    assert "nearer" not in advice(Status.escapes_without_noise, SIS, unstable)
    assert "never leave" in advice(Status.no_r0, SIS[:1])
    assert "linear near zero" in advice(Status.no_r0, ["S>>I: S * I ** 0.5", "I>S: I"])


@pytest.mark.slow
def test_imported_infection_has_an_endemic_state():
    summary = jaxepi.run(stated("SI", ["S>>I: S * (I + 1)", "I>S: I"], START), "analyze").summary
    # (1 − I)(1 + I) = I.
    assert summary["endemic"]["I"] == pytest.approx((5**0.5 - 1) / 2)
    assert set(summary["reasons"]) == {"r0", "disease_free"}
