"""The disease-free cycle and the periodic R0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, Endemic, approx, array, differences, within
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi
from jaxepi import Flow, Status, StepCurve, TimedEvent
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.structure.periodicity import period_of


class SeasonalSEIR(jaxepi.AbstractModel):
    compartments, infected = ("S", "E", "I"), ("E", "I")
    amplitude: jax.Array = array()

    def flows(self, t, state):
        S, E, I = (state[name] for name in "SEI")
        beta = 30 * (1 + self.amplitude * jnp.cos(2 * jnp.pi * t))
        return [
            Flow("birth", None, "S", 0.02),
            Flow("infection", "S", "E", beta * S * I, infection=True),
            Flow("onset", "E", "I", 12 * E),
            Flow("removal", "I", None, 24.02 * I),
            Flow("death_S", "S", None, 0.02 * S),
            Flow("death_E", "E", None, 0.02 * E),
        ]


def floquet_r0(amplitude):
    def multiplier(r0):
        def drift(t, x):
            beta = 30 * (1 + amplitude * np.cos(2 * np.pi * t)) / r0
            return (np.array([[-12.02, beta], [12, -24.02]]) @ x.reshape(2, 2)).ravel()

        end = solve_ivp(drift, (0, 1), np.eye(2).ravel(), rtol=1e-11, atol=1e-13).y[:, -1]
        return np.abs(np.linalg.eigvals(end.reshape(2, 2))).max() - 1

    return brentq(multiplier, 0.5, 2, xtol=1e-12)


@pytest.mark.slow
def test_the_periodic_r0_of_a_seasonal_seir():
    def r0(amplitude):
        found = jaxepi.reproduction_number(SeasonalSEIR(amplitude, forcing_period=1))
        return found.value, found

    (value, found), slope = jax.value_and_grad(r0, has_aux=True)(0.8)
    assert floquet_r0(0.8) == approx(1.14972, abs=1e-5)
    assert abs(value - floquet_r0(0.8)) < 4 * found.error + 1e-10 < 1e-5
    assert slope == approx(differences(floquet_r0, 0.8, 1e-4), rel=1e-4)
    # The averaged rates give a different, and wrong, number.
    assert np.linalg.eigvals(found.matrix).real.max() == approx(30 * 12 / (12.02 * 24.02))


def pulsed(share, at=0.5):
    pulse = TimedEvent(at, every=1, source="S", target="R", share=share)
    return Endemic(20, 9.5, 0.5, components={"pulse": pulse})


def susceptible(share, since):
    """Shulgin, Stone and Agur (1998), at a time `since` the last pulse."""
    return 1 - share * jnp.exp(-0.5 * since) / (1 - (1 - share) * jnp.exp(-0.5))


def pulsed_r0(share):
    return 2 * (1 - share * (1 - jnp.exp(-0.5)) / 0.5 / (1 - (1 - share) * jnp.exp(-0.5)))


@pytest.mark.slow
def test_the_cycle_and_r0_under_pulse_vaccination():
    cycle = jaxepi.disease_free_cycle(pulsed(0.3, at=7.5))
    assert cycle.period == 1
    assert cycle.state["S"][:, 0] == approx(susceptible(0.3, (cycle.times - 0.5) % 1))
    assert cycle.state["S"] + cycle.state["R"] == approx(np.ones((129, 1)))
    found = jax.value_and_grad(lambda share: jaxepi.reproduction_number(pulsed(share)).value)(0.3)
    assert found == approx(jax.value_and_grad(pulsed_r0)(0.3), rel=1e-6)


class Logistic(jaxepi.AbstractModel):
    compartments, infected = ("N",), ()

    def flows(self, t, state):
        return [Flow("growth", None, "N", 3 * state["N"] * (1 - state["N"] / 100))]


@pytest.mark.validate
def test_a_small_population_finds_its_stable_cycle():
    model = Logistic(components={"harvest": TimedEvent(0, every=1, source="N", share=0.5)})
    after = 100 * (0.5 * np.exp(3) - 1) / (np.exp(3) - 1)
    assert jaxepi.disease_free_cycle(model, {"N": 0.01}).state["N"][0, 0] == approx(after)


@pytest.mark.validate
def test_a_period_that_the_rates_do_not_have_is_refused():
    found = jaxepi.reproduction_number(SeasonalSEIR(0.8, forcing_period=0.7))
    assert found.status == Status.not_periodic
    assert np.isnan(found.value)


def test_timed_components_imply_their_common_period():
    def period(*periods):
        curves = {f"c{n}": StepCurve([0, 0.1], [1, 2], period=p) for n, p in enumerate(periods)}
        return period_of(Dynamics(Endemic(1, 1, 1, components=curves)))

    assert period(7, 364) == 364
    assert period(0.4, 0.6) == approx(1.2)
    assert period(1, None) is None
    assert period(1, np.sqrt(2)) is None


@pytest.mark.validate
def test_switching_that_shows_only_in_season_has_no_r0():
    class Weathered(Endemic):
        def flows(self, t, state):
            season = 1 + state["amplitude"] * jnp.sin(2 * jnp.pi * t)
            return super().flows(t, state | {"I": state["I"] * season})

    amplitude = jaxepi.Switching([0.1, 0.8], [[0, 1], [1, 0]])
    model = Weathered(20, 9.5, 0.5, forcing_period=1, components={"amplitude": amplitude})
    assert jaxepi.reproduction_number(model).status == Status.random_environment


@pytest.mark.slow
def test_a_population_that_shrinks_at_the_start_of_its_season_is_not_taken_as_empty():
    class Breeding(jaxepi.AbstractModel):
        compartments, infected = ("N",), ()

        def flows(self, t, state):
            return [Flow("growth", None, "N", -jnp.cos(2 * jnp.pi * t) * state["N"])]

    cycle = jaxepi.disease_free_cycle(Breeding(forcing_period=1), {"N": 50})
    truth = 50 * np.exp(-np.sin(2 * np.pi * cycle.times) / (2 * np.pi))
    assert cycle.state["N"][:, 0] == approx(truth)


@pytest.mark.validate
def test_extinction_runs_through_whole_periods():
    def drift(t, x):
        beta = 30 * (1 + 0.8 * np.cos(2 * np.pi * t))
        return (np.array([[-12.02, beta], [12, -24.02]]) @ x.reshape(2, 2)).ravel()

    end = solve_ivp(drift, (0, 1), np.eye(2).ravel(), rtol=1e-11, atol=1e-13).y[:, -1]
    exponent = np.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())
    # One Brownian motion on both E and I lowers the exponent by σ²/2.
    noise = jaxepi.Proportional({"E": 1, "I": 1}, correlation=[[1, 0, 0], [0, 1, 1], [0, 1, 1]])
    model = SeasonalSEIR(0.8, forcing_period=1, noise=noise)
    found = jaxepi.noise_threshold(model, jaxepi.Extinction(tolerance=0.01), key=KEY)
    assert np.sqrt(2 * exponent) == approx(1.51358, abs=1e-5)
    within(found.scale, np.sqrt(2 * exponent), found.standard_error)


@pytest.mark.validate
def test_a_delay_counts_in_the_periodic_r0():
    class Delayed(jaxepi.AbstractModel):
        """The SEIR model above, whose exposed stage is a delay of the incidence."""

        compartments, infected = ("I",), ("I",)

        def kernels(self):
            return {"onset": jaxepi.GammaDelay(1, 1 / 12.02, mass=12 / 12.02)}

        def lagged(self, t, state):
            return {"onset": 30 * (1 + 0.8 * jnp.cos(2 * jnp.pi * t)) * state["I"]}

        def flows(self, t, state):
            return [
                Flow("onset", None, "I", state["onset"], infection=True),
                Flow("removal", "I", None, 24.02 * state["I"]),
            ]

    assert jaxepi.reproduction_number(Delayed(forcing_period=1)).value == approx(floquet_r0(0.8))


class Sorting(jaxepi.AbstractModel):
    """Everybody in S ends up in A or in B, in proportion to two rates, and A sways with C."""

    compartments, infected = ("S", "A", "B", "C"), ()
    to_a: jax.Array = array()

    def flows(self, t, state):
        sway = 1 + 0.5 * jnp.cos(2 * jnp.pi * t)
        return [
            Flow("a", "S", "A", self.to_a * sway * state["S"]),
            Flow("b", "S", "B", 2 * sway * state["S"]),
            Flow("out", "A", "C", sway * state["A"]),
            Flow("back", "C", "A", state["C"]),
        ]


@pytest.mark.slow
def test_a_cycle_follows_a_total_whose_weights_depend_on_a_rate():
    def in_b(to_a):
        model = Sorting(to_a, forcing_period=1)
        return jaxepi.disease_free_cycle(model, {"S": 100}).state["B"][0, 0]

    # B gets 2/(2 + to_a) of them.
    assert jax.value_and_grad(in_b)(3.0) == approx((40, -8), rel=1e-6)
