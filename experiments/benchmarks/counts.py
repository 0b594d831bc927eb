"""Whole counts beside their peers, each on one core: measles filters, and an exact SIR."""

import importlib
import os
import sys
import timeit

import jax
import jax.numpy as jnp
import numpy as np

import jaxepi
from jaxepi.calibration.optimise.target import Target
from jaxepi.calibration.panel.evaluation import evaluate_each
from jaxepi.calibration.panel.layout import Unit, lay_out
from jaxepi.calibration.panel.log import UnitLog

from ..calibration.outbreaks import load
from ..common import Page, start
from .timing import machine

TIMES = np.linspace(0, 250, 26)
INFECTION = 1e-4
RECOVERY = 0.01
ROUNDS = 3
AGREEMENT = 4
"""Results must lie within this many standard errors of each other."""
LIKELIHOOD_AGREEMENT = 6
"""One filter has an sd of about 1, and pypomp has its own covariates and a floor under its weights, and does not land on term dates."""


def our_filter(folder, particles):
    scenario = load("measles", folder)
    setup = scenario.problem.setup()
    method = jaxepi.ParticleFilter(particles, scenario.document.time.step, solver="multinomial")
    arguments = setup.model, setup.initial, scenario.data, setup.observations, method
    run = jax.jit(
        lambda key: jaxepi.log_likelihood(*arguments, key=key, replicates=1).log_likelihood
    )
    return lambda seed: float(run(jax.random.key(seed)))


def our_panel(folder, particles):
    units = load("towns", folder).units
    problems = {town: each.problem for town, each in units.items()}
    data = {town: each.data for town, each in units.items()}
    method = jaxepi.ParticleFilter(particles, 0.002738, solver="multinomial")
    log = UnitLog()
    pairs = {town: Unit(problems[town], data[town]) for town in units}
    layout = lay_out(pairs, method, [], ([], []), None, None, log)
    space = layout.unknowns.space
    targets = [
        Target(problem, space, method, schedule)
        for problem, schedule in zip(problems.values(), layout.schedules, strict=True)
    ]

    def run(seed):
        """One filter for each town, without the second at half the step that a fit adds."""
        found = evaluate_each(targets, jax.random.key(seed), 1, None, None)
        return sum(float(each.log_likelihood) for each in found)

    return run


def pypomp_panel(particles):
    import pypomp

    measles = pypomp.models.UKMeasles
    published = measles.AK_mles()
    published.loc["mu"], published.loc["alpha"] = 0.02, 1.0
    towns = list(published.columns)
    theta = pypomp.PanelParameters({"shared": None, "unit_specific": published})
    panel = measles.panel_pomp(towns, theta, "001", clean=True)

    def run(seed):
        panel.pfilter(J=particles, reps=1, key=jax.random.key(seed))
        return float(np.sum(panel.results_history[-1].logLiks))

    return run


def pypomp_filter(particles):
    import pypomp
    from pypomp import functional

    values = {"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "mu": 0.02, "iota": 2.9, "alpha": 0.976}
    values |= {"rho": 0.488, "sigmaSE": 0.0878, "psi": 0.116, "cohort": 0.557, "amplitude": 0.554}
    values |= {"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97}
    model = pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(values), "001", clean=True)
    struct = model.to_struct()
    theta = model.theta.to_jax_array(model.canonical_param_names)
    run = jax.jit(
        lambda key: functional.pfilter(struct, theta, particles, key[None, None])["logLik"]
    )
    return lambda seed: float(run(jax.random.key(seed))[0, 0])


class SIR(jaxepi.AbstractModel):
    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, state):
        return [
            jaxepi.Flow("infection", "S", "I", INFECTION * state["S"] * state["I"], infection=True),
            jaxepi.Flow("recovery", "I", "R", RECOVERY * state["I"]),
        ]


def ours(paths):
    def run(seed):
        options = {"solver": "gillespie", "quantiles": (), "keep_paths": True}
        found = jaxepi.simulate(
            SIR(), {"S": 999, "I": 1}, TIMES, paths=paths, key=jax.random.key(seed), **options
        )
        return np.asarray(found.paths["R"][:, -1, 0])

    return run


def rebop(paths):
    system = importlib.import_module("rebop").Gillespie()
    system.add_reaction(INFECTION, ["S", "I"], ["I", "I"])
    system.add_reaction(RECOVERY, ["I"], ["R"])
    # Its public `run` builds an xarray for each path, which takes far longer than the path.
    core = system.gillespie
    core.set_init({"S": 999, "I": 1})

    def one(seed):
        return core.run(
            TIMES[-1], len(TIMES) - 1, params={}, seed=seed, sparse=False, var_names=None
        )

    return lambda seed: np.array([one(seed * paths + path)[1]["R"][-1] for path in range(paths)])


