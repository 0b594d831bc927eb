"""Growth exponents of two infected groups, and their gradients, against Khasminskii's formula."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cases import KEY, Linear, approx, array, within
from references import khasminskii

import jaxepi
from jaxepi import AlmostSure, Extinction, Flow
from jaxepi.models.dynamics import Dynamics
from jaxepi.stability.extinction.methods import for_sampling, general_estimator
from jaxepi.stability.sampling.estimator import Effort

CONTACTS, SIGMA = np.array([[0.9, 0.7], [0.4, 0.6]]), 1.5
INITIAL = {"S": 0.99, "I": 0.01, "R": 0.0}


def invasion(contacts, sigma=SIGMA):
    kicks = [sigma * row[:, None] * contacts for row in np.eye(2)]
    return khasminskii(contacts - 0.5 * np.eye(2), kicks)


def differences(function, matrix):
    nudges = 1e-4 * np.eye(4).reshape(4, 2, 2)
    return np.reshape([function(matrix + d) - function(matrix - d) for d in nudges], (2, 2)) / 2e-4


class SIRS(jaxepi.AbstractModel):
    """Noise on each group's infections moves the other's force of infection, and can reverse it."""

    compartments, infected, groups = ("S", "I", "R"), ("I",), 2
    contacts: jax.Array = array()
    sigma: jax.Array = array()

    def flows(self, t, state):
        incidence = state["S"] * jaxepi.mix(self.contacts, state["I"])
        return [
            Flow("infection", "S", "I", incidence, infection=True, noise=self.sigma * incidence),
            Flow("recovery", "I", "R", 0.5 * state["I"]),
            Flow("waning", "R", "S", 0.1 * state["R"]),
        ]


def exponent(model, initial, tolerance, key=KEY):
    found = jaxepi.stability_margin(model, Extinction(tolerance=tolerance), initial, key=key)
    return found.value, found


def test_the_reference_gives_the_closed_form_of_a_spiral():
    spin = np.array([[0.0, -1.0], [1.0, 0.0]])
    assert khasminskii(spin - np.eye(2), [0.4 * np.eye(2), 0.6 * spin]) == approx(-1 - 0.08 + 0.18)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "sigma", "tolerance", "keys", "share"),
    [
        (lambda f: f, 0.5, 0.003, 1, 0.02),
        pytest.param(eqx.filter_jit, 0.5, 0.02, 1, 0.04, marks=pytest.mark.validate),
        # Strong noise often reverses a deviation, which gives each path's gradient heavy tails.
        pytest.param(lambda f: f, SIGMA, 0.003, 24, 0.2, marks=pytest.mark.validate),
    ],
    ids=["as a linear equation", "through the solver, under jit", "strong noise"],
)
def test_noises_that_act_on_each_other(transform, sigma, tolerance, keys, share):
    contacts = np.array([[0.9, 0.25], [0.15, 0.6]])

    def replicates(contacts, key):
        found = exponent(SIRS(contacts, sigma), INITIAL, tolerance, key)[1]
        return found.replicates, found

    run = transform(jax.jacrev(replicates, has_aux=True))
    each, margins = zip(*(run(contacts, key) for key in jax.random.split(KEY, keys)), strict=True)
    within(margins[0].value, invasion(contacts, sigma), margins[0].standard_error)
    slopes = np.concatenate(each)
    truth = differences(lambda contacts: invasion(contacts, sigma), contacts)
    error = np.linalg.norm(scipy.stats.sem(slopes))
    miss = np.linalg.norm(slopes.mean(axis=0) - truth)
    size = np.linalg.norm(truth)
    # The replicates show the sampling error. The step's bias is held to the tolerance.
    assert miss < 4 * error + tolerance * size < share * size


@pytest.mark.slow
def test_such_noises_leave_no_first_order_bias_in_a_long_step():
    @eqx.filter_jit
    def samples(dynamics):
        estimator, effort = (
            for_sampling(general_estimator(dynamics, None)).estimator,
            Effort(jnp.asarray(0.2), jnp.int32(128)),
        )
        return jax.lax.map(
            lambda key: estimator.sample(1.0, effort, key), jax.random.split(KEY, 32)
        )

    values = samples(Dynamics(SIRS(CONTACTS, SIGMA), INITIAL)).value
    within(values.mean(), invasion(CONTACTS), scipy.stats.sem(values))


@pytest.mark.slow
def test_the_recovered_count_as_the_susceptible_they_will_become():
    slopes, _ = jax.grad(exponent, 1, has_aux=True)(SIRS(CONTACTS, 0.3), INITIAL, 0.003)
    # More susceptible people act as more contacts do.
    truth = np.sum(CONTACTS * differences(lambda contacts: invasion(contacts, 0.3), CONTACTS))
    assert slopes["S"] == approx(truth, rel=0.02)
    assert slopes["R"] == approx(slopes["S"])


@pytest.mark.slow
def test_the_gradient_does_not_depend_on_units():
    matrix, units = np.array([[-0.1, 0.2], [0.1, 0.1]]), np.array([[1, 1e3], [1e-3, 1]])

    def margin(matrix):
        model = Linear(matrix * units, noise=jaxepi.Proportional({"x": 1}))
        return jaxepi.stability_margin(model, AlmostSure(about="disease-free"), key=KEY).value

    truth = differences(lambda a: khasminskii(a, [np.diag(row) for row in np.eye(2)]), matrix)
    assert jax.grad(margin)(matrix) == approx(truth, rel=0.02)
