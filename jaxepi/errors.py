"""The two ways a run can fail, and the warnings that go with a doubtful one."""

import contextlib
import difflib
import math
import warnings
from collections.abc import Collection, Iterable, Iterator


class InputError(ValueError):
    """Something the caller supplied is wrong. The message names the place and a remedy."""


class ComputationError(RuntimeError):
    """The input was sound, but a computation failed or did not converge."""


class AccuracyWarning(UserWarning):
    """A result stands, but may be less accurate than it looks."""


class UnknownName(InputError):
    """The error for a `name` that is not known. `what` is its kind, such as a column."""

    what: str
    name: object


def unknown(what: str, name: object, known: Iterable[str]) -> UnknownName:
    """The error for a name that is not in `known`, with the nearest one that is."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean '{folded[near[0]]}'?" if near else ""
    between = "; " if any(", " in each for each in names) else ", "
    shown = between.join(names[:24]) + (f"{between}…" if len(names) > 24 else "")
    choices = f" Choose from: {shown}." if names else " None is defined."
    error = UnknownName(f"unknown {what} '{name}'.{hint}{choices}")
    error.what = what
    error.name = name
    return error


def require_known(what: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of `names` that is not in `known`."""
    for name in names:
        if name not in known:
            raise unknown(what, name, known)


class InputWarning(UserWarning):
    """Input was accepted, but read in a way that its author should know of."""


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


@contextlib.contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the warnings of a block instead of showing them. Ours are kept each time."""
    with warnings.catch_warnings(record=True) as caught:
        for category in (AccuracyWarning, InputWarning):
            warnings.simplefilter("always", category)
        yield caught


def note(message: str) -> None:
    """Tell the user how an input was read, as an `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=3)


def warn_accuracy(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)


class SearchInterrupted(KeyboardInterrupt):
    """An interrupt of the search for a threshold.

    Attributes:
        bracket: the two noise scales between which the threshold was known to lie.
    """

    def __init__(self, bracket: tuple[float, float]) -> None:
        super().__init__(f"The search was interrupted. {bracket_words(bracket)}")
        self.bracket = bracket


def bracket_words(bracket: tuple[float, float]) -> str:
    """A sentence on where the threshold lies, given the `bracket` that a search has reached."""
    low, high = bracket
    if high < math.inf:
        return f"The threshold lies between {low:.4g} and {high:.4g} times this noise."
    if low > 0:
        return f"There is no threshold below {low:.4g} times this noise."
    return "Nothing is known yet of where the threshold lies."
