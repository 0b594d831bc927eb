"""What a way of computing the likelihood provides, and how its passes are placed and padded."""

import abc
import contextlib
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxepi.calibration.data.schedule import Schedule, schedule_for
from jaxepi.calibration.data.series import Data
from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.components.covariate import Covariate
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.problem import Setup
from jaxepi.numerics.accelerator import is_accelerated, on_host
from jaxepi.numerics.arrays import Tree, is_outermost, is_traced
from jaxepi.numerics.interpolation import Interpolant
from jaxepi.simulation.engine.process import Process

_SMALL_STATE = 256
"""In numbers. The covariance of a larger state gives an accelerator enough to do."""


class Pass(eqx.Module):
    """One pass over the intervals of a schedule. Each array has them on its first axis.

    Its fields are those of `Filtering`. `by_block` is `conditional` for each of several blocks.
    """

    conditional: Array
    mean: State
    sd: State
    predicted: Array
    effective_size: Array | None = None
    alarms: dict[str, Array] = eqx.field(default_factory=dict)
    by_block: Array | None = None


class Samples(NamedTuple):
    """A pass, with draws of the state. Each has the intervals first, and the draws second.

    Attributes:
        predicted: the state given the rows before.
        filtered: the state given that row too.
        smoothed: the state given later rows too.
    """

    run: Pass
    predicted: State
    filtered: State
    smoothed: State


class AbstractLikelihood(eqx.Module):
    """A way to compute the likelihood: `Trajectory`, `KalmanFilter` or `ParticleFilter`.

    Attributes:
        step: the longest of its fixed steps. By default it takes none.
        stochastic: whether its value has a Monte Carlo error.
        uses_noise: whether the model's noise, and its drivers', enter it.
        skips_padding: whether a pass leaves out the intervals past `Schedule.used`. If not, it is
            given none, and is compiled for each number of rows.
    """

    name: eqx.AbstractClassVar[str]
    stochastic: ClassVar[bool] = False
    uses_noise: ClassVar[bool] = True
    skips_padding: ClassVar[bool] = False
    if TYPE_CHECKING:
        # Declared as a field, it would seem to come first in every constructor.
        step: ClassVar[Any]
    else:
        step = None

    @abc.abstractmethod
    def run(self, setup: Setup, schedule: Schedule, key: PRNGKeyArray) -> Pass:
        """One pass through the data."""

    def schedule(self, setup: Setup, data: Data) -> Schedule:
        """`data`, checked against the observations and laid out as this method steps through it."""
        return schedule_for(setup, data, self.step)

    def check(self, model: AbstractModel, initial: Initial | None = None) -> None:
        """Raise an `InputError` if this method cannot work on `model`."""

    def check_run(self, setup: Setup, schedule: Schedule) -> None:
        """Make the checks that need values, which a compiled pass does not see."""

    def remedy_for_collapse(self, setup: Setup, schedule: Schedule) -> str | None:
        """What to say if few particles carry the weight because too many groups are observed."""
        return None

    def differentiable(self, setup: Setup) -> bool:
        """Whether it has a gradient for this model."""
        return True

    def process(self, dynamics: Dynamics) -> Process | None:
        """The process by which it takes fixed steps, if it does."""
        return None

    def suited(self, setup: Setup, schedule: Schedule, unknowns: int) -> "AbstractLikelihood":
        """This method as it is best used for gradients in `unknowns` values, from `setup` on."""
        return self

    def for_report(self, suited: "AbstractLikelihood") -> "AbstractLikelihood":
        """The method that gives a fit's final likelihood, if `suited` was used to climb."""
        return self

    def for_sampler(self) -> "AbstractLikelihood":
        """This method as it is best used for a posterior."""
        return self

    def sample_states(
        self, setup: Setup, schedule: Schedule, key: PRNGKeyArray, count: int
    ) -> Samples:
        """A pass with `count` draws of the state. Past the last value, those are a forecast."""
        raise InputError(
            f"the {self.name} likelihood draws no states. Say what should: "
            "process=jaxepi.ParticleFilter(particles, step)."
        )

    def last_states(
        self, setup: Setup, schedule: Schedule, key: PRNGKeyArray, count: int
    ) -> tuple[Pass, State]:
        """A pass, and `count` draws of the whole state at its end, on a last axis."""
        run, _, filtered, _ = self.sample_states(setup, schedule, key, count)
        return run, {name: jnp.moveaxis(x[-1], 0, -1) for name, x in filtered.items()}

    @property
    def forward_mode(self) -> bool:
        return False


def placed_for(
    likelihood: AbstractLikelihood, setup: Setup, schedule: Schedule
) -> contextlib.AbstractContextManager[None]:
    """Run a method that follows one small state on the CPU. An accelerator would mostly wait."""
    serial = is_accelerated() and is_outermost() and not likelihood.stochastic
    if serial and schedule.dynamics(setup).layout.size <= _SMALL_STATE:
        return on_host(every_core=True)
    return contextlib.nullcontext()


def padded_for(likelihood: AbstractLikelihood, schedule: Schedule, rows: int = 0) -> Schedule:
    """`schedule`, as a compiled pass of this `likelihood` should be given it."""
    return schedule.padded(rows) if likelihood.skips_padding else schedule


def with_padded_covariates(tree: Tree) -> Tree:
    """`tree` with any scenario's table of covariates padded, since that grows with the data.

    A Python model's `Covariate` is left as it is, because its arrays are among the named values.
    """

    def padded(node: object) -> object:
        return node.padded() if isinstance(node, Interpolant) and not is_traced(node) else node

    return jax.tree.map(padded, tree, is_leaf=lambda x: isinstance(x, Interpolant | Covariate))
