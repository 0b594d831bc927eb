"""`[data]`: the file of observations."""

# Pydantic reads types that are built by functions, which a type checker cannot.
# pyright: reportInvalidTypeForm=false

from typing import Any, Literal

from pydantic import Field

from ..forms import Moment
from .base import Timed


class Data(Timed):
    """The file of observations, and how to read it."""

    first: Moment = Field(None, alias="from")
    last: Moment = Field(None, alias="to")
    layout: Literal["long", "wide"] = "long"
    cumulative: list[str] = []
    revisions: Literal["keep", "zero", "missing", "backfill"] = "keep"
    missing_where: dict[str, Any] = {}
    combine: Literal["sum"] | None = None
