"""A section of the report: a few sentences, and short tables."""

from dataclasses import dataclass

MOST_ROWS = 16
"""A table is for reading at a glance. The CSV files hold every row."""
MOST_TOLD = 3
"""So many columns or interventions get a sentence each. The others are left to the tables."""


@dataclass(frozen=True)
class TextTable:
    header: list[str]
    rows: list[list[str]]
    most: int = MOST_ROWS

    def shortened(self) -> "TextTable":
        if len(self.rows) <= self.most:
            return self
        ellipsis = [f"and {len(self.rows) - self.most:,} more"] + [""] * (len(self.header) - 1)
        return TextTable(self.header, [*self.rows[: self.most], ellipsis], self.most + 1)


@dataclass(frozen=True)
class Section:
    """`answer` is the finding in sentences."""

    title: str
    answer: str
    tables: list[TextTable]

    @classmethod
    def of(cls, title: str, sentences: list[str], tables: list[TextTable]) -> "Section":
        """A section without the sentences and the tables that are empty."""
        answer = " ".join(filter(None, sentences))
        return cls(title, answer, [table.shortened() for table in tables if table.rows])
