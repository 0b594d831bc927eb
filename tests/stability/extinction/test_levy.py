"""Thresholds under Lévy noise, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cases import KEY, Linear, approx, within
from scipy.special import digamma
from stated import stated

import jaxepi
from jaxepi import PoissonEvent

FREE = {"about": "disease-free"}


def levy(incidence="0.5 * S * I", sigma=None, **event):
    flows = [">S: 0.1", "S>: 0.1 * S", f"S>>I: {incidence}", "I>: 0.3 * I"]
    shock = {"name": "shock", "rate": 0.5, "mark": "normal(-0.1, 0.5)", "compensate": True}
    return stated(
        "SI",
        flows,
        {"S": 1, "I": 0.01},
        event=[shock | {"set": {"I": "exp(mark) * I"}} | event],
        noise={"kind": "proportional", "sigma": sigma or {"I": 0.3}},
        threshold={"criterion": "extinction"},
    )


def exponent(rate=0.5, mean=-0.1, sd=0.5):
    """Without the Brownian noise, by Itô's formula."""
    return 0.2 - rate * (jnp.exp(mean + sd**2 / 2) - 1) + rate * mean


def shaken(mark, growth=-0.6, **options):
    grown = {"x": lambda t, s: jnp.exp(s["mark"]) * s["x"]}
    event = PoissonEvent(0.5, mark=mark, set=grown, **options)
    return Linear([[growth]], noise=jaxepi.Proportional({"x": 0.5}), components={"jump": event})


@pytest.mark.slow
def test_the_threshold_and_its_gradient_in_the_rate_and_the_mark():
    found = jaxepi.run(levy(), "threshold", curves=False).summary
    assert (found["method"], found["warnings"]) == ("exact", [])
    assert found["scale"] == approx(1.74701, abs=1e-5)
    assert found["exponent"] == approx(0.092342, abs=1e-6)
    slopes = jax.grad(lambda x: jnp.sqrt(exponent(*x) / 0.045))(jnp.array([0.5, -0.1, 0.5]))
    names = [f"event.shock.{key}" for key in ("rate", "mark.mean", "mark.sd")]
    assert [found["gradient"][name] for name in names] == approx(np.asarray(slopes))


@pytest.mark.validate
@pytest.mark.parametrize("compensate", [True, False])
def test_jumps_of_every_compartment_at_once_count_through_the_mean_of_the_susceptible(compensate):
    both = {"S": "(1 + mark / 2) * S", "I": "(1 + mark) * I"}
    scenario = levy(
        sigma={"S": 0.2, "I": 0.3}, mark="uniform(-0.9, 0.5)", set=both, compensate=compensate
    )
    mean_log = scipy.stats.uniform(-0.9, 1.4).expect(np.log1p)
    susceptible = 1 if compensate else 0.1 / (0.1 + 0.5 * 0.1)
    exact = 0.5 * susceptible - 0.345 + 0.5 * (mean_log + 0.2 * compensate)
    assert jaxepi.stability_margin(scenario.problem, jaxepi.Extinction()).value == approx(exact)
    criterion = jaxepi.Extinction(method="simulation", tolerance=0.02)
    found = jaxepi.stability_margin(scenario.problem, criterion, key=KEY)
    assert found.value == approx(exact, abs=1e-6)


@pytest.mark.validate
def test_saturating_incidence_is_averaged_over_the_law_of_shot_noise():
    """The susceptible arrive in exponential batches, and so have a gamma law."""
    flows = ["S>: 0.5 * S", "S>>I: S * I / (1 + S)", "I>: 0.3 * I"]
    batches = {"rate": 1.0, "mark": "exponential(2)", "to": "S", "amount": "mark"}
    problem = stated("SI", flows, {"S": 1}, event=[batches]).problem
    found = jaxepi.stability_margin(problem, jaxepi.Extinction(tolerance=0.01), key=KEY)
    exact = scipy.stats.gamma(2, scale=0.5).expect(lambda x: x / (1 + x)) - 0.3
    within(found.value, exact, found.standard_error)


@pytest.mark.slow
def test_the_mean_square_needs_two_moments_of_a_jump():
    first, second = 3 / 2, 3.0
    plain, compensated = (
        jaxepi.noise_threshold(shaken("exponential(3)", compensate=each), jaxepi.MeanSquare(**FREE))
        for each in (False, True)
    )
    assert plain.scale == approx(np.sqrt(1.2 - 0.5 * (second - 1)) / 0.5, rel=1e-5)
    assert compensated.scale == approx(
        np.sqrt(1.2 - 0.5 * (second - 2 * first + 1)) / 0.5, rel=1e-5
    )
    with pytest.raises(jaxepi.InputError, match=r"event\.jump\.mark .* no moment of order 2"):
        jaxepi.noise_threshold(shaken("exponential(1.5)"), jaxepi.MeanSquare(**FREE))


@pytest.mark.validate
def test_under_jit_a_missing_moment_is_a_status():
    model = shaken("exponential(1.5)")
    found = eqx.filter_jit(jaxepi.noise_threshold)(model, jaxepi.MeanSquare(**FREE)).status
    assert found == jaxepi.Status.missing_moment


@pytest.mark.validate
@pytest.mark.parametrize("p", [0, 1.5])
def test_simulated_exponents_under_marks(p):
    model = shaken("normal(-0.1, 0.4)", compensate=True)
    drift = -0.6 - 0.5 * (np.exp(-0.02) - 1)
    options = {"tolerance": 0.01, **FREE}
    if p:
        criterion = jaxepi.Moment(p, **options)
        exact = p * drift + p * (p - 1) / 8 + 0.5 * (np.exp(-0.1 * p + 0.08 * p**2) - 1)
    else:
        criterion, exact = jaxepi.AlmostSure(**options), drift - 0.125 - 0.05
    found = jaxepi.stability_margin(model, criterion, key=KEY)
    within(found.value, exact, found.standard_error)


@pytest.mark.validate
def test_escape_by_jumps_alone():
    """Jumps only raise x, so it escapes if the sum of their marks passes log 3 by the end."""
    grown = {"x": lambda t, s: jnp.exp(s["mark"]) * s["x"]}
    event = PoissonEvent(2.0, mark="exponential(3)", set=grown)
    model = Linear([[-1e-6]], components={"jump": event})
    criterion = jaxepi.Escape(3.0, 1.0, 0.5, tolerance=0.02, **FREE)
    found = jaxepi.stability_margin(model, criterion, {"x": 1}, key=KEY)
    counts = np.arange(1, 30)
    exact = scipy.stats.poisson(2).pmf(counts) @ scipy.stats.gamma(counts).sf(3 * np.log(3))
    within(found.value + 0.5, exact, found.standard_error)


@pytest.mark.validate
def test_random_marks_give_the_exponent_of_itos_formula():
    problem = levy(
        sigma={"S": 0.2, "I": 0.3}, mark="beta(2, 3)", set={"I": "(1 - mark) * I"}
    ).problem
    generator = np.random.default_rng(0)
    for rate, a, b in np.exp(generator.uniform(np.log(0.7), np.log(30), (100, 3))):
        values = {"event.shock.rate": rate, "event.shock.mark.a": a, "event.shock.mark.b": b}
        found = jaxepi.stability_margin(problem.updated(values), jaxepi.Extinction(), key=KEY)
        exact = 0.155 + rate * (digamma(b) - digamma(a + b) + a / (a + b))
        assert abs(found.value - exact) < 4 * found.standard_error < 1e-3 * rate
