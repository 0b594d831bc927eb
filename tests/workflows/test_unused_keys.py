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
        ("boarding-school", {"outcome": [{"kind": "final-size", "of": "R"}]}, "0.of is not used"),
        ("boarding-school", {"outcome": [{"kind": "peak-size", "by": 3}]}, "0.by is not used"),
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
