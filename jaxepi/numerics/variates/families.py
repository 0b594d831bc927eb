"""The distributions that priors and marks can name in text, as in `normal(2, 1)`."""

import re
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError, unknown

Interval = tuple[float, float]


class Family(NamedTuple):
    """A distribution that can be written as text.

    Attributes:
        numpyro_name: its class in `numpyro.distributions`.
        arguments: their names, in that class's order.
        positive: those that must be above zero.
        support: `None` if the arguments are its ends.
    """

    numpyro_name: str
    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    support: Interval | None


_POSITIVE = (0.0, np.inf)
_REAL = (-np.inf, np.inf)
FAMILIES = {
    "normal": Family("Normal", ("mean", "sd"), positive=("sd",), support=_REAL),
    "half-normal": Family("HalfNormal", ("sd",), positive=("sd",), support=_POSITIVE),
    "log-normal": Family(
        "LogNormal", ("log mean", "log sd"), positive=("log sd",), support=_POSITIVE
    ),
    "exponential": Family("Exponential", ("rate",), positive=("rate",), support=_POSITIVE),
    "gamma": Family("Gamma", ("shape", "rate"), positive=("shape", "rate"), support=_POSITIVE),
    "beta": Family("Beta", ("a", "b"), positive=("a", "b"), support=(0.0, 1.0)),
    "uniform": Family("Uniform", ("low", "high"), positive=(), support=None),
}


def split_text(what: str, text: str) -> tuple[str, list[str]] | None:
    """The family that `text` names and the text of each argument, or `None` if it is no call.

    `what` names it in an error.
    """
    match = re.fullmatch(r"\s*([A-Za-z_-]+)\s*\((.*)\)\s*", text)
    if match is None:
        return None
    arguments = [""]
    depth = 0
    for letter in match[2]:
        depth += (letter == "(") - (letter == ")")
        if depth < 0:
            return None
        if letter == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += letter
    name = match[1].lower().replace("_", "-").replace("lognormal", "log-normal")
    if name not in FAMILIES:
        raise unknown(f"distribution in {what}:", match[1], FAMILIES)
    return name, [each.strip() for each in arguments]


def checked_numbers(what: str, name: str, arguments: list[str]) -> tuple[float, ...]:
    """The `arguments` of the family with this `name`, which must be numbers that suit it."""
    family = FAMILIES[name]
    try:
        numbers = tuple(map(float, arguments))
    except ValueError:
        numbers = ()
    if len(numbers) == len(family.arguments) and np.isfinite(numbers).all():
        by_name = dict(zip(family.arguments, numbers, strict=True))
        ordered = family.support is not None or by_name["low"] < by_name["high"]
        if ordered and all(by_name[argument] > 0 for argument in family.positive):
            return numbers
    raise wrong_arguments(what, name)


def wrong_arguments(what: str, name: str) -> InputError:
    family = FAMILIES[name]
    rule = f"{' and '.join(family.positive)} above zero" if family.support else "low below high"
    return InputError(f"{what} needs {name}({', '.join(family.arguments)}), with {rule}.")
