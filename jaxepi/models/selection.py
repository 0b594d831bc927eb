"""Chosen values, or parts of them, laid out as one vector."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError, require_known, unknown
from jaxepi.numerics.arrays import floats

Values = dict[str, Array]
Vectors = TypeVar("Vectors", bound=Array | np.ndarray)
Setting = TypeVar("Setting")


def listed(names: Iterable[str]) -> list[str]:
    """`names` as a list. A lone string is one name, and not its letters."""
    return [names] if isinstance(names, str) else list(names)


def split_name(name: str) -> tuple[str, tuple[int | slice, ...]]:
    """`beta[0, :]` as `("beta", (0, slice(None)))`."""
    match = re.fullmatch(
        r"\s*([^\[\]\s](?:[^\[\]]*[^\[\]\s])?)\s*(?:\[((?:\s*(?:\d+|:)\s*,)*\s*(?:\d+|:)\s*)\])?\s*",
        name,
    )
    if match is None:
        raise InputError(
            f"cannot read '{name}'. Write a name, or a part such as beta[0] or beta[1, :]."
        )
    parts = [part.strip() for part in match[2].split(",")] if match[2] else []
    return match[1], tuple(slice(None) if part == ":" else int(part) for part in parts)


class Selection(eqx.Module):
    """Chosen values, whole or in part (`beta[0, 1]`, `beta[:, 0]`), laid out as one vector.

    Attributes:
        parts: for each name, the value it is part of, its positions there, and its shape.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[tuple[str, tuple[int, ...], tuple[int, ...]], ...] = eqx.field(static=True)

    def __init__(self, names: Sequence[str], values: Mapping[str, Array]) -> None:
        names = listed(names)
        parts = []
        taken = set()
        for name in names:
            whole, index = split_name(name)
            if whole not in values:
                raise unknown("parameter", whole, values)
            shape = values[whole].shape
            try:
                positions = np.arange(values[whole].size).reshape(shape)[index]
            except IndexError as error:
                raise InputError(
                    f"'{name}' is outside {whole}, which has shape {shape}. Indices start at 0."
                ) from error
            flat = tuple(np.ravel(positions).tolist())
            if taken & {(whole, position) for position in flat}:
                raise InputError(f"'{name}' is chosen twice. List each value once.")
            taken |= {(whole, position) for position in flat}
            parts.append((whole, flat, np.shape(positions)))
        self.names = tuple(names)
        self.parts = tuple(parts)

    @property
    def size(self) -> int:
        return sum(len(positions) for _, positions, _ in self.parts)

    def labels(self, values: Mapping[str, Array]) -> list[str]:
        """A name for each entry of the vector."""
        return [
            whole + (str(list(map(int, np.unravel_index(at, shape)))) if shape else "")
            for whole, positions, _ in self.parts
            for shape in [values[whole].shape]
            for at in positions
        ]

    def known(self, values: Mapping[str, Array | np.ndarray]) -> np.ndarray:
        """The chosen entries as a NumPy vector. The values must not be traced."""
        pieces = [
            np.ravel(np.asarray(values[whole]))[list(positions)]
            for whole, positions, _ in self.parts
        ]
        return np.concatenate([np.zeros(0), *pieces])

    def put(self, values: Mapping[str, Array], vector: Array | np.ndarray) -> Values:
        """`values`, with the chosen entries taken from `vector`."""
        values = dict(values)
        for (whole, positions, _), piece in zip(
            self.parts, self.split(vector).values(), strict=True
        ):
            shape = values[whole].shape
            if len(positions) < values[whole].size:
                piece = values[whole].ravel().at[np.array(positions)].set(piece.ravel())
            values[whole] = floats(piece.reshape(shape))
        return values

    def split(self, vector: Vectors) -> dict[str, Vectors]:
        """The last axis of `vector`, by name and in each part's shape."""
        ends = np.cumsum([len(positions) for _, positions, _ in self.parts], dtype=int)
        return {  # pyright: ignore[reportReturnType]
            name: vector[..., end - len(positions) : end].reshape(vector.shape[:-1] + shape)
            for name, (_, positions, shape), end in zip(self.names, self.parts, ends, strict=True)
        }

    def spread(self, given: Mapping[str, Setting], default: Setting, what: str) -> list[Setting]:
        """One setting per entry, from settings given by name or by the name of the whole."""
        known = [*self.names, *(whole for whole, _, _ in self.parts)]
        require_known(f"parameter in {what}:", given, dict.fromkeys(known))
        return [
            given.get(name, given.get(whole, default))
            for name, (whole, positions, _) in zip(self.names, self.parts, strict=True)
            for _ in positions
        ]