def gillespy2(paths):
    peer = importlib.import_module("gillespy2")
    # It looks for its build tool on the path.
    os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)
    model = peer.Model()
    model.add_species(
        [peer.Species(name, count) for name, count in {"S": 999, "I": 1, "R": 0}.items()]
    )
    model.add_parameter([peer.Parameter("a", INFECTION), peer.Parameter("b", RECOVERY)])
    model.add_reaction(peer.Reaction("infection", {"S": 1, "I": 1}, {"I": 2}, rate="a"))
    model.add_reaction(peer.Reaction("recovery", {"I": 1}, {"R": 1}, rate="b"))
    model.timespan(TIMES)
    solver = peer.SSACSolver(model=model)
    return lambda seed: np.array(
        [each["R"][-1] for each in solver.run(number_of_trajectories=paths, seed=seed + 1)]
    )


def stochastix(paths):
    peer = importlib.import_module("stochastix")
    network = peer.ReactionNetwork(
        [
            peer.Reaction("S + I -> 2 I", peer.kinetics.MassAction(INFECTION)),
            peer.Reaction("I -> R", peer.kinetics.MassAction(RECOVERY)),
        ]
    )
    initial = jnp.array([{"S": 999.0, "I": 1.0, "R": 0.0}[name] for name in network.species])
    options = {"T": TIMES[-1], "max_steps": 2001, "solver": peer.DirectMethod()}

    def one(key):
        """It is spared the saved times, and keeps only the last state."""
        found = peer.stochsimsolve(
            key, network, initial, save_trajectory=False, save_propensities=False, **options
        )
        return found.x[-1, network.species.index("R")]

    run = jax.jit(jax.vmap(one))
    return lambda seed: np.asarray(run(jax.random.split(jax.random.key(seed), paths)))


def in_turns(runs, rounds):
    """Each one's median time, and its results. The first round compiles, and is not timed."""
    seconds = {name: [] for name in runs}
    results = {name: [] for name in runs}
    for seed in range(1 + rounds):
        for name, run in runs.items():
            began = timeit.default_timer()
            results[name].append(run(seed))
            seconds[name].append(timeit.default_timer() - began)
    return {name: np.median(each[1:]) for name, each in seconds.items()}, results


def installed(page, makers, size):
    runs = {}
    for name, make in makers.items():
        try:
            runs[name] = make(size)
        except ImportError as error:
            page.text(f"{name} is not installed ({error}), and is left out.")
    return runs


def main():
    options = start(__doc__, data=True, configure=False)
    jaxepi.configure(cores=1, cache=False)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    particles, paths, rounds = (2000, 1000, 1) if options.quick else (5000, 10_000, ROUNDS)
    page = Page(options.out, "counts", "Whole counts beside their peers")
    page.text(f"{machine()}. Medians of {rounds} rounds taken in turns on one core, in float64.")

    makers = {"jaxepi": lambda size: our_filter(options.data, size), "pypomp": pypomp_filter}
    seconds, results = in_turns(installed(page, makers, particles), rounds)
    means = {name: np.mean(each) for name, each in results.items()}
    assert options.quick or np.ptp(list(means.values())) < LIKELIHOOD_AGREEMENT, means
    rows = [
        [name, f"{took:.2f}", f"{took / seconds['jaxepi']:.2f}", f"{means[name]:.1f}"]
        for name, took in seconds.items()
    ]
    page.table(
        [f"London, {particles:,} particles", "seconds", "over jaxepi's", "log-likelihood"], rows
    )

    makers = {"jaxepi": lambda size: our_panel(options.data, size), "pypomp": pypomp_panel}
    seconds, results = in_turns(installed(page, makers, particles), 1)
    rows = [
        [name, f"{took:.1f}", f"{took / seconds['jaxepi']:.2f}", f"{np.mean(results[name]):.1f}"]
        for name, took in seconds.items()
    ]
    page.table(
        [f"20 towns, {particles:,} particles", "seconds", "over jaxepi's", "log-likelihood"], rows
    )

    makers = {"jaxepi": ours, "rebop": rebop, "GillesPy2": gillespy2, "stochastix": stochastix}
    seconds, results = in_turns(installed(page, makers, paths), rounds)
    rows = []
    for name, took in seconds.items():
        own, base = np.ravel(results[name]), np.ravel(results["jaxepi"])
        error = own.std() / len(own) ** 0.5
        assert abs(own.mean() - base.mean()) < AGREEMENT * 2**0.5 * error, name
        rows.append(
            [
                name,
                f"{took:.2f}",
                f"{took / seconds['jaxepi']:.2f}",
                f"{own.mean():.1f} ± {error:.1f}",
            ]
        )
    page.table([f"SIR, {paths:,} paths", "seconds", "over jaxepi's", "recovered at the end"], rows)
    page.save()


if __name__ == "__main__":
    main()
