"""A Griffe extension that shows each public class as its users meet it.

Griffe does not know that an Equinox module's fields make its constructor, nor which of its methods
are only for the package's own solvers.
"""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import equinox as eqx
import griffe

import jaxepi
from jaxepi.numerics import presenting

STUB = Path(jaxepi.__file__).with_suffix(".pyi")
SHOWN = {
    "AbstractModel": "flows groups kernels lagged with_noise with_components with_noise_scale",
    "AbstractDriver": "stationary transition value coordinate",
    "AbstractNoise": "channels",
    "AbstractObservation": "log_density spread sample gaussian expected",
    "AbstractOutcome": "init update finish",
    "AbstractCriterion": "margin check exact",
    "Backtest": "skill",
    "Condition": "scale",
    "Data": "from_table until",
    "Degrees": "poisson power_law from_edges",
    "Equilibria": "bistable past_hopf",
    "Equilibrium": "found past_hopf",
    "Fit": "aic log_likelihood log_likelihood_error model initial",
    "Margin": "of",
    "NetworkSI": "contact_matrix",
    "Posterior": "converged",
    "RatioSIRS": "scaled to_scaled from_scaled time_unit",
    "Result": "summary fit failure warnings to_datatree",
    "Scenario": "model initial data observations problem with_overrides compartments groups",
    "Snapshot": "total",
    "StationaryLaw": "found",
    "Threshold": "found exponent",
}
"""The methods and properties that a user calls or writes."""
CONSTRUCTED = (jaxepi.Data, jaxepi.Scenario)
"""These display as results do, but a user makes them."""
CONVERSIONS = ("to_xarray", "to_pandas", "plot")


def described_fields(kind):
    """Field → what the nearest class that speaks of it says."""
    found = {}
    for each in reversed(kind.__mro__):
        text = inspect.cleandoc(vars(each).get("__doc__") or "")
        section = re.search(r"^Attributes:\n((?:    .*\n?)+)", text, re.MULTILINE)
        for names, words in re.findall(
            r"^    ([\w, ]+): (.*(?:\n {8}.*)*)", section[1] if section else "", re.M
        ):
            found |= dict.fromkeys(names.split(", "), " ".join(words.split()))
    return found


def constructor(kind):
    parameters = [griffe.Parameter("self")]
    for each in inspect.signature(kind).parameters.values():
        default = None if each.default is each.empty else repr(each.default)
        place = griffe.ParameterKind[each.kind.name.lower()]
        parameters.append(griffe.Parameter(each.name, kind=place, default=default))
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


def present(item, kind):
    is_result = issubclass(kind, presenting.Described) and kind not in CONSTRUCTED
    kept = SHOWN.get(kind.__name__, "").split()
    if "__init__" in item.members and not is_result:
        kept.append("__init__")
    if kind is not jaxepi.Status:
        for name in set(item.members) - set(kept):
            item.del_member(name)
    if issubclass(kind, eqx.Module) and not (is_result or "__init__" in kept):
        item.set_member("__init__", constructor(kind))
    text = item.docstring.value
    if dataclasses.is_dataclass(kind):
        words = described_fields(kind)
        fields = sorted(dataclasses.fields(kind), key=lambda field: field.kw_only is True)
        rows = [f"    {x.name}: {words[x.name]}\n" for x in fields if x.name in words]
        text = re.sub(r"^Attributes:\n(?:    .*\n?)+", "", text, flags=re.MULTILINE)
        before, title, example = text.partition("Example:")
        text = f"{before}\n\nAttributes:\n{''.join(rows)}\n{title}{example}" if rows else text
    if methods := [f"`{name}`" for name in CONVERSIONS if hasattr(kind, name)]:
        summary, _, rest = text.partition("\n\n")
        text = f"{summary}\n\nIt has {', '.join(methods)}.\n\n{rest}"
    item.docstring.value = text


class PublicAPI(griffe.Extension):
    def on_package(self, *, pkg, **_):
        if pkg.name != "jaxepi":
            return
        for node in ast.parse(STUB.read_text()).body:
            if isinstance(node, ast.ImportFrom):
                name = node.names[0].name
                item = pkg[node.module].members[name]
                item = item.final_target if item.is_alias else item
                if item.is_class:
                    present(item, getattr(jaxepi, name))
