"""Operations on single numbers, with the results that XLA gives.

LLVM leaves some undefined, such as a division by zero or a shift by more than the width. Those are
guarded here. What is known beforehand is worked out at once, so that fixed indices cost nothing.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .code import Code
from .values import BOOL, Level, Unsupported, Value, known, scalar_type

_FOLDED: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
}


def _is(value: Value, number: float) -> bool:
    return value.number is not None and bool(value.number == number)


def _folded(name: str, a: Value, b: Value, dtype: np.dtype) -> Value | None:
    if a.number is None or b.number is None:
        return None
    with np.errstate(all="ignore"):
        return known(_FOLDED[name](a.number, b.number), dtype)


def _instruction(code: Code, name: str, a: Value, b: Value, dtype: np.dtype | None = None) -> Value:
    (left, right), level = code.operands(a, b)
    kind = code.type(a.dtype, level is Level.varying)
    return code.compute(f"{name} {kind} {left}, {right}", dtype or a.dtype, level)


def mangled(code: Code, dtype: np.dtype, varying: bool) -> str:
    """A type, as the names of LLVM's intrinsic functions spell it."""
    letter = "f" if dtype.kind == "f" else "i"
    return f"v{code.lanes}" * varying + f"{letter}{8 * dtype.itemsize}"


def intrinsic(name: str, code: Code, a: Value) -> Value:
    kind = code.type(a.dtype, a.varying)
    function = f"@llvm.{name}.{mangled(code, a.dtype, a.varying)}"
    code.definitions[f"declare {kind} {function}({kind})"] = None
    (operand,), level = code.operands(a)
    return code.compute(f"call {kind} {function}({kind} {operand})", a.dtype, level)


def _arithmetic(name: str, code: Code, a: Value, b: Value) -> Value:
    # A multiplication and an addition may be fused. No other liberty is taken.
    instruction = f"f{name} contract" if a.dtype.kind == "f" else name
    return _folded(name, a, b, a.dtype) or _instruction(code, instruction, a, b)


def add(code: Code, a: Value, b: Value) -> Value:
    if a.dtype == BOOL:
        return bitwise("or", code, a, b)
    return b if _is(a, 0) else a if _is(b, 0) else _arithmetic("add", code, a, b)


def subtract(code: Code, a: Value, b: Value) -> Value:
    return a if _is(b, 0) else _arithmetic("sub", code, a, b)


def multiply(code: Code, a: Value, b: Value) -> Value:
    return b if _is(a, 1) else a if _is(b, 1) else _arithmetic("mul", code, a, b)


def divide(code: Code, a: Value, b: Value) -> Value:
    if a.dtype.kind != "f":
        quotient = _instruction(code, _signed(a, "div"), a, _safe_divisor(code, a, b))
        return select(code, compare("eq", code, b, known(0, b.dtype)), known(-1, a.dtype), quotient)
    if b.number is not None and 1e-30 < abs(b.number) < 1e30:
        return multiply(code, a, known(1 / b.number, b.dtype))
    return _instruction(code, "fdiv", a, b)


def remainder(code: Code, a: Value, b: Value) -> Value:
    """Of whole numbers."""
    rest = _instruction(code, _signed(a, "rem"), a, _safe_divisor(code, a, b))
    return select(code, compare("eq", code, b, known(0, b.dtype)), a, rest)


def _signed(a: Value, name: str) -> str:
    return ("s" if a.dtype.kind == "i" else "u") + name


def _safe_divisor(code: Code, a: Value, b: Value) -> Value:
    """1 in place of a divisor on which the processor would trap."""
    traps = compare("eq", code, b, known(0, b.dtype))
    if a.dtype.kind == "i":
        least = compare("eq", code, a, known(np.iinfo(a.dtype).min, a.dtype))
        overflows = bitwise("and", code, least, compare("eq", code, b, known(-1, b.dtype)))
        traps = bitwise("or", code, traps, overflows)
    return select(code, traps, known(1, b.dtype), b)


def negate(code: Code, a: Value) -> Value:
    if a.dtype.kind != "f":
        return subtract(code, known(0, a.dtype), a)
    if a.number is not None:
        return known(-a.number, a.dtype)
    (operand,), level = code.operands(a)
    return code.compute(f"fneg {code.type(a.dtype, a.varying)} {operand}", a.dtype, level)


def absolute(code: Code, a: Value) -> Value:
    if a.dtype.kind == "f":
        return intrinsic("fabs", code, a)
    return select(code, compare("lt", code, a, known(0, a.dtype)), negate(code, a), a)


def sign(code: Code, a: Value) -> Value:
    """A zero or a NaN stays as it is."""
    zero = known(0, a.dtype)
    below = select(code, compare("lt", code, a, zero), known(-1, a.dtype), a)
    return select(code, compare("gt", code, a, zero), known(1, a.dtype), below)


def bitwise(name: str, code: Code, a: Value, b: Value) -> Value:
    if a.dtype == BOOL and name != "xor":
        for one, other in ((a, b), (b, a)):
            if one.number is not None:
                return other if bool(one.number) == (name == "and") else one
    return _folded(name, a, b, a.dtype) or _instruction(code, name, a, b)


def invert(code: Code, a: Value) -> Value:
    return bitwise("xor", code, a, known(-1, a.dtype))


def shift(name: str, code: Code, a: Value, by: Value) -> Value:
    bits = 8 * a.dtype.itemsize
    unsigned = np.dtype(f"u{a.dtype.itemsize}")
    within = compare("lt", code, bitcast(code, by, unsigned), known(bits, unsigned))
    shifted = _instruction(code, name, a, select(code, within, by, known(bits - 1, a.dtype)))
    return shifted if name == "ashr" else select(code, within, shifted, known(0, a.dtype))


