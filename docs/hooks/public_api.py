"""A Griffe extension that shows each public class as its users meet it.

Griffe does not know that an Equinox module's fields make its constructor, nor which of its methods
are only for the package's own solvers.
"""

import ast
import dataclasses
import inspect
import logging
import re
from pathlib import Path

import equinox as eqx
import griffe

import jaxepi
import jaxepi.extend
import jaxepi.typing
from jaxepi import presenting

STUB = Path(jaxepi.__file__).with_suffix(".pyi")
SHOWN = {
    "AbstractModel": "flows groups kernels lagged "
    "with_noise with_components with_noise_scale with_group_names",
    "AbstractDriftDiffusion": "drift diffusion infections",
    "AbstractDriver": "stationary transition value coordinate",
    "AbstractNoise": "channels",
    "AbstractObservation": "log_density spread sample gaussian expected",
    "AbstractOutcome": "init update finish",
    "AbstractCriterion": "margin check exact",
    "AbstractProblem": "setup updated",
    "Backtest": "skill",
    "Calendar": "dates times",
    "Condition": "scale",
    "Data": "from_table until",
    "Dynamics": "view",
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
    "ScenarioProblem": "outcomes",
    "SDE": "terms y0 states noise_size",
    "Snapshot": "total",
    "StationaryLaw": "found",
    "Threshold": "found exponent",
}
"""The methods and properties that a user calls or writes."""
CONSTRUCTED = (jaxepi.Data, jaxepi.Scenario, jaxepi.typing.Files)
"""A user makes these, unlike other results and the other classes of `jaxepi.typing`."""
OPAQUE = ("Dynamics", "Fitted", "SDE", "ScenarioProblem")
"""Of their docstrings, only the first paragraph is for users."""
PUBLIC = {*jaxepi.__all__, *jaxepi.typing.__all__, *jaxepi.extend.__all__}
CONVERSIONS = ("to_xarray", "to_pandas", "plot")

logger = logging.getLogger("mkdocs.hooks")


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


def field_types(item):
    """Field → its annotation, in the nearest class that has one."""
    found = {}
    for each in reversed([item, *item.mro()]):
        for name, member in each.members.items():
            if member.is_attribute and member.annotation is not None:
                found[name] = member.annotation
    return found


def constructor(types, kind):
    converted = {x.name for x in dataclasses.fields(kind) if "converter" in x.metadata}
    parameters = [griffe.Parameter("self")]
    for each in inspect.signature(kind).parameters.values():
        annotation = types[each.name]
        if each.name in converted and "Array" in str(annotation):
            # The field holds an array, but its converter takes any numbers.
            annotation = re.sub(r"Float\[Array, [^]]*\]|Array", "Numbers", str(annotation))
        parameters.append(
            griffe.Parameter(
                each.name,
                annotation=annotation,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
        )
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


def require_public(place, annotations):
    """Warn of `Any` and of private types, which fails a strict build."""
    for annotation in annotations:
        parts = annotation.iterate(flat=True) if isinstance(annotation, griffe.Expr) else ()
        for part in parts:
            if isinstance(part, griffe.ExprName) and not is_public(part):
                logger.warning(f"The signature of {place} names {part.canonical_path}.")


def is_public(name):
    # A word in lower case is the name of an axis in a shape.
    if name.canonical_path.startswith("jaxepi") and not name.name.islower():
        return name.name in PUBLIC
    return name.name != "Any"


def annotations_of(item):
    if item.is_function:
        return [item.returns, *(each.annotation for each in item.parameters)]
    if item.is_attribute:
        return [item.annotation]
    return [each for member in item.members.values() for each in annotations_of(member)]


def show_defaults(item, function):
    """Put the value of a default in place of the name of a private constant."""
    for each in item.parameters:
        if isinstance(each.default, griffe.ExprName):
            each.default = repr(inspect.signature(function).parameters[each.name].default)


def listing(title, rows):
    return f"{title}:\n" + "".join(f"    {row}\n" for row in rows) if rows else ""


def field_sections(item, kind, types):
    """The docstring's sections on the fields: those that the constructor takes, and the others."""
    words = described_fields(kind)
    made = item.members.get("__init__")
    taken = [each.name for each in made.parameters if each.name in words] if made else []
    fields = [field.name for field in dataclasses.fields(kind)]
    others = [name for name in fields if name in words and name not in taken]
    require_public(kind.__name__, [types[name] for name in others])
    arguments = [f"{name}: {words[name]}" for name in taken]
    attributes = [f"{name} ({types[name]}): {words[name]}" for name in others]
    return f"{listing('Args', arguments)}\n{listing('Attributes', attributes)}"


def with_sections(text, sections):
    """The docstring `text`, with these `sections` in place of its attributes."""
    text = re.sub(r"^Attributes:\n(?:    .*\n?)+", "", text, flags=re.MULTILINE)
    before, title, example = text.partition("Example:")
    return f"{before}\n\n{sections}\n{title}{example}"


def present(item, kind, types):
    is_received = issubclass(kind, presenting.Described) or kind.__name__ in jaxepi.typing.__all__
    is_made = kind in CONSTRUCTED or not is_received
    kept = SHOWN.get(kind.__name__, "").split()
    if is_made:
        kept.append("__init__")
    members = list(item.members)
    for name in set(members) - set(kept):
        item.del_member(name)
    for name, member in item.members.items():
        if name != "__init__" and not member.docstring:
            logger.warning(f"{kind.__name__}.{name} has no docstring.")
    if issubclass(kind, eqx.Module) and is_made and "__init__" not in item.members:
        item.set_member("__init__", constructor(types, kind))

    text = item.docstring.value
    if kind.__name__ in OPAQUE:
        text = text.partition("\n\n")[0]
    elif kind is jaxepi.Status:
        statuses = [(name, getattr(kind, name)) for name in members]
        rows = [f"{name}: {kind[each] or 'The result stands.'}" for name, each in statuses]
        text = with_sections(text, listing("Attributes", rows))
    elif dataclasses.is_dataclass(kind):
        text = with_sections(text, field_sections(item, kind, types))
    if methods := [f"`{name}`" for name in CONVERSIONS if hasattr(kind, name)]:
        summary, _, rest = text.partition("\n\n")
        text = f"{summary}\n\nIt has {', '.join(methods)}.\n\n{rest}"
    item.docstring.value = text


class PublicAPI(griffe.Extension):
    def on_package(self, *, pkg, **_):
        if pkg.name != "jaxepi":
            return
        public = {}
        for module in (jaxepi, jaxepi.typing, jaxepi.extend):
            source = STUB if module is jaxepi else Path(module.__file__)
            for node in ast.parse(source.read_text()).body:
                for each in node.names if isinstance(node, ast.ImportFrom) else ():
                    item = pkg[node.module].members[each.name]
                    item = item.final_target if item.is_alias else item
                    public[each.name] = item, getattr(module, each.name)
        # Presenting a class removes members that its subclasses inherit, so all are read first.
        classes = [(item, kind) for item, kind in public.values() if item.is_class]
        types = {kind: field_types(item) for item, kind in classes}
        for item, kind in classes:
            present(item, kind, types[kind])
        for name, (item, value) in public.items():
            if item.is_function:
                show_defaults(item, value)
            require_public(name, annotations_of(item))
