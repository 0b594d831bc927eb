"""Interventions compared on the same noise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem
from jaxepi.numerics.arrays import Numbers, is_traced
from jaxepi.numerics.loops import Progress
from jaxepi.presenting import Drawn
from jaxepi.runtime.journal import Store
from jaxepi.simulation.diagnostics.step_bias import Bias, Review, review, warn_of_outcomes
from jaxepi.simulation.diagnostics.step_checks import warn_of_step_checks

from .outcomes import AbstractOutcome, Outcome
from .plans import plan
from .simulate import SimulationOptions, planning, simulate
from .tally import Sample


@dataclass(frozen=True, repr=False)
class Comparison(Drawn):
    """Each variant's outcomes, and their differences from the first variant's, path by path.

    Attributes:
        outcomes: variant → name → the outcome.
        differences: the same for each variant but the first, less the first's.
    """

    outcomes: dict[str, dict[str, Outcome]]
    differences: dict[str, dict[str, Outcome]]


class ComparisonOptions(SimulationOptions):
    """The options of `compare`: `paths` and `key`, which it needs, and any `SimulationOptions`.

    It also takes `checkpoint` and `progress`, as `simulate` does.
    """

    paths: int
    key: PRNGKeyArray
    checkpoint: NotRequired[Store | None]
    progress: NotRequired[Progress | None]


def compare(
    variants: Mapping[str, AbstractModel | tuple[AbstractModel, Initial] | AbstractProblem],
    initial: Initial,
    times: Numbers,
    *,
    outcomes: Mapping[str, AbstractOutcome | Callable],
    **options: Unpack[ComparisonOptions],
) -> Comparison:
    """Run each variant on the same noise, so that a difference has a far smaller error than either.

    Args:
        variants: name → a model, a model with its own initial state, or a scenario's `problem`,
            such as `problem.updated(...)`. The first is the baseline. They should have the same
            noise channels.
        initial: for the variants that have none of their own.
        times: when to save. The first is the start.
        outcomes: as for `simulate`. A scenario's expressions are taken at each problem's values.
        options: those of `simulate`, `paths`, `step` and `key` among them.

    Returns:
        Each variant's outcomes, and their differences from the baseline's.

    Example:
        ```python
        variants = {"noisy": model, "calmer": model.with_noise(jaxepi.OnFlow({"infection": 0.05}))}
        outcomes = {"peak": jaxepi.PeakSize()}
        jaxepi.compare(variants, initial, [0, 30], outcomes=outcomes, **quick).differences
        ```
    """
    if len(variants) < 2 or not outcomes:
        raise InputError("a comparison needs a baseline, another variant, and an outcome.")
    reviewed = options.get("step_error", True)
    passed: dict[str, Any] = dict(options)
    passed |= {"quantiles": (), "keep_outcomes": True, "step_error": False}
    found: dict[str, dict[str, Outcome]] = {}
    reviews: dict[str, Review] = {}
    for name, variant in variants.items():
        own = outcomes
        if isinstance(variant, AbstractProblem):
            setup = variant.setup()
            model = setup.model
            start = setup.initial
            own = {title: variant.rebound(x, variant.values) for title, x in outcomes.items()}
        else:
            model, start = variant if isinstance(variant, tuple) else (variant, initial)
        ensemble = simulate(model, start, times, outcomes=own, **passed)
        if reviewed:
            job = plan(model, start, times, outcomes=own, **planning(passed))
            reviews[name] = review(job, ensemble.count)
            ensemble = reviews[name].added_to(ensemble)
            if not is_traced(ensemble):
                warn_of_step_checks(job.process, reviews[name].checks)
        found[name] = ensemble.outcomes

    antithetic = options.get("antithetic", False)
    baseline, *others = found
    differences = {}
    for name in others:
        changes = {
            title: _difference(found[name][title], old, antithetic)
            for title, old in found[baseline].items()
        }
        differences[name] = (
            _with_bias(name, changes, reviews[name], reviews[baseline]) if reviewed else changes
        )
    return Comparison(found, differences)


def _difference(new: Outcome, old: Outcome, antithetic: bool) -> Outcome:
    values = jnp.asarray(new.values) - jnp.asarray(old.values)
    return Sample.of_defined(jnp.moveaxis(values, 0, -1), antithetic).as_outcome(values)


def _with_bias(
    variant: str, changes: dict[str, Outcome], new: Review, old: Review
) -> dict[str, Outcome]:
    """`changes` with the step's bias, much of which is common to both variants and cancels."""
    biases = {}
    for key in changes:
        signed = new.outcomes[key].signed - old.outcomes[key].signed
        error = jnp.hypot(new.outcomes[key].error, old.outcomes[key].error)
        biases[key] = Bias(signed, error, size=jnp.abs(signed))
    if not is_traced((changes, biases)):
        step = float(np.max(new.checks.step))
        warn_of_outcomes(biases, changes, step, f"the change that '{variant}' makes in")
    return {key: biases[key].added_to(each) for key, each in changes.items()}
