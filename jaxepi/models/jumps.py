"""Means over a model's random jumps, and the checks that marks must pass."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.errors import InputError, warn_accuracy
from jaxepi.numerics.arrays import Scalar, Time, floats, frozen, is_traced
from jaxepi.numerics.programs.compiling import jit_once

from .components.base import Effect
from .components.event import OVERDRAWN
from .flows import State

if TYPE_CHECKING:
    from .dynamics import Dynamics

FINE = 16
"""A mean that is taken once, and not at every step, has this many times as many nodes."""
IMPOSSIBLE = 1e-9
"""A jump with a smaller chance than this is beyond what any run can draw."""
_OUTER_NODES = FINE
_OUTER_SHARE = 1e-5
"""A moment is not known if so many nodes at either end hold more than this share of it."""
_ROUGH = 1e-3
"""A mean effect that changes by more than this share on the fine nodes is worth a warning."""
_SMOOTH = 1e-6
"""About the error of the mean of a smooth function."""
_PLENTY = 1e6
"""Stands for each compartment where no initial state is given."""


class Jumps(NamedTuple):
    """Every jump from one state, with marks as nodes. A sum over them is a mean in unit time."""

    rates: Float[Array, " jumps"]
    after: Float[Array, "jumps size"]


def jumps_from(dynamics: "Dynamics", t: Time, y: State, fineness: int = 1) -> Jumps:
    """The states after them are packed. A jump at a stop has a rate of zero."""
    y = dynamics.complete(t, y)
    effects = [
        effect
        for site, component in dynamics.components()
        for effect in component.jump_law(site, dynamics.origin + t, y, fineness)
    ]
    nowhere = jnp.zeros((0, len(dynamics.mask(()))))
    return Jumps(
        rates=jnp.concatenate([jnp.zeros(0), *(each.rate for each in effects)]),
        after=jnp.concatenate([nowhere, *(jax.vmap(dynamics.pack)(e.state) for e in effects)]),
    )


class _Findings(NamedTuple):
    """What one marked event does near the initial state.

    Attributes:
        overdrawing: the chance that a jump asks for more than there is.
        lacks_moment: whether the size of a jump has no moment of the order asked for.
        roughness: the error of its mean effect on the usual nodes, as a share of its mean size.
    """

    overdrawing: Scalar
    lacks_moment: Bool[Array, ""]
    roughness: Scalar


def _examine(dynamics: "Dynamics", order: Scalar) -> dict[str, _Findings]:
    given = jnp.stack(list(dynamics.initial.values())).any()
    start = {name: jnp.where(given, x, _PLENTY) for name, x in dynamics.initial.items()}
    y = dynamics.complete(0.0, dynamics.at_rest(dynamics.filled(start)))

    def changes(effect: Effect) -> Float[Array, "nodes size"]:
        return jax.vmap(dynamics.pack)(effect.state) - dynamics.pack(y)[None]

    def judge(fine: Effect, usual: Effect) -> _Findings:
        total = jnp.where(fine.rate.sum() > 0, fine.rate.sum(), 1)
        sizes = jnp.where(fine.rate > 0, jnp.abs(changes(fine)).max(axis=1), 0)
        terms = fine.rate * (sizes / jnp.abs(dynamics.pack(y)).max()) ** order
        outer = terms[:_OUTER_NODES].sum() + terms[-_OUTER_NODES:].sum()
        error = jnp.abs(fine.rate @ changes(fine) - usual.rate @ changes(usual)).max()
        return _Findings(
            overdrawing=jnp.where(fine.state[OVERDRAWN][:, 0] > 0, fine.rate, 0).sum() / total,
            lacks_moment=~jnp.isfinite(terms.sum()) | (outer > _OUTER_SHARE * terms.sum()),
            roughness=jnp.nan_to_num(error / (fine.rate @ sizes)),
        )

    found = {}
    for site, component in dynamics.components():
        if component.marked:
            laws = [component.jump_law(site, dynamics.origin, y, each) for each in (FINE, 1)]
            by_clock = list(map(judge, *laws))
            found[site.name] = jax.tree.map(lambda *x: jnp.stack(x).max(), *by_clock)
    return found


_examined = jit_once(_examine)


def check_marks(dynamics: "Dynamics", order: float | None = None) -> None:
    """Refuse a mark that can take a compartment below zero, or lacks a moment that is needed.

    A compensator needs the mean, and a criterion the moment of this `order`.
    """
    if not dynamics.named(lambda each: each.marked) or is_traced(known := frozen(dynamics)):
        return
    compensated = dynamics.named(lambda component: component.compensated)
    for name, found in _examined(known, floats(order or 1)).items():
        if found.overdrawing > IMPOSSIBLE:
            raise InputError(
                f"event.{name}.mark can take a compartment below zero, with a chance of"
                f" {float(found.overdrawing):.2g} at each jump. Multiply by exp(mark), bound the"
                " mark as uniform or beta does, or limit the jump with min or max."
            )
        if found.lacks_moment and (order or name in compensated):
            need = f"moment of order {order:g}" if order else "mean, which compensate needs"
            raise InputError(
                f"event.{name}.mark gives jumps with no {need}, or with too heavy a tail for it to"
                " be computed. Give the mark a lighter tail, or limit the jump with min."
            )
        if found.roughness > _ROUGH and name in compensated:
            warn_accuracy(
                f"The mean effect of event.{name} is known only to {float(found.roughness):.1%},"
                " since the jump is no smooth function of its mark or has a very heavy tail. The"
                " compensator errs by that much. State the jump smoothly."
            )


def lacks_moment(dynamics: "Dynamics", order: Scalar) -> Bool[Array, ""]:
    """Whether any jump lacks this moment. Unlike `check_marks`, it also works under tracing."""
    if not dynamics.named(lambda component: component.marked):
        return jnp.array(False)
    found = _examine(*frozen((dynamics, order)))
    return jnp.stack([each.lacks_moment for each in found.values()]).any()


def error_of_means(dynamics: "Dynamics") -> Scalar:
    """About the relative error of a mean over the usual nodes of the marks, if there are any."""
    if not dynamics.named(lambda component: component.marked):
        return floats(0)
    found = _examine(*frozen((dynamics, floats(1))))
    return _SMOOTH + jnp.stack([each.roughness for each in found.values()]).max()
