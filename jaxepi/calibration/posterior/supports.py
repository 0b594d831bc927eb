"""Whether a prior may take a value below zero, although the value starts above it."""

import numpy as np

from jaxepi.errors import InputError, note
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.problem import AbstractProblem, Setup
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import floats

from .priors import AbstractPrior, Interval

_NOTICEABLE = 0.05
"""A cut is worth a word if the prior's density at zero is this share of that at the start."""


def support_for(problem: AbstractProblem, name: str, prior: AbstractPrior) -> Interval:
    """The range of `prior`, which is cut at zero only if the model has no meaning below that."""
    low, high = prior.support
    chosen = Selection([name], problem.values)
    start = chosen.known(problem.values)
    if low >= 0 or not (start > 0).all():
        return low, high
    # An end that is stated below zero is meant, even if a flow then runs backwards.
    obstacle = _obstacle(problem, chosen, np.maximum(-start, low / 2), flows=np.isinf(low))
    if obstacle is None:
        return low, high
    at_zero, at_start = (float(prior.log_density(floats(x))) for x in (0, start.min()))
    if at_zero - at_start > np.log(_NOTICEABLE):
        note(f"The prior of {name} is cut at zero, since {obstacle} below that.")
    return 0.0, high


def _obstacle(
    problem: AbstractProblem, chosen: Selection, negative: np.ndarray, *, flows: bool
) -> str | None:
    try:
        setup = problem.build(chosen.put(problem.values, floats(negative)))
        setup.check()
    except InputError:
        return "the model is refused"
    if not flows:
        return None
    before, after = (_moving_rates(each) for each in (problem.setup(), setup))
    backwards = [name for name in before if ((before[name] >= 0) & (after[name] < 0)).any()]
    return f"the flow '{backwards[0]}' runs backwards" if backwards else None


def _moving_rates(setup: Setup) -> dict[str, np.ndarray]:
    """The rates that cannot be net growth, with somebody in each compartment."""
    dynamics = Dynamics(setup.model, setup.initial)
    flows = dynamics.flows(0.0, dynamics.at_rest(dynamics.filled(dynamics.initial)))
    signed = set(dynamics.model.signed)
    return {
        each.name: np.asarray(each.rate)
        for each in flows
        if (each.source or each.infection) and not signed & {each.source, each.target}
    }
