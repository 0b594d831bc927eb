"""What each unit of a panel warns of, and why any of them fail."""

import contextlib
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence

from jaxepi.errors import AccuracyWarning, ComputationError, InputError, InputWarning, held_warnings

_MOST_NAMED = 5
Said = tuple[str, type[Warning]]


class UnitLog:
    """Keeps each unit's warnings and its failure apart from those of the others."""

    def __init__(self) -> None:
        self.warnings: dict[str, list[Said]] = defaultdict(list)
        self.failures: dict[str, str] = {}
        self._told: set[tuple[str, Said]] = set()

    @contextlib.contextmanager
    def of(self, unit: str) -> Iterator[None]:
        """Hold back what `unit` warns of. A computation that fails ends only this block."""
        caught: list[warnings.WarningMessage] = []
        try:
            with held_warnings() as caught:
                yield
        except ComputationError as error:
            self.failures[unit] = str(error)
        except InputError as error:
            if f"unit '{unit}'" in str(error):
                raise
            raise InputError(f"unit '{unit}': {error}") from error
        finally:
            said = [(str(each.message), each.category) for each in caught]
            self.warnings[unit] = list(dict.fromkeys([*self.warnings[unit], *said]))

    def messages(self, unit: str) -> list[str]:
        ours = (AccuracyWarning, InputWarning)
        return [text for text, category in self.warnings[unit] if issubclass(category, ours)]

    def _said(self) -> list[tuple[str, Said]]:
        warned = [(unit, each) for unit, own in self.warnings.items() for each in own]
        failures = self.failures.items()
        return warned + [(unit, (f"It failed: {why}", AccuracyWarning)) for unit, why in failures]

    def summed_up(self) -> list[Said]:
        """Each new kind of warning once, with the units that gave it, and then of failure."""
        kinds: dict[Said, dict[str, str]] = defaultdict(dict)
        for unit, (text, category) in (each for each in self._said() if each not in self._told):
            kinds[re.sub(r"[-+.,\d]+", "", text), category].setdefault(unit, text)
        return [(_with_units(texts), category) for (_, category), texts in kinds.items()]

    def warn(self) -> None:
        """Give the warnings that have not been given yet."""
        for text, category in self.summed_up():
            warnings.warn(text, category, stacklevel=3)
        self._told.update(self._said())


def listing(units: Sequence[str]) -> str:
    more = len(units) - _MOST_NAMED
    return ", ".join(units[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _with_units(texts: dict[str, str]) -> str:
    (first, text), *others = texts.items()
    if not others:
        return f"In the unit {first}: {text}"
    example = "" if len(set(texts.values())) == 1 else f", as in {first}"
    return f"In {len(texts)} units ({listing(list(texts))}){example}: {text}"
