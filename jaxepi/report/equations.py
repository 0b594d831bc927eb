"""A scenario's model as equations."""

from collections.abc import Iterator

from ..io.scenario import schema
from ..io.scenario.scenario import Scenario
from ..models.families import FAMILIES
from ..models.flows import GroupFlow
from .outline import flows_of, tables_of

_MOST_LISTED = 8
_CURVES = {"steps": "steps to", "linear": "straight lines through", "spline": "a spline through"}


def equations(scenario: Scenario) -> list[str]:
    """A line for each compartment, then for each flow, and then for whatever else the model has."""
    document = scenario.document
    flows = flows_of(scenario)
    convention = scenario.problem.setup().model.convention
    product = "∘" if convention == "stratonovich" else " "
    others = [
        *(f"{name} = {text}" for name, text in document.define.items()),
        *(_delay(name, table) for name, table in document.delay.items()),
        *(_driver(name, table) for name, table in document.driver.items()),
        *(_curve(name, table) for name, table in document.curve.items()),
        *(_event(name, table) for name, table in tables_of(scenario, schema.Event).items()),
    ]
    return [
        *(_balance(scenario, name, flows, product) for name in scenario.compartments),
        "",
        *(_flow(scenario, flow, product) for flow in flows),
        *([""] if others else []),
        *others,
    ]


def _text(given: object) -> str:
    """A number, an expression, a date or a list of those, as it was written."""
    if not isinstance(given, list):
        return str(given)
    more = ["…"] if len(given) > _MOST_LISTED else []
    return "[" + ", ".join([*map(_text, given[:_MOST_LISTED]), *more]) + "]"


def _factor(given: object) -> str:
    """As `_text`, in brackets if it is more than one term."""
    text = _text(given)
    simple = text.replace(".", "").replace("_", "").isalnum() or isinstance(given, list)
    return text if simple else f"({text})"


def _balance(scenario: Scenario, name: str, flows: list[GroupFlow], product: str) -> str:
    stated = tables_of(scenario, schema.Flow)
    terms = []
    for flow in flows:
        if flow.target == name:
            route = stated[flow.name].route if flow.name in stated else None
            terms.append(f"+ {_arrivals(flow.name, route)}")
    terms += [f"− d[{flow.name}]" for flow in flows if flow.source == name]
    sizes = {"proportional": name, "around-equilibrium": f"({name} − {name}*)"}
    for noise in tables_of(scenario, schema.Noise).values():
        if name in noise.sigma and noise.kind in sizes:
            terms.append(f"+ σ_{name} {sizes[noise.kind]}{product}dW")
    return f"d{name} = " + (" ".join(terms).removeprefix("+ ") or "0")


def _arrivals(flow: str, route: object) -> str:
    if route is None:
        return f"d[{flow}]"
    if route == "next":
        return f"d[{flow}] of the group before"
    return f"{_factor(route)} @ d[{flow}]"


def _flow(scenario: Scenario, flow: GroupFlow, product: str) -> str:
    document = scenario.document
    table = tables_of(scenario, schema.Flow).get(flow.name)
    family = document.model and document.model.family
    family_rates = FAMILIES[family].rates if family else {}
    rate = str(table.rate) if table else family_rates.get(flow.name)
    if rate is None:
        walk = document.walk[str(flow.target)]
        return f"d[{flow.name}] = ({walk.sd} * {flow.target}){product}dW"
    noises = (f"({size}){product}{motion}" for size, motion in _noises(scenario, flow, table, rate))
    return f"d[{flow.name}] = " + " + ".join([f"({rate}) dt", *noises])


def _noises(
    scenario: Scenario, flow: GroupFlow, table: schema.Flow | None, rate: str
) -> Iterator[tuple[str, str]]:
    """Each amplitude on a flow, with its Brownian motion. One that is shared has a name."""
    motion = f"dW_{flow.brownian}" if flow.brownian else "dW"
    if table is not None and table.noise is not None:
        yield str(table.noise), motion
    for noise in tables_of(scenario, schema.Noise).values():
        if noise.kind == "demographic":
            yield f"√({rate})", "dW"
        if noise.kind == "flow" and flow.name in noise.sigma:
            yield f"σ_{flow.name} · ({rate})", motion


def _delay(name: str, table: schema.Delay) -> str:
    delayed = table.of or "the infectious"
    return f"{name} = ∫ f(s) · ({delayed} at t − s) ds, with a {table.kernel} kernel f"


def _driver(name: str, table: schema.Driver) -> str:
    reversion = _factor(table.reversion)
    sigma = _factor(table.sigma)
    values = _text(table.values)
    line = {
        "ou": f"d{name} = {reversion} ({_factor(table.mean)} − {name}) dt + {sigma} dW",
        "log-ou": (
            f"d log {name} = {reversion} (log {_factor(table.median)} − log {name}) dt + {sigma} dW"
        ),
        "walk": f"d{name} = {sigma} {name} dW",
        "switching": f"{name} switches among {values} at the rates {_text(table.rates)}",
        "follower": f"{name} switches among {values} with {table.follows}",
    }[str(table.process)]
    return line + (", in each group by itself" if table.by_group else "")


def _curve(name: str, table: schema.Curve) -> str:
    times = f"every {table.every}" if table.at is None else f"at {_text(table.at)}"
    repeats = "" if table.period is None else f", with the period {table.period}"
    return f"{name}(t): {_CURVES[table.kind]} {_text(table.values)} {times}{repeats}"


def _event(name: str, table: schema.Event) -> str:
    if table.at is not None:
        repeats = "" if table.every is None else f" and every {table.every} after"
        timing = f"at {_text(table.at)}{repeats}"
    elif table.rate is not None:
        timing = f"at random, at the rate {_text(table.rate)}"
    else:
        timing = f"when {table.when}"
    if table.set:
        effect = ", ".join(f"{key} becomes {_text(value)}" for key, value in table.set.items())
    else:
        source = f" from {table.source}" if table.source else ""
        target = f" to {table.target}" if table.target else ""
        effect = f"{_factor(table.amount)} move{source}{target}"
    return f"event {name}, {timing}: {effect}"
