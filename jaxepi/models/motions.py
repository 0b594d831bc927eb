"""Which noises share a Brownian motion, and how the motions are correlated."""

import dataclasses
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxepi.errors import InputError, require_known
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.linalg.sparse import SparseMatrix

from .axes import owners
from .base import AbstractModel
from .dynamics import Dynamics
from .flows import Channel
from .noise import correlation_factor
from .stage_names import is_stage, stated_flow, whole_names

Parts = Sequence[Sequence[Channel]]
"""The channels of each noise module, and last those of the flows' own noise."""

_MOST_DENSE = 256
"""With more noises, those that share a motion look it up, and are not multiplied by a matrix."""


def with_shared_stages(parts: Parts, model: AbstractModel) -> list[list[Channel]]:
    """`parts`, in which the stages of one compartment or flow share a module's motion for it."""

    def named(channel: Channel, module: int) -> Channel:
        link = channel.link
        stage = link.source if link.flow else link.target
        if channel.brownian or not is_stage(stage):
            return channel
        whole = stated_flow(link.flow or str(stage))
        return dataclasses.replace(channel, brownian=f"noise {module} on {whole}")

    inherent = [noise.inherent for noise in model.noises] + [False]
    return [
        list(part) if inherent[module] else [named(channel, module) for channel in part]
        for module, part in enumerate(parts)
    ]


def dependence_of(
    dynamics: Dynamics, parts: Parts
) -> tuple[Array | None, Array | SparseMatrix | None]:
    """The correlation between the noises, and its factor. Both are `None` for independent noises.

    A large factor is sparse, and the correlation is then left to be computed from it.
    """
    model = dynamics.model
    channels = [channel for part in parts for channel in part]
    ends = {end for each in channels for end in (each.link.source, each.link.target) if end}
    require_known("compartment or stage in a noise:", sorted(ends), model.compartments)
    motions = _motions(dynamics, channels)
    count = int(motions.max(initial=-1)) + 1
    names = whole_names(model.compartments)
    blocks = [noise.correlations(names, dynamics.groups) for noise in model.noises]
    if all(block is None for block in blocks):
        if count == len(motions):
            return None, None
        if len(motions) > _MOST_DENSE:
            noises = np.arange(len(motions))
            return None, SparseMatrix(noises, motions, np.ones(len(noises)), (len(noises), count))
        return floats((motions[:, None] == motions).astype(float)), floats(np.eye(count)[motions])
    # Motions are numbered as they first appear, so those that are new in a module lie together.
    ends = np.cumsum([len(part) * dynamics.groups for part in parts])
    new = np.diff([0, *(motions[:end].max(initial=-1) + 1 for end in ends)])
    correlation = jax.scipy.linalg.block_diag(
        *(
            jnp.eye(size) if block is None else block
            for size, block in zip(new, [*blocks, None], strict=True)
            if size
        )
    )
    return correlation[np.ix_(motions, motions)], correlation_factor(correlation)[motions]


def _motions(dynamics: Dynamics, channels: Sequence[Channel]) -> Int[np.ndarray, " noises"]:
    """The number of each noise's motion, for each channel's groups in turn."""
    known: dict[Hashable, np.ndarray] = {}
    numbers = [np.zeros(0, int)]
    count = 0
    for index, channel in enumerate(channels):
        own = owners(channel.by_group, dynamics.groups, dynamics.axes)
        name = channel.brownian or index
        if name not in known:
            known[name] = count + own
            count += own[-1] + 1
        if not np.array_equal(known[name] - known[name][0], own):
            raise InputError(
                f"the noises that share the Brownian motion '{name}' differ in by_group. Make them"
                " agree, or give each a motion of its own."
            )
        numbers.append(known[name])
    return np.concatenate(numbers)
