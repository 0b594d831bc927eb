"""Whole counts from fixed seeds. A case gives one row for each path, or for each filter."""

from functools import partial

import jax
import numpy as np

import jaxepi

from . import seeded
from .second_models import SIR, Forced, Towns, lockdown, seasons
from .seeded_components import ARRIVAL, CAMPAIGN, DATA, DRIVERS, INITIAL, RESPONSE, STEPS, SWITCHING

ROWS = 200
GAMMA = jaxepi.OnFlow({"infection": 0.3})
SHARED_GAMMA = jaxepi.OnFlow({"infection": 0.3, "removal": 0.2})
JUMPS = SWITCHING | {"campaign": CAMPAIGN, "arrival": ARRIVAL, "response": RESPONSE}
CITY = {"S": 6000, "I": 2000}
"""So many that the samplers use their expansions, which start from a normal quantile."""


def paths(solver, model, initial=INITIAL, step=seeded.STEP):
    """S and I in each group, at each time after the start."""
    found = jaxepi.simulate(
        model,
        initial,
        seeded.TIMES,
        paths=ROWS,
        step=step,
        key=jax.random.key(7),
        solver=solver,
        quantiles=(),
        keep_paths=True,
        step_error=False,
    ).paths
    rows = np.hstack([np.reshape(found[name][:, 1:], (ROWS, -1)) for name in ("S", "I")])
    assert np.array_equal(rows, np.round(rows))
    return rows.astype(int)


def filters(solver, model):
    """The log-likelihoods of independent filters, each so small that few paths can change it."""
    observation = jaxepi.Poisson(jaxepi.Total("infection"), reporting=0.8)
    method = jaxepi.ParticleFilter(4, seeded.STEP, solver=solver)

    @jax.jit
    def one(seed):
        return jaxepi.log_likelihood(
            model, INITIAL, DATA, observation, method, key=jax.random.key(seed), replicates=1
        ).log_likelihood

    # Each is awaited, because XLA can deadlock if many calls across CPU devices are queued at once.
    return np.array([[float(one(seed))] for seed in range(ROWS)])


multinomial = partial(paths, "multinomial")
gillespie = partial(paths, "gillespie")

CASES = {
    "multinomial": lambda: multinomial(SIR()),
    "multinomial, large": lambda: multinomial(SIR(beta=2e-4), CITY),
    "multinomial, gamma noise": lambda: multinomial(SIR(noise=GAMMA)),
    "multinomial, routes": lambda: multinomial(Towns()),
    "multinomial, routes and gamma noise": lambda: multinomial(Towns(noise=SHARED_GAMMA)),
    "multinomial, drivers": lambda: multinomial(SIR().with_components(**DRIVERS)),
    "multinomial, jumps": lambda: multinomial(SIR().with_components(**JUMPS)),
    "multinomial, switch in time": lambda: multinomial(Forced(lockdown)),
    "gillespie": lambda: gillespie(SIR(), step=None),
    "gillespie, routes": lambda: gillespie(Towns(), step=None),
    "gillespie, seasons": lambda: gillespie(Forced(seasons)),
    "gillespie, step curve": lambda: gillespie(SIR().with_components(beta=STEPS)),
    "gillespie, drivers": lambda: gillespie(SIR().with_components(**DRIVERS)),
    "gillespie, jumps": lambda: gillespie(SIR().with_components(**JUMPS)),
    "particle, multinomial": lambda: filters("multinomial", SIR(noise=GAMMA)),
    "particle, gillespie": lambda: filters("gillespie", SIR()),
}
