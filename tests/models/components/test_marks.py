"""Events with random sizes, against SciPy's distributions and the moments of compound sums."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from cases import KEY, Immigration, Linear, approx, simulate, within
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import digamma, polygamma
from stated import parts, stated

import jaxepi
from jaxepi import InputError, PoissonEvent
from jaxepi.models.components.marks import BetaMark, GammaMark, as_mark
from jaxepi.numerics.kernels.choice import engine

LAWS = {
    "normal(-0.1, 0.5)": scipy.stats.norm(-0.1, 0.5),
    "log-normal(-1, 0.3)": scipy.stats.lognorm(0.3, scale=np.exp(-1)),
    "half-normal(0.4)": scipy.stats.halfnorm(scale=0.4),
    "exponential(3)": scipy.stats.expon(scale=1 / 3),
    "gamma(0.6, 4)": scipy.stats.gamma(0.6, scale=1 / 4),
    "beta(2, 0.7)": scipy.stats.beta(2, 0.7),
    "uniform(-0.5, 0.9)": scipy.stats.uniform(-0.5, 1.4),
}


def adding(rate, mark, **options):
    return PoissonEvent(rate, mark=mark, target="x", amount=lambda t, s: s["mark"], **options)


def multiplying(rate, mark, **options):
    grown = {"x": lambda t, s: jnp.exp(s["mark"]) * s["x"]}
    return PoissonEvent(rate, mark=mark, set=grown, **options)


def shocked(**event):
    """An SIS scenario whose infected jump."""
    table = {"name": "shock", "rate": 0.5, "set": {"I": "exp(mark) * I"}, "mark": "normal(0, 0.3)"}
    flows = ["S>>I: 0.5 * S * I", "I>S: 0.3 * I"]
    table = {key: value for key, value in (table | event).items() if value is not None}
    return stated("SI", flows, {"S": 0.9, "I": 0.1}, event=[table], time={"end": 2, "step": 0.1})


@pytest.mark.parametrize("text", LAWS)
def test_a_mark_is_drawn_and_integrated_by_its_law(text):
    mark, law = as_mark(text), LAWS[text]
    normals = np.random.default_rng(0).normal(size=(8, 50_000))
    drawn = jax.jit(lambda normals: mark.draw(lambda row: normals[row]))(normals)
    assert scipy.stats.kstest(np.asarray(drawn), law.cdf).pvalue > 1e-4
    marks, weights = map(np.asarray, jax.jit(lambda: mark.nodes(1))())
    assert weights @ marks == approx(law.mean(), rel=1e-5)
    assert weights @ np.cos(marks) == approx(law.expect(np.cos), rel=1e-5)


_gamma_nodes = jax.jit(lambda shape: GammaMark(shape, 1.0).nodes(1))
_beta_nodes = jax.jit(lambda a, b: BetaMark(a, b).nodes(1))


@given(st.floats(-1, 4), st.floats(0, 3))
def test_the_nodes_integrate_a_logarithm_at_any_shape(first, second):
    a, b = 10**first, 10**second
    marks, weights = map(np.asarray, _gamma_nodes(a))
    assert weights @ np.log(marks) == approx(digamma(a), abs=2e-3 * polygamma(1, a) ** 0.5)
    marks, weights = map(np.asarray, _beta_nodes(a, b))
    assert weights @ np.log1p(-marks) == approx(digamma(b) - digamma(a + b), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["euler", "gillespie"])
def test_each_of_many_jumps_in_a_step_has_a_mark_of_its_own(solver):
    """A compound Poisson sum has the mean λt E m and the variance λt E m²."""
    model = Linear([[0.0]], components={"jump": adding(12.0, "exponential(0.01)")})
    found = simulate(model, {}, [0, 2], paths=20_000, step=1.0, key=KEY, solver=solver)
    within(found.mean["x"][-1, 0], 24 * 100, found.mean_error["x"][-1, 0])
    within(found.sd["x"][-1, 0], (24 * 2e4) ** 0.5, found.sd_error["x"][-1, 0])


@pytest.mark.validate
@pytest.mark.parametrize("solver", ["euler", "milstein", "splitting", "positive"])
@pytest.mark.parametrize("rate", [2.0, [2.0, 0.5]])
def test_compensated_jumps_leave_the_mean_and_add_their_square(solver, rate):
    event = multiplying(jnp.array(rate), "normal(0.2, 0.2)", compensate=True)
    noise = jaxepi.Proportional({"x": 0.2})
    model = Linear(-0.3 * np.eye(2), noise=noise, components={"jump": event})
    found = simulate(model, {"x": 1}, [0, 1], paths=40_000, step=0.002, key=KEY, solver=solver)
    square = np.exp(0.48) - 2 * np.exp(0.22) + 1
    sd = np.exp(-0.3) * np.sqrt(np.exp(0.04 + np.array(rate) * square) - 1)
    within(found.mean["x"][-1], np.exp(-0.3), found.mean_error["x"][-1])
    within(found.sd["x"][-1], sd, found.sd_error["x"][-1])


@pytest.mark.validate
def test_a_mean_has_its_gradient_in_the_rate_and_the_mark_on_both_engines():
    def mean(values, key):
        model = Immigration(
            0, 0, 0, components={"jump": adding(values[0], dist.Gamma(*values[1:]))}
        )
        return simulate(model, {}, [0, 1], paths=4000, step=0.25, key=key).mean["x"][-1, 0]

    values = jnp.array([6.0, 0.7, 2.0])
    gradient = jax.jit(jax.grad(mean))
    with engine("kernel"):
        slopes = np.array([gradient(values, key) for key in jax.random.split(KEY, 30)])
    within(slopes.mean(axis=0), [0.35, 3, -1.05], scipy.stats.sem(slopes))
    with engine("xla"):
        assert gradient(values, jax.random.split(KEY, 30)[0]) == approx(slopes[0], rel=1e-3)


@pytest.mark.validate
def test_shot_noise_has_its_gamma_law_and_a_filter_weighs_it():
    """Exponential jumps that decay at a constant rate have a gamma law, of shape rate/decay."""
    model = Immigration(0, 1.0, 0, components={"jump": adding(3.0, "exponential(2)")})
    law = jaxepi.stationary_law(model, {"x": 1}, step=0.005, key=KEY, tolerance=0.01)
    within(law.mean["x"], 1.5, law.mean_error["x"])
    within(law.sd["x"], 0.75**0.5, law.sd_error["x"])
    data, seen = jaxepi.Data([12.0], {"y": [2]}), jaxepi.Poisson("x", column="y")
    method = jaxepi.ParticleFilter(20_000, 0.005)
    found = jaxepi.log_likelihood(model, {"x": 1}, data, seen, method, key=KEY)
    # The weights lie between 0 and 0.28, which bounds their sd.
    within(np.exp(found.log_likelihood), scipy.stats.nbinom(3, 2 / 3).pmf(2), 0.14 / 20_000**0.5)


@pytest.mark.slow
def test_compensated_jumps_are_noise_to_r0_and_others_are_not():
    noise = jaxepi.reproduction_number(*parts(shocked(compensate=True)))
    assert noise.value == approx(0.5 / 0.3)
    status = jaxepi.reproduction_number(*parts(shocked())).status
    assert status == jaxepi.Status.random_environment
    with pytest.raises(InputError, match=r"event\.shock\.compensate adds a drift"):
        model, _ = parts(shocked(compensate=True))
        simulate(model, {"I": 9}, [0, 1], paths=2, step=0.1, key=KEY, solver="multinomial")


def test_a_scenario_names_the_arguments_of_a_mark():
    values = shocked(mark="normal(-0.1, 2 * max(0.1, 0.2))").problem.values
    assert values["event.shock.mark.mean"] == -0.1
    assert "event.shock.mark.sd" not in values


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"mark": "cauchy(0, 1)"}, r"event\.shock.*cauchy"),
        ({"mark": "normal(0)"}, r"event\.shock\.mark needs normal\(mean, sd\)"),
        ({"mark": "normal(0, -1)"}, r"event\.shock\.mark needs .* above zero"),
        ({"mark": "0.3"}, r"event\.shock\.mark is '0\.3'"),
        ({"mark": "normal(0, I)"}, r"event\.shock\.mark\.sd uses 'I'"),
        ({"mark": None}, r"name in event\.shock\.set\.I: 'mark'"),
        ({"set": {"I": "2 * I"}}, r"event\.shock\.set\.I must use 'mark'"),
        ({"rate": "exp(mark)"}, r"event\.shock\.rate uses 'mark'"),
        ({"rate": None, "at": 1}, r"event\.shock\.mark is for events at random"),
        ({"set": {"I": "(1 + mark) * I"}}, r"event\.shock\.mark can take .* below zero.*0\.0004"),
        ({"mark": "exponential(0.9)", "compensate": True}, r"event\.shock\.mark .* no mean"),
    ],
)
def test_a_bad_mark_is_refused_by_its_key(event, words):
    with pytest.raises(InputError, match=words):
        shocked(**event).problem.setup()


def test_python_takes_text_or_a_numpyro_distribution_that_something_reads():
    assert as_mark(dist.Beta(2.0, 3.0)) == as_mark("beta(2, 3)")
    with pytest.raises(InputError, match="one of these families"):
        adding(1.0, dist.Cauchy())
    with pytest.raises(InputError, match="nothing reads it"):
        PoissonEvent(1.0, mark="normal(0, 1)", target="x", amount=1)
