import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, Growth, approx, differences, simulate, within
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import jaxepi
from jaxepi import InputError, LinearCurve, SplineCurve, StepCurve

TIMES = np.linspace(-7.03, 19.01, 53)


@eqx.filter_jit
def along(curve):
    return jax.vmap(curve)(TIMES)


@given(
    gaps=st.lists(st.floats(0.25, 2), min_size=4, max_size=4),
    values=st.lists(st.floats(-5, 5), min_size=4, max_size=4),
)
def test_curves_match_numpy_and_scipy(gaps, values):
    at = np.cumsum(gaps) + 0.00123
    closed = np.append(at, at[0] + 9), np.append(values, values[0])
    inside = np.clip(TIMES, at[0], at[-1])
    wrapped = at[0] + (TIMES - at[0]) % 9
    expected = {
        (StepCurve, None): np.array(values)[np.searchsorted(at, inside, side="right") - 1],
        (StepCurve, 9.0): np.array(values)[np.searchsorted(at, wrapped, side="right") - 1],
        (LinearCurve, None): np.interp(TIMES, at, values),
        (LinearCurve, 9.0): np.interp(TIMES, at, values, period=9),
        (SplineCurve, None): CubicSpline(at, values, bc_type="natural")(inside),
        (SplineCurve, 9.0): CubicSpline(*closed, bc_type="periodic")(wrapped),
    }
    for (kind, period), truth in expected.items():
        np.testing.assert_allclose(along(kind(at, values, period=period)), truth, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "period", "words"),
    [
        (([0, 5, 3], [1, 2, 3]), None, "at has 3 after 5. Put the times in increasing order"),
        (([0, 5], [1, 2, 3]), None, "Give one value for each time"),
        (([0, 7], [1, 2]), 7, "Give the times of one period"),
        (([0, 5], [1, np.nan]), None, "values has a missing"),
        (([0, 5], [1, 2]), -1, "period has the value -1"),
    ],
)
def test_bad_curves(arguments, period, words):
    with pytest.raises(InputError, match=words):
        StepCurve(*arguments, period=period)


def test_a_covariate_must_cover_the_run():
    model = Growth(0, 0, components={"rate": jaxepi.Covariate([0, 1, 2], [0.0, 1.0, 0.0])})
    with pytest.raises(InputError, match=r"components\.rate: its times run from 0 to 2"):
        simulate(model, {"I": 1}, [0, 3], paths=2, step=0.1, key=KEY)


def log_growth(curve, likelihood):
    """log I(3), read from a likelihood's prediction."""
    data = jaxepi.Data([1.0, 3.0], {"y": [np.nan, 1.0]})
    model = Growth(0, 0, components={"rate": curve})
    found = jaxepi.log_likelihood(model, {"I": 1}, data, jaxepi.Normal("I", sd=1), likelihood)
    return jnp.log(found.predicted[-1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("day", [1.0, 1.37], ids=["on a row", "between rows"])
def test_an_adaptive_solve_lands_on_a_brief_step_and_has_its_gradients(day):
    def grown(x):
        curve = StepCurve(jnp.stack([0.0, x[0], x[0] + 1e-3]), jnp.stack([0.1, x[1], -0.2]))
        return log_growth(curve, jaxepi.Trajectory())

    value, gradient = jax.value_and_grad(grown)(jnp.array([day, 500.0]))
    assert value == approx(0.1 * day + 0.5 - 0.2 * (3 - day - 1e-3), abs=1e-7)
    assert gradient == approx(np.array([0.3, 1e-3]), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [LinearCurve, SplineCurve])
def test_smooth_curves_have_gradients_in_their_times_and_values(kind):
    def exact(x):
        at, values = x
        if kind is SplineCurve:
            inside = CubicSpline(at, values, bc_type="natural").integrate(at[0], at[-1])
        else:
            inside = np.trapezoid(values, at)
        return inside + values[0] * at[0] + values[-1] * (3 - at[-1])

    x = np.array([[0.4, 1.1, 1.3, 2.5], [0.2, -0.3, 0.6, 0.1]])
    value, gradient = jax.value_and_grad(lambda x: log_growth(kind(*x), jaxepi.Trajectory()))(x)
    assert value == approx(exact(x), abs=1e-7)
    np.testing.assert_allclose(gradient, differences(exact, x), atol=1e-5)


@pytest.mark.validate
@pytest.mark.parametrize("day", [0.5, 0.53], ids=["on the grid", "off it"])
def test_the_time_of_a_step_in_the_noise_has_its_gradient(day):
    # log I is normal, and its variance is the integral of σ².
    def variance(day, key):
        model = Growth(0, 0, components={"sigma": StepCurve(jnp.stack([0.0, day]), [0.2, 0.6])})
        outcomes = {"log": lambda times, path: jnp.log(path["I"][-1, 0])}
        options = {"paths": 20_000, "step": 0.1, "solver": "splitting", "quantiles": ()}
        found = simulate(model, {"I": 1}, [0, 1], key=key, outcomes=outcomes, **options)
        return found.outcomes["log"].sd ** 2

    each = jax.jit(jax.value_and_grad(variance))
    rows = np.array([each(day, key) for key in jax.random.split(KEY, 16)])
    truth = [0.04 * day + 0.36 * (1 - day), 0.04 - 0.36]
    within(rows.mean(axis=0), truth, rows.std(axis=0, ddof=1) / 4, errors=5)
    assert rows[:, 1].std() / 4 < 0.02
