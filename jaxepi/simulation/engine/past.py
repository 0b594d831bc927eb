"""The form that a model's delays take along a path, and the upkeep of their stored past.

The rings are large, so a step works on a state without them. A branch or a mask within the step
then never copies one.
"""

import equinox as eqx
import jax.numpy as jnp

from jaxepi.models.components.base import ModelContext
from jaxepi.models.components.implied import Delay, Named, implied_components
from jaxepi.models.components.stored import AbstractStored, StoredDelay
from jaxepi.models.delays.kernels import AbstractKernel, AbstractWindow
from jaxepi.models.delays.tape import Resolution, Tape
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import Role
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.numerics.arrays import Scalar, Time, floats
from jaxepi.numerics.programs.compiling import shapes_only
from jaxepi.numerics.tracing.dependence import depends_on


def longest_window(kernels: list[AbstractKernel]) -> Scalar | None:
    """The greatest length among the kernels that have an end, if any has."""
    lengths = [each.length.max() for each in kernels if isinstance(each, AbstractWindow)]
    return jnp.stack(lengths).max() if lengths else None


def along_paths(
    dynamics: Dynamics, resolution: Resolution | None, instant: Scalar | None = None
) -> Dynamics:
    """`dynamics`, in which each delay with an end reads the past at this `resolution`.

    Args:
        instant: for an adaptive solver, the shortest time scale that a filter may have.
    """
    kernels = dynamics.model.kernels()
    adaptive = instant is not None

    def reformed(each: Named) -> Named:
        if not isinstance(each.component, Delay):
            return each
        kernel = kernels[each.name]
        if isinstance(kernel, AbstractWindow) and resolution is not None:
            tape = Tape.reaching(kernel.length, resolution)
            gradual = adaptive and _looks_for_crossings(dynamics)
            return Named(each.name, StoredDelay(kernel, tape, gradual))
        if adaptive and not _feeds_a_delay(dynamics, each.name):
            return Named(each.name, Delay(kernel.filter(dynamics.groups, instant)))
        return each

    return _with_implied(dynamics, tuple(map(reformed, dynamics.implied)))


def for_analysis(dynamics: Dynamics) -> Dynamics:
    """`dynamics` with a filter for each delay again, so that its drift is the whole equation."""
    implied = implied_components(dynamics.model.kernels(), dynamics.totals, dynamics.groups)
    return _with_implied(dynamics, implied)


def _with_implied(dynamics: Dynamics, implied: tuple[Named, ...]) -> Dynamics:
    if not (implied or dynamics.implied):
        return dynamics
    return eqx.tree_at(lambda each: each.implied, dynamics, implied)


def _looks_for_crossings(dynamics: Dynamics) -> bool:
    return bool(count_switches(dynamics).in_state or dynamics.named(lambda each: each.triggered))


@shapes_only
def _feeds_a_delay(dynamics: Dynamics, name: str) -> bool:
    view = dynamics.view(0.0, dynamics.layout.full(1))
    model = dynamics.model.driven_by(view)
    return depends_on(lambda x: model.lagged(floats(0), view | {name: x}), view[name])


def stored_components(dynamics: Dynamics) -> list[tuple[ModelContext, AbstractStored]]:
    return [(site, c) for site, c in dynamics.components() if isinstance(c, AbstractStored)]


def set_aside(dynamics: Dynamics, y: State) -> tuple[State, State]:
    """`y` without its stored past, and that past."""
    keys = dynamics.layout.only(Role.past).keys
    return {key: x for key, x in y.items() if key not in keys}, {key: y[key] for key in keys}


def recall(dynamics: Dynamics, t: Time, length: Time, y: State) -> State:
    """The slots that change as a step of this `length` begins at `t`."""
    changed: State = {}
    for site, each in stored_components(dynamics):
        changed |= each.recall(site, dynamics.origin, t, length, y)
    return changed


def record(dynamics: Dynamics, start: Time, end: Time, y: State) -> State:
    """`y` with the step that has led to it noted in its past."""
    for site, each in stored_components(dynamics):
        y = y | each.record(site, start, end, y)
    return y


def look_back(dynamics: Dynamics, t: Time, y: State) -> State:
    """The slots that change before an observation at `t`."""
    changed: State = {}
    for site, each in stored_components(dynamics):
        changed |= each.look_back(site, dynamics.origin, t, y)
    return changed
