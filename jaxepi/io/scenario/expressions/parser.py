"""The parser of scenario expressions. Nothing here is ever executed as Python."""

import re
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from jaxepi.errors import InputError, unknown
from jaxepi.io import limits

_OF_ONE = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "sum", "total")
FUNCTIONS = {
    **dict.fromkeys(_OF_ONE, (1, 1)),
    **dict.fromkeys(("min", "max"), (1, 64)),
    "mod": (2, 2),
    "where": (3, 3),
}
"""Name → the fewest and the most arguments."""

_OVER_AXES = ("sum", "min", "max")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LEVELS = (("+", "-"), ("*", "/", "@"))
"""The operators that group to the left, from the loosest to the tightest."""

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<quoted>'[^']+'|\"[^\"]+\")"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/@<>(),])|(?P<other>\S))"
)
_BOTH = "For both of two conditions, write (a > b) * (c > d)."
_EITHER = "For either of two conditions, write (a > b) + (c > d)."
_HINTS = {
    "^": "Write a power as **.",
    "=": "Compare with ==.",
    "[": "To pick groups, multiply by a list from [parameters], such as adults = [0, 1].",
    "−": "Use the plain minus sign -.",
    "%": "Write a remainder as mod(x, y), and a percentage as a fraction.",
    "≥": "Write >=.",
    "≤": "Write <=.",
    "and": _BOTH,
    "&": _BOTH,
    "or": _EITHER,
    "|": _EITHER,
}
_SPLIT = "Split it up with [define]."

_EXCERPT = 80
"""A message shows about this many characters of a long expression, around the fault."""

Instruction = tuple[str, float | str | int]
"""("number", value), ("name", name), ("total", flow), ("axis", name), or an operation with its
argument count. One such as "sum over" takes a value and then its axes."""


@dataclass(frozen=True)
class Expression:
    """Source text, and the same in postfix order, which can be evaluated without recursion."""

    text: str
    program: tuple[Instruction, ...]

    def mentions(self, kind: str) -> list[str]:
        """The distinct names in it, for the `kind` `"name"`, or its flows, for `"total"`."""
        return list(dict.fromkeys(str(value) for code, value in self.program if code == kind))

    def calls(self, function: str) -> bool:
        """Whether it uses this `function`."""
        return any(code == function for code, _ in self.program)


def parse(text: str) -> Expression:
    """The expression in `text`, or an `InputError` that points to the fault."""
    limits.require_within(
        "the length of an expression", len(text), limits.EXPRESSION_LENGTH, _SPLIT
    )
    return Expression(text=text, program=_Parser(text).whole())


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        tokens.append(_Token(kind=kind, text=match[kind], position=match.start(kind)))
    return [*tokens, _Token(kind="end", text="", position=len(text))]


class _Parser:
    """Recursive descent, with Python's precedence: -x**2 is -(x**2), and ** groups to the right."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = _tokens(text)
        self._at = 0
        self._depth = 0
        self._program: list[Instruction] = []

    def whole(self) -> tuple[Instruction, ...]:
        self._comparison()
        if self._next.kind != "end":
            self._fail("an operator")
        return tuple(self._program)

    @property
    def _next(self) -> _Token:
        return self._tokens[self._at]

    def _fail(self, expected: str, hint: str | None = None) -> NoReturn:
        token = self._next
        found = f"'{token.text}' at character {token.position + 1}"
        if token.kind == "end":
            found = "the end"
        shown = self._text
        if len(shown) > _EXCERPT:
            first = max(token.position - _EXCERPT // 2, 0)
            shown = f"…{shown[first : first + _EXCERPT]}…"
        usual = "Use numbers, names, + - * / ** @, comparisons and functions."
        hint = hint or _HINTS.get(token.text, usual)
        raise InputError(f'in "{shown}", expected {expected} but found {found}. {hint}')

    def _take(self, *symbols: str) -> str | None:
        token = self._next
        if token.kind == "symbol" and token.text in symbols:
            self._at += 1
            return token.text
        return None

    def _comparison(self) -> None:
        self._chain(0)
        links = 0
        while symbol := self._take(*_COMPARISONS):
            # In a < b < c the middle is needed twice, so each link keeps its right side.
            self._chain(0)
            self._program.append(("link" + symbol, 3 if links else 2))
            links += 1
        if links:
            self._program.append(("unlink", 2))

    def _chain(self, level: int) -> None:
        if level == len(_LEVELS):
            self._signed()
            return
        self._chain(level + 1)
        while symbol := self._take(*_LEVELS[level]):
            self._chain(level + 1)
            self._program.append((symbol, 2))

    def _signed(self) -> None:
        self._depth += 1
        limits.require_within(
            "the nesting of an expression", self._depth, limits.EXPRESSION_DEPTH, _SPLIT
        )
        if sign := self._take("+", "-"):
            self._signed()
            if sign == "-":
                self._program.append(("negative", 1))
        else:
            self._atom()
            if self._take("**"):
                self._signed()
                self._program.append(("**", 2))
        self._depth -= 1

    def _atom(self) -> None:
        token = self._next
        if self._take("("):
            self._comparison()
            self._close()
        elif token.kind == "number":
            self._at += 1
            self._program.append(("number", float(token.text)))
        elif token.kind == "name":
            self._at += 1
            if not self._take("("):
                self._program.append(("name", token.text))
            elif token.text == "total":
                self._total()
            else:
                self._call(token.text)
        else:
            self._fail("a number, a name or (")

    def _close(self, hint: str | None = None) -> None:
        if not self._take(")"):
            self._fail(")", hint)

    def _total(self) -> None:
        hint = "Name one flow or event, in quotation marks if need be: total('first dose')."
        token = self._next
        if token.kind not in ("name", "quoted"):
            self._fail("the name of a flow", hint)
        self._at += 1
        self._program.append(("total", token.text[1:-1] if token.kind == "quoted" else token.text))
        self._close(hint)

    def _call(self, function: str) -> None:
        if function not in FUNCTIONS:
            raise unknown("function", function, FUNCTIONS)
        count = 0
        while count == 0 or self._take(","):
            if count == 1 and function in _OVER_AXES and self._next.kind == "quoted":
                return self._over_axes(function)
            self._comparison()
            count += 1
        self._close()
        fewest, most = FUNCTIONS[function]
        if not fewest <= count <= most:
            wanted = f"{fewest}" if fewest == most else f"{fewest} to {most}"
            hint = ' Put an axis in quotation marks, as in sum(I, "age").' * (function == "sum")
            raise InputError(
                f"{function}() takes {wanted} argument(s), and was given {count}.{hint}"
            )
        self._program.append((function, count))

    def _over_axes(self, function: str) -> None:
        count = 1
        while count == 1 or self._take(","):
            if self._next.kind != "quoted":
                self._fail("the name of an axis", "Put it in quotation marks.")
            self._program.append(("axis", self._next.text[1:-1]))
            self._at += 1
            count += 1
        self._close()
        self._program.append((f"{function} over", count))
