"""The log-likelihood of data by any of the methods, with its error and its warnings."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.calibration.data.schedule import Observed, Schedule, as_observations
from jaxepi.calibration.data.series import Data, as_data
from jaxepi.errors import ComputationError, InputError, warn_accuracy
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.labels import Labels
from jaxepi.models.model_problem import Varied, as_problem
from jaxepi.models.problem import AbstractProblem, Setup
from jaxepi.models.stage_names import merged_stages
from jaxepi.numerics.arrays import (
    Scalar,
    floats,
    frozen,
    is_traced,
    named_floats,
    require_count,
)
from jaxepi.numerics.padding import prepend, take
from jaxepi.numerics.programs.compiling import jit_loop
from jaxepi.presenting import Tabulated
from jaxepi.runtime.devices import map_over_devices
from jaxepi.simulation.diagnostics.step_checks import (
    check_step,
    refuse_gradient_of_jump,
    warn_of_step_checks,
)
from jaxepi.simulation.engine import alarms

from .likelihood import AbstractLikelihood, Pass, padded_for, placed_for, with_padded_covariates

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_FEW_PARTICLES = 5
_ODD_ROWS = 2
"""So many rows with few particles may be outliers. More show a filter that has collapsed."""


class Filtering(Tabulated, eqx.Module):
    """A log-likelihood and its diagnostics. Arrays have one entry per row of data.

    Attributes:
        log_likelihood: of all the rows.
        log_likelihood_error: its Monte Carlo standard error: zero for a deterministic method,
            and NaN for a single particle filter.
        conditional: the log-likelihood of each row, given those before.
        mean: of the compartments and drivers, given the rows up to each one: rows × groups.
        sd: shaped as `mean`.
        predicted: the expected value of each observation, given the rows before.
        effective_size: of a particle filter's weights at each row: the least, if it has blocks.
        alarms: for each thing that can go wrong with an event, the share of paths on which it had
            by each row.
        labels: the model's order of compartments, and the names of its groups.
    """

    log_likelihood: Scalar
    log_likelihood_error: Scalar
    conditional: Float[Array, " rows"]
    mean: State
    sd: State
    predicted: Float[Array, "rows observations"]
    effective_size: Float[Array, " rows"] | None
    alarms: dict[str, Array] = eqx.field(default_factory=dict)
    labels: Labels = eqx.field(default=Labels(), static=True, kw_only=True)


def log_likelihood(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    data: "Data | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray",
    observation: Observed | None,
    likelihood: AbstractLikelihood,
    *,
    key: PRNGKeyArray | None = None,
    replicates: int = 4,
) -> Filtering:
    """The log-likelihood of `data`. It works under `jit`, `vmap` and `grad`.

    Args:
        model: a model, or a scenario's `problem`.
        initial: the initial state: compartment → a number, or one for each group.
        data: a `Data`, or a pandas or xarray object indexed by time.
        observation: such as `Poisson("I")`, or a list with one per column. With a `problem`,
            `None` stands for its `[[observe]]` tables.
        likelihood: `Trajectory()`, `KalmanFilter(...)` or `ParticleFilter(...)`.
        key: for the particle filter.
        replicates: how many independent particle filters to average. Their spread is the error.

    Returns:
        The log-likelihood, with the state and the prediction at each row.

    Example:
        ```python
        found = jaxepi.log_likelihood(model, initial, data, jaxepi.Poisson("I"), process, key=key)
        print(found.log_likelihood, found.log_likelihood_error)
        ```
    """
    data = as_data(data)
    if isinstance(model, AbstractProblem):
        setup = observed_problem(model, initial, observation, data).setup()
    else:
        setup = Setup(model, named_floats(initial or {}), as_observations(observation))
    require_count("replicates", replicates)
    if likelihood.stochastic and key is None:
        raise InputError("a particle filter needs a key: key=jax.random.key(0).")
    schedule = likelihood.schedule(setup, data)
    likelihood.check_run(setup, schedule)
    key = jax.random.key(0) if key is None else key
    with placed_for(likelihood, setup, schedule):
        result = evaluate(likelihood, setup, schedule, key, replicates)
    if not is_traced(result):
        report_doubts(result, likelihood, setup, schedule, data)
        require_possible(result, data, likelihood)
    elif not is_traced(frozen(result)) and (
        process := likelihood.process(schedule.dynamics(setup))
    ):
        refuse_gradient_of_jump(process, *_course(process.dynamics, schedule, result))
    return result


def observed_problem(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None,
    observation: Observed | None,
    data: Data,
    varied: Varied = (),
) -> AbstractProblem:
    """`model` as a problem whose setups have this `observation`, or else the problem's own."""
    if observation or not isinstance(model, AbstractProblem):
        return as_problem(model, initial, as_observations(observation), data.start, varied=varied)
    problem = as_problem(model.observed(), initial)
    if not problem.setup().observations:
        raise InputError(
            "nothing is observed. Add an [[observe]] table to the scenario, or give an observation"
            " such as jaxepi.Poisson('I')."
        )
    return problem


