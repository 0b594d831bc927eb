"""Paths and gradients from fixed seeds, with what is new in the second release."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxepi

from . import seeded
from .second_models import SIR, Forced, Towns, lockdown, seasons

INITIAL = {"S": 60, "I": 20}
NOISE = jaxepi.OnFlow({"infection": 0.2})
DATA = jaxepi.Data([0.5, 1, 1.75, 2], {"cases": [9, 12, float("nan"), 4]})

SWITCHING = {
    "beta": jaxepi.Switching([0.01, 0.02, 0.04], [[0, 2, 1], [3, 0, 1], [2, 2, 0]]),
    "recovery": jaxepi.Follower("beta", [0.3, 0.5, 0.8]),
}
DRIVERS = {
    "beta": jaxepi.LogOrnsteinUhlenbeck(1.0, median=0.02, sigma=0.4),
    "recovery": jaxepi.OrnsteinUhlenbeck(2.0, mean=0.5, sigma=0.1),
}
STEPS = jaxepi.StepCurve([0, 0.33, 0.8], [0.02, 0.005, 0.03])
CAMPAIGN = jaxepi.TimedEvent(0.15, every=0.4, source="S", target="R", share=0.1)
ARRIVAL = jaxepi.PoissonEvent(lambda t, state: 0.1 * state["I"], target="I", amount=3)
RESPONSE = jaxepi.StateEvent(lambda t, state: state["I"] - 24, source="S", target="R", share=0.5)


def sir(**components):
    return SIR(noise=NOISE).with_components(**components)


def ensemble(model, initial=INITIAL, paths=4, **options):
    return jaxepi.simulate(
        model,
        initial,
        seeded.TIMES,
        paths=paths,
        step=seeded.STEP,
        key=jax.random.key(7),
        quantiles=(),
        step_error=False,
        **options,
    )


def paths(model, initial=INITIAL, **options):
    return ensemble(model, initial, keep_paths=True, **options).paths


def with_components(**components):
    return lambda: paths(sir(**components))


def carried():
    """The noise is so strong that flows ask for more than there is."""
    model = SIR(noise=jaxepi.OnFlow({"infection": 3.0, "recovery": 4.0}))
    return paths(model, negative="carry")


def in_debt():
    """The noise takes I below zero, and arrivals repay that."""
    model = SIR(noise=jaxepi.Proportional({"I": 4.0})).with_components(
        arrival=jaxepi.TimedEvent(0.5, target="I", amount=30)
    )
    return paths(model, negative="carry")


def by_group():
    model = seeded.sirs(NOISE).with_components(
        recovery=jaxepi.LogOrnsteinUhlenbeck(1.0, [0.4, 0.15], 0.4, by_group=True),
        waning=jaxepi.Switching([0.1, 0.6], [[0, 3], [2, 0]], by_group=True),
        arrival=jaxepi.PoissonEvent([2.0, 4.0], target="I", amount=1),
    )
    return paths(model, seeded.INITIAL)


def value_and_gradient(function, values):
    values = {name: jnp.asarray(value, float) for name, value in values.items()}
    value, gradient = eqx.filter_jit(jax.value_and_grad(function))(values)
    return {"value": value, "gradient": gradient}


def gradient(build, values, initial=INITIAL, **options):
    """Of the mean number infected at the end, in the `values` of which `build` makes a model."""
    return value_and_gradient(
        lambda values: ensemble(build(**values), initial, **options).mean["I"][-1].sum(), values
    )


def plain(beta, sigma):
    return SIR(beta=beta, noise=jaxepi.OnFlow({"infection": sigma}))


def driven(median, sigma, at, share):
    return sir(
        beta=jaxepi.LogOrnsteinUhlenbeck(1.0, median, sigma),
        campaign=jaxepi.TimedEvent(at, source="S", target="R", share=share),
    )


def curved(at, values):
    return sir(beta=jaxepi.StepCurve(at, values))


def jumping(rate, amount):
    return sir(arrival=jaxepi.PoissonEvent(rate, target="I", amount=amount))


def delayed(mean, sigma):
    noise = jaxepi.Proportional({"I": sigma})
    return jaxepi.DelayedSIRS(**seeded.RATES, delay=jaxepi.GammaDelay(2, mean), noise=noise)


def switched(beta, day):
    return Forced(lockdown, beta, day, noise=jaxepi.Proportional({"I": 0.2}))


def reported(method):
    """The likelihood of cases that are reported late, and its gradient."""

    def likelihood(values):
        observation = jaxepi.Poisson(
            jaxepi.Total("infection"),
            reporting=values["reporting"],
            delay=jaxepi.GammaDelay(2, values["delay"]),
        )
        model = sir(recovery=jaxepi.StepCurve([0, 0.7], [0.5, 0.8]))
        model = eqx.tree_at(lambda model: model.beta, model, values["beta"])
        return jaxepi.log_likelihood(
            model, INITIAL, DATA, observation, method, key=jax.random.key(7), replicates=2
        ).log_likelihood

    return value_and_gradient(likelihood, {"beta": 0.02, "reporting": 0.8, "delay": 0.4})


CASES = {
    "ou drivers": with_components(**DRIVERS),
    "walk": with_components(beta=jaxepi.Walk(0.3, initial=0.02)),
    "switching": with_components(**SWITCHING),
    "drivers by group": by_group,
    "step curve": with_components(beta=STEPS),
    "smooth curves": with_components(
        beta=jaxepi.SplineCurve([0, 0.2, 0.5], [0.02, 0.03, 0.01], period=0.7),
        recovery=jaxepi.LinearCurve([0.2, 0.6], [0.3, 0.9]),
    ),
    "covariate": with_components(beta=jaxepi.Covariate([0, 0.45, 1], [0.02, 0.04, 0.01])),
    "timed events": with_components(
        campaign=CAMPAIGN,
        cull=jaxepi.TimedEvent([0.25, 0.62], set={"I": lambda t, state: state["I"] / 2}),
    ),
    "state event": with_components(response=RESPONSE),
    "poisson event": with_components(arrival=ARRIVAL),
    "together, milstein": lambda: paths(
        sir(**DRIVERS, campaign=CAMPAIGN, arrival=ARRIVAL, response=RESPONSE), solver="milstein"
    ),
    "seasons": lambda: paths(Forced(seasons, noise=NOISE)),
    "switch in time": lambda: paths(Forced(lockdown, noise=NOISE)),
    "routes": lambda: paths(Towns(noise=jaxepi.OnFlow({"infection": 0.2, "removal": 0.3}))),
    "carry": carried,
    "carry, in debt": in_debt,
    "gradient": partial(gradient, plain, {"beta": 0.02, "sigma": 0.2}),
    "gradient, driver and event": partial(
        gradient, driven, {"median": 0.02, "sigma": 0.4, "at": 0.43, "share": 0.2}
    ),
    "gradient, step curve": partial(gradient, curved, {"at": [0, 0.33], "values": [0.02, 0.01]}),
    "gradient, poisson event": partial(gradient, jumping, {"rate": 2.0, "amount": 3.0}, paths=16),
    "gradient, delay": partial(gradient, delayed, {"mean": 0.5, "sigma": 0.2}, seeded.INITIAL),
    "gradient, switch in time": partial(gradient, switched, {"beta": 0.02, "day": 0.45}),
    "gradient, whole counts": partial(
        gradient, SIR, {"beta": 0.02, "recovery": 0.5}, paths=16, solver="multinomial"
    ),
    "reporting delay, trajectory": partial(reported, jaxepi.Trajectory()),
    "reporting delay, kalman": partial(reported, jaxepi.KalmanFilter(seeded.STEP)),
    "reporting delay, particle": partial(reported, jaxepi.ParticleFilter(16, seeded.STEP)),
}
