"""The likelihood of each unit of a panel at its estimates, in one program."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxepi.calibration.filters.evaluation import Filtering, as_filtering, in_one
from jaxepi.calibration.filters.likelihood import Pass
from jaxepi.calibration.optimise.batches import Batches, Stack
from jaxepi.calibration.optimise.objective import SOLVES_AT_ONCE
from jaxepi.calibration.optimise.target import Target
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import as_array
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit_loop, jit_summary
from jaxepi.runtime.devices import devices, spread
from jaxepi.runtime.journal import Journal, Store


def evaluate_each(
    targets: Sequence[Target],
    key: PRNGKeyArray,
    replicates: int,
    checkpoint: Store | None,
    progress: Progress | None,
) -> list[Filtering]:
    """Each target's likelihood at the values that its problem has."""
    stochastic = targets[0].likelihood.stochastic
    copies = replicates if stochastic else 1
    batches = Batches(targets)
    journal = Journal(checkpoint if stochastic else None, (*targets, key, "final"))
    found: dict[int, Filtering] = {}
    done = 0
    for home in range(len(batches.stacks)):
        units = np.flatnonzero(batches.homes == home)
        members = np.repeat(units, copies)
        numbers = (members * copies + np.resize(np.arange(copies), len(members))).astype(np.uint32)

        def call(
            stack: Stack, places: np.ndarray, items: np.ndarray, numbers: np.ndarray = numbers
        ) -> Pass:
            nonlocal done
            passes = journal.call(_passes, (stack, key), (places, numbers[items]))
            jax.block_until_ready(passes)
            done += np.count_nonzero(places >= 0)
            if progress:
                progress(done / (copies * len(targets)))
            return passes

        each = -(-len(members) // len(devices()))
        # A CPU takes particle filters one at a time, for the sake of progress and records.
        each = each if is_accelerated() else 1 if stochastic else SOLVES_AT_ONCE
        passes = batches.map(call, members, each * len(devices()))
        for at, unit in enumerate(units.tolist()):
            own = jax.tree.map(
                lambda x, at=at: as_array(x[at * copies : (at + 1) * copies]), passes
            )
            target = targets[unit]
            pooled = _in_one(own, 0, stochastic)
            found[unit] = as_filtering(pooled, target.problem.setup(), target.schedule)
    return [found[unit] for unit in range(len(targets))]


_in_one = jit_summary(in_one)


@jit_loop
def _passes(stack: Stack, key: PRNGKeyArray, places: np.ndarray, numbers: np.ndarray) -> Pass:
    def on_device(shared: tuple[Stack, PRNGKeyArray], part: PyTree) -> Pass:
        stack, key = shared

        def run(target: Target, number: Array) -> Pass:
            own = jax.random.fold_in(key, number)
            return target.likelihood.run(target.problem.setup(), target.schedule, own)

        return stack.each(run, *map(jnp.asarray, part))

    return spread(on_device, (stack, key), (places, numbers))
