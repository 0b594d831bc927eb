"""Particle MCMC on dx = (inflow − 0.4 x) dt + sd dW, whose posterior a grid gives exactly."""

import warnings

import equinox as eqx
import jax.numpy as jnp
import jax.random
import numpy as np
import pytest
import scipy.stats as st
from cases import KEY, Immigration, Linear, within
from numpyro.diagnostics import effective_sample_size

import jaxepi
from jaxepi.calibration.data.schedule import schedule_for
from jaxepi.calibration.filters.correlated import log_likelihood_given
from jaxepi.models.problem import Setup

PRIORS = {"inflow": "normal(40, 3)", "sd": "log-normal(1.5, 0.5)"}
LAWS = st.norm(40, 3), st.lognorm(0.5, 0, np.exp(1.5))
SEEN = jaxepi.Normal("x", 2.0)


def simulated(generator, inflow, sd, rows):
    x = [100.0]
    for kick in generator.normal(size=rows):
        x.append(0.6 * x[-1] + inflow + sd * kick)
    return jaxepi.Data(np.arange(1, rows + 1), {"y": x[1:] + 2 * generator.normal(size=rows)})


def log_likelihood(data, inflow, sd):
    mean, variance, total = 100.0, 0.0, 0.0
    for y in data.series["y"]:
        mean, variance = 0.6 * mean + inflow, 0.36 * variance + sd**2
        total = total + st.norm.logpdf(y, mean, np.sqrt(variance + 4))
        gain = variance / (variance + 4)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total


def posterior(data, particles, sampler, key=KEY):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Only .* particles carry the weight")
        return jaxepi.fit(
            Immigration(38, 0.4, 4),
            {"x": 100},
            data,
            SEEN,
            estimate=list(PRIORS),
            priors=PRIORS,
            likelihood=jaxepi.ParticleFilter(particles, 1),
            sampler=sampler,
            starts=2,
            steps=6,
            key=key,
        )


def agrees(draws, nodes, weights):
    mean = (weights * nodes).sum() / weights.sum()
    for function in (lambda x: x, lambda x: (x - mean) ** 2):
        values = function(draws)
        truth = (weights * function(nodes)).sum() / weights.sum()
        within(values.mean(), truth, values.std() / effective_sample_size(values) ** 0.5)


@pytest.mark.parametrize(
    ("rows", "particles", "correlation"),
    [
        pytest.param(15, 24, 0.8, marks=pytest.mark.slow),
        pytest.param(15, 200, None, marks=pytest.mark.validate),
        # The log-likelihood's standard deviation is then far above 1.
        pytest.param(80, 32, None, marks=pytest.mark.validate),
    ],
)
def test_it_draws_the_exact_posterior_with_any_number_of_particles(rows, particles, correlation):
    data = simulated(np.random.default_rng(0), 41, 4, rows)
    found = posterior(data, particles, jaxepi.PMCMC(4, 6000, 500, correlation=correlation))
    grid = np.meshgrid(np.linspace(30, 50, 200), np.linspace(0.3, 20, 400))
    heights = log_likelihood(data, *grid) + LAWS[0].logpdf(grid[0]) + LAWS[1].logpdf(grid[1])
    assert found.converged
    for name, nodes in zip(PRIORS, grid, strict=True):
        agrees(found.posterior.draws[name], nodes, np.exp(heights - heights.max()))


@pytest.mark.validate
def test_it_draws_the_exact_posterior_of_whole_counts():
    """Each of 30 dies at `rate`, and the survivors are counted with Poisson errors."""

    class Deaths(jaxepi.AbstractModel):
        compartments, infected = ("x",), ()
        rate: jax.Array

        def flows(self, t, state):
            return [jaxepi.Flow("death", "x", None, self.rate * state["x"])]

    counts = [27, 18, 19, 9, 8, 9, 3, 4]
    found = jaxepi.fit(
        Deaths(jnp.array(0.3)),
        {"x": 30},
        jaxepi.Data(np.arange(1, 9), {"y": counts}),
        jaxepi.Poisson("x"),
        estimate=["rate"],
        priors={"rate": "gamma(2, 8)"},
        likelihood=jaxepi.ParticleFilter(64, 1, solver="multinomial"),
        sampler=jaxepi.PMCMC(4, 3000, 300, correlation=0.7),
        key=KEY,
    )
    rates = np.linspace(0.01, 0.9, 200)
    alive = np.arange(31)
    moves = st.binom.pmf(alive, alive[:, None], np.exp(-rates)[:, None, None])
    belief = np.tile(1.0 * (alive == 30), (200, 1))
    for count in counts:
        belief = np.einsum("ri,rij->rj", belief, moves) * st.poisson.pmf(count, alive)
    agrees(
        found.posterior.draws["rate"], rates, belief.sum(axis=1) * st.gamma(2, 0, 1 / 8).pdf(rates)
    )


@pytest.mark.validate
def test_keeping_most_random_numbers_keeps_most_of_the_estimate():
    data = simulated(np.random.default_rng(0), 40, 4, 100)
    setup = Setup(Immigration(40, 0.4, 4), {"x": jnp.array(100.0)}, (SEEN,))
    schedule = schedule_for(setup, data, 1)
    method = jaxepi.ParticleFilter(64, 1)
    estimate = eqx.filter_jit(
        jax.vmap(lambda x: log_likelihood_given(method, setup, schedule, x, True))
    )
    generator = np.random.default_rng(1)
    old, new = generator.integers(2**32, size=(2, 400, 100, 2), dtype=np.uint32)
    mixed = np.where(generator.uniform(size=(400, 100, 1)) < 0.95, old, new)
    # Independent estimates would have a correlation of 0 ± 0.05.
    assert np.corrcoef(estimate(old), estimate(mixed))[0, 1] > 0.8


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:The chains did not converge")
def test_simulation_based_calibration():
    """Values from the prior have uniform ranks among the draws (Talts et al., 2018)."""
    generator = np.random.default_rng(2)
    ranks = []
    for key in jax.random.split(KEY, 200):
        truth = [law.rvs(random_state=generator) for law in LAWS]
        data = simulated(generator, *truth, 10)
        found = posterior(data, 48, jaxepi.PMCMC(2, 950, 200, correlation=0.7), key)
        thinned = [found.posterior.draws[name][:, ::50].ravel() for name in PRIORS]
        below = [np.sum(draws < value) for draws, value in zip(thinned, truth, strict=True)]
        # The likelihood's own rank shows a sampler that ignores the data.
        ranks.append(
            [*below, np.sum(log_likelihood(data, *thinned) < log_likelihood(data, *truth))]
        )
    for each in np.transpose(ranks):
        assert st.chisquare(np.bincount(each // 3, minlength=13)).pvalue > 1e-3


def test_each_sampler_names_the_likelihood_that_it_needs():
    given = Linear([[0.1]]), {"x": 1}, jaxepi.Data([1], {"y": [1]}), SEEN
    with pytest.raises(jaxepi.InputError, match="PMCMC needs a particle filter"):
        jaxepi.fit(*given, estimate=["matrix"], key=KEY, sampler=jaxepi.PMCMC())
    with pytest.raises(jaxepi.InputError, match="penalise needs priors"):
        jaxepi.fit(*given, estimate=["matrix"], key=KEY, penalise=True)
    with pytest.raises(jaxepi.InputError, match="correlation is 1"):
        jaxepi.PMCMC(correlation=1)
