"""Paths and likelihoods from fixed seeds. No case leaves it to a default what happens below 0."""

from functools import partial

import diffrax
import jax

import jaxepi

RATES = {
    "recruitment": [25.0, 10.0],
    "transmission": [[0.02, 0.01], [0.015, 0.01]],
    "death_s": 0.15,
    "death_i": 0.2,
    "death_r": 0.25,
    "recovery": [0.4, 0.15],
    "waning": 0.01,
}
INITIAL = {"S": [40, 30], "I": [20, 25], "R": [30, 15]}
TIMES = [0, 0.25, 1]
"""The step does not divide these, so that how it is shortened counts too."""
STEP = 0.1
SIGMA = {"S": 0.1, "I": [0.2, 0.3]}


def sirs(noise, **options):
    return jaxepi.MultigroupSIRS(**RATES, noise=noise, **options)


def paths(model, negative="keep", **options):
    ensemble = jaxepi.simulate(
        model,
        INITIAL,
        TIMES,
        paths=2,
        step=STEP,
        key=jax.random.key(7),
        negative=negative,
        quantiles=(),
        keep_paths=True,
        **options,
    )
    return ensemble.paths


def proportional(convention="ito", **options):
    return paths(sirs(jaxepi.Proportional(SIGMA), convention=convention), **options)


def on_flow(convention="ito", **options):
    return paths(sirs(jaxepi.OnFlow({"infection": 0.2}), convention=convention), **options)


def delayed(kernel):
    return paths(jaxepi.DelayedSIRS(**RATES, delay=kernel, noise=jaxepi.Proportional(SIGMA)))


def likelihood(method):
    data = jaxepi.Data(
        [0.5, 1, 1.75, 2],
        {"ill": [52, 60, float("nan"), 61], "cases": [19, 15, 24, 8]},
    )
    observations = [
        jaxepi.NegativeBinomial("I", size=20, column="ill"),
        jaxepi.Poisson(jaxepi.Total("infection"), column="cases"),
    ]
    model = sirs(jaxepi.OnFlow({"infection": 0.2}))
    found = jaxepi.log_likelihood(
        model, INITIAL, data, observations, method, key=jax.random.key(7), replicates=2
    )
    return {
        "log_likelihood": found.log_likelihood,
        "conditional": found.conditional,
        "mean": found.mean,
        "sd": found.sd,
    }


CASES = {
    "euler": proportional,
    "milstein": partial(proportional, solver="milstein"),
    "splitting": partial(proportional, solver="splitting"),
    "positive": partial(proportional, solver="positive"),
    "diffrax": partial(proportional, solver=diffrax.Euler()),
    "antithetic": partial(proportional, antithetic=True),
    "stratonovich": partial(proportional, "stratonovich"),
    "on a flow": on_flow,
    "on a flow, stratonovich": partial(on_flow, "stratonovich"),
    "demographic": lambda: paths(sirs(jaxepi.Demographic())),
    "around equilibrium": lambda: paths(sirs(jaxepi.AroundEquilibrium(SIGMA))),
    "correlated": lambda: paths(
        sirs(jaxepi.Proportional(SIGMA, correlation=[[1, -0.5], [-0.5, 1]]))
    ),
    "two modules": lambda: paths(sirs((jaxepi.Proportional(SIGMA), jaxepi.Demographic()))),
    "clipped": lambda: paths(sirs(jaxepi.Proportional({"I": 4.0})), negative="clip"),
    "gamma delay": lambda: delayed(jaxepi.GammaDelay(2, 0.5)),
    "fixed delay": lambda: delayed(
        jaxepi.FixedDelay(0.5, history=jaxepi.History([-0.5, 0], [10, 20]))
    ),
    "trajectory": lambda: likelihood(jaxepi.Trajectory()),
    "kalman": lambda: likelihood(jaxepi.KalmanFilter(STEP, negative="keep")),
    "particle": lambda: likelihood(jaxepi.ParticleFilter(32, STEP, negative="keep")),
}
