"""Extinction where drivers change the rates of the infected and nothing else."""

import jax
import numpy as np
import pytest
import scipy.linalg
from cases import KEY, within
from stated import parts, stated

import jaxepi

DRIVER = {"b": {"kind": "log-ou", "median": "beta", "reversion": 0.5, "sigma": 0.6}}


def seirs():
    flows = ["S>>E: b * S * I / 1000", "E>I: E / 3", "I>R: I / 4", "R>S: 0.1 * R", "S>R: v * S"]
    values = {"beta": 0.2, "v": 0.0}
    return stated("SEIR", flows, {"S": 1000}, infected="EI", parameters=values, driver=DRIVER)


def exponents(beta, paths=400, steps=4000, dt=0.1):
    """By NumPy, for each path. The first fifth lets the direction settle."""
    generator = np.random.default_rng(0)
    sd = 0.6 / np.sqrt(2 * 0.5)
    kept = np.exp(-0.5 * dt)
    z = sd * generator.normal(size=paths)
    grid = np.linspace(-6 * sd, 6 * sd, 4001)
    jacobians = np.array([[[-1 / 3, beta * np.exp(x)], [1 / 3, -1 / 4]] for x in grid])
    moves = scipy.linalg.expm(dt * jacobians)
    x = np.ones((paths, 2))
    growth = []
    for _ in range(steps):
        nearest = np.rint((z - grid[0]) / (grid[1] - grid[0])).astype(int)
        x = np.einsum("pij,pj->pi", moves[nearest], x)
        growth.append(np.log(x.sum(axis=1)))
        x /= x.sum(axis=1, keepdims=True)
        z = kept * z + sd * np.sqrt(1 - kept**2) * generator.normal(size=paths)
    return np.mean(growth[steps // 5 :], axis=0) / dt


@pytest.mark.validate
def test_the_exponent_of_two_stages_and_its_gradient():
    scenario = seirs()

    def margin(beta):
        model, initial = parts(scenario, beta=beta)
        found = jaxepi.stability_margin(model, jaxepi.Extinction(tolerance=0.02), initial, key=KEY)
        return found.value, found.standard_error

    (value, error), slope = jax.value_and_grad(margin, has_aux=True)(jax.numpy.array(0.2))
    truth = exponents(0.2)
    within(value, truth.mean(), np.hypot(error, truth.std() / np.sqrt(len(truth))))
    slopes = (exponents(0.201) - exponents(0.199)) / 0.002
    # The search aims at six tolerances for a gradient.
    assert slope == pytest.approx(slopes.mean(), rel=6 * 0.02)
