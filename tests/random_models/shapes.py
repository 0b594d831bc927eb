"""Random small scenarios. A shape is compiled once, and then takes many random values."""

import os
from dataclasses import dataclass, field

import numpy as np
import pytest
from cases import EXAMPLES

import jaxepi
from jaxepi.io.files import Files

END = 10.0
DRAWS = 100
IN_CI = 1
HARD = {6, 7}
"""The first crosses a level between other switches. In the second, doses outrun an inflow."""
SEEDS = [
    pytest.param(seed, marks=pytest.mark.slow if seed == IN_CI else pytest.mark.validate)
    for seed in sorted({*range(int(os.environ.get("JAXEPI_SHAPES", "2"))), *HARD})
]


@dataclass(frozen=True)
class Range:
    """Where a parameter is drawn, and the powers of time and of individuals in its unit."""

    low: float
    high: float
    time: float = 0
    people: float = 0


RATE = Range(0.05, 0.8, time=-1)
SIGMA = Range(0.05, 0.4, time=-0.5)
FACTOR = Range(0.2, 2)
TIME = Range(0.5, 9, time=1)
COUNT = Range(20, 200, people=1)


@dataclass
class Shape:
    """The tables of a scenario. In a rate, `all(X)` is X over all groups.

    The last compartment has no way out, so a switch on it is crossed once at most.

    Attributes:
        breaks: expressions for the times at which a rate jumps.
        tables: any others of the scenario.
    """

    names: list
    ranges: dict = field(default_factory=dict)
    flows: list = field(default_factory=list)
    events: list = field(default_factory=list)
    drivers: dict = field(default_factory=dict)
    breaks: list = field(default_factory=list)
    demographic: bool = False
    tables: dict = field(default_factory=dict)

    def parameter(self, within):
        name = f"p{len(self.ranges)}"
        self.ranges[name] = within
        return name

    def draw(self, rng):
        return {name: rng.uniform(each.low, each.high) for name, each in self.ranges.items()}

    def in_units(self, values, time, people):
        """The same values, where a unit of time counts `time` and an individual `people`."""
        return {
            name: values[name] * time**each.time * people**each.people
            for name, each in self.ranges.items()
        }

    def problem(self, *, noisy, reverse=False, groups=1, time=1.0):
        """With `groups`, everybody is shared out equally among so many."""

        def text(value):
            return value.replace("all(", "sum(").replace("each", f"(1 / {groups})")

        def table(entries):
            return {
                key: text(value) if isinstance(value, str) else value
                for key, value in entries.items()
                if value is not None and (noisy or key not in ("noise", "brownian"))
            }

        drivers = {name: _driver(each, noisy) for name, each in self.drivers.items()}
        raw = {
            "format": 1,
            "model": {
                "compartments": self.names[:: -1 if reverse else 1],
                "groups": [f"half {number}" for number in range(groups)],
            },
            "initial": {name: f"start_{name} / {groups}" for name in self.names},
            "time": {"end": END * time},
            "flow": [table(flow) for flow in self.flows],
            "event": [table(event) for event in self.events if noisy or "rate" not in event],
            "driver": {name: each for name, each in drivers.items() if "kind" in each},
            "define": {name: each["value"] for name, each in drivers.items() if "value" in each},
            **self.tables,
        }
        raw["initial"][self.names[0]] += " * ones"
        if noisy and self.demographic:
            raw["noise"] = {"kind": "demographic"}
        middle = {name: (each.low + each.high) / 2 for name, each in self.ranges.items()}
        words = set("".join(c if c.isalnum() or c == "_" else " " for c in str(raw)).split())
        values = self.in_units(middle, time, 1)
        raw["parameters"] = {name: value for name, value in values.items() if name in words}
        raw["parameters"]["ones"] = [1] * groups
        return jaxepi.Scenario("random.toml", raw, Files(EXAMPLES)).problem


def built(problem, values):
    return problem.build({name: values.get(name, old) for name, old in problem.values.items()})


def _driver(table, noisy):
    """Without noise, a chain stays at its first value, and another driver relaxes."""
    if noisy:
        return table
    return {"value": table["values"][0]} if "values" in table else table | {"sigma": 0}


