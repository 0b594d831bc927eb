"""A program written for the release, which uses every public name. It must never be adapted.

Each part returns its answers, to be compared with those that the release gave.
"""

import dataclasses
import tempfile
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxepi

from .models import Outbreak, OwnInit, OwnInitWithDelay
from .recordings import SCENARIOS

START = {"S": 980, "I": 20}
RATES = {"recruitment": 1.0, "death_s": 0.1, "death_i": 0.2, "death_r": 0.15, "recovery": 0.3}


def set_up(coordinator=None, processes=1, rank=0):
    jaxepi.configure(precision=64, device=None, cores=None)
    if processes > 1:
        jaxepi.join_cluster(coordinator=coordinator, processes=processes, rank=rank)


def read(item, *names):
    return {name: getattr(item, name) for name in names}


def read_as(kind, item, *names):
    assert isinstance(item, kind)
    return read(item, *names)


def scaled(sigma):
    noise = jaxepi.AroundEquilibrium(sigma={"x": sigma, "y": sigma}, correlation=None, about=None)
    return jaxepi.RatioSIRSScaled(a=0.3, p=0.5, q=2.0, R0=4.5, noise=noise, convention="ito")


def ages_and_errors():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", jaxepi.AccuracyWarning)
        warnings.simplefilter("always", jaxepi.InputWarning)
        people = jaxepi.rebin_population(counts=[10, 20, 30], edges=[0, 10, 20], into=[0, 15])
    try:
        jaxepi.NUTS(chains=0)
    except jaxepi.InputError as error:
        refused = isinstance(error, ValueError)
    return {
        "people": people,
        "warned": len(caught),
        "refused": refused,
        "failure": issubclass(jaxepi.ComputationError, RuntimeError),
        "contacts": jaxepi.rebin_contacts(
            matrix=[[3, 1], [2, 4]], edges=[0, 10], into=[0], counts=[5, 9], count_edges=[0, 10]
        ),
        "reciprocal": jaxepi.reciprocal_contacts(matrix=[[3, 1], [2, 4]], population=[5, 9]),
        "weights": jaxepi.tree_weights(matrix=[[1, 2], [3, 4]]),
        "grid": jaxepi.grid(axes={"a": [1, 2], "b": [3, 4]}),
    }


def own_models():
    found = {}
    for model, initial in (
        (Outbreak(0.9, 2.0), START),
        (OwnInit([[2.0, 1.0], [0.5, 3.0]], period=2.0), {"S": 0.9, "I": 0.1}),
        (OwnInitWithDelay(jaxepi.GammaDelay(shape=2, mean=0.5), 0.1), {"S": 0.9, "I": 0.1}),
    ):
        equation = jaxepi.stochastic_equation(model=model, initial=initial)
        slope = jax.jit(equation.terms().vf)(0.0, equation.y0, None)
        found[type(model).__name__] = {
            "slope": equation.states(slope),
            "noise_size": equation.noise_size,
            "noises": len(model.noises),
            **read(model, "compartments", "infected", "groups", "convention"),
        }
    return found


def own_models_in_the_tools():
    model = OwnInit([[2.0, 1.0], [0.5, 3.0]], period=2.0)
    initial = {"S": 0.9, "I": 0.1}
    r0 = jaxepi.reproduction_number(model=model, initial=initial)
    ensemble = jaxepi.simulate(
        OwnInitWithDelay(jaxepi.GammaDelay(2, 0.5), 0.1),
        initial,
        [0, 1],
        paths=4,
        step=0.1,
        key=jax.random.key(1),
        negative="keep",
        quantiles=(),
    )
    return {
        "r0": read_as(jaxepi.Reproduction, r0, "value", "matrix"),
        "found": r0.status == jaxepi.Status.found,
        "outbreak": jaxepi.reproduction_number(Outbreak(0.9, 2.0), START).value,
        "mean": ensemble.mean,
    }


