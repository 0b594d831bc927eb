"""Posterior draws by NumPyro's No-U-Turn sampler, on a deterministic likelihood."""

from functools import partial
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxepi.calibration.optimise.curvature import Maximum
from jaxepi.calibration.optimise.objective import Objective
from jaxepi.calibration.optimise.space import Point
from jaxepi.calibration.optimise.target import IMPOSSIBLE_ROW
from jaxepi.errors import unknown
from jaxepi.numerics.arrays import Scalar, floats, require_count
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit
from jaxepi.runtime.devices import map_over_devices

from .base import AbstractDensity, AbstractSampler, Chains

if TYPE_CHECKING:
    from numpyro.infer.hmc import HMC, HMCState

_CHUNK = 50
"""The steps between two reports of progress, and two entries in a checkpoint."""
_DEPTH = 10
_MASSES = ("curvature", "diagonal", "dense")
_MOST_DENSE = 5
"""For more unknowns, the first 25 draws give a dense matrix that is worse than the curvature."""
_TARGET_ACCEPTANCE = 0.85
"""Above the usual 0.8, since shorter steps diverge less often along a curved ridge."""


class NUTS(AbstractSampler):
    """The No-U-Turn sampler, for `fit(..., sampler=NUTS())`.

    Attributes:
        chains: how many independent chains to run.
        draws: the steps that each chain keeps.
        warmup: the steps before those, which tune the sampler and are discarded.
        depth: a step takes at most 2 to this power gradients. By default it is 10.
        mass: the mass matrix starts as the fit's curvature. With `"curvature"` it stays so. With
            `"diagonal"` the warm-up rescales its axes, and with `"dense"` it turns them too. By
            default it is dense for up to five unknowns, and diagonal for more.
    """

    name: ClassVar[str] = "NUTS"
    chains: int = eqx.field(default=4, static=True)
    draws: int = eqx.field(default=1000, static=True)
    warmup: int = eqx.field(default=500, static=True)
    depth: int | None = eqx.field(default=None, static=True, kw_only=True)
    mass: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("depth", _DEPTH if self.depth is None else self.depth)
        if self.mass not in (None, *_MASSES):
            raise unknown("mass matrix", self.mass, _MASSES)

    def run(
        self,
        density: AbstractDensity,
        objective: Objective,
        maximum: Maximum,
        key: PRNGKeyArray,
        progress: Progress | None,
    ) -> Chains:
        # A flat likelihood can have its maximum anywhere, so chains start nearer the given values.
        given = density.given()
        centre = maximum.z + maximum.covariance(floor=1.0) @ (given - maximum.z)
        root = maximum.root()
        mass = self.mass or ("dense" if len(centre) <= _MOST_DENSE else "diagonal")
        settings = self.warmup, self.depth or _DEPTH, mass
        whitened = _Whitened(density.padded(), floats(centre), floats(root), *settings)
        keys = jax.random.bits(key, (self.chains, 2), jnp.uint32)
        leaves, structure = jax.tree.flatten(jax.device_get(_first_states(whitened, keys)))
        total = self.warmup + self.draws
        chunks = []
        for done in range(0, total, _CHUNK):
            advance = partial(_advance, whitened, jax.tree.unflatten(structure, leaves))
            recorded = objective.journal.recall((density.all_priors(), self, leaves), advance)
            # The journal gives the leaves of the new states, and then those of the steps.
            chunks.append(recorded[len(leaves) :])
            leaves = recorded[: len(leaves)]
            if progress:
                progress(min(1.0, (done + _CHUNK) / total))
        w, diverging, log_density = self._after_warmup(chunks)
        return Chains(centre + w @ root.T, diverging, log_density)


class _Whitened(eqx.Module):
    """The posterior in coordinates w, with z = centre + root·w, where it is nearly a unit ball."""

    density: AbstractDensity
    centre: Point
    root: Float[Array, "unknowns unknowns"]
    warmup: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    mass: str = eqx.field(static=True)

    def potential(self, w: Point) -> Scalar:
        z = self.centre + self.root @ w
        likelihood = self.density.log_likelihood(z)
        total = likelihood + self.density.log_prior(z)
        return jnp.where(likelihood > IMPOSSIBLE_ROW / 2, -total, jnp.inf)

    def kernel(self, key: UInt32[Array, "2"]) -> tuple["HMC", "HMCState"]:
        """NumPyro's sampler, which exists only once it has been initialised, and a first state."""
        from numpyro import infer

        kernel = infer.NUTS(
            potential_fn=self.potential,
            dense_mass=self.mass == "dense",
            adapt_mass_matrix=self.mass != "curvature",
            max_tree_depth=self.depth,
            target_accept_prob=_TARGET_ACCEPTANCE,
            forward_mode_differentiation=self.density.forward_mode,
        )
        start_key, chain_key = jax.random.split(key)
        start = jax.random.normal(start_key, self.centre.shape)
        return kernel, kernel.init(chain_key, self.warmup, start, (), {})


@jit
def _first_states(whitened: _Whitened, keys: UInt32[Array, "chains 2"]) -> "HMCState":
    return jax.lax.map(lambda key: whitened.kernel(key)[1], keys)


_Steps = tuple[Array, Array, Array]
"""The point after each step, whether the step diverged, and the point's log density."""


@jit
def _advance(whitened: _Whitened, states: "HMCState") -> tuple["HMCState", _Steps]:
    """One chunk of steps of every chain."""

    def chain(whitened: _Whitened, state: "HMCState") -> tuple["HMCState", _Steps]:
        kernel, _ = whitened.kernel(state.rng_key)

        def step(state: "HMCState", _: None) -> tuple["HMCState", _Steps]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.diverging, -state.potential_energy)

        return jax.lax.scan(step, state, length=_CHUNK)

    return map_over_devices(chain, whitened, states)
