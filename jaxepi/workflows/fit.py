"""`jaxepi fit`: calibration to the scenario's data."""

import itertools
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..calibration import fitting
from ..calibration.data import Data
from ..calibration.forecasting import process_for
from ..calibration.kalman import KalmanFilter
from ..calibration.likelihood import AbstractLikelihood
from ..calibration.particle import ParticleFilter
from ..calibration.posterior import NUTS, Posterior
from ..calibration.predict import predict
from ..calibration.result import Fit, Fitted
from ..calibration.trajectory import Trajectory
from ..errors import InputError, located, warn_accuracy
from ..io.results import Step
from ..io.scenario import schema
from ..models.parameters import Selection
from ..numerics.arrays import floats
from ..numerics.loops import Progress
from ..simulation.ensemble import LEVELS
from .context import Context
from .simulate import STATE


def fit_table(context: Context) -> schema.Fit:
    if context.scenario.document.fit is None:
        raise InputError("there is no [fit] table. Add one, with the parameters to estimate.")
    return context.scenario.document.fit


def particle_filter(context: Context) -> ParticleFilter:
    table, paths = fit_table(context), context.scenario.document.simulate or schema.Simulate()
    step = context.scenario.step("a particle filter")
    return ParticleFilter(
        table.particles, step, discount=table.discount, solver=paths.solver, negative=paths.negative
    )


def _likelihood(context: Context) -> AbstractLikelihood:
    table, paths = fit_table(context), context.scenario.document.simulate or schema.Simulate()
    name = table.likelihood if table.method == "nuts" else table.method
    if name == "kalman":
        return KalmanFilter(context.scenario.step("a Kalman filter"), negative=paths.negative)
    return particle_filter(context) if name == "particle" else Trajectory()


def fit_to(context: Context, data: Data, progress: Progress | None = None) -> Fit:
    table, problem = fit_table(context), context.scenario.problem
    walks = context.scenario.document.walk
    if walks and isinstance(_likelihood(context), Trajectory):
        warn_accuracy(
            f"Trajectory matching ignores noise, so it holds the walk {', '.join(walks)} constant."
            ' To let it vary, use the "kalman" or the "particle" likelihood.'
        )
    with located("fit"):
        problem.require_variable(table.estimate)
        return fitting.fit(
            problem,
            None,
            data,
            None,
            estimate=table.estimate,
            key=jax.random.key(table.seed),
            likelihood=_likelihood(context),
            bounds=table.bounds,
            starts=table.starts,
            steps=table.steps,
            interval=table.interval,
            sampler=(
                NUTS(table.chains, table.draws, table.warmup) if table.method == "nuts" else None
            ),
            priors=table.prior,
            replicates=table.replicates,
            checkpoint=context.checkpoint,
            progress=progress,
        )


def fit(context: Context) -> Step:
    table, data = fit_table(context), context.scenario.data
    found = fit_to(context, data, context.progress("fit"))
    context.fitted, filtering = found.fitted, found.filtering
    summary = {
        "method": table.method,
        "estimate": found.estimate,
        "interval": found.interval,
        "interval_method": "posterior" if found.posterior else table.interval,
        "log_likelihood": found.log_likelihood,
        "log_likelihood_error": found.log_likelihood_error,
        "r0": found.r0,
        "r0_interval": found.r0_interval,
        "reason": None if np.isfinite(found.r0) else "This model has no R0: analyze says why.",
        "converged": found.converged,
        "seed": table.seed,
        "time": context.scenario.clock.labels(data.times),
        "conditional_log_likelihood": filtering.conditional,
        "effective_sample_size": filtering.effective_size,
        "filtered_mean": context.state(filtering.mean),
        "filtered_sd": context.state(filtering.sd),
    }
    tables = _tables(context, found)
    if found.converged is not False:
        summary["rt"], tables["bands"] = _bands(context, found)
    if found.posterior is not None:
        posterior = found.posterior
        summary |= {"r_hat": posterior.r_hat, "effective_draws": posterior.effective_size}
        summary |= {
            "posterior_sd": {name: x.std(axis=(0, 1)) for name, x in posterior.draws.items()}
        }
        summary["divergences"] = posterior.diverging.sum()
        tables |= _for_arviz(posterior)
    return Step(summary, tables, "the fit did not converge." if found.converged is False else None)


