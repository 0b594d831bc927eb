"""The block particle filter on linear Gaussian places, where a Kalman filter is exact."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from autoregressions import KALMAN, law
from cases import KEY, approx, array, within

import jaxepi

PLACES = 12
START = {"x": np.full(PLACES, 20.0)}
INFLOWS = np.linspace(4, 7, PLACES)
TIMES = np.arange(1.0, 21)
SEEN = [jaxepi.Normal("x", sd=1.0, column=f"y{at}", group=at) for at in range(PLACES)]
_GENERATOR = np.random.default_rng(0)
DATA = jaxepi.Data(
    TIMES,
    {f"y{at}": law(TIMES, x, 0.3).rvs(random_state=_GENERATOR) for at, x in enumerate(INFLOWS)},
)
BLOCKS = jaxepi.ParticleFilter(1000, 1.0, blocks="groups", discount=1.0)


class Ring(jaxepi.AbstractModel):
    compartments, infected, signed = ("x",), (), ("x",)
    inflow: jax.Array = array()
    decay: jax.Array = array()
    coupling: jax.Array = array()

    def flows(self, t, state):
        x = state["x"]
        arrivals = self.inflow + self.coupling * (jnp.roll(x, 1) - x)
        return [
            jaxepi.Flow("arrival", None, "x", arrivals, noise=jnp.full(PLACES, 1.5)),
            jaxepi.Flow("exit", "x", None, self.decay * x),
        ]


def likelihood(model, method):
    return jaxepi.log_likelihood(model, START, DATA, SEEN, method, key=KEY, replicates=16)


@pytest.mark.slow
def test_blocks_have_the_exact_likelihood_where_a_plain_filter_collapses():
    apart = Ring(INFLOWS, 0.3, 0.0)
    exact = sum(
        law(TIMES, x, 0.3).logpdf(y) for x, y in zip(INFLOWS, DATA.series.values(), strict=True)
    )
    found = likelihood(apart, BLOCKS)
    within(found.log_likelihood, exact, found.log_likelihood_error, largest=0.3)
    with pytest.warns(jaxepi.AccuracyWarning, match="collapsed.*12 observed groups.*blocks"):
        assert likelihood(apart, jaxepi.ParticleFilter(1000, 1.0)).log_likelihood < exact - 20
    # Coupling leaves a bias, which is small beside what the plain filter loses.
    coupled = Ring(INFLOWS, 0.3, 0.1)
    wanted = likelihood(coupled, KALMAN).log_likelihood
    assert likelihood(coupled, BLOCKS).log_likelihood == approx(wanted, abs=1.5)


@pytest.mark.validate
def test_the_gradient_is_the_exact_one():
    def slope(method, key):
        def total(model):
            found = jaxepi.log_likelihood(model, START, DATA, SEEN, method, key=key, replicates=2)
            return found.log_likelihood

        return jnp.hstack(jax.tree.leaves(jax.grad(total)(Ring(INFLOWS + 0.3, 0.3, 0.0))))[:-1]

    slopes = np.array([eqx.filter_jit(slope)(BLOCKS, key) for key in jax.random.split(KEY, 30)])
    within(slopes.mean(0), slope(KALMAN, KEY), slopes.std(0, ddof=1) / 30**0.5)


@pytest.mark.validate
def test_a_fit_with_blocks_ends_near_the_exact_maximum_and_has_smoothed_states():
    model = Ring(np.full(PLACES, 4.5), 0.22, 0.1)
    options = {"estimate": ["inflow", "decay"], "key": KEY, "starts": 2}
    with warnings.catch_warnings(action="ignore"):
        exact = jaxepi.fit(model, START, DATA, SEEN, likelihood=KALMAN, **options)
        found = jaxepi.fit(model, START, DATA, SEEN, likelihood=BLOCKS, **options)
    assert likelihood(found.model, KALMAN).log_likelihood > exact.log_likelihood - 1.5
    # Iterated filtering alone has come most of the way.
    start = likelihood(model, KALMAN).log_likelihood
    assert np.nanmax(found.trace[29]) > exact.log_likelihood - (exact.log_likelihood - start) / 4

    schedule = KALMAN.schedule(setup := found.fitted.problem.setup(), DATA)
    smoothed = [x.sample_states(setup, schedule, KEY, 1000).smoothed["x"] for x in (KALMAN, BLOCKS)]
    filtered = likelihood(found.model, KALMAN).mean["x"]
    gaps = [np.abs(each - smoothed[0].mean(1)).mean() for each in (smoothed[1].mean(1), filtered)]
    assert gaps[0] < gaps[1] / 1.5


@pytest.mark.parametrize(
    ("blocks", "seen", "message"),
    [
        ("region", SEEN, "unknown axis for blocks 'region'"),
        ("groups", [jaxepi.Normal("x", sd=1.0, column="y0")], "'y0' adds up several blocks"),
    ],
)
def test_what_no_block_can_weigh_is_refused(blocks, seen, message):
    method = jaxepi.ParticleFilter(10, 1.0, blocks=blocks)
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.log_likelihood(Ring(INFLOWS, 0.3, 0.0), START, DATA, seen, method, key=KEY)
