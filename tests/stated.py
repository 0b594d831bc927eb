"""Small models in a line for each flow, and the scenarios in `inputs/`."""

from pathlib import Path

import jaxepi
from jaxepi.io.files import Files

CASES = Path(__file__).parent / "inputs"


def stated(compartments, flows, initial, *, infected="I", model=None, **tables):
    """A scenario. A flow is `"S>I: rate"`, and `"S>>I: rate"` marks it as infection."""

    def table(number, flow):
        ends, rate = flow.split(":")
        source, target = ends.replace(">>", ">").split(">")
        named = {key: end for key, end in (("from", source), ("to", target)) if end}
        return {"name": f"f{number}", "rate": rate.strip(), "infection": ">>" in ends, **named}

    raw = {
        "format": 1,
        "model": {"compartments": list(compartments), "infected": list(infected), **(model or {})},
        "flow": [table(number, flow) for number, flow in enumerate(flows)],
        "initial": initial,
        **tables,
    }
    return jaxepi.Scenario("stated", raw, Files(Path()))


def parts(scenario, **values):
    """The model and the initial state, with other `values`."""
    problem = scenario.problem
    setup = problem.build(problem.values | values)
    return setup.model, setup.initial
