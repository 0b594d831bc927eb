"""A program that uses every public name that is new in the second release. Never adapt it.

Each part returns its answers, to be compared with those that the release gave.
"""

import typing

import jax
import jax.numpy as jnp
import numpy as np

import jaxepi
import jaxepi.typing

from .program import RATES, read, read_as
from .second_models import SIR, FewestSusceptible, Imports, Laplace, Quiet, Squared, Wave

START = {"S": 60, "I": 20}


def endemic(**options):
    return jaxepi.MultigroupSIRS(**RATES, transmission=0.5, waning=0.2, **options)


def component_classes():
    curves = [
        jaxepi.StepCurve(at=[0, 1], values=[2, 3], period=None),
        jaxepi.LinearCurve(at=[0, 1], values=[2, 3], period=2),
        Wave(at=[0, 1], values=[10, 2]),
    ]
    drivers = [
        jaxepi.OrnsteinUhlenbeck(reversion=1, mean=2, sigma=0.3, initial=None, by_group=False),
        jaxepi.LogOrnsteinUhlenbeck(reversion=1, median=2, sigma=0.3),
        jaxepi.Walk(sigma=0.3, initial=2),
    ]
    events = [
        jaxepi.TimedEvent(at=1, every=2, source="S", target="R", share=0.1),
        jaxepi.PoissonEvent(rate=1, target="I", amount=1),
        jaxepi.StateEvent(when=lambda t, state: state["I"] - 5, set={"I": 0}),
    ]
    others = [
        jaxepi.SplineCurve(at=[0, 1, 2], values=[2, 3, 1]),
        jaxepi.Covariate(times=[0, 1], values=[2, 3]),
        jaxepi.Switching(values=[1, 2], rates=[[0, 1], [2, 0]], regime=0, by_group=False),
        jaxepi.Follower(leader="beta", values=[3, 4]),
    ]
    one = jnp.ones(())
    return {
        "curves": [each(1.25 * one) for each in curves],
        "drivers": [each.value(each.transition(one, 0.5 * one, one, one)) for each in drivers],
        "events": [read_as(jaxepi.AbstractEvent, each, "source", "target") for each in events],
        "others": [read_as(jaxepi.AbstractComponent, each, "random") for each in others],
    }


def new_observations():
    snapshot = jaxepi.Snapshot(t=1.0, state={"I": jnp.ones(2)}, totals={})
    each = [
        jaxepi.Binomial(mean="I", trials=10, reporting=0.5),
        jaxepi.BetaBinomial(mean="I", trials=10, size=4.0),
        jaxepi.RoundedNormal(mean="I", sd=2.0),
        Laplace("I"),
    ]
    return [one.log_density(jnp.asarray(3.0), snapshot) for one in each]


def settings_and_types():
    sampler = jaxepi.PMCMC(chains=2, draws=100, warmup=50, correlation=0.5)
    try:
        raise jaxepi.SearchInterrupted(bracket=(1.0, 2.0))
    except KeyboardInterrupt as interrupt:
        bracket = interrupt.bracket
    return {
        "prior": str in typing.get_args(jaxepi.PriorLike),
        "sampler": read(sampler, "chains", "draws", "warmup", "correlation", "name"),
        "bracket": bracket,
        "kernel": read_as(jaxepi.AbstractKernel, jaxepi.GammaDelay(2, 1.0), "mass", "exact"),
        "likelihood": read_as(jaxepi.AbstractLikelihood, jaxepi.Trajectory(), "stochastic"),
        "types": isinstance(jaxepi.stochastic_equation(SIR(), START), jaxepi.typing.SDE),
    }


def own_extensions():
    """A user's driver, curve, noise and outcome, all within the steps of one ensemble."""
    model = SIR(noise=Imports()).with_components(
        recovery=Squared(), beta=Wave(at=[0, 1], values=[0.02, 0.01])
    )
    ensemble = jaxepi.simulate(
        model,
        START,
        [0, 1],
        paths=4,
        step=0.1,
        key=jax.random.key(1),
        quantiles=(),
        outcomes={"fewest": FewestSusceptible()},
        keep_paths=True,
        step_error=False,
    )
    return {"paths": ensemble.paths, "fewest": ensemble.outcomes["fewest"].values}


def own_criterion():
    model = endemic(noise=jaxepi.Proportional({"I": 0.1}))
    return read(jaxepi.stability_margin(model, Quiet()), "value")


def analyses():
    season = jaxepi.LinearCurve(at=[0, 5], values=[0.8, 1.2], period=10)
    cycle = jaxepi.disease_free_cycle(
        model=endemic().with_components(recruitment=season), initial=None, start=0.0
    )
    states = jaxepi.all_equilibria(model=endemic(), initial=None)
    chance = jaxepi.outbreak_probability(model=SIR(), initial={"S": 60, "I": 2}, start=0.0)
    return {
        "cycle": [read_as(jaxepi.Cycle, cycle, "period"), np.ptp(cycle.state["S"])],
        "states": read_as(jaxepi.Equilibria, states, "bistable", "past_hopf"),
        "endemic": [read(each, "state", "stable") for each in states.endemic],
        "chance": read_as(jaxepi.Outbreak, chance, "probability", "by_case"),
        "explained": jaxepi.explain(chance.status, SIR(), initial=START, criterion=None, start=0.0),
    }


def long_run():
    law = jaxepi.stationary_law(
        model=endemic(noise=jaxepi.Proportional({"I": 0.1})),
        initial={"S": 1, "I": 3, "R": 2},
        step=0.1,
        key=jax.random.key(1),
        quantiles=[0.5],
        tolerance=0.1,
        horizon=200,
    )
    return read_as(jaxepi.StationaryLaw, law, "found", "mean", "sd", "quantiles", "mean_error")


def gradients_of_outcomes():
    found = jaxepi.outcome_gradients(
        model=SIR(),
        initial={"S": 10, "I": 1},
        times=[0, 4],
        names=["recovery"],
        outcomes={"ends": jaxepi.ExtinctionTime(of=None, level=0.0), "size": jaxepi.FinalSize()},
        paths=256,
        key=jax.random.key(1),
        solver="gillespie",
    )
    names = "mean", "standard_error", "gradient", "gradient_error"
    return {name: read_as(jaxepi.OutcomeGradient, each, *names) for name, each in found.items()}


def checks_and_skill():
    data = jaxepi.Data(
        np.arange(1, 13) / 4, {"ill": [24, 25, 31, 30, 36, 33, 35, 38, 32, 33, 29, 30]}
    )
    key = jax.random.key(1)

    def refit(data):
        options = {"estimate": ["recovery"], "key": key, "starts": 2, "steps": 10}
        return jaxepi.fit(SIR(), START, data, jaxepi.Poisson("I"), **options)

    checks = jaxepi.check_fit(fit=refit(data), key=key)
    process = jaxepi.ParticleFilter(16, step=0.25)
    scored = jaxepi.backtest(refit, data, horizon=0.25, origins=1, key=key, process=process)
    return {
        "checks": read_as(jaxepi.FitChecks, checks, "aic", "benchmark_aic"),
        "residuals": read_as(jaxepi.Residuals, checks.residuals["ill"], "scores", "coverage"),
        "skill": read_as(jaxepi.Skill, scored.skill(column="ill"), "score", "baseline", "relative"),
    }


PARTS = [
    component_classes,
    new_observations,
    settings_and_types,
    own_extensions,
    own_criterion,
    analyses,
    long_run,
    gradients_of_outcomes,
    checks_and_skill,
]
