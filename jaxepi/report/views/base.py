"""What every view has in common. Each kind of result registers its own words, table and figure."""

import dataclasses
import functools
import html
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...errors import InputError, unknown
from ...models.status import Status, reason_for
from ...numerics.arrays import is_traced
from ..numbers import number
from ..sections.section import Section, TextTable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_WIDTH = 88
"""In characters, of the printed sentences."""


@functools.singledispatch
def describe(result: object) -> list[Section]:
    """The result in sentences and short tables."""
    raise NotImplementedError


@functools.singledispatch
def tabulate(result: object) -> xr.Dataset:
    raise NotImplementedError


@functools.singledispatch
def draw(result: object, axes: "Axes", name: str | None) -> None:
    raise NotImplementedError


def said(result: object, sentences: list[str], *tables: TextTable) -> list[Section]:
    """The one section that most results have."""
    return [Section.of(type(result).__name__, sentences, list(tables))]


def why_missing(status: Status) -> str:
    """The status's message, which is empty if all is well."""
    return reason_for(status) or ""


def state_table(header: list[str], *states: Mapping[str, ArrayLike]) -> TextTable:
    """A row for each compartment, and a column for each state."""
    rows = [[name, *(number(one_group(each[name])) for each in states)] for name in states[0]]
    return TextTable(header, rows)


def one_group(values: ArrayLike) -> np.ndarray:
    """`values` without their last axis, if there is only one group on it."""
    values = np.asarray(values)
    return values[..., 0] if values.shape[-1:] == (1,) else values


def stacked(state: Mapping[str, ArrayLike]) -> np.ndarray:
    """A state as one array, whose last axes are compartments and groups."""
    return np.stack(np.broadcast_arrays(*state.values()), axis=-2)


def labels_of(state: Mapping[str, ArrayLike]) -> dict[str, object]:
    return {"compartment": list(state), "group": np.arange(stacked(state).shape[-1])}


def chosen(name: str | None, names: xr.DataArray) -> str:
    """`name`, which must be among the `names`, or else the first of them."""
    known = [str(each) for each in names.to_numpy()]
    if name is not None and name not in known:
        raise unknown(str(names.name), name, known)
    return name or known[0]


def _is_batch(result: object) -> bool:
    """Whether it came out of `vmap`, and so holds many results."""
    marker = getattr(result, "status", getattr(result, "log_likelihood", 0))
    return any(np.ndim(leaf) for leaf in jax.tree.leaves(marker))


def _sections(result: object) -> list[Section] | None:
    """`None` for what has no one set of values: a trace, a batch, or the gradient of a result."""
    if is_traced(result) or _is_batch(result):
        return None
    try:
        return describe(result)
    except (TypeError, ValueError, IndexError, AttributeError):
        # JAX rebuilds a module with other leaves, such as shapes or `None`. Printing must not fail.
        if isinstance(result, eqx.Module):
            return None
        raise


def _fields(result: object) -> str:
    assert dataclasses.is_dataclass(result)
    parts = (f"{each.name}={getattr(result, each.name)!r}" for each in dataclasses.fields(result))
    return f"{type(result).__name__}({', '.join(parts)})"


def as_text(result: object) -> str:
    if (sections := _sections(result)) is None:
        return _fields(result)
    blocks = []
    for section in sections:
        blocks.append(textwrap.fill(f"{section.title}: {section.answer}", _WIDTH))
        blocks += map(_aligned, section.tables)
    return "\n\n".join(blocks)


def _aligned(table: TextTable) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_html(result: object) -> str:
    if (sections := _sections(result)) is None:
        return f"<pre>{html.escape(_fields(result))}</pre>"

    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

    parts = []
    for section in sections:
        parts.append(f"<p><b>{html.escape(section.title)}.</b> {html.escape(section.answer)}</p>")
        for table in section.tables:
            body = "".join(row("td", cells) for cells in table.rows)
            parts.append(f"<table><thead>{row('th', table.header)}</thead>{body}</table>")
    return "".join(parts)


def _require_values(result: object) -> None:
    if is_traced(result) or _is_batch(result):
        raise InputError(
            "a result under jit, grad or vmap cannot be converted or drawn. Read its fields."
        )


def dataset(result: object) -> xr.Dataset:
    _require_values(result)
    return tabulate(result)


def frame(result: object) -> "pd.DataFrame":
    table = dataset(result)
    if "level" in table.dims:
        for name, values in list(table.data_vars.items()):
            if "level" in values.dims:
                for level in table["level"].to_numpy():
                    table[f"{name} {level:g}"] = values.sel(level=level, drop=True)
        table = table.drop_dims("level")
    return table.to_dataframe() if table.dims else table.expand_dims("row").to_dataframe()


def plot(result: object, axes: "Axes | None", name: str | None) -> "Axes":
    import matplotlib.pyplot as plt

    from ..style import styled

    _require_values(result)
    if axes is None:
        # A notebook's first figure turns on their display, which leaving the style would undo.
        figure = plt.figure(figsize=(6.6, 3.9), layout="constrained")
        with styled():
            axes = figure.add_subplot()
    with styled():
        draw(result, axes, name)
    return axes
