"""Analyses of large sparse models, against SciPy and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from cases import KEY, approx, array, within
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse

import jaxepi
from experiments.benchmarks import places
from jaxepi import Flow, InputError

NODES = 1500
GRAPH = places.graph(NODES)
(TOP,), MODE = scipy.sparse.linalg.eigsh(GRAPH, 1, which="LA")
START = {"S": np.full(NODES, 0.9), "I": np.full(NODES, 0.1)}


class Network(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)
    links: object
    recovery: jax.Array = array()

    def flows(self, t, state):
        force = 0.2 * (self.links @ state["I"])
        return [
            Flow("infection", "S", "I", force * state["S"], infection=True),
            Flow("recovery", "I", "S", self.recovery * state["I"]),
        ]


def fixed_point(update):
    x = np.ones(NODES)
    for _ in range(300):
        x = update(0.2 * (GRAPH @ x))
    return x


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_products_are_those_of_scipy(seed):
    rng = np.random.default_rng(seed)
    dense = np.zeros(20)
    dense[rng.choice(20, 7, replace=False)] = rng.normal(size=7)
    dense, x = dense.reshape(4, 5), rng.normal(size=(5, 4))
    matrix = jaxepi.SparseMatrix.of(sp.csc_array(dense.reshape(4, 5)))
    assert np.asarray(matrix @ x) == approx(dense @ x)
    assert np.asarray(x @ matrix) == approx(x @ dense)
    assert np.asarray(matrix.T.sum(axis=0)) == approx(dense.sum(axis=1))


def test_r0_of_a_sparse_graph_has_its_gradient_in_every_link():
    def r0(model):
        return jaxepi.reproduction_number(model, START).value

    model = Network(GRAPH, 1)
    value, slopes = eqx.filter_value_and_grad(r0)(model)
    assert value == approx(0.2 * TOP, rel=1e-10)
    expected = 0.2 * MODE[model.links.rows, 0] * MODE[model.links.columns, 0]
    assert np.asarray(slopes.links.values) == approx(expected, abs=1e-10)


@pytest.mark.slow
def test_the_matrix_of_a_jax_sparse_model_is_formed_when_it_is_read():
    found = jaxepi.reproduction_number(Network(sparse.BCOO.from_scipy_sparse(GRAPH), 2), START)
    assert found.value == approx(0.1 * TOP, rel=1e-10)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(found)) < NODES**2 / 10
    np.testing.assert_allclose(found.matrix, 0.1 * GRAPH.toarray(), atol=1e-12)


@pytest.mark.slow
def test_the_endemic_state_and_its_gradient():
    def prevalence(model):
        return jaxepi.endemic_state(model, START).state["I"].mean()

    value, slopes = eqx.filter_value_and_grad(prevalence)(Network(GRAPH, 1))
    low, middle, high = (
        fixed_point(lambda force, rate=rate: force / (force + rate)).mean()
        for rate in (1 - 1e-5, 1, 1 + 1e-5)
    )
    assert value == approx(middle, rel=1e-8)
    assert slopes.recovery == approx((high - low) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_the_chance_of_an_outbreak():
    first = np.eye(1, NODES)[0]
    found = jaxepi.outbreak_probability(Network(GRAPH, 1), {"S": 1 - first, "I": first})
    assert found.probability == approx(fixed_point(lambda x: x / (x + 1))[0], rel=1e-7)


@pytest.mark.slow
def test_the_extinction_threshold_under_one_shared_noise():
    def scale(model):
        noisy = model.with_noise(jaxepi.Proportional({"I": 0.5}, by_group=False))
        return jaxepi.noise_threshold(noisy, jaxepi.Extinction(), START, key=KEY).scale

    value, slopes = eqx.filter_value_and_grad(scale)(Network(GRAPH, 1))
    expected = np.sqrt(2 * (0.2 * TOP - 1)) / 0.5
    assert value == approx(expected, rel=1e-8)
    assert slopes.recovery == approx(-4 / expected, rel=1e-6)


@pytest.mark.validate
def test_a_simulated_exponent_against_a_plain_loop():
    model = Network(GRAPH, 1).with_noise(jaxepi.Proportional({"I": 0.5}))
    found = jaxepi.stability_margin(model, jaxepi.Extinction(), START, key=KEY)
    rng, step, x, logs = np.random.default_rng(0), 0.01, np.ones((NODES, 8)), []
    drift = step * (0.2 * GRAPH - sp.eye_array(NODES))
    for _ in range(6000):
        x = x + drift @ (x + drift @ x / 2)
        x *= np.exp(0.5 * step**0.5 * rng.normal(size=x.shape) - step / 8)
        logs.append(np.log(x.sum(axis=0)))
        x /= x.sum(axis=0)
    rates = np.mean(logs[1000:], axis=0) / step
    within(found.value, rates.mean(), np.hypot(found.standard_error, rates.std(ddof=1) / 8**0.5))


def test_a_matrix_from_a_gravity_law_keeps_its_gradient():
    distances = np.array([1.0, 2.0, 4.0])
    ring = jaxepi.SparseMatrix([0, 1, 2], [1, 2, 0], distances, (3, 3))

    def r0(power):
        model = Network(ring.with_values(jnp.asarray(distances) ** -power), 1)
        return jaxepi.reproduction_number(model, {"S": np.ones(3)}).value

    # A ring's R0 is the geometric mean of its links.
    assert jax.value_and_grad(r0)(1.0) == approx((0.1, -0.1 * np.log(2)))


@pytest.mark.slow
def test_analyze_ranks_the_places_and_the_links(tmp_path):
    result = jaxepi.run(places.write(tmp_path, places.GRAPH, GRAPH), "analyze")
    response = result.summary["r0_response"]
    assert np.array(response["shares"]) == approx(MODE[:, 0] ** 2, abs=1e-9)
    links = sp.triu(GRAPH.multiply(MODE).multiply(MODE.T)).tocoo()
    ends = {f"n{side[links.data.argmax()]}" for side in (links.row, links.col)}
    assert set(next(iter(response["leading_entries"]["A"])).split(", ")) == ends


def test_the_exact_mean_square_states_its_limit():
    nodes = 10_000
    model = Network(places.graph(nodes), 3).with_noise(jaxepi.Proportional({"I": 0.5}))
    with pytest.raises(InputError, match="6,000"):
        jaxepi.noise_threshold(
            model, jaxepi.MeanSquare(about="disease-free"), {"S": np.ones(nodes)}
        )


@pytest.mark.slow
def test_where_r0_is_just_one_nothing_is_said_to_be_stable(tmp_path):
    summary = jaxepi.run(places.write(tmp_path, places.GRAPH, places.graph(6)), "analyze").summary
    assert summary["r0"] == approx(1)
    assert not summary["bistable"]
    assert summary["endemic"] is summary["disease_free_stable"] is None
