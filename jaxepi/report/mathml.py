"""Expressions as MathML, which a browser typesets without a script or a download."""

import html
import re
import unicodedata
from typing import NamedTuple

from jaxepi.io.scenario.expressions.parser import parse

_COMPARISON, _CHAIN, _SUM, _PRODUCT, _POWER, _ATOM = range(6)
"""How tightly a piece binds. One that binds less tightly than its place needs gets brackets."""
_SIGNS = {"-": "−", "*": "·", "@": "·", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}


class _Piece(NamedTuple):
    markup: str
    binding: int


def operator(sign: str) -> str:
    return f"<mo>{html.escape(_SIGNS.get(sign, sign))}</mo>"


def word(text: str) -> str:
    return f"<mtext>{html.escape(text)}</mtext>"


def subscripted(base: str, index: str) -> str:
    return f"<msub>{base}{word(index)}</msub>"


def name(text: str) -> str:
    """`beta_s` becomes β with the subscript s. Names of whole words stay as they are."""
    short = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", text)
    if short and (len(short[1]) == 1 or short[1] in _GREEK):
        return subscripted(name(short[1]), short[2] or short[3])
    return f"<mi>{html.escape(_GREEK.get(text, text))}</mi>"


def bracketed(markup: str) -> str:
    return f"<mrow><mo>(</mo>{markup}<mo>)</mo></mrow>"


def expression(text: str) -> str:
    return _piece(text).markup


def factor(text: str) -> str:
    """As `expression`, in brackets if it is a sum."""
    return _within(_piece(text), _PRODUCT)


def _within(piece: _Piece, binding: int) -> str:
    return piece.markup if piece.binding >= binding else bracketed(piece.markup)


def _piece(text: str) -> _Piece:
    stack: list[_Piece] = []
    for code, value in parse(text).program:
        if code == "number":
            stack.append(_Piece(f"<mn>{value:.15g}</mn>", _ATOM))
        elif code == "name":
            stack.append(_Piece(name(str(value)), _ATOM))
        elif code == "total":
            stack.append(_Piece(name("total") + bracketed(word(str(value))), _ATOM))
        elif code == "axis":
            stack.append(_Piece(word(str(value)), _ATOM))
        elif code == "unlink":
            stack[-1] = stack[-1]._replace(binding=_COMPARISON)
        else:
            count = 2 if code.startswith("link") else int(value)
            stack[-count:] = [_applied(code, stack[-count:])]
    return stack[0]


def _applied(code: str, parts: list[_Piece]) -> _Piece:
    first, last = parts[0], parts[-1]
    if code.startswith("link"):
        sign = operator(code.removeprefix("link"))
        return _Piece(_within(first, _CHAIN) + sign + _within(last, _SUM), _CHAIN)
    if code in ("+", "-"):
        right = _within(last, _SUM if code == "+" else _PRODUCT)
        return _Piece(_within(first, _SUM) + operator(code) + right, _SUM)
    if code in ("*", "@"):
        right = _within(last, _PRODUCT if code == "*" else _POWER)
        markup = _within(first, _PRODUCT) + operator(code) + right
        # A matrix product keeps its brackets within an elementwise one.
        return _Piece(markup, _PRODUCT if code == "*" else _SUM)
    if code == "/":
        over = f"<mrow>{first.markup}</mrow><mrow>{last.markup}</mrow>"
        return _Piece(f"<mfrac>{over}</mfrac>", _POWER)
    if code == "**":
        raised = f"<mrow>{_within(first, _ATOM)}</mrow><mrow>{last.markup}</mrow>"
        return _Piece(f"<msup>{raised}</msup>", _POWER)
    if code == "negative":
        return _Piece(operator("-") + _within(first, _PRODUCT), _SUM)
    if code == "sqrt":
        return _Piece(f"<msqrt>{first.markup}</msqrt>", _ATOM)
    if code.endswith(" over"):
        sign = operator("∑") if code == "sum over" else f"<mi>{code.removesuffix(' over')}</mi>"
        axes = operator(",").join(each.markup for each in parts[1:])
        return _Piece(f"<msub>{sign}<mrow>{axes}</mrow></msub>{_within(first, _ATOM)}", _SUM)
    arguments = operator(",").join(each.markup for each in parts)
    return _Piece(f"<mi>{code}</mi>{bracketed(arguments)}", _ATOM)


def line(markup: str) -> str:
    return f'<math displaystyle="true"><mrow>{markup}</mrow></math>'
