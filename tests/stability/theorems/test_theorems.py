import dataclasses

import numpy as np
import pytest
from cases import KEY, approx, example, noisy, simulate, within
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from jaxepi.models.families import FAMILIES


def verdicts(model):
    return {each.name.partition("Theorem ")[2]: each for each in jaxepi.conditions(model)}


@given(st.integers(0, 2**32 - 1), st.integers(2, 6))
def test_tree_weights_are_the_cofactors_of_the_laplacian(seed, size):
    matrix = np.random.default_rng(seed).random((size, size))
    laplacian = np.diag(matrix.sum(axis=1)) - matrix
    cofactors = np.array(
        [np.linalg.det(np.delete(np.delete(laplacian, k, 0), k, 1)) for k in range(size)]
    )
    np.testing.assert_allclose(jaxepi.tree_weights(matrix), cofactors / cofactors.sum(), rtol=1e-9)


def test_cai_2013():
    model = example("ratio-sirs-scaled")
    found = verdicts(model)
    assert {name: each.holds for name, each in found.items()} == {
        "1": True,
        "2": True,
        "4": True,
        "4, as its proof needs": False,
        "11": None,
        "13": True,
    }
    assert found["13"].scale == approx(1.24721913)
    assert verdicts(noisy(model, x=1, y=0))["13"].scale == approx(2.17391948)
    assert verdicts(model.with_noise(jaxepi.Proportional({"x": 0.5, "y": 0.3})))[
        "11"
    ].scale == approx(np.sqrt(2.2) / 0.5)


def test_fan_2012():
    model = example("delayed-seir")
    assert verdicts(model)["4.3"].holds
    limits = [
        verdicts(noisy(model, S=[0, 0], E=row, I=[0, 0], R=[0, 0]))["4.3"].scale
        for row in np.eye(2)
    ]
    np.testing.assert_allclose(limits, [1.09544512, 0.9486833], atol=1e-7)


def test_rifhat_2013_on_both_readings():
    model = noisy(example("delayed-sirs"), S=0, I=1, R=0)
    found, q = verdicts(model), 0.5 * 2.73913043 / 0.3
    assert found["6"].scale == approx(np.sqrt(0.4))
    assert found["7"].scale == found["8"].scale == approx(np.sqrt(0.4 * q / (1 + q)))
    # Theorem 7's constants need 2μ₁k ≥ (μ₁ + μ₃)βS*, which these values miss at any noise.
    assert found["7, with the proof's constants"].scale == 0
    assert 0 < found["6, with the proof's constants"].scale <= found["6"].scale


@pytest.mark.parametrize(
    ("transmission", "words"),
    [([[0.5, 0], [0.5, 0.2]], "irreducible"), ([[1e-3, 1e-3], [1e-3, 1e-3]], "R0 > 1")],
)
def test_a_theorem_says_when_it_does_not_apply(transmission, words):
    for each in jaxepi.conditions(
        example("multigroup-sirs", parameters__transmission=transmission)
    ):
        assert each.holds is None
        assert words in each.reason


def test_the_time_average_of_zhao_2014_with_nobody_infected():
    b, d, sigma = 0.25, 0.3, 0.15
    model = jaxepi.NetworkSI(
        b, 0.025, d, 0.01, jaxepi.Degrees([0.5, 0.5]), noise=jaxepi.Proportional({"S": sigma})
    )
    outcomes = {"average": lambda times, path: ((path["S"][20:, 0] - b / d) ** 2).mean()}
    found = simulate(
        model,
        {"S": b / d},
        np.arange(101),
        paths=2000,
        step=0.05,
        key=KEY,
        solver="splitting",
        quantiles=(),
        outcomes=outcomes,
    )
    average, theorems = found.outcomes["average"], verdicts(model)
    within(average.mean, (b / d) ** 2 * sigma**2 / (2 * d - sigma**2), average.standard_error)
    assert theorems["3"].scale == approx(np.sqrt(0.4) / sigma)
    assert 2 * average.mean < theorems["3"].bound.bound < np.inf
    assert theorems["5"].holds is None


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda m: {"components": {"rain": jaxepi.StepCurve([0, 1], [1, 2])}}, "this one has rain"),
        (lambda m: {"signed": m.compartments[:1]}, "signed compartments"),
        (lambda m: {"forcing_period": 365.0}, "forcing period"),
        (lambda m: {"noise_scale": 2.0}, "noise scale"),
    ],
)
def test_no_theorem_applies_beyond_its_papers_equations(name, change, reason):
    model = example(name)
    found = jaxepi.conditions(dataclasses.replace(model, **change(model)))
    assert found
    for condition in found:
        assert condition.holds is None
        assert condition.scale is None
        assert reason in condition.reason
