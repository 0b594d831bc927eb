"""`simulate` has derivatives in forward mode, and they are those of reverse mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, Linear, approx

import jaxepi

RUN = {"step": 0.1, "key": KEY, "step_error": False}
POINT = jnp.array([-0.3, 0.4])


def ensemble(values, paths=32, components=None, **options):
    noise = jaxepi.Proportional({"x": values[1]})
    model = Linear(values[0][None, None], noise=noise, components=components)
    return jaxepi.simulate(model, {"x": 1}, [0, 0.5, 1], paths=paths, **RUN, **options)


def test_the_derivative_of_eulers_mean_is_known():
    mean, slope = jax.jvp(
        lambda v: ensemble(v.at[1].set(0)).mean["x"][-1, 0], (POINT,), (jnp.ones(2),)
    )
    assert [mean, slope] == approx([0.97**10, 0.97**9])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "event", "jumps"])
def test_both_modes_agree(kind):
    def summaries(values):
        components = {
            "plain": None,
            "event": {"cull": jaxepi.TimedEvent(at=0.33 + values[1], source="x", share=0.5)},
            "jumps": {"cull": jaxepi.PoissonEvent(rate=3 * values[1], source="x", share=0.5)},
        }[kind]
        found = ensemble(values, components=components, quantiles=(0.5,) * (kind == "plain"))
        medians = [each["x"] for each in found.quantiles.values()]
        return jnp.concatenate([found.mean["x"], found.sd["x"], *medians])[np.r_[1:3, 4:6, -1], 0]

    forward = jax.jacfwd(summaries)(POINT)
    assert np.isfinite(forward).all() and forward.any(axis=0).all()
    assert forward == approx(jax.jacrev(summaries)(POINT), rel=1e-8)


@pytest.mark.slow
def test_what_has_no_gradient_is_nan_and_not_zero():
    def summaries(values):
        found = ensemble(values, paths=20_000, outcomes={"over": jaxepi.PeakTime("x")})
        return found.mean["x"][-1, 0], found.quantiles[0.5]["x"][-1, 0], found.outcomes["over"].mean

    mean, median, time = jax.jvp(summaries, (POINT,), (jnp.ones(2),))[1]
    assert np.isfinite(mean) and np.isnan(median) and np.isnan(time)
