"""The criterion of stability that a scenario asks about."""

from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError, located, note
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.document import require_keys
from jaxepi.stability.criteria import built_in as criteria
from jaxepi.stability.criteria.base import AbstractCriterion

from .context import Context

_NEEDS = {"moment": ("p",), "escape": ("radius", "horizon", "probability")}
"""The keys of `[threshold]` that belong to one criterion alone."""


def threshold_table(context: Context) -> schema.Threshold:
    return context.scenario.document.threshold or schema.Threshold()


def criterion_of(context: Context) -> tuple[AbstractCriterion, PRNGKeyArray]:
    """The scenario's criterion, and the key for its paths."""
    table = threshold_table(context)
    require_keys(
        table,
        "threshold",
        f"the criterion {table.criterion}",
        _NEEDS.get(table.criterion, ()),
        ["period", *(key for keys in _NEEDS.values() for key in keys)],
        ["period"] if table.criterion == "extinction" else [],
    )
    if table.invader is not None and table.criterion != "extinction":
        raise InputError(
            f"threshold.invader is for extinction, and the criterion is {table.criterion}. Set"
            ' criterion = "extinction", or remove invader.'
        )
    about = table.about if "about" in table.model_fields_set else None
    if table.criterion == "extinction" and about == "endemic":
        note("threshold.about is not used by extinction, which is about the disease-free state.")
    context.require_diffusion(
        f"threshold: the criterion {table.criterion}",
        "For those, see the outbreak probability of analyze and the outcome extinction-time",
    )
    period = table.period or _covariate_period(context)
    with located("threshold"):
        return _build(table, period, context.simulation.negative), jax.random.key(table.seed)


def check_criterion(context: Context) -> None:
    """Refuse a criterion that cannot work on the scenario's model."""
    criterion, _ = criterion_of(context)
    setup = context.problem.setup()
    with located("threshold"):
        criterion.check(setup.model, setup.initial)


def state_judged(criterion: AbstractCriterion) -> str:
    """The equilibrium that results for `criterion` are about."""
    return criterion.about or "disease-free"


def _build(
    table: schema.Threshold, period: float | None, negative: str | None
) -> AbstractCriterion:
    name = table.criterion
    effort: dict[str, Any] = {"tolerance": table.tolerance, "max_rounds": table.max_rounds}
    if name == "mean-square" or (name == "moment" and table.p == 2):
        return criteria.MeanSquare(table.method or "exact", about=table.about, **effort)
    if table.method == "exact" and name == "extinction":
        raise InputError(
            "extinction has no exact method for every model. Remove method: a formula is then used"
            " wherever one holds."
        )
    if table.method == "exact":
        raise InputError(f'the criterion {name} has no exact method. Set method = "simulation".')
    if name == "extinction":
        return criteria.Extinction(period, method=table.method, invader=table.invader, **effort)
    if name == "escape":
        return criteria.Escape(
            radius=table.radius or 0,
            horizon=table.horizon or 0,
            probability=table.probability or 0,
            negative=negative,
            about=table.about,
            **effort,
        )
    if name == "almost-sure":
        return criteria.AlmostSure(about=table.about, **effort)
    return criteria.Moment(table.p or 0, about=table.about, **effort)


def _covariate_period(context: Context) -> float | None:
    """Covariates are known for a limited time, so without a period a long run repeats them."""
    covariates = context.problem.covariates
    if covariates is None or context.problem.setup().model.forcing_period is not None:
        return None
    return covariates.span[1] - context.scenario.clock.start