def families():
    history = jaxepi.History(times=[-3, 0], values=[0.2, 0.5])
    kernels = [
        jaxepi.FixedDelay(length=1.0, mass=0.9, history=history, tolerance=1e-3, bandwidth=5.0),
        jaxepi.UniformDelay(length=2.0),
        jaxepi.TabulatedDelay(lags=[0, 1, 2], weights=[0, 1, 0], length=None),
    ]
    networks = [
        jaxepi.Degrees(weights=[0.5, 0.5], mean=None),
        jaxepi.Degrees.poisson(mean=2, max_degree=3),
        jaxepi.Degrees.power_law(exponent=2.5, min_degree=1, max_degree=3),
        jaxepi.Degrees.from_edges(edges=[("a", "b"), ("b", "c")]),
    ]
    ratio = jaxepi.RatioSIRS(1.0, 0.1, 3.0, 1.0, 0.3, 0.2, disease_death=0.0, l=1, h=1)
    network = jaxepi.NetworkSI(0.25, 0.08, death=0.3, disease_death=0.01, network=networks[1])
    seir = jaxepi.DelayedSEIR(
        **RATES, transmission=0.5, death_e=0.1, progression=0.4, delay=kernels[0]
    )
    sirs = jaxepi.DelayedSIRS(**RATES, transmission=0.5, waning=0.2, delay=kernels[1])
    plain = jaxepi.MultigroupSIRS(**RATES, transmission=0.5, waning=0.2)
    state = dict.fromkeys("SIR", jnp.ones(1))
    return {
        "kernels": [read(each, "mass", "length", "tolerance", "memory") for each in kernels],
        "networks": [read(each, "weights", "mean", "degrees") for each in networks],
        "scaled": read(ratio.scaled(), "a", "p", "q", "R0"),
        "there and back": ratio.from_scaled(ratio.to_scaled({"S": 6, "I": 3, "R": 1})),
        "contacts": network.contact_matrix(),
        "delays": [list(seir.kernels()), list(sirs.kernels())],
        "flows": [
            read(flow, "name", "source", "target", "rate", "infection", "noise")
            for flow in plain.flows(0.0, state)
        ],
    }


def equilibria():
    model = jaxepi.DelayedSIRS(**RATES, transmission=0.5, waning=0.2, delay=jaxepi.GammaDelay(2, 1))
    model = jaxepi.widen_delays(model=model, initial=None)
    noisy = scaled(0.5).with_noise(noise=jaxepi.Proportional(sigma={"y": 0.1}, correlation=None))
    states = [
        jaxepi.disease_free_state(model=model, initial=None),
        jaxepi.endemic_state(model=model, initial=None),
        *jaxepi.endemic_states(model=model, initial=None),
    ]
    spread = jaxepi.stationary_fluctuations(noisy, None, about="endemic", frequencies=[0.1, 1.0])
    return {
        "states": [read_as(jaxepi.Equilibrium, x, "state", "stable", "found") for x in states],
        "spread": read_as(jaxepi.Fluctuations, spread, "covariance", "sd", "spectrum"),
        "conditions": [
            read_as(jaxepi.Condition, each, "name", "claim", "holds", "reason", "scale")
            for each in jaxepi.conditions(model=scaled(0.5), initial=None)
        ],
    }


def ensembles():
    model = Outbreak(0.9, 2.0, noise=jaxepi.OnFlow(sigma={"recovery": 0.1}))
    assert len(model.with_noise((model.noise, jaxepi.Demographic())).noises) == 2
    shared = {"paths": 16, "step": 0.1, "key": jax.random.key(1), "negative": "keep"}
    ensemble = jaxepi.simulate(
        model=model,
        initial=START,
        times=[0, 5, 10],
        **shared,
        solver="euler",
        quantiles=[0.5],
        outcomes={
            "peak": jaxepi.PeakSize(of="I"),
            "when": jaxepi.PeakTime(of=("I",)),
            "size": jaxepi.FinalSize(flows=("infection",)),
            "above": jaxepi.Exceeds(of=lambda t, state: state["I"], level=130),
            "fades": jaxepi.FadeOut(of=None, level=18, by=4),
            "last": lambda times, path: path["R"][-1].sum(),
        },
        keep_paths=True,
        keep_outcomes=True,
        antithetic=True,
        block_size=4,
        checkpoint={},
        progress=lambda share: None,
    )
    swept = jaxepi.sweep(model, START, [0, 5], values={"period": [1.5, 2.5]}, **shared)
    compared = jaxepi.compare(
        variants={"now": model, "shorter": dataclasses.replace(model, period=1.5)},
        initial=START,
        times=[0, 5],
        outcomes={"peak": jaxepi.PeakSize()},
        **shared,
    )
    assert isinstance(compared, jaxepi.Comparison)
    outcomes = [*ensemble.outcomes.values(), compared.differences["shorter"]["peak"]]
    return {
        "ensemble": read_as(jaxepi.Ensemble, ensemble, "times", "mean", "sd", "quantiles", "count"),
        "errors": read(ensemble, "mean_error", "sd_error", "quantile_error", "quantile_bound"),
        "trouble": read(ensemble, "diverged", "went_negative"),
        "path": ensemble.paths["I"][3],
        "outcomes": [
            read_as(jaxepi.Outcome, each, "mean", "standard_error", "sd", "count", "values")
            for each in outcomes
        ],
        "swept": swept.mean,
    }