def _tables(context: Context, found: Fit) -> dict[str, xr.Dataset]:
    fitted, filtering = found.fitted, found.filtering
    missing = np.isnan(list(fitted.data.series.values())).all(axis=0)
    rows: dict[str, Any] = {
        "conditional_log_likelihood": ("time", np.where(missing, np.nan, filtering.conditional))
    }
    if filtering.effective_size is not None:
        rows["effective_sample_size"] = "time", np.asarray(filtering.effective_size)
    states = {key: (STATE, context.stacked(getattr(filtering, key))) for key in ("mean", "sd")}
    tables = {
        "diagnostics": xr.Dataset(rows, context.timeline(fitted.data.times)),
        "filtered": xr.Dataset(states, context.coordinates(fitted.data.times)),
    }
    if not fitted.selection.names:
        return tables
    labels = {"parameter": fitted.selection.labels(fitted.problem.values)}
    low, high = np.concatenate([pair.reshape(-1, 2) for pair in found.interval.values()]).T
    columns = {"estimate": fitted.selection.known(fitted.problem.values), "low": low, "high": high}
    tables["estimates"] = xr.Dataset(
        {name: ("parameter", x) for name, x in columns.items()}, labels
    )
    weights = {} if fitted.proposal is None else {"log_proposal": ("draw", fitted.proposal)}
    tables["draws"] = xr.Dataset(
        {"value": (("draw", "parameter"), fitted.draws), **weights}, labels
    )
    tables["climb"] = xr.Dataset({"log_likelihood": (("step", "start"), found.trace)})
    if found.profiles:
        values, heights = (
            np.concatenate(part) for part in zip(*found.profiles.values(), strict=True)
        )
        names = np.repeat(list(found.profiles), [len(x) for x, _ in found.profiles.values()])
        columns = {"parameter": names, "value": values, "log_likelihood": heights}
        tables["profiles"] = xr.Dataset({name: ("point", x) for name, x in columns.items()})
    return tables


def _bands(context: Context, found: Fit) -> tuple[Any, xr.Dataset]:
    """Rₜ, and the fit over the data: bands of the expected values and of new observations."""
    fitted = found.fitted
    noisy = not isinstance(fitted.likelihood, Trajectory)
    process = process_for(fitted, particle_filter(context)) if noisy else None
    sampled = predict(
        fitted, fitted.data, jax.random.key(fit_table(context).seed), process, draws=32
    )
    rt, names = sampled.quantiles(sampled.reproduction, LEVELS), list(sampled.observed)
    columns: dict[str, Any] = {
        "observed": (("time", "column"), np.column_stack([fitted.data.series[n] for n in names]))
    }
    for title, samples in (("expected", sampled.expected), ("predictive", sampled.observed)):
        bands = [sampled.quantiles(samples[name], LEVELS) for name in names]
        columns[title] = ("level", "time", "column"), np.stack(bands, axis=-1)
    columns["rt"] = ("level", "time"), rt
    table = xr.Dataset(
        columns, context.timeline(fitted.data.times) | {"level": list(LEVELS), "column": names}
    )
    return dict(zip(LEVELS, rt, strict=True)) if np.isfinite(rt).any() else None, table


def _for_arviz(posterior: Posterior) -> dict[str, xr.Dataset]:
    chains, draws = posterior.diverging.shape
    index, both = {"chain": np.arange(chains), "draw": np.arange(draws)}, ("chain", "draw")
    columns = {
        name: ((*both, *(f"{name}_dim_{axis}" for axis in range(x.ndim - 2))), x)
        for name, x in posterior.draws.items()
    }
    statistics = {"diverging": (both, posterior.diverging), "lp": (both, posterior.log_density)}
    return {"posterior": xr.Dataset(columns, index), "sample_stats": xr.Dataset(statistics, index)}


def restore(context: Context, saved: Step) -> Fitted:
    """A saved fit's values and draws, in this scenario."""
    problem, estimate = context.scenario.problem, saved.summary["estimate"]
    if saved.summary["converged"] is False:
        raise InputError("the saved fit did not converge. Fit again before starting from it.")
    with located("the saved fit"):
        chosen = Selection(list(estimate), problem.values)
        if [part[2] for part in chosen.parts] != [np.shape(value) for value in estimate.values()]:
            raise InputError(
                "its parameters have other shapes than this scenario's. Use the scenario that was"
                " fitted."
            )
    table, overridden = saved.tables.get("draws"), context.scenario.overridden
    draws = np.zeros((1, 0)) if table is None else table["value"].to_numpy()
    weighed = table is not None and "log_proposal" in table
    proposal = table["log_proposal"].to_numpy() if table is not None and weighed else None
    # A value that an override sets is meant as it stands, even if it was estimated.
    kept = [not {whole, f"parameters.{whole}"} & overridden for whole, _, _ in chosen.parts]
    if not all(kept):
        draws = draws[:, np.repeat(kept, [len(positions) for _, positions, _ in chosen.parts])]
        chosen, proposal = Selection(list(itertools.compress(estimate, kept)), problem.values), None
    values = floats(np.concatenate([[], *(np.ravel(estimate[name]) for name in chosen.names)]))
    problem = problem.updated(chosen.put(problem.values, values))
    return Fitted(problem, chosen, context.scenario.data, _likelihood(context), draws, proposal)
