"""What a scenario says about turning rows into series."""

from dataclasses import dataclass, field

import numpy as np

from jaxepi.io.tables.times.window import Window


@dataclass(frozen=True)
class Rules:
    """The keys of `[data]` with these names, and its `from` and `to` as a `window`.

    `week_end` is a date that ends a week, where the rows decide that rather than `weeks`.
    """

    window: Window = field(default_factory=Window)
    combine: str | None = None
    absent: str | None = None
    every: str | None = None
    weeks: str | None = None
    revisions: str = "keep"
    week_end: np.datetime64 | None = None

    @property
    def counts_cases(self) -> bool:
        return self.combine == "count"

    @property
    def fills_zeros(self) -> bool:
        """Whether a time without a row had no cases. In a line list, that goes without saying."""
        return self.absent == "zero" or (self.counts_cases and self.absent is None)
