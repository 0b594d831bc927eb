"""Rates that jump with the clock or with the state, as users write them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from cases import KEY, approx, array, simulate, within

import jaxepi
from jaxepi import Flow
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.simulation.engine.switch_times import switch_times


class Arrivals(jaxepi.AbstractModel):
    """dX = rate(t, X, a) dt, with that share of it as noise."""

    compartments, infected = ("X",), ()
    rate: object = eqx.field(static=True)
    a: jax.Array = array()
    sigma: float | None = None

    def flows(self, t, state):
        rate = self.rate(t, state["X"], self.a)
        noise = None if self.sigma is None else self.sigma * rate
        return [Flow("arrival", None, "X", rate, noise=noise)]


def by_ensemble(model, end, step, start=0.0):
    options = {"paths": 2, "step": step, "key": KEY, "quantiles": (), "step_error": False}
    return jaxepi.simulate(model, {"X": start}, [0, end], **options).mean["X"][-1].sum()


def by_likelihood(model, end, likelihood, start=0.0):
    data = jaxepi.Data([end], {"x": [np.float64(1)]})
    seen = jaxepi.Normal("X", sd=1e6)
    found = jaxepi.log_likelihood(
        model, {"X": start}, data, seen, likelihood, key=KEY, replicates=1
    )
    return found.predicted[0, 0]


SOLVES = {
    "ensemble": lambda model, end: by_ensemble(model, end, 5.0),
    "trajectory": lambda model, end: by_likelihood(model, end, jaxepi.Trajectory()),
    "kalman": lambda model, end: by_likelihood(model, end, jaxepi.KalmanFilter(5.0)),
    "particle": lambda model, end: by_likelihood(model, end, jaxepi.ParticleFilter(2, 5.0)),
}


def test_every_way_to_write_a_switch_gives_its_times():
    def rate(t, x, a):
        return (
            jnp.where((t >= 0.11) & (t < 0.12), 1, 0)
            + (jnp.abs(t - 0.3) < 1e-4)
            + (jnp.cos(2 * np.pi * (t - 0.5)) > np.cos(2 * np.pi * 1e-3))
            + jnp.floor(t / 0.6)
            + jnp.sign(t - 0.2)
            + (jnp.mod(t, 0.7) < 0.05)
            + jnp.array([1.0, 2.0])[(t / 0.8).astype(int)]
            + jnp.searchsorted(jnp.array([0.85, 0.9]), t)
            + jax.lax.cond(t > -1, lambda: jnp.where(t > 0.95, 1.0, 0.0), lambda: 0.0)
            + jnp.round(t / 1.96)
            + t // 0.99
            # These have no jump.
            + jnp.interp(t, jnp.array([0.0, 0.4, 1.0]), jnp.arange(3.0))
            + jnp.maximum(t, 0.45)
        )

    found = eqx.filter_jit(switch_times)(Dynamics(Arrivals(rate, 0)), 0.0, 1.0, 32)
    expected = [0.05, 0.11, 0.12, 0.2, 0.2999, 0.3001, 0.499, 0.501, 0.6, 0.7, 0.75, 0.8, 0.85]
    assert found.complete
    times = np.unique(np.round(found.times[: found.number], 9))
    assert times == approx([*expected, 0.9, 0.95, 0.98, 0.99], abs=1e-9)


def test_switches_are_told_apart_by_what_they_follow():
    def count(rate):
        return count_switches(Dynamics(Arrivals(rate, [1, 2]), {"X": [1, 1]}))[:2]

    assert count(lambda t, x, a: jnp.where(t < a, x, 0)) == (2, 0)
    assert count(lambda t, x, a: jnp.where(x < t, 1, 0)) == (0, 2)
    assert count(lambda t, x, a: jnp.where(a > 1, jnp.minimum(x, t), 0)) == (0, 0)


@pytest.mark.parametrize(
    "solve",
    ["ensemble", *(pytest.param(name, marks=pytest.mark.slow) for name in list(SOLVES)[1:])],
)
def test_a_pulse_within_a_step_counts_in_full_and_its_times_have_gradients(solve):
    # Three of the times are equal and lie on the grid, yet each has its own gradient.
    def rate(t, x, a):
        pulse = jnp.where((t >= a[0]) & (t < a[1]), 70, 0)
        return pulse + jnp.where(t <= a[2], 2, 0) + jnp.where(t - a[3] > 0, 3, 0) + (t < 10)

    value, gradient = jax.value_and_grad(lambda a: SOLVES[solve](Arrivals(rate, a), 20))(
        jnp.array([6.25, 6.35, 10.0, 10.0])
    )
    assert value == approx(7 + 20 + 30 + 10, rel=1e-8)
    assert gradient == approx(np.array([-70, 70, 2, -3]), rel=1e-6)


@pytest.mark.slow
def test_a_pulse_carries_its_noise_and_each_point_of_a_sweep_has_its_own():
    model = Arrivals(lambda t, x, a: jnp.where((t >= 1.1) & (t < a), 10, 0), 2, sigma=0.1)
    ends = np.array([1.2, 2.0, 3.6])
    found = jaxepi.sweep(model, {"X": 50}, [0, 4], {"a": ends}, paths=2000, step=1.0, key=KEY)
    within(found.mean["X"][:, -1, 0], 50 + 10 * (ends - 1.1), found.mean_error["X"][:, -1, 0])
    within(found.sd["X"][:, -1, 0], np.sqrt(ends - 1.1), found.sd_error["X"][:, -1, 0])


@pytest.mark.slow
def test_a_random_event_meets_a_brief_window_in_its_rate():
    def rate(t, state):
        return jnp.where((t > 1.2) & (t <= 1.3), 4.0, 0.0)

    visits = jaxepi.PoissonEvent(rate, target="X", amount=1.0)
    model = Arrivals(lambda t, x, a: a, 0, components={"visits": visits})
    found = simulate(model, {}, [0, 4], paths=4000, step=1.0, key=KEY, quantiles=())
    within(found.mean["X"][-1], 0.4, found.mean_error["X"][-1])


@pytest.mark.slow
def test_a_held_branch_is_never_read_outside_its_range():
    model = Arrivals(lambda t, x, a: jnp.where(t > a, jnp.sqrt(t - a), 0), 0.3)
    assert by_ensemble(model, 0.5, 0.1) == approx(0.1 * np.sqrt(0.1), rel=1e-4)


@pytest.mark.slow
def test_an_adaptive_solve_meets_every_daily_window_and_a_smooth_bell():
    def rate(t, x, a):
        return (jnp.cos(2 * np.pi * t) > np.cos(2 * np.pi * 0.01)) + jnp.exp(
            -(((t - 40.3) / a) ** 2)
        )

    found = SOLVES["trajectory"](Arrivals(rate, 0.002), 100)
    assert found == approx(100 * 0.02 + 0.002 * np.sqrt(np.pi), rel=1e-6)
    bell = Arrivals(lambda t, x, a: 1 + 100 * jnp.exp(-(((t - 40.3) / a) ** 2)), 0.1)
    assert SOLVES["trajectory"](bell, 100) == approx(100 + 10 * np.sqrt(np.pi), rel=1e-6)


@pytest.mark.slow
def test_a_fixed_step_says_when_it_misses_a_spike_in_a_covariate():
    spike = jaxepi.Covariate([0, 2.2, 2.5, 2.8, 10], [1, 1, 50, 1, 1])
    model = Arrivals(lambda t, x, a: a, 0, components={"a": spike})
    with pytest.warns(jaxepi.AccuracyWarning, match="'arrival' changes in time within a step of 1"):
        jaxepi.simulate(model, {}, [0, 10], paths=2, step=1.0, key=KEY)
    assert SOLVES["trajectory"](model, 10) == approx(10 + 49 * 0.3, rel=1e-7)


def until_ten(t, x, a):
    """X(20) = 30 − 10/a."""
    return jnp.where(x < 10, a, 1.0)


@pytest.mark.slow
def test_a_trajectory_differentiates_the_time_at_which_the_state_crosses():
    solved = jax.value_and_grad(lambda a: SOLVES["trajectory"](Arrivals(until_ten, a), 20))(4.0)
    assert solved == approx((27.5, 10 / 16), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solve", ["ensemble", "kalman", "particle"])
def test_a_fixed_step_refuses_the_gradient_of_a_jump_that_is_crossed(solve):
    def gradient(end):
        return jax.grad(lambda a: SOLVES[solve](Arrivals(until_ten, a), end))

    with pytest.raises(jaxepi.InputError, match="jumps as the state crosses a level"):
        gradient(20)(0.7)
    assert np.isnan(jax.jit(gradient(20))(0.7))
    assert gradient(20)(0.3) == approx(20)


@pytest.mark.slow
def test_a_kink_keeps_its_gradient_at_a_fixed_step():
    def final(a):
        return by_ensemble(
            Arrivals(lambda t, x, a: jnp.where(x < 2, a * x, 2 * a), a), 2, 1e-3, 1.0
        )

    # X = exp(at) up to 2, and then it grows by 2a.
    assert jax.grad(final)(1.0) == approx(4, rel=1e-3)


@pytest.mark.slow
def test_a_trough_keeps_its_relative_accuracy():
    def rate(t, x, a):
        return -a * jnp.sin(2 * np.pi * t / 364) * x

    def at(end):
        return by_likelihood(Arrivals(rate, 0.5), end, jaxepi.Trajectory(), start=10.0)

    depth = scipy.integrate.quad(lambda t: 0.5 * np.sin(2 * np.pi * t / 364), 0, 182)[0]
    assert np.log(at(182) / 10) == approx(-depth, abs=1e-5)
    assert at(364) == approx(10, rel=1e-5)


def test_a_switch_inside_a_long_loop_is_warned_of_and_an_iteration_is_not():
    def pulses(t, x, a):
        return jax.lax.fori_loop(0, 100, lambda day, sum: sum + a * (jnp.abs(t - day) < 0.1), 0.0)

    def root(t, x, a):
        return jax.lax.while_loop(
            lambda r: jnp.abs(r * r - x[0]) > 1e-9, lambda r: (r + x[0] / r) / 2, a
        )

    with pytest.warns(jaxepi.AccuracyWarning, match="more than 64 turns"):
        jax.eval_shape(lambda: by_ensemble(Arrivals(pulses, 1.0), 2, 0.5))
    assert not count_switches(Dynamics(Arrivals(root, 1.0))).hidden
