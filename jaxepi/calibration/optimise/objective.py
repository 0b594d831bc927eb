"""The log-likelihood and its gradient on the unconstrained scale, compiled once for a whole fit."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.padding import round_up
from jaxepi.numerics.programs.compiling import jit_loop
from jaxepi.runtime.devices import devices, spread
from jaxepi.runtime.journal import Journal, Record, Store

from .batches import Batches, Places, Stack
from .penalty import Penalty
from .space import Point
from .target import Target

_TOGETHER = 4
"""A batch has so many points, over all devices. A CPU takes particle filters one at a time."""
SOLVES_AT_ONCE = 16
"""Each CPU takes so many solves of a panel in one call, which then costs little beside them."""
_MULTIPLES = (1, 4, 32)
"""An accelerator takes so many batches at once, in the launches of one. Each size is compiled."""


@jit_loop
def _gradients(
    stack: Stack,
    places: Places,
    zs: Array,
    key: PRNGKeyArray,
    seeds: np.ndarray,
    differentiable: bool,
) -> tuple[Array, Array]:
    def on_device(
        shared: tuple[Stack, PRNGKeyArray], part: tuple[Places, Array, np.ndarray]
    ) -> tuple[Array, Array]:
        stack, key = shared

        def gradient_and_value(target: Target, z: Point, seed: Array) -> tuple[Point, Scalar]:
            own = jax.random.fold_in(key, seed)
            if differentiable:
                return target.gradient_and_value(z, own)
            return jnp.full_like(z, jnp.nan), target.log_likelihood(z, own)

        places, *batch = map(jnp.asarray, part)
        if stack.is_single and not stack.common.likelihood.stochastic:
            return jax.vmap(functools.partial(gradient_and_value, stack.common))(*batch)
        return stack.each(gradient_and_value, places, *batch)

    return spread(on_device, (stack, key), (places, zs, seeds))


@dataclasses.dataclass(frozen=True)
class Objective:
    """Evaluates any number of points, in batches of a fixed size. Each gets fresh random numbers.

    A phase of a fit that needs another penalty, or shows other progress, makes its own copy. All
    the copies share one journal and one supply of seeds.

    Attributes:
        targets: one, or those of a panel's units. They have one space and one likelihood.
        batches: the same, as compiled functions are given them.
        members: the targets that it evaluates. Points are for each of these in turn.
        penalty: is added to every value.
        counted: is told how many points each batch had.
    """

    targets: Sequence[Target]
    batches: Batches
    members: tuple[int, ...]
    key: PRNGKeyArray
    journal: Journal
    unused_seeds: Iterator[int]
    penalty: Penalty
    differentiable: bool
    counted: Callable[[int], None] | None = None

    @classmethod
    def of(
        cls, targets: Sequence[Target], penalty: Penalty, key: PRNGKeyArray, store: Store | None
    ) -> "Objective":
        first = targets[0]
        return cls(
            targets=targets,
            batches=Batches(targets),
            members=tuple(range(len(targets))),
            key=key,
            journal=Journal(store, (*targets, key)),
            unused_seeds=itertools.count(),
            penalty=penalty,
            differentiable=first.likelihood.differentiable(first.problem.setup()),
        )

    def only(self, members: Sequence[int] | np.ndarray) -> "Objective":
        """A copy for these targets alone."""
        return dataclasses.replace(self, members=tuple(map(int, members)))

    @property
    def target(self) -> Target:
        return self.targets[self.members[0]]

    def members_of(self, points: int) -> np.ndarray:
        """The target of each of so many `points`."""
        return np.resize(self.members, points)

    def recall(self, inputs: tuple[object, ...], compute: Callable[[], object]) -> Record:
        """As `Journal.recall`, for work on its members."""
        whose = (self.members,) if len(self.targets) > 1 else ()
        return self.journal.recall((*inputs, *whose), compute)

    @property
    def stochastic(self) -> bool:
        return self.target.likelihood.stochastic

    @property
    def batch(self) -> int:
        together = _TOGETHER if is_accelerated() or not self.stochastic else 1
        if len(self.targets) > 1 and is_accelerated():
            together = _TOGETHER * round_up(len(self.targets))
        elif len(self.targets) > 1 and not self.stochastic:
            together = SOLVES_AT_ONCE * len(devices())
        return len(devices()) * -(-together // len(devices()))

    def reporting(self, progress: Progress | None, points: int) -> "Objective":
        """A copy that reports `progress` through about so many `points`, and perhaps more."""
        if progress is None:
            return self
        done = 0

        def counted(more: int) -> None:
            nonlocal done
            done += more
            share = done / points
            progress(share * 0.75 if share < 1 else 1 - 0.25 / share)

        return dataclasses.replace(self, counted=counted)

    def _batch_for(self, points: int) -> int:
        sizes = [self.batch * each for each in (_MULTIPLES if is_accelerated() else (1,))]
        return next((size for size in sizes if size >= points), sizes[-1])

    def seeds(self, count: int) -> np.ndarray:
        """Numbers to fold into `key` that have not been used before."""
        return np.fromiter(self.unused_seeds, np.uint32, count)

    def mean_likelihood(self, zs: np.ndarray, copies: int = 4) -> np.ndarray:
        """The log of the mean likelihood of several filters at each point."""
        by_member = zs.reshape(-1, 1, len(self.members), zs.shape[1])
        repeated = np.repeat(by_member, copies, axis=1)
        values = self(repeated.reshape(-1, zs.shape[1]))[0].reshape(repeated.shape[:-1])
        return np.logaddexp.reduce(values, axis=1).ravel() - np.log(copies)

    def __call__(self, zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods and gradients. A point where the solver fails gets −∞ and NaN.

        Where the likelihood has no gradient, every gradient is NaN.
        """
        seeds = self.seeds(len(zs))

        def call(stack: Stack, places: np.ndarray, items: np.ndarray) -> tuple[Array, Array]:
            points = floats(zs[items])
            found = _gradients(stack, places, points, self.key, seeds[items], self.differentiable)
            if self.counted:
                jax.block_until_ready(found)
                self.counted(len(items))
            return found

        def compute() -> tuple[Array, Array]:
            size = self._batch_for(len(zs))
            gradients, values = self.batches.map(call, self.members_of(len(zs)), size)
            return values, gradients

        values, gradients = (x.astype(float) for x in self.recall((zs, seeds), compute))
        penalties, slopes = self.penalty.at(zs)
        values, gradients = values + penalties, gradients + slopes
        failed = np.isnan(values)
        return np.where(failed, -np.inf, values), np.where(failed[:, None], np.nan, gradients)
