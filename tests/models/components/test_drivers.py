import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from cases import KEY, Growth, Immigration, Linear, approx, differences, simulate, within

import jaxepi
from jaxepi import Follower, InputError, LogOrnsteinUhlenbeck, OrnsteinUhlenbeck, Switching, Walk

RATES = np.array([[0, 0.7, 0.1], [0.2, 0, 0.4], [1.1, 0.3, 0]])
VALUES = np.array([-1.0, 0.5, 2.0])


def generator(rates):
    between = rates - np.diag(np.diag(rates))
    return between - np.diag(between.sum(axis=1))


def stationary_law(rates):
    law = scipy.linalg.null_space(generator(rates).T)[:, 0]
    return law / law.sum()


@pytest.mark.slow
def test_transitions_are_exact_at_a_long_step():
    drivers = {
        "ou": OrnsteinUhlenbeck(2.0, 1.0, 0.6, initial=-3.0),
        "settled": OrnsteinUhlenbeck(2.0, [1.0, 5.0], 0.6),
        "log": LogOrnsteinUhlenbeck(0.5, 2.0, 0.4, by_group=True),
        "walk": Walk(0.3, initial=2.0),
        "chain": Switching(VALUES, RATES, regime=2),
        "twice": Follower("chain", 2 * VALUES),
        "mixed": Switching(VALUES, generator(RATES), by_group=True),
    }
    model = Growth(0, 0, components=drivers)
    options = {"paths": 20_000, "step": 0.75, "key": KEY, "quantiles": (), "keep_paths": True}
    found = simulate(model, {"I": [1, 1]}, [0, 1.5], **options)

    def moments(chances):
        return chances @ VALUES, np.sqrt(chances @ VALUES**2 - (chances @ VALUES) ** 2)

    log_normal = scipy.stats.lognorm(0.4, scale=2)
    truths = {
        "ou": (1 - 4 * np.exp(-3), 0.3 * np.sqrt(1 - np.exp(-6))),
        "settled": (np.array([1, 5]), 0.3),
        "log": (log_normal.mean(), log_normal.std()),
        "walk": (2, 2 * np.sqrt(np.expm1(0.09 * 1.5))),
        "chain": moments(scipy.linalg.expm(1.5 * generator(RATES))[2]),
        "mixed": moments(stationary_law(RATES)),
    }
    for name, (mean, sd) in truths.items():
        within(found.mean[name][-1], mean, found.mean_error[name][-1])
        within(found.sd[name][-1], sd, found.sd_error[name][-1])
    within(found.sd["log"][0], log_normal.std(), found.sd_error["log"][0])
    np.testing.assert_array_equal(found.paths["twice"], 2 * found.paths["chain"])

    def between_groups(name):
        return np.corrcoef(found.paths[name][:, -1].T)[0, 1]

    assert between_groups("settled") == approx(1)
    within([between_groups("log"), between_groups("mixed")], 0, 20_000**-0.5, largest=0.01)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: OrnsteinUhlenbeck(0, 1, 1), "reversion has the value 0. Give a number above"),
        (lambda: LogOrnsteinUhlenbeck(1, -1, 1), "median has the value -1"),
        (lambda: Walk(0.1), "initial is missing"),
        (lambda: Switching([1, 2], [0.1, 0.2]), "Give a 2 × 2 matrix"),
        (lambda: Switching([1, 2], [[0, -1], [1, 0]]), r"rates\[0\]\[1\] is -1"),
        (lambda: Switching([1, 2], [[0.9, 0.1], [0.2, 0.8]]), "rates, not probabilities"),
        (lambda: Switching([1, 2], np.zeros((2, 2))), "give the initial regime"),
    ],
)
def test_bad_drivers(build, words):
    with pytest.raises(InputError, match=words):
        build()


@pytest.mark.parametrize(
    ("components", "words"),
    [
        ({"I": Walk(0.1, initial=1)}, "both a component and a compartment"),
        ({"a": Follower("b", [1, 2])}, "unknown switching driver"),
        ({"a": Follower("b", [1, 2]), "b": Switching(VALUES, RATES)}, "one value for each"),
        ({"a": 3}, "components.a is 3"),
        ({"a": Walk(0.1, initial=1)}, "Diffrax's terms would leave it out"),
    ],
)
def test_components_that_do_not_fit(components, words):
    with pytest.raises(InputError, match=words):
        jaxepi.stochastic_equation(Growth(0, 0, components=components), {"I": 1}).terms()


@pytest.mark.slow
def test_a_driver_leaves_the_brownian_paths_alone():
    def paths(model):
        options = {"paths": 4, "step": 0.1, "key": KEY, "keep_paths": True, "quantiles": ()}
        return simulate(model, {"I": 1}, [0, 1], **options).paths["I"]

    plain = Growth(0.1, 0.3)
    assert paths(plain.with_components(x=Walk(1, initial=1))) == approx(paths(plain), rel=1e-7)


@pytest.mark.slow
def test_means_and_sds_have_gradients_in_the_rates_of_switching():
    def exact(rates):
        chances = stationary_law(rates)
        # The inflow is held over each step of 1/4, and the chain is exact at the steps.
        later = [scipy.linalg.expm(generator(rates) * lag / 4) @ VALUES for lag in range(8)]
        moments = np.array([chances @ (VALUES * each) for each in later]) - (chances @ VALUES) ** 2
        return 2 * chances @ VALUES + np.sqrt(scipy.linalg.toeplitz(moments).sum()) / 4

    def ensemble(rates, key, **options):
        model = Immigration(0, 0, 0, signed=("x",), components={"inflow": Switching(VALUES, rates)})
        return simulate(model, {}, [0, 2], paths=4096, step=0.25, key=key, **options)

    def simulated(rates, key):
        found = ensemble(rates, key, quantiles=())
        return found.mean["x"][-1, 0] + found.sd["x"][-1, 0]

    gradient = jax.jit(jax.grad(simulated))
    rows = np.array([gradient(jnp.array(RATES), key) for key in jax.random.split(KEY, 32)])
    between = ~np.eye(3, dtype=bool)
    errors = scipy.stats.sem(rows)[between]
    within(rows.mean(axis=0)[between], differences(exact, RATES)[between], errors, errors=4.5)
    assert errors.max() < 0.05
    with pytest.raises(RuntimeError, match="Means and sds have one"):
        jax.grad(lambda rates: ensemble(rates, KEY).quantiles[0.5]["x"].sum())(jnp.array(RATES))


def test_a_component_replaces_a_number_but_not_a_matrix():
    class Plain(jaxepi.AbstractModel):
        compartments, infected = ("x",), ()
        inflow: float = 1.0

        def flows(self, t, state):
            return [jaxepi.Flow("arrival", None, "x", self.inflow)]

    curve = jaxepi.LinearCurve([0, 1], [3, 5])
    equation = jaxepi.stochastic_equation(Plain().with_components(inflow=curve))
    assert equation.terms().vf(0.5, equation.y0, None) == approx(np.array([4.0]))
    with pytest.raises(InputError, match="would replace a matrix"):
        jaxepi.stochastic_equation(Linear(np.eye(2)).with_components(matrix=curve))