def evaluate(
    likelihood: AbstractLikelihood,
    setup: Setup,
    schedule: Schedule,
    key: PRNGKeyArray,
    replicates: int,
) -> Filtering:
    padded = with_padded_covariates(setup), padded_for(likelihood, schedule)
    return as_filtering(_evaluate(likelihood, *padded, key, replicates), setup, schedule)


Evaluation = tuple[Scalar, Scalar, Pass]
"""The log-likelihood, its error, and the replicates' passes pooled in one."""


def as_filtering(found: Evaluation, setup: Setup, schedule: Schedule) -> Filtering:
    """What was `found` for the intervals of `schedule`, by row."""
    total, error, by_interval = found
    by_row = vars(take(by_interval, slice(schedule.lead, len(schedule.ends))))
    fields = {name: x for name, x in by_row.items() if name != "by_block"}
    filtering = Filtering(log_likelihood=total, log_likelihood_error=error, **fields)
    return Dynamics(setup.model, setup.initial).labels.attached_to(filtering)


@jit_loop
def _evaluate(
    likelihood: AbstractLikelihood,
    setup: Setup,
    schedule: Schedule,
    key: PRNGKeyArray,
    replicates: int,
) -> Evaluation:
    def replicate(
        shared: tuple[AbstractLikelihood, Setup, Schedule, PRNGKeyArray], number: Array
    ) -> Pass:
        likelihood, setup, schedule, key = shared
        return likelihood.run(setup, schedule, jax.random.fold_in(key, number))

    if likelihood.stochastic:
        shared = likelihood, setup, schedule, key
        passes = map_over_devices(replicate, shared, jnp.arange(replicates))
    else:
        passes = jax.tree.map(lambda x: x[None], likelihood.run(setup, schedule, key))
    return in_one(passes, schedule.lead, likelihood.stochastic)


def in_one(passes: Pass, lead: int, stochastic: bool) -> Evaluation:
    """The `passes` of replicates, on a first axis, as one. The `lead` intervals have no data."""
    totals = passes.conditional[:, lead:].sum(axis=1)
    total, error = log_mean_exp(totals) if stochastic else (totals[0], jnp.zeros(()))
    if passes.by_block is not None:
        # The log of a mean falls short by half its variance, which is less for each block alone.
        parts, errors = jax.vmap(log_mean_exp, 1)(passes.by_block[:, lead:].sum(axis=1))
        total, error = parts.sum(), jnp.sqrt(jnp.sum(errors**2))
    # Filters that lost every particle say nothing about the state.
    sound = jnp.isfinite(totals) | ~jnp.isfinite(totals).any()

    def pooled(x: Array) -> Array:
        return jnp.mean(x, axis=0, where=sound.reshape(-1, *[1] * (x.ndim - 1)))

    mean = jax.tree.map(pooled, passes)
    sd = jax.tree.map(
        lambda m, s, all: jnp.sqrt(pooled(s**2 + (m - all[None]) ** 2)),
        passes.mean,
        passes.sd,
        mean.mean,
    )
    return total, error, dataclasses.replace(mean, sd=sd)


