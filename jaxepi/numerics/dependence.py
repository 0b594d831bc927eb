"""Whether a function uses its argument at all, read off its code rather than sampled."""

from collections.abc import Callable, Collection, Sequence

import equinox as eqx
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jaxtyping import Array


def depends_on(function: Callable[[Array], object], example: Array) -> bool:
    """Whether any result of `function` is computed from its argument, which is like `example`."""
    jaxpr = eqx.filter_make_jaxpr(function)(example)[0].jaxpr
    touched = set(jaxpr.invars)

    def any_touched(atoms: Sequence[Var | Literal]) -> bool:
        return any(isinstance(atom, Var) and atom in touched for atom in atoms)

    for equation in jaxpr.eqns:
        if any_touched(equation.invars):
            touched.update(equation.outvars)
    return any_touched(jaxpr.outvars)


def uses(jaxpr: Jaxpr, primitives: Collection[str]) -> bool:
    """Whether a trace, or any within it, holds one of these operations."""
    return any(
        each.primitive.name in primitives
        or any(uses(inner, primitives) for inner in jaxprs_in_params(each.params))
        for each in jaxpr.eqns
    )
