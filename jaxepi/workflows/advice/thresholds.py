"""Why a model has no threshold."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxepi.models.sde import SDE
from jaxepi.models.status import Status
from jaxepi.models.structure.environment import jumps_at_random
from jaxepi.numerics.arrays import epsilon

from .case import Case, sentences


def _no_noise(case: Case) -> str:
    dynamics = case.dynamics
    sde = SDE.around(dynamics, {name: 0 * x for name, x in dynamics.initial.items()})
    ones = dynamics.pack(dynamics.layout.full(1))
    anywhere = ones * jnp.linspace(0.2, 0.7, len(ones))
    if not (sde.amplitudes(anywhere) != 0).any():
        if dynamics.named(lambda component: component.random and component.smooth):
            return Status[Status.no_noise]
        return sentences(
            "The model has no Brownian noise for a threshold to scale. Give a sigma above zero.",
            jumps_at_random(dynamics)
            and "Switching and random events are not scaled, but they count in the exponent.",
        )
    return sentences(
        "The model's noise does not act on the small deviations that this criterion follows, so no "
        "scale of it changes the verdict.",
        case.can_escape and "The escape criterion also sees larger ones.",
    )


def _noise_persists(case: Case) -> str:
    stable = case.located is not None and bool(case.located.stable)
    smooth = not jumps_at_random(case.dynamics)
    return sentences(
        "The noise does not vanish in proportion to the distance from this state, so paths "
        "fluctuate at every scale and there is no such threshold.",
        case.instability,
        stable and smooth and "The stationary covariance describes those fluctuations.",
        stable and case.can_escape and "The escape criterion applies instead.",
        not stable and "Simulate the model instead.",
    )


def _unstable_without_noise(case: Case) -> str | None:
    dynamics = case.dynamics
    if case.located is None:
        return None
    if jumps_at_random(dynamics):
        return (
            "Without any Brownian noise, and under switching or random events alone, the moments "
            "do not decay. Typical paths still may: try the almost-sure criterion."
        )
    if case.instability:
        invades = case.about == "disease-free" and bool(dynamics.model.infected)
        return sentences(
            case.instability,
            "Its moments therefore grow from the start.",
            "The extinction criterion says whether noise ends the infection."
            if invades
            else "The stationary law, or an ensemble, shows where paths go instead.",
        )
    return None


def _changes_total(case: Case) -> str:
    inflows = any(flow.source is None for flow in case.dynamics.routes())
    return sentences(
        Status[Status.changes_total], not inflows and "Births and deaths would also pull it back."
    )


def _never_stable(case: Case) -> str:
    return sentences(Status[Status.never_stable], case.instability)


def _escapes_without_noise(case: Case) -> str:
    return sentences(
        "Paths start outside the radius or leave it without any noise.",
        case.instability or "Widen the radius, or start nearer the equilibrium.",
    )


def _not_converged(case: Case) -> str:
    simulated = case.criterion is not None and not case.criterion.exact
    single = epsilon() > np.finfo(np.float64).eps
    return sentences(
        "The search did not converge.",
        "Loosen the tolerance, or raise max_rounds."
        if simulated
        else "The model's rates may be too far apart, or the state too near the edge of stability.",
        single and "Try float64.",
    )


def _steep(case: Case) -> str:
    return sentences(
        "A rate has an infinite slope at this state, as a power below one of an empty compartment "
        "has, so the model cannot be linearised there. Use a rate that is linear near zero.",
        case.can_escape and "The escape criterion needs no linearisation.",
    )


ADVISERS: list[tuple[Status, Callable[[Case], str | None]]] = [
    (Status.no_noise, _no_noise),
    (Status.noise_persists, _noise_persists),
    (Status.unstable_without_noise, _unstable_without_noise),
    (Status.changes_total, _changes_total),
    (Status.never_stable, _never_stable),
    (Status.escapes_without_noise, _escapes_without_noise),
    (Status.not_converged, _not_converged),
    (Status.steep, _steep),
]