def gradients_and_diffrax():
    def infected(model):
        options = {"paths": 4, "step": 0.1, "negative": "keep", "quantiles": ()}
        ensemble = jaxepi.simulate(model, START, [0, 2], key=jax.random.key(1), **options)
        return ensemble.mean["I"][-1, 0]

    equation = jaxepi.stochastic_equation(Outbreak(0.9, 2.0), START)
    path = diffrax.VirtualBrownianTree(0, 1, 0.01, (equation.noise_size,), jax.random.key(1))
    solution = diffrax.diffeqsolve(equation.terms(path), diffrax.Euler(), 0, 1, 0.1, equation.y0)
    return {
        "gradient": read(jax.jit(jax.grad(infected))(Outbreak(0.9, 2.0)), "beta", "period"),
        "solved": equation.states(solution.ys),
    }


def exact_thresholds():
    model = scaled(1.7)
    criterion = jaxepi.MeanSquare(method="exact", about="endemic", tolerance=0.003, max_rounds=300)
    shared = {"model": model, "criterion": criterion, "initial": None, "key": None}
    threshold = jaxepi.noise_threshold(**shared, start=0.0, progress=None)
    margin = jaxepi.stability_margin(**shared, scale=0.5, start=0.0)
    slopes = jaxepi.sensitivities(**shared, progress=None)
    critical = jaxepi.critical_value(**shared, name="noise.sigma.x", alone=True)
    worst = jaxepi.most_dangerous_noise(**shared, names=None, progress=None)
    design = jaxepi.stabilise(**shared, bounds={"q": (1, 6)}, weights={"q": 1}, headroom=0.02)
    region = jaxepi.stability_map(
        **shared, x=("noise.sigma.x", 0, 3), y=("noise.sigma.y", 0, 2.5), points=4, progress=None
    )
    return [
        read_as(jaxepi.Threshold, threshold, "scale", "stable_below", "found", "exponent"),
        read_as(jaxepi.Margin, margin, "value", "standard_error"),
        read_as(jaxepi.Sensitivity, slopes, "gradient", "gradient_error", "elasticity"),
        read_as(jaxepi.CriticalValue, critical, "name", "value", "stable_below", "reason"),
        read_as(jaxepi.DangerousNoise, worst, "norm", "reason"),
        read_as(jaxepi.Design, design, "values", "cost", "reason"),
        read_as(jaxepi.StabilityMap, region, "names", "x", "y", "margin", "regions"),
    ]


def criteria():
    return [
        read(jaxepi.Moment(p=1.0, about="disease-free"), "name", "p", "about", "exact"),
        read(jaxepi.AlmostSure(tolerance=0.01), "name", "p", "about", "tolerance"),
        read(jaxepi.Extinction(period=365.0, max_rounds=9), "name", "period", "max_rounds"),
        read(
            jaxepi.Escape(radius=0.1, horizon=5.0, probability=0.2, negative="keep"),
            *("name", "radius", "horizon", "probability", "negative"),
        ),
    ]


def simulated_threshold():
    """It is √(2(β − γ)) / σ. A better estimator may land elsewhere within its error."""
    found = jaxepi.noise_threshold(
        Outbreak(0.9, 2.0), jaxepi.Extinction(tolerance=0.02), START, key=jax.random.key(1)
    )
    return {
        "right": abs(found.scale - np.sqrt(0.8) / 0.09) < 4 * found.standard_error,
        **read(found, "stable_below", "found"),
    }


