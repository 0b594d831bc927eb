"""Small scenarios from TOML text."""

import tomllib
from pathlib import Path

from jaxepi import Scenario
from jaxepi.io.files import Files
from jaxepi.io.scenario.document import parse_override

SIR = """
format = 1
model = { compartments = ["S", "I", "R"], infected = ["I"] }
initial = { S = 990, I = 10 }
time = { start = 2020-03-01, end = 2020-05-30, step = 0.5 }

[[flow]]
name = "infection"
from = "S"
to = "I"
rate = "beta * S * I / 1000"
infection = true

[[flow]]
name = "recovery"
from = "I"
to = "R"
rate = "0.25 * I"
"""
"""It runs for 90 days, and leaves `beta` to be stated."""


def sir(*settings):
    """`SIR` with settings as `--set` takes them."""
    overrides = dict(map(parse_override, settings))
    return Scenario("sir.toml", tomllib.loads(SIR), Files(Path()), overrides)
