"""What the refits of a backtest warn of, said once for all of them."""

import contextlib
import warnings
from collections.abc import Iterator

from jaxepi.errors import ComputationError, held_warnings


class RefitWarnings:
    """On leaving, this gives each distinct warning once, with the refits that raised it."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str, type[Warning]], list[str]] = {}

    def __enter__(self) -> "RefitWarnings":
        return self

    def __exit__(self, *_: object) -> None:
        for (message, category), rows in self._rows.items():
            warnings.warn(f"{_origin(rows)}: {message}", category, stacklevel=3)

    @contextlib.contextmanager
    def up_to(self, row: str) -> Iterator[None]:
        """Hold back the warnings of the refit that ends at `row`, and name it if it fails."""
        caught: list[warnings.WarningMessage] = []
        try:
            with held_warnings() as caught:
                yield
        except ComputationError as error:
            raise ComputationError(f"{_origin([row])}: {error}") from error
        finally:
            for said in dict.fromkeys((str(each.message), each.category) for each in caught):
                self._rows.setdefault(said, []).append(row)


def _origin(rows: list[str]) -> str:
    if len(rows) == 1:
        return f"In the backtest's refit up to {rows[0]}"
    return (
        f"In {len(rows)} of the backtest's refits, the first up to {rows[0]} and the last up to"
        f" {rows[-1]}"
    )
