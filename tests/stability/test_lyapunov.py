"""Growth exponents of two infected groups, and their gradients, against Khasminskii's formula."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from cases import KEY, Linear, approx, array, within

import jaxepi
from jaxepi import AlmostSure, Extinction, Flow
from jaxepi.models.dynamics import Dynamics
from jaxepi.stability.estimator import Effort
from jaxepi.stability.extinction import ExtinctionEstimator, at_rest

CONTACTS, SIGMA = np.array([[0.9, 0.7], [0.4, 0.6]]), 1.5
INITIAL = {"S": 0.99, "I": 0.01, "R": 0.0}


def khasminskii(drift, kicks, points=201):
    """The top exponent of dx = Ax dt + Σ Bx dW in the plane, from the diffusion of its angle."""
    angle = np.pi * np.arange(points) / points
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    stretch, turn = (
        np.einsum("ip,kij,jp->kp", side, [drift, *kicks], along) for side in (along, across)
    )
    growth = stretch[0] + (turn[1:] ** 2 - stretch[1:] ** 2).sum(axis=0) / 2
    speed, spread = turn[0] - (stretch * turn)[1:].sum(axis=0), (turn[1:] ** 2).sum(axis=0)
    slope = scipy.linalg.circulant(np.fft.ifft(2j * np.fft.fftfreq(points, 1 / points)).real)
    generator = speed[:, None] * slope + spread[:, None] / 2 * slope @ slope
    density = np.linalg.svd(generator)[0][:, -1]
    return density @ growth / density.sum()


def invasion(contacts):
    kicks = [SIGMA * row[:, None] * contacts for row in np.eye(2)]
    return khasminskii(contacts - 0.5 * np.eye(2), kicks)


def differences(function, matrix):
    nudges = 1e-4 * np.eye(4).reshape(4, 2, 2)
    return np.reshape([function(matrix + d) - function(matrix - d) for d in nudges], (2, 2)) / 2e-4


class SIRS(jaxepi.AbstractModel):
    """Noise on each group's infections moves the other's force of infection, and can reverse it."""

    compartments, infected, groups = ("S", "I", "R"), ("I",), 2
    contacts: jax.Array = array()

    def flows(self, t, state):
        incidence = state["S"] * jaxepi.mix(self.contacts, state["I"])
        return [
            Flow("infection", "S", "I", incidence, infection=True, noise=SIGMA * incidence),
            Flow("recovery", "I", "R", 0.5 * state["I"]),
            Flow("waning", "R", "S", 0.1 * state["R"]),
        ]


def exponent(model, initial, tolerance):
    found = jaxepi.stability_margin(model, Extinction(tolerance=tolerance), initial, key=KEY)
    return found.value, found


def test_the_reference_gives_the_closed_form_of_a_spiral():
    spin = np.array([[0.0, -1.0], [1.0, 0.0]])
    assert khasminskii(spin - np.eye(2), [0.4 * np.eye(2), 0.6 * spin]) == approx(-1 - 0.08 + 0.18)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "tolerance"),
    [(lambda f: f, 0.003), (eqx.filter_jit, 0.02)],
    ids=["as a linear equation", "through the solver, under jit"],
)
def test_noises_that_act_on_each_other(transform, tolerance):
    def replicates(contacts):
        found = exponent(SIRS(contacts), INITIAL, tolerance)[1]
        return found.replicates, found

    slopes, found = transform(jax.jacrev(replicates, has_aux=True))(CONTACTS)
    within(found.value, invasion(CONTACTS), found.standard_error)
    truth, error = differences(invasion, CONTACTS), np.linalg.norm(scipy.stats.sem(slopes))
    within(np.linalg.norm(slopes.mean(axis=0) - truth), 0, error)
    assert error < np.linalg.norm(truth) / 2


@pytest.mark.slow
def test_such_noises_leave_no_first_order_bias_in_a_long_step():
    @eqx.filter_jit
    def samples(dynamics):
        estimator, effort = (
            at_rest(ExtinctionEstimator(dynamics, None)),
            Effort(jnp.asarray(0.2), jnp.int32(128)),
        )
        return jax.lax.map(
            lambda key: estimator.sample(1.0, effort, key), jax.random.split(KEY, 32)
        )

    values = samples(Dynamics(SIRS(CONTACTS), INITIAL)).value
    within(values.mean(), invasion(CONTACTS), scipy.stats.sem(values))


@pytest.mark.slow
def test_the_recovered_count_as_the_susceptible_they_will_become():
    slopes, _ = jax.grad(exponent, 1, has_aux=True)(SIRS(CONTACTS), INITIAL, 0.05)
    assert abs(slopes["S"]) > 0.01
    assert slopes["R"] == approx(slopes["S"])


def test_the_gradient_does_not_depend_on_units():
    matrix, units = np.array([[-0.1, 0.2], [0.1, 0.1]]), np.array([[1, 1e3], [1e-3, 1]])

    def margin(matrix):
        model = Linear(matrix * units, noise=jaxepi.Proportional({"x": 1}))
        return jaxepi.stability_margin(model, AlmostSure(about="disease-free"), key=KEY).value

    truth = differences(lambda a: khasminskii(a, [np.diag(row) for row in np.eye(2)]), matrix)
    assert jax.grad(margin)(matrix) == approx(truth, rel=0.02)
