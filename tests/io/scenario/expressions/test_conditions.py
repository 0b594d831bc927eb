import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi import InputError
from jaxepi.io.scenario.expressions.conditions import gap_of
from jaxepi.io.scenario.expressions.evaluation import evaluate
from jaxepi.io.scenario.expressions.parser import parse

DEFINITIONS = [("high", parse("a > 1")), ("both", parse("high * (b <= 2)")), ("n", parse("a + b"))]


def value(expression, a, b, groups=1):
    known = {"a": jnp.asarray(a, dtype=float), "b": jnp.asarray(b, dtype=float)}
    for name, definition in DEFINITIONS:
        known[name] = evaluate(definition, lambda _, name: known[name], groups)
    return evaluate(expression, lambda _, name: known[name], groups)


def gap(text):
    return gap_of(parse(text), DEFINITIONS)


@pytest.mark.parametrize(
    "text",
    [
        "a > b",
        "a >= 1",
        "2 * a <= b",
        "0 < a <= b < 3",
        "(a > 1) * (b >= 2)",
        "(a < 1) + (b > 2) * (a >= 2)",
        "max(a > 2, min(b < 1, a >= 1))",
        "both + (n < 1)",
        "a > where(0 < b < 2, 1, 2)",
    ],
)
def test_the_gap_is_positive_exactly_where_the_condition_holds(text):
    a, b = np.transpose(list(itertools.product([0, 0.5, 1, 2, 3], repeat=2)))
    np.testing.assert_array_equal(value(gap(text), a, b) > 0, value(parse(text), a, b) != 0)


def test_a_condition_on_all_groups_or_on_any():
    assert value(gap("min(a > 1)"), [0.5, 4], 0, groups=2) == -0.5
    assert value(gap("sum(a > 1)"), [0.5, 4], 0, groups=2) == 3


def test_equality_holds_when_compiled_and_keeps_its_slope():
    compiled = jax.jit(jax.value_and_grad(lambda a: value(gap("2 * a >= 100"), a, 0)))
    at_equality, slope = compiled(50.0)
    assert 0 < at_equality < 1e-20
    assert slope == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a == 1", "Use >= or <="),
        ("(a > 1) * (b != 1)", "Use >= or <="),
        ("0 == a < 2", "Use >= or <="),
        ("a - 100", "is not a condition"),
        ("n", "is not a condition"),
        ("1 - high", "is not a condition"),
        ("a * (b > 1)", "is not a condition"),
        ("high + (b > 1) >= 2", "compares a condition"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        gap(text)
