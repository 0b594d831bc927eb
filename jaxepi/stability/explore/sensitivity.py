"""What moves a threshold: its gradient in every named value, with errors, and elasticities."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection, Values
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import in_separate_passes
from jaxepi.presenting import Drawn
from jaxepi.runtime.journal import Store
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
    checkpoint: Store | None = None,
) -> Sensitivity:
    """`noise_threshold`, with its gradient in every array and float of the model and `initial`.

    A float that the model reads in Python, as in `if self.x > 0`, is left out.

    Args:
        model: the model, with its noise.
        criterion: the notion of stability, such as `MeanSquare()`.
        initial: the initial state, where `noise_threshold` needs one.
        key: for criteria that are simulated.
        progress: called with the share of the work done.
        checkpoint: a mapping that records simulated rounds. Pass it again to resume.

    Returns:
        The threshold, with its gradient and elasticities by name.

    Example:
        ```python
        jaxepi.sensitivities(settled, jaxepi.MeanSquare()).elasticity["recovery"]
        ```
    """
    problem = as_problem(model, initial, varied=None)

    def threshold(model: AbstractModel, initial: Initial) -> Threshold:
        return noise_threshold(
            model,
            criterion,
            initial,
            key=key,
            start=problem.origin,
            progress=progress,
            checkpoint=checkpoint,
        )

    everything = Selection(list(problem.values), problem.values)
    found, gradient, error = differentiate(problem, everything, threshold)
    if found.gradient_biases is None:
        # The root's error carries over to its gradient about twice, as margins go with variance.
        error = np.hypot(error, 2 * float(found.standard_error / found.scale) * gradient)
    relative = everything.known(problem.values) / float(found.scale)
    elasticity = gradient * relative
    labels = [
        f"{name}[{entry}]" if entry else name
        for name in problem.values
        for entry in problem.entries(name)
    ]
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
    problem: AbstractProblem, chosen: Selection, compute: Callable[[AbstractModel, Initial], Result]
) -> tuple[Result, Float[np.ndarray, " entries"], Float[np.ndarray, " entries"]]:
    """A result, its gradient in the chosen values, and that gradient's standard error."""

    def replicates(varied: Values) -> tuple[Float[Array, "rows replicates"], Result]:
        """The result's replicates, and below them any samples of its gradient's biases."""
        with in_separate_passes():
            setup = problem.build(problem.values | varied)
            result = compute(setup.model, setup.initial)
        biases = getattr(result, "gradient_biases", None)
        if biases is None:
            return result.replicates[None], result
        return jnp.vstack([result.replicates, biases]), result

    varied = {whole: problem.values[whole] for whole, _, _ in chosen.parts}
    copies, pull_back, result = jax.vjp(replicates, varied, has_aux=True)
    if not np.isfinite(copies).all():
        return result, np.full(chosen.size, np.nan), np.full(chosen.size, np.nan)
    picks = np.eye(copies.size).reshape(-1, *copies.shape)
    samples = np.array([chosen.known(pull_back(floats(pick))[0]) for pick in picks])
    samples = samples.reshape(*copies.shape, -1)
    gradient, *biases = samples.mean(axis=1)
    # Student's correction: the variance is itself estimated. An exact result's is zero.
    error, *bias_errors = np.sqrt(samples.var(axis=1) / max(copies.shape[1] - 3, 1))
    clear = [
        np.maximum(bias**2 - (by_chance * bias_error) ** 2, 0)
        for bias, bias_error, by_chance in zip(biases, bias_errors, _BIAS_SIGNIFICANT, strict=False)
    ]
    return result, gradient, np.sqrt(error**2 + sum(clear))
