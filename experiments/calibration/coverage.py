"""Do intervals and forecast bands cover the truth as often as they say? And the gradient's bias.

Data sets are simulated in NumPy from an SIS model with noisy transmission, and are fitted with
the particle filter from a wrong start. The state is one number, so a filter on a grid gives the
exact likelihood too, which tells a fault of the fit from one of Wald's approximation.
"""

import warnings

import equinox as eqx
import jax
import numpy as np
import scipy.optimize
import scipy.stats

import jaxepi

from ..common import Page, start

TRUTH = {"beta": 1.0, "noise.sigma.infection": 0.25}
SHORT, LONG, AHEAD, STEP, SIZE = 40, 160, 2, 0.2, 1000
INITIAL, REPORTING = {"S": 700, "I": 300}, 0.3


class SIS(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)
    beta: jax.Array = eqx.field(converter=jax.numpy.asarray)

    def flows(self, t, state):
        return [
            jaxepi.Flow(
                "infection", "S", "I", self.beta * state["S"] * state["I"] / SIZE, infection=True
            ),
            jaxepi.Flow("recovery", "I", "S", 0.5 * state["I"]),
        ]


def simulated(generator, rows):
    (beta, sigma), infected, counts = TRUTH.values(), float(INITIAL["I"]), []
    for _ in range(rows):
        for _ in range(round(1 / STEP)):
            force = beta * (SIZE - infected) * infected / SIZE
            infected += (
                force * (STEP + sigma * STEP**0.5 * generator.normal()) - 0.5 * infected * STEP
            )
        counts.append(generator.poisson(REPORTING * infected))
    return np.array(counts)


def exact_log_likelihood(counts, beta, sigma):
    """Of one series, or of several along a first axis, by a filter on a grid of states."""
    states = np.arange(50.0, 900, 5)
    force = beta * (SIZE - states) * states / SIZE
    mean, sd = states + STEP * (force - 0.5 * states), force * sigma * STEP**0.5
    move = np.exp(-(((states - mean[:, None]) / sd[:, None]) ** 2) / 2)
    move = np.linalg.matrix_power(move / move.sum(axis=1, keepdims=True), round(1 / STEP))
    densities = scipy.stats.poisson.pmf(np.arange(counts.max() + 1)[:, None], REPORTING * states)
    belief, total = states == INITIAL["I"], 0
    for count in counts.T:
        belief = belief @ move * densities[count] + 1e-300
        total = total + np.log(belief.sum(axis=-1))
        belief = belief / belief.sum(axis=-1, keepdims=True)
    return total


def exact_posterior(counts):
    """How many of the series' posterior intervals, with flat priors, hold each true value."""
    # The true values lie halfway between two nodes.
    nodes = np.arange(0.825, 1.3, 0.01), np.arange(0.04, 0.8, 0.02)
    heights = np.array([[exact_log_likelihood(counts, b, s) for s in nodes[1]] for b in nodes[0]])
    weights = np.exp(heights - heights.max(axis=(0, 1)))
    marginals = weights.sum(axis=1), weights.sum(axis=0)
    below = [
        mass[x < truth].sum(axis=0) / mass.sum(axis=0)
        for mass, x, truth in zip(marginals, nodes, TRUTH.values(), strict=True)
    ]
    return np.sum(np.abs(np.array(below) - 0.5) < 0.475, axis=1)


def exact_wald(counts):
    """Whether Wald's intervals from the exact likelihood hold each true value."""

    def loss(z):
        return -exact_log_likelihood(counts, *np.exp(z))

    truth, steps = np.log(list(TRUTH.values())), np.diag([0.005, 0.05])
    # Below this noise, a step is narrower than the grid.
    bounds = [(-1, 1), (np.log(0.04), 0)]
    top = scipy.optimize.minimize(loss, truth, bounds=bounds).x
    bend = [
        [
            loss(top + a + b) - loss(top + a - b) - loss(top - a + b) + loss(top - a - b)
            for a in steps
        ]
        for b in steps
    ]
    variances = 4 * np.diag(steps @ np.linalg.inv(bend) @ steps)
    return (top - truth) ** 2 < 1.96**2 * np.where(variances > 0, variances, np.inf)


