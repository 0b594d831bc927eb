"""`jaxepi sensitivity`: how much each uncertain value matters, over its whole range."""

import jax
from jaxtyping import PRNGKeyArray

from jaxepi.decisions.sensitivity import analysis
from jaxepi.errors import InputError
from jaxepi.io.scenario import schema
from jaxepi.models.selection import listed
from jaxepi.summaries.base import Findings
from jaxepi.summaries.sensitivity import RESERVED, of_global_sensitivity

from .context import Context
from .criterion import check_criterion, criterion_of


def _table(context: Context) -> schema.Sensitivity:
    if context.scenario.document.sensitivity is None:
        raise InputError("there is no [sensitivity] table. Add one, with of and ranges.")
    return context.scenario.document.sensitivity


def _question(context: Context) -> tuple[analysis.Question, PRNGKeyArray]:
    table = _table(context)
    of = list(dict.fromkeys(listed(table.of)))
    question = analysis.Question(
        problem=context.problem,
        ranges=table.ranges,
        of=of,
        criterion=criterion_of(context)[0] if analysis.THRESHOLD in of else None,
        times=None,
        outcomes={},
        samples=table.samples,
        paths=table.paths,
        options={},
        prefix="sensitivity.",
    )
    if set(of) - {analysis.R0, analysis.THRESHOLD}:
        # The solvers are slow to import.
        from .futures import solver_options, times_of, underway
        from .simulate import outcomes_of

        question = question._replace(
            times=times_of(context)[[0, -1]],
            outcomes=outcomes_of(context),
            options=solver_options(context),
            resume=underway(context),
        )
    return question, jax.random.key(context.simulation.seed if table.seed is None else table.seed)


def check(context: Context) -> None:
    of = listed(_table(context).of)
    for name in RESERVED.intersection(of):
        raise InputError(
            f"sensitivity.of has '{name}', which is a key of its JSON. Rename the outcome."
        )
    if analysis.THRESHOLD in of:
        check_criterion(context)


def rehearse(context: Context) -> None:
    analysis.checked(*_question(context))


def sensitivity(context: Context) -> Findings:
    progress = context.progress("sensitivity")
    found = analysis.analysed(*_question(context), context.checkpoint, progress)
    return of_global_sensitivity(found)
