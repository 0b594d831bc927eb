"""A section of the report: a few sentences, and short tables."""

from collections.abc import Mapping
from dataclasses import dataclass

from numpy.typing import ArrayLike

from jaxepi.report.numbers import number

MOST_ROWS = 16
"""A table is for reading at a glance. The CSV files hold every row."""
MOST_TOLD = 3
"""So many columns or interventions get a sentence each. The others are left to the tables."""


@dataclass(frozen=True)
class TextTable:
    header: list[str]
    rows: list[list[str]]
    most: int = MOST_ROWS

    @classmethod
    def by_name(cls, header: list[str], values: Mapping[str, ArrayLike] | None) -> "TextTable":
        return cls(header, [[name, number(x)] for name, x in (values or {}).items()])

    def shortened(self) -> "TextTable":
        """Its first rows, and one that counts the rest. Shortening that again changes nothing."""
        if len(self.rows) <= self.most:
            return self
        ellipsis = [f"and {len(self.rows) - self.most:,} more"] + [""] * (len(self.header) - 1)
        return TextTable(self.header, [*self.rows[: self.most], ellipsis], self.most + 1)


@dataclass(frozen=True)
class Section:
    """A finding, whose `answer` is a few sentences."""

    title: str
    answer: str
    tables: list[TextTable]

    @classmethod
    def of(cls, title: str, sentences: list[str], tables: list[TextTable]) -> "Section":
        """A section without the sentences and the tables that are empty."""
        answer = " ".join(filter(None, sentences))
        return cls(title, answer, [table.shortened() for table in tables if table.rows])
