"""One step of each random component, over evenly spread normals, against its exact law."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats
from cases import Growth, approx

import jaxepi
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.transitions import advance_components, follow_components, start_path
from jaxepi.simulation.random.draws import bridge_sd

COUNT = 20_000
NORMALS = scipy.stats.norm.ppf((np.arange(COUNT) + 0.5) / COUNT)[:, None]
"""A share of these is within 1/COUNT of its probability."""


@eqx.filter_jit
def stepped(component, length):
    """What results show at the start and after one step, for each normal."""
    dynamics = Dynamics(Growth(0, 0, components={"rate": component}), {"I": 1})
    scale = jnp.ones(())

    def one(normals):
        start = start_path(dynamics, normals, scale)
        prepared = dynamics.prepare(length)
        y = start | follow_components(dynamics, length, prepared, start, start)
        y = advance_components(dynamics, length, y, prepared, normals, scale)
        return dynamics.report(0.0, start), dynamics.report(length, y)

    return jax.vmap(one)(NORMALS)


def moments(values):
    return np.mean(values), np.std(values)


def test_an_ornstein_uhlenbeck_driver():
    after = stepped(jaxepi.OrnsteinUhlenbeck(2.0, 1.0, 0.6, initial=-3.0), 0.5)[1]["rate"]
    assert moments(after) == approx((1 - 4 / np.e, 0.3 * np.sqrt(1 - np.exp(-2))), rel=1e-3)
    start = stepped(jaxepi.LogOrnsteinUhlenbeck(2.0, 3.0, 0.6), 0.5)[0]["rate"]
    assert moments(np.log(start)) == approx((np.log(3), 0.3), rel=1e-3)


def test_a_walk_keeps_its_mean():
    after = stepped(jaxepi.Walk(0.4, initial=3.0), 2.0)[1]["rate"]
    assert np.mean(after) == approx(3, rel=1e-3)
    assert np.std(np.log(after)) == approx(0.4 * np.sqrt(2), rel=1e-3)


def test_a_chain_follows_the_exponential_of_its_generator():
    rates = np.array([[-0.8, 0.7, 0.1], [0.2, -0.6, 0.4], [1.1, 0.3, -1.4]])

    def shares(values):
        return np.array([np.mean(values == regime) for regime in range(3)])

    after = stepped(jaxepi.Switching([0, 1, 2], rates, regime=2), 1.5)[1]["rate"]
    assert shares(after) == approx(scipy.linalg.expm(1.5 * rates)[2], abs=2 / COUNT)
    start = stepped(jaxepi.Switching([0, 1, 2], rates), 1.5)[0]["rate"]
    assert shares(start) == approx(scipy.linalg.expm(1e3 * rates)[0], abs=2 / COUNT)


def test_a_poisson_event_happens_a_poisson_number_of_times():
    counts = stepped(jaxepi.PoissonEvent(0.3, target="I", amount=1.0), 2.0)[1]["I"] - 1
    at_least = np.array([np.mean(counts > number) for number in range(2)])
    assert at_least == approx(scipy.stats.poisson.sf([0, 1], 0.6), abs=2 / COUNT)


def test_a_bridge_leaves_a_piece_the_variance_of_its_length():
    piece = jnp.array(0.3)
    left = jnp.array(0.8)
    assert (piece / left) ** 2 * left + bridge_sd(piece, left, left) ** 2 == approx(piece)
