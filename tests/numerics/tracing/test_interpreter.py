"""The analyses of a trace look inside branches, short loops and custom derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx

from jaxepi.numerics.tracing.dependence import depends_on
from jaxepi.numerics.tracing.frequencies import frequencies_of
from jaxepi.numerics.tracing.switches import Mode, with_switches
from jaxepi.numerics.tracing.vanishing import vanishes_with_all, vanishing

ONE = jnp.array(1.0)


def in_loop(function):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: function(x), x)


def in_branch(function):
    return lambda x: jax.lax.cond(ONE > 0, function, function, x)


def with_own_derivative(function):
    own = jax.custom_jvp(function)
    own.defjvp(lambda primals, tangents: (function(*primals), 7 * tangents[0]))
    return own


pytestmark = pytest.mark.parametrize("hidden", [jax.jit, in_loop, in_branch, with_own_derivative])


def test_a_frequency(hidden):
    rates = hidden(lambda t: jnp.sin(jnp.stack([t, 2 * t])).sum())
    found, periodic = frequencies_of(lambda t, _: rates(t), ONE, None)
    assert periodic
    assert np.unique(found) == approx(np.array([1, 2]) / (2 * np.pi))
    assert not frequencies_of(lambda t, _: hidden(jnp.exp)(t), ONE, None)[1]


def test_a_factor(hidden):
    assert vanishing(lambda x: [hidden(jnp.square)(x[0]) * (1 + x[1])], [ONE, ONE]) == [{0}]
    mixed = hidden(lambda x: jnp.ones((2, 2)) @ x)
    assert vanishes_with_all(lambda x: [mixed(x[0])], [jnp.ones(2)])
    assert not vanishes_with_all(lambda x: [hidden(jnp.cos)(x[0])], [ONE])
    # One entry's zero says nothing of a sum over all of them.
    assert vanishing(lambda x: [mixed(x[0])], [jnp.ones(2)]) == [set()]


def test_a_dependence(hidden):
    assert depends_on(hidden(jnp.sin), ONE)
    pair = hidden(lambda pair: (jnp.sin(pair[0]), jnp.cos(pair[1])))
    if hidden is not with_own_derivative:
        assert not depends_on(lambda x: pair((x, ONE))[1], ONE)


def test_a_switch_is_found_and_held(hidden):
    stepped = hidden(lambda t: jnp.where(t > 2, 5 * t, t))

    def at(t, sides):
        return with_switches(lambda t, *_: stepped(t), t, None, None, Mode(in_time=sides))

    later = at(3.0, None)
    assert later.result == 15
    assert later.in_time.side.all()
    assert at(1.0, later.in_time.side).result == 5
    slope = jax.grad(lambda t: at(t, later.in_time.side).result)(1.0)
    assert slope == (7 if hidden is with_own_derivative else 5)
