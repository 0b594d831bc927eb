"""From TOML text and overrides to checked tables, with a plain message for each fault."""

import contextlib
import re
import tomllib
import typing
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from jaxepi.errors import InputError, note, unknown
from jaxepi.io.files import EAST_ASIAN, decodings, encoding_name, legacy_encoding

from .keys.base import Table

Checked = TypeVar("Checked", bound=Table)

Raw = dict[str, Any]
"""A scenario's tables as `tomllib` gives them, before anything is checked."""

ONE_TABLE = "[one]"
SEVERAL_TABLES = "[[several]]"
SEVERAL_FILES = "[several files]"
"""The tags of a key that takes these forms. Pydantic puts them in a fault's path, among keys."""

_TYPING_MISTAKES = (
    ("[“”‘’]", "Use straight quotation marks."),
    (r'"[^"]*\\', "In a path, write / for \\."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point."),
    (r"=\s*-?\.\d", "Write a digit before the decimal point."),
    ("[−–—]", "Use the plain minus sign."),
    (r"\d+[/.]\d+[/.]\d+|\d{4}-(\d-\d|\d\d-\d\b)", "Write a date as YYYY-MM-DD."),
)
"""A pattern in a line that is not valid TOML, and the remedy for it."""

_EXACT_INTEGERS = 2**53
"""Above this, a float cannot tell neighbouring whole numbers apart."""


def parse_toml(content: bytes) -> Raw:
    """The tables in a scenario file's `content`, in whichever encoding it was saved."""
    encoding = legacy_encoding(content)
    text = next(decodings(content, encoding))
    try:
        raw = tomllib.loads(re.sub("[\u00a0\u202f]", " ", text))
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else ""
        remedies = (remedy for pattern, remedy in _TYPING_MISTAKES if re.search(pattern, line))
        remedy = next(remedies, "Correct that line.")
        raise InputError(f"it is not valid TOML: {error}. {remedy}") from error
    if encoding and (encoding in EAST_ASIAN or not repr(raw).isascii()):
        note(f"{_about(encoding)} Check its accented names and other scripts, or save it as UTF-8.")
    return raw


def _about(encoding: str) -> str:
    return f"The scenario is not UTF-8, and was read as {encoding_name(encoding)}."


@contextlib.contextmanager
def encoding_named(content: bytes) -> Iterator[None]:
    """Add the encoding of a scenario's `content` to an `InputError`, unless it is Unicode."""
    try:
        yield
    except InputError as error:
        if encoding := legacy_encoding(content):
            raise InputError(f"{error} {_about(encoding)} Save it as UTF-8.") from error
        raise


def parse_override(setting: str) -> tuple[str, object]:
    """A `setting` of the form `KEY=VALUE`, where the value is TOML and a bare word is a string."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: write KEY=VALUE, such as parameters.beta=1.5.")
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        parsed = {}
    return key.strip(), parsed["value"] if list(parsed) == ["value"] else text.strip()


def override(raw: Raw, key: str, value: object) -> str:
    """Put `value` at the dotted `key` of `raw`. In a list, a step is an index or an entry's name.

    Returns:
        The key in one spelling, with dots and indices alone: `event.0.at.1`.
    """
    steps = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^.\[\]]+)', key)]
    if not steps:
        raise InputError(f"--set {key}: give a dotted key, such as parameters.beta.")
    plain = np.asarray(value).tolist() if hasattr(value, "tolist") else value
    node: object = raw
    path = []
    for depth, step in enumerate(steps):
        is_last = depth == len(steps) - 1
        if isinstance(node, dict):
            node[step] = plain if is_last else node.get(step, {})
            node = node[step]
            path.append(step)
        elif isinstance(node, list):
            index = _index_of(node, step, key)
            node[index] = plain if is_last else node[index]
            node = node[index]
            path.append(str(index))
        else:
            raise InputError(f"--set {key}: {'.'.join(steps[:depth])} is a value. Set it whole.")
    return ".".join(path)


def _index_of(items: Sequence[object], step: str, key: str) -> int:
    names = [
        str(item.get("name", item.get("column", index))) if isinstance(item, dict) else str(index)
        for index, item in enumerate(items)
    ]
    if step in names:
        return names.index(step)
    if step.isdecimal() and int(step) < len(items):
        return int(step)
    raise unknown(f"entry in --set {key}:", step, names)


def checked(table: type[Checked], raw: object, place: Sequence[str] = ()) -> Checked:
    """`raw` as a `table`. A message names the faulty key after the steps in `place`."""
    try:
        return table.model_validate(_whole_numbers(raw))
    except ValidationError as failure:
        # A misspelt key also makes its proper self look missing, and is the better thing to say.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise _explained(table, error, place) from failure


def _whole_numbers(raw: object) -> object:
    """TOML reads 1e5 as a float, and people write it for a count."""
    if isinstance(raw, dict):
        return {key: _whole_numbers(value) for key, value in raw.items()}
    if isinstance(raw, float) and raw.is_integer() and abs(raw) < _EXACT_INTEGERS:
        return int(raw)
    return raw


def _explained(table: type[Table], error: ErrorDetails, place: Sequence[str]) -> InputError:
    tags = ONE_TABLE, SEVERAL_TABLES, SEVERAL_FILES
    steps = [str(step) for step in error["loc"] if step not in tags]
    path = [*place, *steps]
    key = ".".join(path)
    kind = error["type"]
    value = error["input"]
    context = error.get("ctx", {})
    if kind == "extra_forbidden" and path[0] in ("flow", "event") and path[2:] == ["group"]:
        return InputError(
            f"{key} is not a key. To act on some groups only, multiply the rate or the amount by a"
            " parameter that is 1 in those groups and 0 in the others."
        )
    if kind == "extra_forbidden":
        inside = f" in [{'.'.join(path[:-1])}]" if path[:-1] else ""
        return unknown(f"key{inside}:", path[-1], _keys(table, steps[:-1]))
    if kind == "literal_error":
        return unknown(f"value of {key}:", value, re.findall(r"'([^']*)'", context["expected"]))
    if kind == "missing":
        return InputError(f"{key} is missing. Add it.")
    if kind == "value_error":
        return InputError(f"{key} {context['error']}.")
    if kind == "greater_than" and not context["gt"]:
        return InputError(f"{key} is {value}. Give a positive number.")
    if kind == "dict_type" and isinstance(value, list) and len(path) == 1:
        wanted = f"tables that are headed [{key}] or [{key}.NAME], with single brackets"
    elif kind == "model_type" and len(path) == 2 and not path[1].isdecimal():
        wanted = f"a table, headed [{path[0]}.NAME]"
    elif kind in ("model_type", "dict_type"):
        wanted = "a table"
    elif kind == "list_type" and isinstance(value, dict):
        wanted = f"a list of tables, each headed [[{key}]]"
    else:
        wanted = re.sub(r"^\w+ should (be |have )?", "", error["msg"])
    return InputError(f"{key} is {value!r:.60}. Give {wanted}.")


def _keys(table: type[Table], steps: Sequence[str]) -> list[str]:
    """The keys of the table that `steps` lead to."""
    for step in steps:
        fields = {info.alias or name: info for name, info in table.model_fields.items()}
        if step in fields and (inner := _table_in(fields[step].annotation)):
            table = inner
    return [info.alias or name for name, info in table.model_fields.items()]


def _table_in(annotation: object) -> type[Table] | None:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(_table_in, typing.get_args(annotation))), None)


def require_keys(
    table: Table,
    place: str,
    choice: str,
    needed: Sequence[str],
    among: Sequence[str] = (),
    allowed: Sequence[str] = (),
) -> None:
    """Check the keys of a table that belong to one choice or another.

    Args:
        place: the dotted key of the `table`.
        choice: the choice that it makes, in words: "a gamma kernel".
        needed: the keys that this choice cannot do without.
        among: the keys of all the choices. One that is given in vain gets a note.
        allowed: the keys that this choice may have.
    """
    for key in needed:
        if getattr(table, key) is None:
            raise InputError(f"{place}.{key} is missing, and {choice} needs it. Add it.")
    for key in among:
        is_given = key in table.model_fields_set and getattr(table, key) is not None
        if is_given and key not in (*needed, *allowed):
            note(f"{place}.{key} is not used by {choice}.")
