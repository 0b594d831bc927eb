"""The search within limits, against problems whose answers are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi.numerics.constrained import Box, Slopes, descend, step_within_limits


def nearest_in_a_half_space(centre, normal):
    """The cost is the squared distance from `centre`, and normal · z must not be above zero."""

    def evaluate(z):
        values = np.array([np.sum((z - centre) ** 2), normal @ z])
        return Slopes(values, np.zeros(2), np.array([2 * (z - centre), normal]))

    return evaluate


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_point_and_the_price_are_those_of_a_projection(seed):
    centre, normal = np.random.default_rng(seed).uniform(0.2, 1, (2, 3)) * [[1], [(-1) ** seed]]
    box = Box(np.full(3, -2.0), np.full(3, 2.0))
    units = np.array([1, np.linalg.norm(normal)])
    evaluate = nearest_in_a_half_space(centre, normal)
    found = descend(evaluate, np.zeros(3), box, steps=300, rate=0.04, units=units, penalty=10.0)
    excess = max(normal @ centre, 0) / (normal @ normal)
    assert found.z == pytest.approx(centre - excess * normal, abs=2e-3)
    assert found.prices[150:].mean() == pytest.approx(2 * excess, abs=1e-2)


def test_newton_steps_leave_an_entry_at_its_bound_if_the_others_can_do():
    evaluate = nearest_in_a_half_space(np.zeros(3), np.ones(3))
    box = Box(np.full(3, -1.0), np.full(3, 1.0))

    def missed(found):
        return found.values[1:] > 1e-12, found.values[1:]

    z, _ = step_within_limits(evaluate, np.array([1, -0.2, -0.4]), box, missed, 1)
    assert z == pytest.approx([1, -0.4, -0.6])
    z, _ = step_within_limits(evaluate, np.array([1.0, 1, -1]), box, missed, 1)
    assert z == pytest.approx([0.5, 0.5, -1])
