"""A key that has no effect says so."""

import pytest
from cases import scenario

import jaxepi
from jaxepi.workflows import criterion, fit
from jaxepi.workflows.context import Context

OBSERVED = {"column": "boys_in_bed", "mean": "I", "distribution": "poisson"}


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("boarding-school", {"fit__likelihood": "kalman"}, 'set method = "kalman"'),
        ("boarding-school", {"fit__chains": 2}, "fit.chains is not used by the method trajectory"),
        ("boarding-school", {"threshold__about": "endemic"}, "threshold.about is not used"),
        ("boarding-school", {"observe": [OBSERVED | {"size": "dispersion"}]}, "0.size is not used"),
        ("multigroup-sirs", {"threshold__period": 3}, "threshold.period is not used"),
        ("multigroup-sirs", {"model__infected": ["R"]}, "in multigroup-sirs they are I"),
        ("multigroup-sirs", {"noise__kind": "proportional", "noise__about": "endemic"}, "about is"),
    ],
)
def test_a_key_that_is_given_in_vain(name, changes, message):
    def check():
        context = Context(scenario(name, **changes), None, None, curves=False, fits=True)
        if context.scenario.document.fit:
            fit.check(context)
        criterion.criterion_of(context)
        context.scenario.problem.setup()

    with pytest.warns(jaxepi.InputWarning, match=message):
        check()


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [("final-size", "of", "R"), ("peak-size", "by", 3), ("peak-time", "flows", ["recovery"])],
)
def test_one_that_would_change_an_outcome_is_refused(kind, key, value):
    with pytest.raises(jaxepi.InputError, match=f"outcome.0.{key} is not a key of the outcome"):
        scenario("boarding-school", outcome=[{"kind": kind, key: value}]).problem.setup()