def compare(name: str, code: Code, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        instruction = "fcmp une" if name == "ne" else f"fcmp o{name}"
    else:
        instruction = f"icmp {name if name in ('eq', 'ne') else _signed(a, name)}"
    return _folded(name, a, b, BOOL) or _instruction(code, instruction, a, b, BOOL)


def compare_in_total_order(name: str, code: Code, a: Value, b: Value) -> Value:
    """As a sort compares floats: −0 is below 0, and NaN lies beyond the infinity of its sign."""

    def rank(x: Value) -> Value:
        if x.dtype.kind != "f":
            return x
        bits = bitcast(code, x, np.dtype(f"i{x.dtype.itemsize}"))
        mirrored = bitwise("xor", code, bits, known(np.iinfo(bits.dtype).max, bits.dtype))
        return select(code, compare("lt", code, bits, known(0, bits.dtype)), mirrored, bits)

    return compare(name, code, rank(a), rank(b))


def select(code: Code, condition: Value, yes: Value, no: Value) -> Value:
    if condition.number is not None:
        return yes if condition.number else no
    if yes is no or (yes.level is no.level is Level.known and yes.name == no.name):
        return yes
    (test, first, second), level = code.operands(condition, yes, no)
    varying = level is Level.varying
    kind = code.type(yes.dtype, varying)
    text = f"select {code.type(BOOL, varying)} {test}, {kind} {first}, {kind} {second}"
    return code.compute(text, yes.dtype, level)


def extreme(test: str, code: Code, a: Value, b: Value) -> Value:
    """The larger for the `test` "gt", and the smaller for "lt". It is NaN if either is."""
    if a.level > b.level:
        a, b = b, a
    chosen = select(code, compare(test, code, a, b), a, b)
    return select(code, compare("ne", code, a, a), a, chosen) if a.dtype.kind == "f" else chosen


def clamp(code: Code, low: Value, a: Value, high: Value) -> Value:
    return extreme("lt", code, extreme("gt", code, a, low), high)


def is_finite(code: Code, a: Value) -> Value:
    return compare("lt", code, absolute(code, a), known(np.inf, a.dtype))


def integer_power(code: Code, a: Value, exponent: int) -> Value:
    if exponent < 0:
        return divide(code, known(1, a.dtype), integer_power(code, a, -exponent))
    if exponent == 0:
        return known(1, a.dtype)
    half = integer_power(code, a, exponent // 2)
    square = multiply(code, half, half)
    return multiply(code, square, a) if exponent % 2 else square


def round_away(code: Code, a: Value) -> Value:
    """To the nearest whole number, and from a half away from zero."""
    whole = intrinsic("trunc", code, a)
    far = compare("ge", code, absolute(code, subtract(code, a, whole)), known(0.5, a.dtype))
    return select(code, far, add(code, whole, sign(code, a)), whole)


def anywhere(code: Code, marked: Value) -> Value:
    """Whether any lane of a vector is marked."""
    packed = f"bitcast {code.type(BOOL, True)} {code.vector(marked)} to i{code.lanes}"
    bits = code.compute(packed, BOOL, Level.by_vector)
    return code.compute(f"icmp ne i{code.lanes} {bits.name}, 0", BOOL, Level.by_vector)


def _cast(code: Code, name: str, a: Value, dtype: np.dtype) -> Value:
    (operand,), level = code.operands(a)
    text = f"{name} {code.type(a.dtype, a.varying)} {operand} to {code.type(dtype, a.varying)}"
    # Two types may differ only in their sign, which LLVM does not tell apart.
    return code.compute(f"{text} ; {dtype}", dtype, level)


def bitcast(code: Code, a: Value, dtype: np.dtype) -> Value:
    if a.dtype.itemsize != dtype.itemsize:
        raise Unsupported("it reads the bits of a number as a type of another width")
    if a.number is not None and dtype.kind != "f":
        return known(a.number.view(dtype), dtype)
    return a if a.dtype == dtype else _cast(code, "bitcast", a, dtype)


def convert(code: Code, a: Value, dtype: np.dtype) -> Value:
    scalar_type(dtype)
    if a.dtype == dtype:
        return a
    if dtype == BOOL:
        return compare("ne", code, a, known(0, a.dtype))
    if a.dtype.kind == "f" and dtype.kind != "f":
        return _saturated(code, a, dtype)
    if a.number is not None:
        return known(a.number, dtype)
    if a.dtype.kind == "f":
        return _cast(code, "fpext" if dtype.itemsize > a.dtype.itemsize else "fptrunc", a, dtype)
    if dtype.kind == "f":
        return _cast(code, _signed(a, "itofp"), a, dtype)
    if a.dtype == BOOL or dtype.itemsize > a.dtype.itemsize:
        return _cast(code, "sext" if a.dtype.kind == "i" else "zext", a, dtype)
    return _cast(code, "trunc" if dtype.itemsize < a.dtype.itemsize else "bitcast", a, dtype)


def _saturated(code: Code, a: Value, dtype: np.dtype) -> Value:
    """A float as a whole number: the nearest in range, and zero for NaN."""
    limits = np.iinfo(dtype)
    high = compare("ge", code, a, known(float(limits.max + 1), a.dtype))
    low = compare("le", code, a, known(float(limits.min), a.dtype))
    outside = bitwise("or", code, bitwise("or", code, high, low), compare("ne", code, a, a))
    safe = select(code, outside, known(0, a.dtype), a)
    if safe.number is not None:
        whole = known(safe.number, dtype)
    else:
        whole = _cast(code, "fptosi" if dtype.kind == "i" else "fptoui", safe, dtype)
    whole = select(code, low, known(limits.min, dtype), whole)
    return select(code, high, known(limits.max, dtype), whole)
