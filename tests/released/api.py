"""Compare the public API with each release's: `python tests/released/api.py`.

Private modules may move, so each version is first written as one flat stub of its public names.
Griffe reads the source for that, and then finds what would break between the two stubs.
"""

import ast
import contextlib
import re
import sys
from pathlib import Path

import griffe

RECORDED = Path(__file__).parent / "recorded"
CHECKOUT = Path(__file__).parents[2]
PRIVATE_TYPES = re.compile(r"\b(Setup|Schedule|Dynamics|Filter)\b")
"""A method that takes or returns one of these is the core's own, and is not compared."""
NOT_FIELDS = re.compile(r"ClassVar|AbstractVar")
UNKNOWN = "..."
"""Stands for a default that is not a literal, and is not compared."""
Kind = griffe.ParameterKind


def describe(folder):
    """The stub of the package in `folder`."""
    package = griffe.load(
        "jaxepi", search_paths=[folder], try_relative_path=False, allow_inspection=False
    )
    listing = (Path(folder) / "jaxepi" / "__init__.pyi").read_text(encoding="utf-8")
    lines = []
    for name in sorted(re.findall(r" as (\w+)", listing)):
        item = _target(package[name])
        if item.is_class:
            lines += _class(name, item)
        elif item.is_function:
            lines.append(_function(name, item.parameters))
        else:
            lines.append(f"{name}: ...")
    if "typing" in package.modules:
        # The stub is flat, so a class stands for the module.
        names = sorted(map(str, package["typing"].exports))
        lines.append("\n    ".join(["class typing():", *(f"{name}: ..." for name in names)]))
    return "\n".join(lines) + "\n"


def _target(item):
    return item.final_target if item.is_alias else item


def _class(name, item):
    lineage = [item, *item.mro()]
    bases = [str(base) for each in lineage for base in each.bases]
    caught_as = [base for base in bases if base.endswith(("Error", "Warning"))]
    lines = [f"class {name}({', '.join(caught_as)}):"]
    if "eqx.Module" in bases and "__init__" not in item.members:
        lines.append(_function("__init__", _fields(lineage)))
    for title, alias in sorted(item.all_members.items()):
        member = _target(alias)
        if title.startswith("_") and title not in ("__init__", "__call__", "__getitem__"):
            continue
        if not member.is_function:
            lines.append(f"{title}: ...")
        elif title == "__init__" or not _is_internal(member):
            lines.append(_function(title, member.parameters))
    return ["\n    ".join(lines if lines[1:] else [*lines, "..."])]


def _is_internal(method):
    annotations = [method.returns, *(each.annotation for each in method.parameters)]
    return any(PRIVATE_TYPES.search(str(each)) for each in annotations)


def _fields(lineage):
    """The arguments that Equinox gives a module, which Griffe does not know for a dataclass."""
    fields = {}
    for owner in reversed(lineage):
        for name, member in owner.members.items():
            if member.is_alias or not member.is_attribute or "property" in member.labels:
                continue
            if member.annotation is None:
                continue
            if "instance-attribute" not in member.labels or NOT_FIELDS.search(
                str(member.annotation)
            ):
                fields.pop(name, None)
            else:
                fields[name] = _field(member)
    fields = [field for field in fields.values() if field is not None]
    return sorted(fields, key=lambda field: field.kind is Kind.keyword_only)


def _field(member):
    default = member.value
    options = {}
    if isinstance(default, griffe.ExprCall) and str(default.function).endswith("field"):
        options = {each.name: each.value for each in default.arguments}
        default = options.get("default", UNKNOWN if "default_factory" in options else None)
    if str(options.get("init")) == "False":
        return None
    by_keyword = str(options.get("kw_only")) == "True"
    kind = Kind.keyword_only if by_keyword else Kind.positional_or_keyword
    return griffe.Parameter(member.name, kind=kind, default=default)


def _function(name, parameters):
    words = []
    for each in parameters:
        if each.name in ("self", "cls"):
            continue
        if each.kind is Kind.keyword_only and not any(word.startswith("*") for word in words):
            words.append("*")
        if each.kind is Kind.var_positional:
            words.append(f"*{each.name}")
        elif each.kind is Kind.var_keyword:
            words.append(f"**{each.name}")
        elif each.default is None:
            words.append(each.name)
        else:
            words.append(f"{each.name}={_literal(each.default)}")
    return f"def {name}({', '.join(words)}): ..."


def _literal(default):
    if isinstance(default, griffe.ExprName):
        with contextlib.suppress(KeyError, AttributeError, griffe.AliasResolutionError):
            default = default.parent.modules_collection[default.canonical_path].value
    try:
        value = ast.literal_eval(str(default))
    except (ValueError, SyntaxError):
        return UNKNOWN
    return UNKNOWN if value is Ellipsis else repr(value)


def _module(stub):
    module = griffe.visit("jaxepi", filepath=Path("jaxepi.pyi"), code=stub)
    module.modules_collection["jaxepi"] = module
    return module


def breaks(old, new):
    """What a program written for the stub `old` would miss in the stub `new`."""
    found = []
    for each in griffe.find_breaking_changes(_module(old), _module(new)):
        place = each.obj.path
        if isinstance(each.old_value, griffe.Parameter):
            place += f"({each.old_value.name})"
        elif isinstance(each.new_value, griffe.Parameter):
            place += f"({each.new_value.name})"
        if each.kind is griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT and UNKNOWN in (
            str(each.old_value.default),
            str(each.new_value.default),
        ):
            continue
        found.append(f"{place}: {each.kind.value}")
    return found


def breaks_by_release(new):
    """`breaks` for the stub of every release, each after its commit."""
    return [
        f"{path.parent.name}: {each}"
        for path in sorted(RECORDED.glob("*/api.txt"))
        for each in breaks(path.read_text(encoding="utf-8"), new)
    ]


if __name__ == "__main__":
    found = breaks_by_release(describe(CHECKOUT))
    print("\n".join(found) or "The public API keeps all of every release's.")
    sys.exit(bool(found))
