"""`jaxepi stationary`: the law that paths settle to, beside its linear noise approximation."""

import jax

from jaxepi.equilibria.states import disease_free_state, endemic_state
from jaxepi.errors import InputError, located
from jaxepi.io.scenario import schema
from jaxepi.models.status import Status, reason_for
from jaxepi.simulation.schemes.choice import scheme_for
from jaxepi.stationary.conditioned import can_die_out
from jaxepi.stationary.fluctuations import stationary_fluctuations
from jaxepi.stationary.law import long_run_period, stationary_law
from jaxepi.summaries.base import Findings, Tables, table_of
from jaxepi.summaries.stationary import LinearNoiseSummary, of_law

from .context import Context

_LARGEST_LINEARISED = 300
"""Above this many entries of the state, the approximation takes longer than the law."""


def check(context: Context) -> None:
    context.step("the stationary law")
    dynamics = context.dynamics
    with located("stationary"):
        if context.problem.covariates is not None:
            raise InputError(
                "covariates are known for a limited time, and the long run needs them for ever."
                " State a seasonal one as a [curve] with a period."
            )
        period = long_run_period(dynamics)
        if context.whole:
            scheme_for(dynamics, context.simulation.solver, None)
            can_die_out(dynamics, period)
        levels = (context.scenario.document.stationary or schema.Stationary()).quantiles
        if len(set(levels)) < len(levels):
            raise InputError(f"quantiles are {levels}. Give each level once.")


def stationary(context: Context) -> Findings:
    table = context.scenario.document.stationary or schema.Stationary()
    setup = context.problem.setup()
    with located("stationary"):
        law = stationary_law(
            setup.model,
            setup.initial,
            step=context.step("the stationary law"),
            key=jax.random.key(table.seed),
            solver=context.simulation.solver,
            negative=context.simulation.negative,
            quantiles=table.quantiles,
            tolerance=table.tolerance,
            horizon=table.horizon,
            max_steps=table.max_steps,
            start=context.scenario.clock.start,
            progress=context.progress("stationary"),
        )
    found = of_law(
        context.labels.attached_to(law), solver=context.simulation.solver, seed=table.seed
    )
    if not law.found:
        return Findings(found.summary)
    found.summary.linear_noise, approximation = _linear_noise(context)
    return Findings(found.summary, found.tables | approximation)


def _linear_noise(context: Context) -> tuple[LinearNoiseSummary, Tables]:
    def missing(reason: str) -> tuple[LinearNoiseSummary, Tables]:
        return LinearNoiseSummary(mean=None, sd=None, reason=reason), {}

    setup = context.problem.setup()
    if context.whole:
        return missing("It is an approximation of a diffusion, and these are whole counts.")
    if context.state_size > _LARGEST_LINEARISED:
        return missing("The model is large, so it is left to stationary_fluctuations in Python.")
    endemic = bool(setup.model.infected)
    equilibrium = (endemic_state if endemic else disease_free_state)(setup.model, setup.initial)
    if not equilibrium.found:
        return missing(Status[equilibrium.status])
    about = "endemic" if endemic else "disease-free"
    fluctuations = stationary_fluctuations(setup.model, setup.initial, about=about)
    if reason := reason_for(fluctuations.status):
        return missing(reason)
    labels = context.labels
    moments = {"mean": equilibrium.state, "sd": fluctuations.sd}
    summary = LinearNoiseSummary.partial(**{key: labels.plain(x) for key, x in moments.items()})
    return summary, {"linear_noise": table_of(labels, moments)}