def observations():
    snapshot = jaxepi.Snapshot(t=1.0, state={"I": jnp.ones(2)}, totals={"infection": jnp.ones(2)})
    each = [
        jaxepi.Poisson(mean=jaxepi.Total(flow="infection"), column="cases", reporting=0.5),
        jaxepi.NegativeBinomial(mean="I", size=5.0, group=1),
        jaxepi.Normal(mean=lambda now: now["I"] + now.total("infection") * now.t, sd=2.0),
        jaxepi.LogNormal(mean="I", sd=lambda now: 0.1 * now.state["I"].sum()),
    ]
    table = pd.DataFrame({"day": pd.to_datetime(["2020-01-08", "2020-01-15"]), "cases": [3, 4]})
    data = jaxepi.Data.from_table(table, time="day", start=pd.Timestamp("2020-01-01"), unit="week")
    return {
        "densities": [one.log_density(jnp.asarray(3.0), snapshot) for one in each],
        "data": read(data.until(time=1.5), "times", "series", "start", "rows"),
    }


def calibration():
    model = Outbreak(0.8, 2.0)
    data = jaxepi.Data(times=[1, 2, 3, 4, 5], series={"ill": [31, 40, 62, 79, 101]}, start=0.0)
    observation = jaxepi.Poisson("I")
    key = jax.random.key(1)
    particles = jaxepi.ParticleFilter(64, step=0.25, discount=0.97, solver="euler", negative="keep")

    def refit(data, **options):
        return jaxepi.fit(
            model=model,
            initial=START,
            data=data,
            observation=observation,
            estimate=["beta"],
            key=key,
            likelihood=jaxepi.KalmanFilter(step=0.25, negative="keep"),
            bounds={"beta": (0.1, 3)},
            starts=2,
            steps=10,
            **options,
        )

    fitted = refit(data, interval="profile", replicates=2, checkpoint={}, progress=None)
    sampler = jaxepi.NUTS(chains=2, draws=300, warmup=100)
    posterior = refit(data, sampler=sampler, priors={"beta": "normal(1, 1)"}).posterior
    assert isinstance(posterior, jaxepi.Posterior)
    low, high = fitted.interval["beta"]
    filtering = jaxepi.log_likelihood(
        fitted.model, fitted.initial, data, observation, likelihood=jaxepi.Trajectory(stiff=False)
    )
    shared = {"key": key, "process": particles}
    ahead = jaxepi.forecast(fit=fitted, horizon=2, quantiles=[0.5], **shared)
    scored = jaxepi.backtest(refit=refit, data=data, horizon=1, origins=1, **shared)
    return {
        "fit": read_as(jaxepi.Fit, fitted, "estimate", "interval", "converged", "log_likelihood"),
        "r0": read(fitted, "r0", "r0_interval"),
        "profiles": list(fitted.profiles),
        # A chain is chaotic, so its draws differ between CPUs.
        "posterior": [posterior.draws["beta"].shape, low < posterior.draws["beta"].mean() < high],
        "filtering": read_as(jaxepi.Filtering, filtering, "conditional", "mean", "predicted"),
        "forecast": read_as(jaxepi.Forecast, ahead, "times", "quantiles"),
        "backtest": read_as(jaxepi.Backtest, scored, "origin", "time", "observed", "score"),
        "rt": jaxepi.reproduction_over_time(fit=fitted, quantiles=[0.5], **shared),
    }


def scenarios():
    scenario = jaxepi.load_scenario(path=SCENARIOS / "outbreak.toml", overrides={"fit.seed": 3})
    again = jaxepi.Scenario(name="again", raw=scenario.raw, files=scenario.files, overrides=None)
    result = jaxepi.run(
        scenario=again, command="data", from_fit=None, curves=False, checkpoint=None, progress=None
    )
    with tempfile.TemporaryDirectory() as folder:
        written = jaxepi.save_result(result=result, folder=folder)
        loaded = jaxepi.load_result(path=f"{folder}/data.nc")
    setup = scenario.problem.setup()
    return {
        "scenario": read(scenario, "name", "compartments", "groups"),
        "digest": scenario.digest(),
        "times": [scenario.saved_times(), scenario.data.times],
        "setup": [setup.model.compartments, setup.initial, scenario.problem.values],
        "written": {path.name: True for path in written},
        "result": read_as(jaxepi.Result, loaded, "command", "summary", "failure", "fit"),
        "step": [loaded.steps["data"].summary["series"], loaded.environment["precision"]],
    }


PARTS = [
    ages_and_errors,
    own_models,
    own_models_in_the_tools,
    families,
    equilibria,
    ensembles,
    gradients_and_diffrax,
    exact_thresholds,
    criteria,
    simulated_threshold,
    observations,
    calibration,
    scenarios,
]
