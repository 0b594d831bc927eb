"""Matching the band over which a delay's filter is accurate to how fast the model responds."""

import dataclasses
import math
from collections.abc import Callable
from typing import overload

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.errors import warn_accuracy
from jaxepi.models.base import AbstractModel, Model
from jaxepi.models.components.implied import Delay
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State, net_change
from jaxepi.models.problem import AbstractProblem, Problem
from jaxepi.numerics.arrays import Tree, frozen, is_traced
from jaxepi.numerics.programs.compiling import jit_once

from .states import locate_endemic

_HEADROOM = 3.0
"""A filter is kept accurate up to this many times the rate at which its delay feeds back."""
_RUNG = 1.5
"""A bandwidth is raised by whole powers of this factor."""
_WIDEST = 120.0
"""A wider band would need more states than a kernel may have."""


@jit_once
def _responses(dynamics: Dynamics, y: State) -> dict[str, Array]:
    """For each delay, the rate at which it feeds back on what it delays, times its length."""
    model = dynamics.model
    view = dynamics.view(0.0, y)

    def change(view: State) -> State:
        return net_change(dynamics.flows_seeing(0.0, view), dynamics.visible(y))

    def response(name: str, kernel: AbstractKernel) -> Array:
        def push(function: Callable[[State], Tree], tangent: State) -> Tree:
            return jax.jvp(function, (view,), (jax.tree.map(jnp.zeros_like, view) | tangent,))[1]

        def lagged(view: State) -> Array:
            return model.driven_by(view).lagged(dynamics.origin, view)[name]

        def felt(tangent: State) -> Array:
            return jnp.abs(push(lagged, tangent)).max()

        # The loop closes either at once, or through one more compartment.
        direct = push(change, {name: jnp.ones(dynamics.groups) * kernel.mass})
        rate = jnp.maximum(felt(direct), jnp.sqrt(felt(push(change, direct))))
        return jnp.nan_to_num(rate, posinf=0) * kernel.time_scale.max()

    return {name: response(name, kernel) for name, kernel in model.kernels().items()}


def _approximate(model: AbstractModel) -> dict[str, AbstractKernel]:
    return {name: kernel for name, kernel in model.kernels().items() if not kernel.exact}


@overload
def widen_delays(model: Problem, initial: Initial | None = None) -> Problem: ...
@overload
def widen_delays(model: Model, initial: Initial | None = None) -> Model: ...
def widen_delays(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None
) -> AbstractModel | AbstractProblem:
    """`model`, with each kernel's bandwidth at least three times the rate at which it feeds back.

    That rate is taken at `initial` and at the endemic state. A scenario does this by itself, so
    its problem is returned as it is.

    Args:
        model: the model.
        initial: the initial state: compartment → a number, or one for each group.

    Returns:
        The same model, with wider filters where it needs them.

    Example:
        ```python
        delayed = jaxepi.DelayedSIRS(1, 0.5, 0.1, 0.2, 0.15, 0.3, 0.2, jaxepi.UniformDelay(2.0))
        jaxepi.widen_delays(delayed, {"S": 5, "I": 0.5}).delay.bandwidth
        ```
    """
    if isinstance(model, AbstractProblem) or not _approximate(model):
        return model
    dynamics = Dynamics(model, initial)
    states = dynamics.start(), dynamics.unpack(locate_endemic(dynamics).x)
    rates = [_responses(dynamics, y) for y in states]
    wider = {}
    for name, kernel in _approximate(model).items():
        needed = _HEADROOM * max(float(each[name]) for each in rates)
        # Whole rungs keep the order, and so the results, steady under small changes of parameters.
        rungs = math.ceil(math.log(max(needed / kernel.bandwidth, 1), _RUNG))
        bandwidth = max(kernel.bandwidth, min(kernel.bandwidth * _RUNG**rungs, _WIDEST))
        wider[id(kernel)] = dataclasses.replace(kernel, bandwidth=bandwidth)
    return jax.tree.map(
        lambda node: wider.get(id(node), node), model, is_leaf=lambda node: id(node) in wider
    )


def warn_if_narrow(dynamics: Dynamics, y: State) -> None:
    """Warn if the model responds at `y` faster than a delay's filter can follow."""
    filtered = dynamics.named(lambda each: isinstance(each, Delay))
    kernels = {name: x for name, x in _approximate(dynamics.model).items() if name in filtered}
    if not kernels or is_traced(known := frozen((dynamics, y))):
        return
    rates = _responses(*known)
    for name, kernel in kernels.items():
        if 1.5 * float(rates[name]) > kernel.bandwidth:
            warn_accuracy(
                f"The delay '{name}' is long beside the model's response, and its filter is "
                f"accurate only up to the bandwidth {kernel.bandwidth:g}. Raise that towards "
                f"{_HEADROOM * float(rates[name]):.0f}, and see whether the result moves."
            )