def log_mean_exp(values: Float[Array, " replicates"]) -> tuple[Scalar, Scalar]:
    """The log of the mean likelihood, which is the unbiased one, with a jackknife error.

    Its gradient is the plain mean of theirs: weighting those by likelihood would only add noise.
    """
    count = len(values)
    known = jax.lax.stop_gradient(values)
    total = jax.nn.logsumexp(known) - np.log(count)
    change = jnp.mean(jnp.where(jnp.isfinite(known), values - known, 0))
    if count == 1:
        return total + change, jnp.array(jnp.nan)
    without = jax.nn.logsumexp(jnp.where(jnp.eye(count, dtype=bool), -jnp.inf, known[None]), axis=1)
    return total + change, jnp.sqrt((count - 1) * without.var())


def _course(dynamics: Dynamics, schedule: Schedule, result: Filtering) -> tuple[Array, State]:
    """The start and the rows' times, and the mean of the compartments at each."""
    ends = take(schedule.ends, slice(schedule.lead, None))
    path = {
        name: prepend(x, result.mean[name]) for name, x in merged_stages(dynamics.initial).items()
    }
    return prepend(floats(0), ends), path


def report_doubts(
    result: Filtering,
    likelihood: AbstractLikelihood,
    setup: Setup,
    schedule: Schedule,
    data: Data,
    of_fit: bool = False,
) -> None:
    """Warn of the alarms that were raised, of a step that does not suit, and of few particles."""
    dynamics = schedule.dynamics(setup)
    if process := likelihood.process(dynamics):
        checks = check_step(process, schedule.grid, *_course(dynamics, schedule, result))
        warn_of_step_checks(process, checks)
        dynamics = process.dynamics
    shares = {key: np.asarray(by_row).max() for key, by_row in result.alarms.items()}
    alarms.report(dynamics, shares, strict=False)
    thin = few_particles(result, data)
    is_often = thin and np.sum(np.asarray(result.effective_size) < _FEW_PARTICLES) > _ODD_ROWS
    if is_often and (remedy := likelihood.remedy_for_collapse(setup, schedule)):
        warn_accuracy(f"{thin} {remedy}")
    elif thin and of_fit:
        warn_accuracy(f"{thin} Use more, or check that row.")


def few_particles(result: Filtering, data: Data) -> str | None:
    """A sentence on the row at which the fewest particles carry the weight, if they are too few."""
    sizes = None if result.effective_size is None else np.asarray(result.effective_size)
    if sizes is None or not 0 < np.min(sizes) < _FEW_PARTICLES:
        return None
    row = data.rows[int(np.argmin(sizes))]
    return f"Only {np.min(sizes):.1f} particles carry the weight at {row}."


def require_possible(result: Filtering, data: Data, likelihood: AbstractLikelihood) -> None:
    """Name the first row that the model cannot have produced."""
    if np.isfinite(result.log_likelihood):
        return
    index = int(np.argmax(~np.isfinite(result.conditional)))
    values = ", ".join(f"{name} = {column[index]:g}" for name, column in data.series.items())
    if likelihood.stochastic:
        cause = "every particle has zero weight at"
        remedy = "Use more particles, more noise or a wider observation distribution"
    elif np.isnan(result.conditional[index]):
        cause = "the solver failed before"
        remedy = "Check the rates for a blow-up, or for a switch that flips without end"
    else:
        cause = "the model gives zero probability to"
        remedy = "Check the observation's mean and sd"
    raise ComputationError(f"{cause} {data.rows[index]} ({values}). {remedy}, or other values.")
