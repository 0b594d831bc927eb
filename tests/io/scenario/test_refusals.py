"""Bad input in drivers, curves, events, routes and noise is refused at load, by its key."""

import pytest
from cases import sir_scenario

from jaxepi import InputError, InputWarning

BETA = "parameters.beta = 0.5"
OU = 'driver.beta = { kind = "ou", reversion = 1, mean = 0.5, sigma = 0.1 }'
CHAIN = 'driver.beta = { kind = "switching", values = [0.2, 0.6], rates = [[0, 1], [2, 0]] }'
CURVE = 'curve.beta = { kind = "steps", at = [0, 10], values = [0.5, 0.2] }'
EVENT = 'event = [{ name = "pulse", at = 10, from = "S", to = "R", amount = 5 }]'
GROUPS = 'model.groups = ["young", "old"]'


def refused(settings, message):
    with pytest.raises(InputError, match=f"^sir.toml: .*{message}"):
        _ = sir_scenario(*settings).problem


@pytest.mark.parametrize(
    ("table", "setting", "message"),
    [
        (OU, "driver.beta.reversion = 0", "driver.beta.reversion has the value 0. Give"),
        (OU, "driver.beta.sigma = -1", "driver.beta.sigma has the value -1"),
        (OU, "driver.beta.median = 1", "driver.beta.median is not a key of an ou driver"),
        (OU, "driver.beta.mean = I", "driver.beta.mean uses 'I', which changes"),
        (OU, "driver.beta.kind = log_ou", "Did you mean 'log-ou'"),
        (OU, 'driver.beta = { kind = "walk", sigma = 1 }', "driver.beta.initial is missing"),
        (OU, "driver.beta = { sigma = 1 }", "driver.beta.kind is missing"),
        (OU, 'driver = { kind = "ou" }', r"headed \[driver.NAME\]"),
        (OU, 'driver = [{ kind = "ou" }]', "single brackets"),
        (OU, BETA, "'beta' is both a parameter and a driver"),
        (OU, "initial.I = beta", "initial.I uses 'beta'"),
        (OU, 'driver.b = { follows = "beta", values = [1, 2] }', "driver.b.follows.*no regimes"),
        (CHAIN, 'driver.b = { follows = "bta", values = [1, 2] }', "follows.*Did you mean 'beta'"),
        (CHAIN, 'driver.b = { follows = "beta", values = [1, 2, 3] }', "driver.b.values has 3"),
        (CHAIN, "driver.beta.rates = [1, 2]", r"driver.beta.rates has shape \(2,\)"),
        (CHAIN, "driver.beta.rates = [[0, 1], [2]]", "driver.beta.rates.*equal length"),
        (CHAIN, "driver.beta.rates = [[0, -1], [2, 0]]", r"driver.beta.rates\[0\]\[1\] is -1"),
        (CHAIN, "driver.beta.rates = [[-5, 1], [2, 0]]", "driver.beta.rates.*diagonal"),
        (CHAIN, "driver.beta.rates = [[0.9, 0.1], [0.2, 0.8]]", "not probabilities"),
        (CHAIN, "driver.beta.initial = 0.3", "driver.beta.initial is 0.3, which is none"),
        (CURVE, "curve.beta.at = [10, 0]", "curve.beta.at has 0 after 10"),
        (CURVE, "curve.beta.at = 2020-03-23", "put the start of the run first"),
        (CURVE, "curve.beta.at = [0, 1, 2]", "curve.beta.values has shape"),
        (CURVE, 'curve.beta.at = [0, "23/03/2020"]', "curve.beta.at.*YYYY-MM-DD"),
        (CURVE, 'curve.beta.at = [0, "2020-3-23"]', "curve.beta.at.*YYYY-MM-DD"),
        (CURVE, 'curve.beta.at = [0, "2020-03"]', "curve.beta.at.*YYYY-MM-DD"),
        (CURVE, 'curve.beta.at = [0, "2020-03-23 + 7"]', "curve.beta.at.*on its own"),
        (CURVE, 'curve.beta.at = [0, "2020-02-30"]', "curve.beta.at.*YYYY-MM-DD"),
        (CURVE, 'curve.beta.values = [1, "0,5"]', "curve.beta.values.1"),
        (CURVE, "curve.beta.values = [1, nan]", "curve.beta.values is"),
        (CURVE, "curve.beta.every = 7", "curve.beta needs either at"),
        (CURVE, "curve.beta.period = -7", "curve.beta.period has the value -7"),
        (CURVE, "curve.beta.period = 10", "curve.beta.at runs from 0 to 10, and period"),
        (CURVE, "noise = { kind = 'proportional', sigma.I = 'beta' }", "sigma.I uses 'beta'"),
    ],
)
def test_drivers_and_curves(table, setting, message):
    refused([table, setting], message)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("event.pulse.at = 2021-03-01", "event.pulse.at is 365, outside.*count from 2020-03-01"),
        ("event.pulse.at = [5, -1]", "event.pulse.at is -1, outside"),
        ("event.pulse.every = 0", "event.pulse.every has the value 0"),
        ("event.pulse.rate = 1", "event.pulse has at and rate. Give one"),
        ("event.pulse.set = { I = 0 }", "event.pulse has both set and amount"),
        ("event.pulse.to = V", "unknown compartment in event.pulse.to"),
        ("event.pulse.to = S", "from or to, or both, differing"),
        ("event.pulse.amount = -beta", "event.pulse.amount has the value -0.5"),
        ("event.pulse.amount = total(infection)", r"event.pulse.amount uses total\(\)"),
        ("event.pulse.name = recovery", "event.recovery.name is also that of a flow"),
        ("event.pulse.name = S", "also that of a compartment"),
        ('event.pulse = { to = "I", amount = 1 }', "event.0 does not say when"),
        ('event.pulse = { every = 7, to = "I", amount = 1 }', "event.0.every.*first time as at"),
        ('event.pulse = { at = 1, to = "I" }', "event.0.amount is missing"),
        ("event.pulse = { at = 1, set.V = 0 }", "unknown compartment in event.0.set"),
        ('event.pulse = { rate = "-I", set.I = 0 }', "event.0.rate is negative at the start"),
        ('event.pulse = { when = "I == 50", set.I = 0 }', "event.0.when.*Use >= or <="),
        ('event.pulse = { when = "I - 50", set.I = 0 }', "event.0.when.*not a condition"),
        ('event.pulse = { when = "t > 2020-04-01", set.I = 0 }', "Use at = 2020-04-01"),
        ("event = { at = 1, set.I = 0 }", r"headed \[\[event\]\]"),
    ],
)
def test_events(setting, message):
    refused([BETA, EVENT, setting], message)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("flow.recovery.route = [[0.5, 0.5], [0.6, 0.5]]", "flow.recovery.route add to 1.1"),
        ("flow.recovery.route = [[0.1, 0.9], [0.3, 0.7]]", "transpose it"),
        ("flow.recovery.route = [0.5, 0.5]", r"flow.recovery.route has shape \(2,\)"),
        ("flow.recovery.route = [[1, 0, 0], [0, 1, 1]]", "flow.recovery.route is for 3 groups"),
        ("flow.recovery.route = Next", "flow.recovery.route.*Did you mean 'next'"),
        ('flow.recovery = { from = "I", rate = 1, route = "next" }', "needs both from and to"),
        ("flow.recovery.to = I", "unless it has a route"),
        ("flow.recovery.brownian = w", "flow.recovery.brownian.*no noise"),
        ('model.signed = ["X"]', "unknown compartment in model.signed"),
        ("model.period = 0", "model.period has the value 0"),
        ("noise = [{ kind = 'flow', sigmas = {} }]", r"in \[noise.0\]: 'sigmas'.*'sigma'"),
        ("noise = [{ convention = 'ito' }, { convention = 'stratonovich' }]", "Give it once"),
        ("noise = [{ kind = 'demographic' }, { kind = 'demographic' }]", "twice"),
    ],
)
def test_flows_and_noise(setting, message):
    refused([BETA, GROUPS, setting], message)


def test_a_date_needs_a_dated_start():
    refused([CURVE, "curve.beta.at.1 = 2020-03-23", "time = {}"], "Make time.start a date")


def test_an_event_that_sets_has_no_total():
    observed = 'observe = [{ column = "n", mean = "total(cull)" }]'
    refused([BETA, 'event = [{ name = "cull", at = 1, set.I = 0 }]', observed], "moves nobody")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("curve.beta.at = [2020, 2021]", "all outside the run"),
        ("flow.recovery.rate = (t > 2020-04-01) * I", "reads 2020-04-01 as a subtraction"),
        ('event = [{ when = "I < 50", set.I = 0 }]', "holds at the start"),
        ('event = [{ at = 1, from = "S", amount = "-0.1 * S" }]', "moves the other way"),
        ('flow.recovery = { to = "I", rate = 1, noise = 1, brownian = "w" }', "no other flow"),
    ],
)
def test_likely_mistakes_are_pointed_out(setting, message):
    with pytest.warns(InputWarning, match=message):
        _ = sir_scenario(CURVE, setting).problem
