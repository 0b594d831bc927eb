"""A scenario's model as equations, in MathML."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from jaxepi.errors import InputError
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.keys.columns import series_names
from jaxepi.io.scenario.scenario import Scenario
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.families import FAMILIES
from jaxepi.models.flows import GroupFlow
from jaxepi.models.selection import listed
from jaxepi.models.stages import without_stages

from . import mathml

_Table = TypeVar("_Table")
_MOST_LISTED = 8
_CURVES = {"steps": "steps to", "linear": "straight lines through", "spline": "a spline through"}
_D = '<mi mathvariant="normal">d</mi>'
_THIN = '<mspace width="0.2em"></mspace>'
_DT = _THIN + _D + mathml.name("t")
_DW = _D + mathml.name("W")
_EQUALS = mathml.operator("=")
_PLUS = mathml.operator("+")
_MINUS = mathml.operator("-")


class Line(NamedTuple):
    """An equation as `markup`, or else as plain `text` if it is mostly words."""

    markup: str | None = None
    text: str | None = None


def typeset(scenario: Scenario) -> list[Line]:
    """A line for each compartment, then for each flow, and then for whatever else the model has."""
    document = scenario.document
    flows = Dynamics(without_stages(scenario.model), scenario.initial).routes()
    product = mathml.operator("∘") if scenario.model.convention == "stratonovich" else _THIN
    stages = dict(scenario.model.stage_counts or ())
    events = _tables_of(scenario, schema.Event)
    observed = zip(series_names(document.observe), document.observe, strict=True)
    return [
        *(Line(_compartment(scenario, name, flows, product)) for name in scenario.compartments),
        *(Line(text=f"the time in {name} has {count} stages") for name, count in stages.items()),
        *(Line(_flow(scenario, flow, product)) for flow in flows),
        *(Line(mathml.name(name) + _EQUALS + _formula(x)) for name, x in document.define.items()),
        *(Line(_delay(scenario, name, table)) for name, table in document.delay.items()),
        *(_driver(name, table) for name, table in document.driver.items()),
        *(Line(text=_curve(name, table)) for name, table in document.curve.items()),
        *(Line(text=_event(name, table)) for name, table in events.items()),
        *(
            Line(_observation(series, table))
            for series, table in observed
            if table.mean is not None and table.distribution is not None
        ),
    ]


def _tables_of(scenario: Scenario, kind: type[_Table]) -> dict[str, _Table]:
    """The scenario's tables of one kind, by name."""
    entries = scenario.problem.blueprint.entries
    return {entry.name: entry.table for entry in entries if isinstance(entry.table, kind)}


def _text(given: object) -> str:
    """A number, an expression, a date or a list of those, as it was written."""
    if not isinstance(given, list):
        return str(given)
    more = ["…"] if len(given) > _MOST_LISTED else []
    return "[" + ", ".join([*map(_text, given[:_MOST_LISTED]), *more]) + "]"


def _formula(given: object, *, factor: bool = False) -> str:
    """A number, an expression or a list, as MathML. A `factor` is ready to be multiplied."""
    text = _text(given)
    try:
        return mathml.factor(text) if factor else mathml.expression(text)
    except InputError:
        # Lists, files and some of the families' rates are no expressions.
        return mathml.word(f"({text})" if factor else text)


def _moved(flow: str) -> str:
    """How many a flow moves in an instant."""
    return _D + mathml.subscripted(mathml.name("F"), flow)


def _sigma(name: str) -> str:
    return mathml.subscripted(mathml.name("sigma"), name) + _THIN


def _compartment(scenario: Scenario, name: str, flows: list[GroupFlow], product: str) -> str:
    """A compartment's change: its flows in, its flows out, and any noise of its own."""
    tables = _tables_of(scenario, schema.Flow)
    inflows = [flow.name for flow in flows if flow.target == name]
    terms = [_PLUS + _arrivals(flow, tables.get(flow)) for flow in inflows]
    terms += [_MINUS + _moved(flow.name) for flow in flows if flow.source == name]
    state = mathml.name(name)
    deviation = f"{state}{_MINUS}<msup><mrow>{state}</mrow><mo>∗</mo></msup>"
    sizes = {"proportional": state, "around-equilibrium": mathml.bracketed(deviation)}
    for noise in _tables_of(scenario, schema.Noise).values():
        if name in noise.sigma and noise.kind in sizes:
            terms.append(_PLUS + _sigma(name) + sizes[noise.kind] + product + _DW)
    return _D + state + _EQUALS + ("".join(terms).removeprefix(_PLUS) or _formula(0))


def _arrivals(flow: str, table: schema.Flow | None) -> str:
    if table is None or table.route is None:
        return _moved(flow)
    if table.route == "next":
        return _moved(flow) + _THIN + mathml.word(f"of the {table.axis or 'group'} before")
    return _formula(table.route, factor=True) + mathml.operator("@") + _moved(flow)


