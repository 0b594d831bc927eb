"""The keys that state a kernel, in `[delay.NAME]` and in an observation's `delay`."""

from typing import Annotated, Literal

from jaxepi.io.scenario.forms import NUMBER, TEXT, VECTOR, OneOf, Positive, Setting, is_numeric
from jaxepi.io.scenario.keys.base import File, FileFormat

Past = Annotated[
    float | str | list[float] | dict[str, object],
    OneOf(
        'a number, a list, an expression in t, or { file = "…" }',
        lambda value: isinstance(value, str) or is_numeric(value, 1),
        NUMBER,
        VECTOR,
        TEXT,
        table=File,
    ),
]


class Kernel(FileFormat):
    """A distribution of delays."""

    kernel: Literal["uniform", "fixed", "gamma", "table"]
    length: Setting | None = None
    shape: Setting | None = None
    mean: Setting | None = None
    mass: Setting = 1.0
    file: str | None = None
    history: Past | None = None
    tolerance: Positive = 1e-4
    bandwidth: Positive | None = None
