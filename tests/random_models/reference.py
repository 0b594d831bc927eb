"""A shape's solution without noise, by SciPy, from its expressions read as Python."""

import math
import warnings

import numpy as np
import scipy.integrate
from random_models.shapes import END

_ALMOST_EMPTY = 1e-6
"""An outflow fades within this of zero, which in the limit takes just what arrives."""
_FUNCTIONS = {
    "where": lambda test, yes, no: yes if test else no,
    "mod": math.fmod,
    "cos": math.cos,
    "pi": math.pi,
    "all": float,
    "each": 1,
}


def solve(shape, values, until=END):
    """The compartments at the end. A condition must begin with the time at which it comes true."""
    known = _FUNCTIONS | values
    rates = compile(f"[{', '.join(flow['rate'] for flow in shape.flows)}]", "rates", "eval")

    def moved(table):
        return [(name == table["to"]) - (name == table["from"]) for name in shape.names]

    changes = np.array([moved(flow) for flow in shape.flows], dtype=float).T

    def field(t, x, inside):
        state = dict(zip(shape.names, x.tolist(), strict=True))
        drivers = {name: _driver(table, values, t) for name, table in shape.drivers.items()}
        asked = eval(rates, known, state | drivers | {"t": min(max(t, inside[0]), inside[1])})
        room = [math.tanh(state.get(flow["from"], 1) / _ALMOST_EMPTY) for flow in shape.flows]
        fixed = [flow["rate"].startswith("each") for flow in shape.flows]
        return changes @ (np.array(asked) * np.where(fixed, room, 1))

    timed = [event for event in shape.events if "rate" not in event]
    events = {values[each.get("at") or each["when"].split()[0]]: each for each in timed}
    stops = {*(eval(each, known) for each in shape.breaks), *events}
    stops = sorted({each for each in stops if each < until} | {until})
    x = np.array([values[f"start_{name}"] for name in shape.names])
    for start, end in zip([0, *stops], stops, strict=False):
        inside = start + 1e-10, end - 1e-10
        x = _across(field, start, end, x, inside)
        if event := events.get(end):
            amount = eval(event["amount"], known, dict(zip(shape.names, x, strict=True)))
            x = x + amount * np.array(moved(event))
    return x


def _across(field, start, end, x, inside):
    """LSODA is quick, but can fail or crawl where a compartment runs out."""
    options = {"rtol": 1e-11, "atol": 1e-10}
    for method, most_steps in ((scipy.integrate.LSODA, 2000), (scipy.integrate.Radau, 20_000)):
        solver = method(lambda t, x: field(t, x, inside), start, x, end, **options)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")
            for _ in range(most_steps):
                solver.step()
                if solver.status != "running":
                    break
        if solver.status == "finished":
            return solver.y
    raise AssertionError("SciPy found no solution.")


def _driver(table, values, t):
    if "values" in table:
        return values[table["values"][0]]
    if "mean" in table:
        mean, initial, reversion = (values[table[key]] for key in ("mean", "initial", "reversion"))
        return mean + (initial - mean) * math.exp(-reversion * t)
    median, initial, reversion = (values[table[key]] for key in ("median", "initial", "reversion"))
    return median * (initial / median) ** math.exp(-reversion * t)
