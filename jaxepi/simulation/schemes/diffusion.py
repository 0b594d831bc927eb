"""Fixed steps of the stochastic differential equation, by a Diffrax solver."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxepi.errors import unknown
from jaxepi.models.components.base import Further, Normals
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.sde import SDE, Increment
from jaxepi.models.structure.exits import overdrawable
from jaxepi.models.transitions import advance_components, follow_components
from jaxepi.numerics.arrays import Scalar, without_derivative

from .base import FIRING_MEMORY, AbstractScheme
from .diffrax_solvers import checked, step_on_vector
from .latent import LatentExits
from .noiseless import SUBSTEPS, solution_after
from .solvers import AUTO, RUNGE_KUTTA, SOLVERS, Positive, step_terms, takes_channels

NEGATIVE = ("carry", "clip", "keep")
ADDED = "added by clipping"
"""A state with this key counts there how many individuals clipping has made."""


def treatment(dynamics: Dynamics, negative: str | None) -> str:
    """What is done with values below zero. Noise around an equilibrium is meant to cross it."""
    if negative is None:
        return "keep" if any(noise.centred for noise in dynamics.model.noises) else "carry"
    if negative not in NEGATIVE:
        raise unknown("treatment of negative values", negative, NEGATIVE)
    return negative


class Diffusion(AbstractScheme):
    """A solver moves the compartments while the components stand still. Those then follow.

    Unless values below zero are kept, the model reads them as zero. They stay in the state until
    the next step, so one pass over it tells whether they occurred.

    Attributes:
        solver: `None` gives the equation's own solution, if nothing in it is random.
        negative: what then becomes of such a deficit. `"carry"` owes it to the later inflows, so
            that nobody is created, and `"clip"` forgets it.
        limited: the compartments whose outflows are kept within what they hold.
        latent: the ways by which a latent stage passes its deficit on.
        uncut: the equation's own solution takes each step as one.
    """

    noisy: ClassVar[bool] = True
    solver: diffrax.AbstractSolver | None
    negative: str = eqx.field(static=True)
    limited: tuple[str, ...] = eqx.field(default=(), static=True)
    latent: LatentExits | None = None
    uncut: bool | None = eqx.field(default=None, static=True)

    @classmethod
    def of(
        cls, sde: SDE, solver: str | diffrax.AbstractSolver, negative: str | None
    ) -> "Diffusion":
        """The scheme for a `solver` and a `negative` as in `simulate`."""
        dynamics = sde.dynamics
        negative = treatment(dynamics, negative)
        uncut = solver == RUNGE_KUTTA or None
        if solver == AUTO or uncut:
            chosen = SOLVERS["euler"] if sde.random else None
        else:
            chosen = SOLVERS[solver] if isinstance(solver, str) else checked(solver, sde)
        if negative != "carry":
            return cls(chosen, negative, uncut=uncut)
        # An outflow in proportion to its source overdraws it only at too long a step. With noise,
        # which leaves deficits anyway, that is not worth the cost of a limit at every step.
        noiseless = sde.noise_size == 0
        everywhere = noiseless and not isinstance(chosen, Positive)
        limited = tuple(dynamics.layout.nonnegative) if everywhere else overdrawable(dynamics)
        return cls(
            chosen, negative, limited, None if noiseless else LatentExits.of(dynamics), uncut
        )

    @property
    def substeps(self) -> int:
        """Into how many parts it cuts each step."""
        return SUBSTEPS if self.solver is None and not self.uncut else 1

    @property
    def needs_areas(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractSRK)

    @property
    def clips(self) -> bool:
        return self.negative == "clip"

    def read(self, dynamics: Dynamics, y: State) -> State:
        floored = [] if self.negative == "keep" else dynamics.layout.nonnegative
        return y | {name: jnp.where(y[name] < 0, 0, y[name]) for name in floored}

    def kept(self, dynamics: Dynamics, y: State) -> State:
        return self.read(dynamics, y) if self.clips else y

    def _with_deficits(self, y: State, seen: State, changed: State) -> State:
        """`changed`, which came from `y` read as `seen`, with the deficits carried or counted."""
        deficits = {key: seen[key] - y[key] for key in seen if seen[key] is not y[key]}
        if self.negative == "carry":
            return changed | {key: changed[key] - owed for key, owed in deficits.items()}
        if ADDED in changed:
            return changed | {ADDED: sum(deficits.values(), changed[ADDED])}
        return changed

    def act(self, dynamics: Dynamics, y: State, change: Callable[[State], State]) -> State:
        seen = self.read(dynamics, y)
        changed = change(seen)
        # What the change leaves alone stays below zero, so that the next observer still sees that.
        for key in (key for key in seen if seen[key] is not y[key]):
            if changed[key] is seen[key]:
                changed = changed | {key: y[key]}
                seen = seen | {key: y[key]}
            elif self.clips:
                untouched = (seen[key] != y[key]) & (changed[key] == seen[key])
                changed = changed | {key: jnp.where(untouched, y[key], changed[key])}
                seen = seen | {key: jnp.where(untouched, y[key], seen[key])}
        return self._with_deficits(y, seen, changed)

    def flow(
        self, sde: SDE, length: Scalar, y: State, increment: Increment, prepared: list[PyTree]
    ) -> State:
        dynamics = sde.dynamics.with_limit(self.limited, length / self.substeps)
        sde = sde.with_dynamics(dynamics)
        if self.latent is not None:
            y = self.latent.settle(y)
        seen = self.read(dynamics, y)
        read = partial(self.read, dynamics)

        def follow(moved: State) -> State:
            return follow_components(dynamics, length, prepared, seen, read(moved))

        if self.solver is None:
            solved = solution_after(dynamics, length, seen, read, follow, self.substeps)
        elif takes_channels(self.solver):
            zero = jnp.zeros_like(length)
            terms = step_terms(increment)
            memory = self.solver.init(terms, zero, length, seen, sde)
            solved = self.solver.step(terms, zero, length, seen, sde, memory, False)[0]
        else:
            solved = step_on_vector(self.solver, sde, length, seen, increment, read)
        moved = self._with_deficits(y, seen, solved)
        return moved | follow(moved)

    def finish(
        self,
        sde: SDE,
        length: Scalar,
        y: State,
        normals: Normals,
        prepared: list[PyTree],
        further: Further | None,
    ) -> State:
        dynamics = sde.dynamics

        def move_components(y: State) -> State:
            y = advance_components(
                dynamics, length, y, prepared, normals, sde.scale, further=further
            )
            return dynamics.react(length, y, FIRING_MEMORY)

        y = self.act(dynamics, y, move_components)
        obstacle = self.obstacle_to_gradient(dynamics)
        return y if obstacle is None else without_derivative(y, obstacle)

    @staticmethod
    def obstacle_to_gradient(dynamics: Dynamics) -> str | None:
        """Why fixed steps of this model cannot be differentiated, if they cannot."""
        triggered = dynamics.named(lambda component: component.triggered)
        if not triggered:
            return None
        return (
            f"the event '{triggered[0]}' fires on a condition, and at a fixed step its time has no "
            "gradient. Use the trajectory likelihood, which finds that time, or state the event "
            "as a flow with a smooth switch such as tanh."
        )
