"""Other columns of an observation's row, such as the number tested."""

from collections.abc import Mapping

import numpy as np

from jaxepi.errors import InputError, note

from .series import Data

_OF = " beside "


def key_beside(name: str, series: str) -> str:
    """What `Data.beside` calls a column that has other rows for each `series`."""
    return f"{name}{_OF}{series}"


def columns_beside(series: str, data: Data) -> dict[str, np.ndarray]:
    """The columns that the observation of this `series` can read."""
    suffix = key_beside("", series)
    common = {name: x for name, x in data.beside.items() if _OF not in name}
    own = {name.removesuffix(suffix): x for name, x in data.beside.items() if name.endswith(suffix)}
    return common | own


def filled_in(
    columns: Mapping[str, np.ndarray], series: str, data: Data
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """`columns` with the last value in each gap, and the rows of `series` that a gap rules out."""
    filled = {}
    lacking = np.zeros(len(data.times), bool)
    for name, values in columns.items():
        known = ~np.isnan(values)
        if not known.any():
            raise InputError(
                f"'{series}' needs the column '{name}', which has no value. Fill it in."
            )
        last_known = np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))
        filled[name] = values[last_known]
        if (lost := ~known & ~np.isnan(data.series[series])).any():
            note(
                f"{lost.sum()} value(s) of '{series}' are left out, because their rows have no"
                f" '{name}'. The first is {data.rows[int(lost.argmax())]}."
            )
        if (data.due[series] & ~known)[known.nonzero()[0][-1] :].sum() > lost.sum():
            note(f"The forecast of '{series}' takes '{name}' to stay at {filled[name][-1]:g}.")
        lacking |= lost
    return filled, lacking