def discount_bias(page, filters):
    """The same filters with and without the discount, so that their difference is the bias."""
    counts = simulated(np.random.default_rng(0), SHORT)
    data = jaxepi.Data(np.arange(1, SHORT + 1), {"y": counts})
    observation = jaxepi.Poisson("I", reporting=REPORTING)
    model, gradients = SIS(0.9, noise=jaxepi.OnFlow({"infection": 0.15})), []
    for discount in (1, 0.97):
        method = jaxepi.ParticleFilter(1000, STEP, discount=discount)

        def value(model, key, method=method):
            return jaxepi.log_likelihood(
                model, INITIAL, data, observation, method, key=key, replicates=2
            ).log_likelihood

        slope = eqx.filter_jit(eqx.filter_grad(value))
        gradients.append(
            np.array(
                [jax.tree.leaves(slope(model, jax.random.key(seed))) for seed in range(filters)]
            )
        )
    change = (gradients[1] - gradients[0]) / gradients[0].mean(axis=0)
    rows = [
        [name, f"{x.mean():+.1%} ± {x.std() / filters**0.5:.1%}"]
        for name, x in zip(("noise", "transmission"), change.T, strict=True)
    ]
    page.table(["gradient in", "bias at the discount 0.97"], rows)


def trial(rows, number):
    """Whether the fit converged, what it covered, and what the exact likelihood did."""
    counts, key = simulated(np.random.default_rng(number), rows + AHEAD), jax.random.key(number)
    found = jaxepi.fit(
        SIS(1.4, noise=jaxepi.OnFlow({"infection": 0.1})),
        INITIAL,
        jaxepi.Data(np.arange(1, rows + 1), {"y": counts[:rows]}),
        jaxepi.Poisson("I", reporting=REPORTING),
        estimate=list(TRUTH),
        key=key,
        likelihood=jaxepi.ParticleFilter(512, STEP),
        starts=2,
        steps=15,
    )
    low, high = (
        jaxepi.forecast(found, AHEAD, key=key, quantiles=(0.05, 0.95)).quantiles["y"].values()
    )
    inside = [found.interval[name][0] < x < found.interval[name][1] for name, x in TRUTH.items()]
    return found.converged, *inside, low[-1] <= counts[-1] <= high[-1], *exact_wald(counts[:rows])


def posterior_trial(number):
    """Whether particle MCMC converged on a short series, and whether it covered each value."""
    counts = simulated(np.random.default_rng(number), SHORT + AHEAD)[:SHORT]
    found = jaxepi.fit(
        SIS(1.4, noise=jaxepi.OnFlow({"infection": 0.1})),
        INITIAL,
        jaxepi.Data(np.arange(1, SHORT + 1), {"y": counts}),
        jaxepi.Poisson("I", reporting=REPORTING),
        estimate=list(TRUTH),
        key=jax.random.key(number),
        likelihood=jaxepi.ParticleFilter(128, STEP),
        sampler=jaxepi.PMCMC(chains=2, draws=1500, warmup=300),
        priors=dict(zip(TRUTH, ["uniform(0, 5)", "uniform(0, 2)"], strict=True)),
        starts=2,
        steps=15,
    )
    inside = [found.interval[name][0] < x < found.interval[name][1] for name, x in TRUTH.items()]
    return found.converged, *inside


def posterior_coverage(page, sets):
    """The same series as Wald's intervals get, with flat priors."""
    converged, *hits = np.sum([posterior_trial(number) for number in range(sets)], axis=0)
    page.text(
        f"With {SHORT} rows, particle MCMC converged on {converged} of {sets}. All are counted."
    )
    series = np.array([simulated(np.random.default_rng(n), SHORT) for n in range(sets)])
    chances = [f"{scipy.stats.binomtest(int(hit), sets, 0.95).pvalue:.2g}" for hit in hits]
    header = ["95% posterior interval", "covered", "p-value", "by the exact posterior"]
    page.table(header, zip(TRUTH, hits, chances, exact_posterior(series), strict=True))


def main():
    def more(parser):
        parser.add_argument("--posterior", action="store_true", help="only particle MCMC")

    options = start(__doc__, more=more)
    warnings.simplefilter("ignore", jaxepi.AccuracyWarning)
    sets, page, table = 2 if options.quick else 100, Page(options.out, "coverage", "Coverage"), []
    posterior_coverage(page, sets)
    if options.posterior:
        return page.save()
    nominals = {"transmission": 0.95, "noise intensity": 0.95, "forecast, two rows ahead": 0.9}
    for rows in (SHORT, LONG):
        converged, *hits = np.sum([trial(rows, number) for number in range(sets)], axis=0)
        page.text(f"With {rows} rows, {converged} of {sets} fits converged. All are counted.")
        for (name, nominal), ours, exact in zip(
            nominals.items(), hits, [*hits[3:], ""], strict=False
        ):
            chance = scipy.stats.binomtest(int(ours), sets, nominal).pvalue
            table.append([rows, name, f"{nominal:.0%}", ours, f"{chance:.2g}", exact])
    page.table(
        ["rows", "interval", "nominal", "covered", "p-value", "with the exact likelihood"], table
    )
    discount_bias(page, 4 if options.quick else 200)
    page.save()


if __name__ == "__main__":
    main()
