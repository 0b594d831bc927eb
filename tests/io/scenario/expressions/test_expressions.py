import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi import InputError
from jaxepi.io.scenario.expressions.evaluation import evaluate
from jaxepi.io.scenario.expressions.parser import parse

NAMES = {"a": 0.7, "lambda": 1.9, "v": [1.0, 2.0], "M": [[1.0, 2.0], [3.0, 4.0]]}


def value(text, **names):
    known = NAMES | names
    return evaluate(parse(text), lambda kind, name: jnp.asarray(known[name]), 2, guard=True)


def _compound(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " / "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("sin({})".format),
        inner.map("({})**2".format),
        st.tuples(inner, inner).map(lambda pair: "max({}, {})".format(*pair)),
    )


@given(st.recursive(st.sampled_from(["a", "2.5", "1e-1", "3."]), _compound, max_leaves=10))
def test_arithmetic_agrees_with_python(text):
    try:
        expected = eval(text, {"a": 0.7, "sin": np.sin})
    except (ZeroDivisionError, RuntimeWarning):
        return
    assert value(text) == approx(expected, rel=1e-9, abs=1e-9)


@settings(max_examples=3000)
@given(
    st.one_of(
        st.text(max_size=20),
        st.lists(
            st.sampled_from([*"av1.e+-*/@<=(), _'[", "**", "max(", "where(", "total("]), max_size=14
        ).map("".join),
    )
)
def test_any_text_is_refused_or_gives_a_balanced_program(text):
    try:
        program = parse(text).program
    except InputError:
        return
    pushed = sum(2 if code.startswith("link") else 1 for code, _ in program)
    assert (
        pushed - sum(count for code, count in program if code not in ("number", "name", "total"))
        == 1
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2**2 + 2**3**2 + 2**-1", 508.5),
        ("lambda * v", [1.9, 3.8]),
        ("M @ v", [5, 11]),
        ("v @ M", [7, 10]),
        ("v @ v + sum(a)", 6.4),
        ("where(v > 1, v, 0) + max(v)", [2, 4]),
        ("0 < v < 2", [1, 0]),
        ("+".join(["1"] * 2000), 2000),
        ("floor(v / 2) + floor(-a)", [-1, 0]),
        ("mod(v + 6, 7) + mod(-1, 4)", [3, 4]),
        ("tanh(log(v))", [0, 0.6]),
    ],
    ids=range(11),
)
def test_values(text, expected):
    np.testing.assert_allclose(value(text), expected)


@pytest.mark.parametrize(
    "text", ["where(x > 0, a * a / x, a)", "a + sqrt(x * a)", "where(x > 0, a * log(x), a)"]
)
def test_gradients_stay_finite_at_zero(text):
    gradient = jax.grad(lambda both: value(text, a=both[0], x=both[1]))(jnp.array([2.0, 0.0]))
    np.testing.assert_array_equal(gradient, [1, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("a.real", "expected an operator"),
        ("a ^ 2", r"Write a power as \*\*"),
        ("epx(a)", "Did you mean 'exp'"),
        ("where(a, 1)", "takes 3"),
        ("(" * 100 + "a" + ")" * 100, "nesting"),
        ("a+" * 6000 + "a", "length"),
        ("a % 7", r"mod\(x, y\)"),
        ("a > 1 and a < 2", "both of two conditions"),
        ("total(first-dose)", "in quotation marks"),
    ],
    ids=range(10),
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize(("exponent", "slope"), [(0.5, 0), (0.97, 0), (1, 1), (1.5, 0), (0, 0)])
def test_a_power_of_zero_has_finite_derivatives(exponent, slope):
    def power(both):
        return value("x**a", x=both[0], a=both[1])

    point = jnp.array([0.0, exponent])
    assert power(point) == 0.0**exponent
    np.testing.assert_array_equal(jax.grad(power)(point), [slope, 0])
    assert np.isfinite(jax.jacfwd(jax.grad(power))(point)).all()
