"""A loop of unknown length that can be differentiated in reverse mode, in constant memory."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from .arrays import frozen
from .loops import Carry, until_finished

FloatsOrNone = list[Array | None]
"""The arrays that a loop closes over, or their cotangents, where they are floats."""


def scored_loop(
    unfinished: Callable[[Carry], Array],
    advance: Callable[[Carry], tuple[Carry, Array]],
    start: Carry,
) -> tuple[Carry, Array]:
    """The last carry, without a derivative, and zeros with the derivative of the summed scores.

    `advance` gives the next carry and a score. No derivative passes from one turn to the next, so
    the backward pass runs the loop again forwards, and adds up those of the turns. Turns after
    the end must do nothing, as in `until_finished`. `unfinished` must read only the carry.
    """
    start = frozen(start)
    traced, shapes = jax.make_jaxpr(advance, return_shape=True)(start)

    def turn(closed_over: Sequence[Array | None], carry: Carry) -> tuple[Carry, Array]:
        leaves = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, closed_over))(*jax.tree.leaves(carry))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def run(closed_over: list[Array], start: Carry) -> tuple[Carry, Array]:
        end = until_finished(unfinished, lambda carry: turn(closed_over, carry)[0], start)
        return end, jnp.zeros_like(shapes[1])

    def backward(
        inputs: tuple[list[Array], Carry], cotangents: tuple[Carry, Array]
    ) -> tuple[FloatsOrNone, None]:
        varying, fixed = eqx.partition(inputs[0], eqx.is_inexact_array)

        def again(state: tuple[Carry, FloatsOrNone]) -> tuple[Carry, FloatsOrNone]:
            def score(varying: FloatsOrNone) -> tuple[Array, Carry]:
                following, score = turn(eqx.combine(varying, fixed), state[0])
                return score, following

            _, pull, following = jax.vjp(score, varying, has_aux=True)
            return following, jax.tree.map(jnp.add, state[1], pull(cotangents[1])[0])

        first = inputs[1], jax.tree.map(jnp.zeros_like, varying)
        return until_finished(lambda state: unfinished(state[0]), again, first)[1], None

    loop = jax.custom_vjp(run)
    loop.defvjp(lambda *inputs: (run(*inputs), inputs), backward)
    end, scores = loop([jnp.asarray(each) for each in traced.consts], start)
    return frozen(end), scores
