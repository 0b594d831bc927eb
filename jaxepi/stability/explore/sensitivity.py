"""What moves a threshold: its gradient in every named value, with errors, and elasticities."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem, Setup
from jaxepi.models.selection import Selection, Values
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import in_separate_passes
from jaxepi.presenting import Drawn
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.stability.criteria.results import Margin, Threshold
from jaxepi.stability.criteria.threshold import noise_threshold

Result = TypeVar("Result", Threshold, Margin)

_BIAS_SIGNIFICANT = (2, 3, 1)
"""The standard errors that chance may explain of each of `Threshold.gradient_biases`. The noisier
one is, the more a false alarm would widen the error."""


@dataclass(frozen=True, repr=False)
class Sensitivity(Drawn):
    """A threshold, and how its scale responds to each value. All are NaN if there is none.

    Attributes:
        threshold: as `noise_threshold` gives it.
        gradient: name → d scale / d value, shaped as the value is.
        gradient_error: its standard error, from sampling, the step and the horizon.
        elasticity: name → d log scale / d log value.
        ranked: (label, elasticity, its standard error) for every entry, the largest first.
        parameter_of: label → the name of the value that holds that entry, as in
            `{"transmission[0, 1]": "transmission"}`.
    """

    threshold: Threshold
    gradient: dict[str, np.ndarray]
    gradient_error: dict[str, np.ndarray]
    elasticity: dict[str, np.ndarray]
    ranked: list[tuple[str, float, float]]
    parameter_of: dict[str, str] = field(default_factory=dict)


def sensitivities(
    model: AbstractModel | AbstractProblem,
    criterion: AbstractCriterion,
    initial: Initial | None = None,
    *,
    key: PRNGKeyArray | None = None,
    progress: Progress | None = None,
) -> Sensitivity:
    """`noise_threshold`, with its gradient in every array and float of the model and `initial`.

    A float that the model reads in Python, as in `if self.x > 0`, is left out.

    Args:
        model: the model, with its noise.
        criterion: the notion of stability, such as `MeanSquare()`.
        initial: the initial state, where `noise_threshold` needs one.
        key: for criteria that are simulated.
        progress: called with the share of the work done.

    Returns:
        The threshold, with its gradient and elasticities by name.

    Example:
        ```python
        jaxepi.sensitivities(settled, jaxepi.MeanSquare()).elasticity["recovery"]
        ```
    """
    problem = as_problem(model, initial, varied=None)

    def threshold(setup: Setup) -> Threshold:
        return noise_threshold(
            setup.model, criterion, setup.initial, key=key, start=problem.origin, progress=progress
        )

    everything = Selection(list(problem.values), problem.values)
    found, gradient, error = differentiate(problem, everything, threshold)
    if found.gradient_biases is None:
        # The root's error carries over to its gradient about twice, as margins go with variance.
        error = np.hypot(error, 2 * float(found.standard_error / found.scale) * gradient)
    relative = everything.known(problem.values) / float(found.scale)
    elasticity = gradient * relative
    labels = everything.labels(problem.values)
    rows = [
        (label, float(size), float(size_error))
        for label, size, size_error in zip(labels, elasticity, error * abs(relative), strict=True)
        if np.isfinite(size)
    ]
    names = [name for name, value in problem.values.items() for _ in range(value.size)]
    return Sensitivity(
        threshold=found,
        gradient=everything.split(gradient),
        gradient_error=everything.split(error),
        elasticity=everything.split(elasticity),
        ranked=sorted(rows, key=lambda row: -abs(row[1])),
        parameter_of=dict(zip(labels, names, strict=True)),
    )


def margins_along_noise(
    problem: AbstractProblem,
    criterion: AbstractCriterion,
    scales: Float[np.ndarray, " scales"],
    key: PRNGKeyArray,
    progress: Progress | None = None,
) -> Float[np.ndarray, "2 scales"]:
    """The margin and its standard error at each scale, as two rows."""
    setup = problem.setup()
    rows = []
    for number, scale in enumerate(scales):
        found = criterion.margin(
            setup.model,
            setup.initial,
            scale=floats(scale),
            key=jax.random.fold_in(key, number),
            start=floats(problem.origin),
        )
        rows.append((float(found.value), float(found.standard_error)))
        if progress:
            progress((number + 1) / len(scales))
    return np.transpose(rows)


def differentiate(
    problem: AbstractProblem, chosen: Selection, compute: Callable[[Setup], Result]
) -> tuple[Result, Float[np.ndarray, " entries"], Float[np.ndarray, " entries"]]:
    """A result, its gradient in the chosen values, and that gradient's standard error."""

    def replicates(varied: Values) -> tuple[Array, Result]:
        with in_separate_passes():
            result = compute(problem.build(problem.values | varied))
        return _copies(result), result

    varied = {whole: problem.values[whole] for whole, _, _ in chosen.parts}
    copies, pull_back, result = jax.vjp(replicates, varied, has_aux=True)
    if not np.isfinite(copies).all():
        return result, np.full(chosen.size, np.nan), np.full(chosen.size, np.nan)
    picks = np.eye(copies.size).reshape(-1, *copies.shape)
    rows = np.array([chosen.known(pull_back(floats(pick))[0]) for pick in picks])
    gradient, *biases = map(_estimate, rows.reshape(*copies.shape, -1))
    clear = [
        np.maximum(bias.mean**2 - (errors * bias.error) ** 2, 0)
        for bias, errors in zip(biases, _BIAS_SIGNIFICANT, strict=False)
    ]
    return result, gradient.mean, np.sqrt(gradient.error**2 + sum(clear))


def _copies(result: Threshold | Margin) -> Float[Array, "rows replicates"]:
    """The result's replicates, and below them any samples of its gradient's biases."""
    biases = getattr(result, "gradient_biases", None)
    return result.replicates[None] if biases is None else jnp.vstack([result.replicates, biases])


class _Estimate(NamedTuple):
    mean: Float[np.ndarray, " entries"]
    error: Float[np.ndarray, " entries"]


def _estimate(samples: Float[np.ndarray, "replicates entries"]) -> _Estimate:
    count = len(samples)
    if count == 1:
        # An exact result has one replicate, and no error.
        return _Estimate(samples[0], np.abs(0 * samples[0]))
    # Student's correction: the variance is itself estimated.
    variance = samples.var(axis=0) / max(count - 3, 1)
    return _Estimate(samples.mean(axis=0), np.sqrt(variance))
