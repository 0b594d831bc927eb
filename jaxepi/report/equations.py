"""A scenario's model as equations."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.keys.columns import series_names
from jaxepi.io.scenario.scenario import Scenario
from jaxepi.models.families import FAMILIES
from jaxepi.models.flows import GroupFlow

from . import mathml
from .outline import flows_of, tables_of

_MOST_LISTED = 8
_CURVES = {"steps": "steps to", "linear": "straight lines through", "spline": "a spline through"}


class Line(NamedTuple):
    """An equation as text and, unless it is mostly words, as MathML."""

    text: str
    markup: str | None = None

    def then(self, *parts: "Line") -> "Line":
        whole = (self, *parts)
        return Line("".join(each.text for each in whole), "".join(str(x.markup) for x in whole))


_D = '<mi mathvariant="normal">d</mi>'
_THIN = '<mspace width="0.2em"></mspace>'
_EQUALS = Line(" = ", mathml.operator("="))
_PLUS = Line(" + ", mathml.operator("+"))
_MINUS = Line(" − ", mathml.operator("-"))


def typeset(scenario: Scenario) -> list[Line]:
    """A line for each compartment, then for each flow, and then for whatever else the model has."""
    document = scenario.document
    flows = flows_of(scenario)
    stratonovich = scenario.model.convention == "stratonovich"
    product = Line("∘", mathml.operator("∘")) if stratonovich else Line(" ", _THIN)
    worded = [
        *(_curve(name, table) for name, table in document.curve.items()),
        *(_event(name, table) for name, table in tables_of(scenario, schema.Event).items()),
    ]
    return [
        *(_balance(scenario, name, flows, product) for name in scenario.compartments),
        *(_flow(scenario, flow, product) for flow in flows),
        *(_name(name).then(_EQUALS, _formula(text)) for name, text in document.define.items()),
        *(_delay(scenario, name, table) for name, table in document.delay.items()),
        *(_driver(name, table) for name, table in document.driver.items()),
        *map(Line, worded),
        *(
            _observation(series, table)
            for series, table in zip(series_names(document.observe), document.observe, strict=True)
            if table.mean is not None and table.distribution is not None
        ),
    ]


def equations(scenario: Scenario) -> list[str]:
    """The same as plain text."""
    return [line.text for line in typeset(scenario)]


def _name(name: str) -> Line:
    return Line(name, mathml.name(name))


def _formula(given: object, *, factor: bool = False) -> Line:
    """A number, an expression or a list. A `factor` is ready to be multiplied."""
    text = f"({_text(given)})" if factor else _text(given)
    try:
        return Line(text, (mathml.factor if factor else mathml.expression)(_text(given)))
    except InputError:
        # Lists, files and some of the families' rates are no expressions.
        return Line(text, mathml.word(text))


def _moved(flow: str) -> Line:
    """How many a flow moves in an instant."""
    return Line(f"d[{flow}]", _D + mathml.subscripted(mathml.name("F"), flow))


def _sigma(name: str) -> Line:
    return Line(f"σ_{name} ", mathml.subscripted(mathml.name("sigma"), name) + _THIN)


def _motion(name: str | None = None) -> Line:
    motion = mathml.name("W")
    if name is None:
        return Line("dW", _D + motion)
    return Line(f"dW_{name}", _D + mathml.subscripted(motion, name))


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


def _balance(scenario: Scenario, name: str, flows: list[GroupFlow], product: Line) -> Line:
    stated = tables_of(scenario, schema.Flow)
    terms = []
    for flow in flows:
        if flow.target == name:
            route = stated[flow.name].route if flow.name in stated else None
            terms += [_PLUS, _arrivals(flow.name, route)]
    terms += [part for flow in flows if flow.source == name for part in (_MINUS, _moved(flow.name))]
    state = mathml.name(name)
    deviation = f"{state}{mathml.operator('-')}<msup><mrow>{state}</mrow><mo>∗</mo></msup>"
    sizes = {
        "proportional": _name(name),
        "around-equilibrium": Line(f"({name} − {name}*)", mathml.bracketed(deviation)),
    }
    for noise in tables_of(scenario, schema.Noise).values():
        if name in noise.sigma and noise.kind in sizes:
            terms += [_PLUS, _sigma(name), sizes[noise.kind], product, _motion()]
    terms = terms[1:] if terms[:1] == [_PLUS] else terms
    return Line(f"d{name}", _D + state).then(_EQUALS, *(terms or [_formula(0)]))


def _arrivals(flow: str, route: object) -> Line:
    if route is None:
        return _moved(flow)
    if route == "next":
        return _moved(flow).then(
            Line(" of the group before", _THIN + mathml.word("of the group before"))
        )
    matrix = _formula(route, factor=True)._replace(text=_factor(route))
    return matrix.then(Line(" @ ", mathml.operator("@")), _moved(flow))


def _flow(scenario: Scenario, flow: GroupFlow, product: Line) -> Line:
    document = scenario.document
    table = tables_of(scenario, schema.Flow).get(flow.name)
    family = document.model and document.model.family
    family_rates = FAMILIES[family].rates if family else {}
    rate = str(table.rate) if table else family_rates.get(flow.name)
    start = _moved(flow.name).then(_EQUALS)
    if rate is None:
        size = f"{document.walk[str(flow.target)].sd} * {flow.target}"
        return start.then(_formula(size, factor=True), product, _motion())
    line = start.then(_formula(rate, factor=True), Line(" dt", _THIN + _D + mathml.name("t")))
    for size, motion in _noises(scenario, flow, table, rate):
        line = line.then(_PLUS, size, product, motion)
    return line


def _noises(
    scenario: Scenario, flow: GroupFlow, table: schema.Flow | None, rate: str
) -> Iterator[tuple[Line, Line]]:
    """Each amplitude on a flow, with its Brownian motion. One that is shared has a name."""
    motion = _motion(flow.brownian)
    if table is not None and table.noise is not None:
        yield _formula(table.noise, factor=True), motion
    for noise in tables_of(scenario, schema.Noise).values():
        if noise.kind == "demographic":
            yield Line(f"(√({rate}))", f"<msqrt>{_formula(rate).markup}</msqrt>"), _motion()
        if noise.kind == "flow" and flow.name in noise.sigma:
            yield _sigma(flow.name).then(_formula(rate, factor=True)), motion


def _delay(scenario: Scenario, name: str, table: schema.Delay) -> Line:
    model = scenario.document.model
    delayed = str(table.of or FAMILIES[str(model and model.family)].delayed)
    kernel = f", with a {table.kernel} kernel f"
    lag = mathml.name("s")
    past = mathml.bracketed(f"{mathml.name('t')}{_MINUS.markup}{lag}")
    weight = mathml.operator("∫") + mathml.name("f") + mathml.bracketed(lag)
    value = (
        mathml.name(delayed)
        if delayed.isidentifier()
        else mathml.bracketed(str(_formula(delayed).markup))
    )
    integral = Line(
        f"∫ f(s) · ({delayed} at t − s) ds", f"{weight}{_THIN}{value}{past}{_THIN}{_D}{lag}"
    )
    return _name(name).then(_EQUALS, integral, _words(kernel))


def _driver(name: str, table: schema.Driver) -> Line:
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
    apart = ", in each group by itself" if table.by_group else ""
    markup = _smooth_driver(name, table)
    return Line(line + apart, markup and markup + mathml.word(apart))


def _smooth_driver(name: str, table: schema.Driver) -> str | None:
    """As MathML. A driver that switches is told in words."""

    def factor(given: object) -> str:
        return str(_formula(given, factor=True).markup) + _THIN

    def logarithm(given: object) -> str:
        return str(_formula(f"log({_text(given)})").markup)

    value = mathml.name(name)
    if table.process == "walk":
        return f"{_D}{value}{_EQUALS.markup}{factor(table.sigma)}{value}{_THIN}{_motion().markup}"
    if table.process == "ou":
        centre = str(_formula(table.mean).markup)
    elif table.process == "log-ou":
        value = _THIN + logarithm(name)
        centre = logarithm(table.median)
    else:
        return None
    gap = mathml.bracketed(f"{centre}{_MINUS.markup}{value}")
    drift = f"{factor(table.reversion)}{gap}{_THIN}{_D}{mathml.name('t')}"
    return (
        f"{_D}{value}{_EQUALS.markup}{drift}{_PLUS.markup}{factor(table.sigma)}{_motion().markup}"
    )


def _observation(series: str, table: schema.Observe) -> Line:
    line = _name(series).then(Line(" ~ ", mathml.operator("∼")), _words(f"{table.distribution}("))
    given = {"mean": table.mean, "trials": table.trials, "size": table.size, "sd": table.sd}
    for key, value in given.items():
        if value is not None:
            label = key if key == "mean" else f", {key}"
            line = line.then(_words(label), _EQUALS, _formula(value))
    notes = [
        "" if table.group is None else f", in the group {table.group}",
        "" if table.delay is None else f", after a {table.delay.kernel} delay",
        "" if table.weekday is None else ", with a weekday effect",
    ]
    return line.then(_words(")" + "".join(notes)))


def _words(text: str) -> Line:
    return Line(text, mathml.word(text))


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