def random_shape(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed % 5
    shape = Shape(names=list("ABCDEF"[:size]), demographic=rng.random() < 0.2)
    shape.ranges |= {f"start_{name}": COUNT for name in shape.names}
    for source in shape.names[:-1]:
        _add_flow(shape, rng, source)
    for _ in range(rng.integers(1, 3)):
        _add_flow(shape, rng, rng.choice([None, *shape.names[:-1]]))
    for _ in range(rng.integers(0, 3)):
        _add_event(shape, rng)
    if seed % 3 == 0:
        _add_marks_and_square_root(shape, rng)
    return shape


def _target(shape, rng, source):
    others = [name for name in shape.names if name != source]
    return rng.choice([*others, *others, None] if source else others)


def _add_flow(shape, rng, source):
    other = rng.choice(shape.names)
    everybody = " + ".join(f"all({name})" for name in shape.names)
    kind = rng.choice(["linear", "contact", "saturating", "doses"], p=[0.35, 0.35, 0.15, 0.15])
    if source is None or kind == "doses":
        rate = f"each * {shape.parameter(Range(2, 30, time=-1, people=1))}"
    elif kind == "linear":
        rate = f"{shape.parameter(RATE)} * {source}"
    elif kind == "contact":
        rate = f"{shape.parameter(RATE)} * {source} * all({other}) / ({everybody})"
    else:
        rate = f"{shape.parameter(RATE)} * {source} / (1 + all({other}) / {shape.parameter(COUNT)})"
    if rng.random() < 0.7:
        rate += f" * {_modulation(shape, rng)}"
    flow = {"name": f"f{len(shape.flows)}", "from": source, "to": _target(shape, rng, source)}
    flow["rate"] = rate
    if rng.random() < 0.5:
        flow["noise"] = f"{shape.parameter(Range(0.1, 0.8, time=0.5))} * {rate}"
        flow["brownian"] = rng.choice(["shared", None])
    shape.flows.append({key: value and str(value) for key, value in flow.items()})


def _modulation(shape, rng):
    kind = rng.choice(["step", "window", "repeat", "season", "level", "log-ou", "switching"])
    new = shape.parameter
    if kind == "step":
        shape.breaks.append(day := new(TIME))
        return f"where(t < {day}, 1, {new(FACTOR)})"
    if kind == "window":
        start = new(TIME)
        end = f"{start} + {new(Range(0.002, 0.1, time=1))}"
        shape.breaks += [start, end]
        return f"where({start} <= t < {end}, {new(Range(3, 10))}, 1)"
    if kind == "repeat":
        period = new(Range(2.6, 4, time=1))
        shape.breaks += [f"{period} * {n + share}" for n in range(4) for share in (0.3, 1)]
        return f"where(mod(t, {period}) < 0.3 * {period}, {new(FACTOR)}, 1)"
    if kind == "season":
        return f"(1 + 0.5 * cos(2 * pi * t / {new(Range(2, 8, time=1))}))"
    if kind == "level":
        last = shape.names[-1]
        return (
            f"where(all({last}) > start_{last} + {new(Range(5, 40, people=1))}, {new(FACTOR)}, 1)"
        )
    name = f"driver{len(shape.drivers)}"
    if kind == "switching":
        table = {"values": [new(FACTOR), new(FACTOR)], "rates": [[0, new(RATE)], [new(RATE), 0]]}
    else:
        table = {"median": new(FACTOR), "initial": new(FACTOR), "reversion": new(RATE)}
        table["sigma"] = new(SIGMA)
    shape.drivers[name] = {"kind": str(kind), **table}
    return name


def _add_marks_and_square_root(shape, rng):
    """Jumps of random size, and a driver that often fails Feller's condition."""
    new = shape.parameter
    source = str(rng.choice(shape.names[:-1]))
    share = f"uniform({new(Range(0.01, 0.3))}, {new(Range(0.4, 0.9))})"
    jumps = {
        "rate": new(Range(0.5, 30, time=-1)),
        "mark": share,
        "amount": f"0.1 * mark * {source}",
    }
    shape.events.append({"name": "marked", "from": source, "to": shape.names[-1], **jumps})
    table = {"mean": new(FACTOR), "initial": new(FACTOR), "reversion": new(RATE)}
    shape.drivers["root"] = {"kind": "cir", "sigma": new(Range(0.1, 1.5, time=-0.5)), **table}
    shape.flows[0]["rate"] += " * root"


def _add_event(shape, rng):
    source = str(rng.choice(shape.names[:-1]))
    target = _target(shape, rng, source)
    when = {"at": shape.parameter(TIME)} if rng.random() < 0.7 else {"rate": shape.parameter(RATE)}
    amount = f"{shape.parameter(Range(0.1, 0.9))} * {source}"
    ends = {"from": source, "to": target and str(target)}
    shape.events.append({"name": f"e{len(shape.events)}", **when, **ends, "amount": amount})