def _flow(scenario: Scenario, flow: GroupFlow, product: str) -> str:
    document = scenario.document
    table = _tables_of(scenario, schema.Flow).get(flow.name)
    family = document.model and document.model.family
    family_rates = FAMILIES[family].rates if family else {}
    rate = str(table.rate) if table else family_rates.get(flow.name)
    start = _moved(flow.name) + _EQUALS
    if rate is None:
        # This flow is that of a `[walk]`, which is noise alone.
        size = f"{document.walk[str(flow.target)].sd} * {flow.target}"
        return start + _formula(size, factor=True) + product + _DW
    noises = (_PLUS + size + product + dw for size, dw in _noises(scenario, flow, table, rate))
    return start + _formula(rate, factor=True) + _DT + "".join(noises)


def _noises(
    scenario: Scenario, flow: GroupFlow, table: schema.Flow | None, rate: str
) -> Iterator[tuple[str, str]]:
    """Each amplitude on a flow, with its Brownian increment. One that is shared has a name."""
    shared = flow.brownian
    increment = _DW if shared is None else _D + mathml.subscripted(mathml.name("W"), shared)
    if table is not None and table.noise is not None:
        yield _formula(table.noise, factor=True), increment
    for noise in _tables_of(scenario, schema.Noise).values():
        if noise.kind == "demographic":
            yield f"<msqrt>{_formula(rate)}</msqrt>", _DW
        if noise.kind == "flow" and flow.name in noise.sigma:
            yield _sigma(flow.name) + _formula(rate, factor=True), increment


def _delay(scenario: Scenario, name: str, table: schema.Delay) -> str:
    model = scenario.document.model
    delayed = str(table.of or FAMILIES[str(model and model.family)].delayed)
    lag = mathml.name("s")
    weight = mathml.operator("∫") + mathml.name("f") + mathml.bracketed(lag)
    value = mathml.name(delayed) if delayed.isidentifier() else mathml.bracketed(_formula(delayed))
    past = mathml.bracketed(mathml.name("t") + _MINUS + lag)
    integral = weight + _THIN + value + past + _THIN + _D + lag
    return mathml.name(name) + _EQUALS + integral + mathml.word(f", with a {table.kernel} kernel f")


def _driver(name: str, table: schema.Driver) -> Line:
    parts = "group" if isinstance(table.by_group, bool) else " and ".join(listed(table.by_group))
    by_group = f", in each {parts} by itself" if table.by_group else ""
    switches = f"{name} switches among {_text(table.values)}"
    if table.process == "switching":
        return Line(text=f"{switches} at the rates {_text(table.rates)}{by_group}")
    if table.process == "follower":
        return Line(text=f"{switches} with {table.follows}{by_group}")
    return Line(_diffusion(name, table) + mathml.word(by_group))


def _diffusion(name: str, table: schema.Driver) -> str:
    """The equation of a driver that is a walk, or returns to a centre."""
    value = mathml.name(name)
    sigma = _formula(table.sigma, factor=True) + _THIN
    if table.process == "walk":
        return _D + value + _EQUALS + sigma + value + _THIN + _DW
    if table.process == "cir":
        sigma += f"<msqrt>{value}</msqrt>" + _THIN
    if table.process == "log-ou":
        value = _THIN + _formula(f"log({name})")
        centre = _formula(f"log({_text(table.median)})")
    else:
        centre = _formula(table.mean)
    gap = mathml.bracketed(centre + _MINUS + value)
    drift = _formula(table.reversion, factor=True) + _THIN + gap + _DT
    return _D + value + _EQUALS + drift + _PLUS + sigma + _DW


def _observation(series: str, table: schema.Observe) -> str:
    line = mathml.name(series) + mathml.operator("∼") + mathml.word(f"{table.distribution}(")
    given = {"mean": table.mean, "trials": table.trials, "size": table.size, "sd": table.sd}
    for key, value in given.items():
        if value is not None:
            label = key if key == "mean" else f", {key}"
            line += mathml.word(label) + _EQUALS + _formula(value)
    notes = [
        "" if table.group is None else f", in the group {_group(table.group)}",
        "" if table.delay is None else f", after a {table.delay.kernel} delay",
        "" if table.weekday is None else ", with a weekday effect",
    ]
    return line + mathml.word(")" + "".join(notes))


def _group(group: object) -> str:
    return ", ".join(map(str, group.values())) if isinstance(group, dict) else str(group)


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
        timing += "" if table.mark is None else f", with a mark from {table.mark}"
        timing += ", less its mean effect" if table.compensate else ""
    else:
        timing = f"when {table.when}"
    if table.set:
        effect = ", ".join(f"{key} becomes {_text(value)}" for key, value in table.set.items())
    else:
        source = f" from {table.source}" if table.source else ""
        target = f" to {table.target}" if table.target else ""
        route = "" if table.route is None else f" by the route {_text(table.route)}"
        along = f" along {table.axis}" if table.axis else ""
        effect = f"{_one_term(table.amount)} move{source}{target}{route}{along}"
    return f"event {name}, {timing}: {effect}"


def _one_term(given: object) -> str:
    """As `_text`, in brackets if it is more than one term."""
    text = _text(given)
    simple = text.replace(".", "").replace("_", "").isalnum() or isinstance(given, list)
    return text if simple else f"({text})"
