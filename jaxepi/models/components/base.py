"""The interface of components. `Dynamics` calls each through it, and knows none by type."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxepi.errors import InputError
from jaxepi.models.axes import Axes, ByGroup, owners
from jaxepi.models.delays.filters import Filter
from jaxepi.models.flows import State
from jaxepi.models.layout import Slot
from jaxepi.numerics.arrays import Scalar, Time

Normals = Float[Array, " draws"]
Further = Callable[[Array], Normals]
"""For each whole number, more normal variates, which are independent of all others."""


class ModelContext(NamedTuple):
    """What a component is told about its model, as the argument `site` of its methods.

    Attributes:
        name: the component's name in the model.
        groups: how many groups the model has.
        compartments: the names of the model's compartments.
        nonnegative: the compartments that may not go below zero.
        view: maps a time and a full state to the values that the model's rates can read.
        lagged: maps the same to the present input of each delay.
        whole: whether the compartments hold whole counts.
        place: its index among the model's components.
        further: given where random jumps are made, for what a step's own normals cannot cover.
        axes: those of the groups, if they have any.
        others: the components that the model lists, by name.
    """

    name: str
    groups: int
    compartments: tuple[str, ...]
    nonnegative: tuple[str, ...]
    view: Callable[[Time, State], State]
    lagged: Callable[[Time, State], State]
    whole: bool = False
    place: int = 0
    further: Further | None = None
    axes: Axes | None = None
    others: "Mapping[str, AbstractComponent] | None" = None

    def copies(self, by_group: ByGroup) -> int:
        """How many independent copies there are of an input with this setting."""
        return int(owners(by_group, self.groups, self.axes)[-1]) + 1

    def of_groups(self, by_copy: Array, by_group: ByGroup) -> Array:
        """From a last axis over those copies, to one that broadcasts over the groups."""
        if by_copy.shape[-1] in (1, self.groups):
            return by_copy
        return by_copy[..., owners(by_group, self.groups, self.axes)]


class Stops(NamedTuple):
    """Times on which a solver must land.

    Attributes:
        first: each of these times is a stop, and so is each multiple of `every` after it.
        endless: the stops also repeat backwards in time from `first`.
        knots: nothing jumps at them. They only keep an adaptive solver from missing a feature.
    """

    first: Float[Array, " times"]
    every: float | None = None
    endless: bool = False
    knots: bool = False


class Transition(NamedTuple):
    """One step of a component that moves by itself.

    Attributes:
        end: the time at which the step ends.
        prepared: what the component's `prepare` gave for this `length`.
        normals: as many standard normal variates as it asked for.
        scale: the factor on the model's noise.
    """

    end: Time
    length: Time
    prepared: PyTree
    normals: Array
    scale: Scalar


class Effect(NamedTuple):
    """The state after a jump. `rate` is zero unless the jump comes at random."""

    rate: Scalar
    state: State


class RelaxationRates(NamedTuple):
    """The slowest and the fastest rate at which a component forgets its state."""

    slowest: Scalar
    fastest: Scalar

    @classmethod
    def of(cls, filter: Filter) -> "RelaxationRates":
        rates = jnp.abs(filter.a).sum(axis=-1)
        return cls(slowest=rates.min(), fastest=rates.max())


class Chain(NamedTuple):
    """A Markov chain. Each entry of `slot` holds the regime of an independent copy of it.

    Attributes:
        law: the long-run share of each regime.
    """

    slot: Slot
    generator: Array
    law: Array


@dataclass(frozen=True)
class Alarm:
    """Something that can go wrong along a path. A slot under `key` turns from 0 to 1 if it does.

    Attributes:
        message: what happened, and the remedy.
        fatal: the path ends there, and its compartments become NaN.
        shared: the key of a slot that several alarms use instead. It holds the raised one's `code`.
    """

    key: str
    message: str
    fatal: bool
    shared: str | None = None
    code: int = 1

    @property
    def slot(self) -> str:
        return self.shared or self.key


class AbstractComponent(eqx.Module):
    """Whatever a model has beside its compartments and flows.

    Every method has a default that does nothing, so a component overrides only what concerns it.
    A method that returns a state returns the slots that it changes. Times are the model's own.
    For a random parameter, a function of time or an event, start from `AbstractDriver`,
    `AbstractCurve` or `AbstractEvent`.
    """

    random: ClassVar[bool] = False
    """Whether it draws random numbers."""
    smooth: ClassVar[bool] = True
    """Whether a step is a smooth function of the state and of those numbers."""
    triggered: ClassVar[bool] = False
    """Whether it jumps on a condition of the state."""
    leaping: ClassVar[bool] = False
    """Whether all its randomness is in the jumps that `leaps` lists."""
    drawn_by_counts: ClassVar[bool] = False
    """Whether its transition draws a count, so that paths at two step lengths soon part."""
    whole: ClassVar[bool] = False
    """Whether it makes the compartments hold whole counts."""
    timed: ClassVar[bool] = False
    """Whether it depends on the time explicitly."""
    reported: ClassVar[bool] = False
    """Whether results show the value that it offers, beside the compartments."""

    def __check_init__(self) -> None:
        # An adaptive solver has no steps to end, so it would leave such a state standing.
        if not self.random and type(self).advance is not AbstractComponent.advance:
            raise InputError(
                f"{type(self).__name__}.advance is a random transition. Set random = True on the "
                "class, or give a state that moves without noise by drift."
            )

    @property
    def marked(self) -> bool:
        """Whether its jumps have random sizes."""
        return False

    @property
    def compensated(self) -> bool:
        """Whether its `compensation` makes its jumps a noise of mean zero."""
        return False

    def linearised(self) -> "AbstractComponent":
        """What takes its place where a transition is linearised in its normal variates."""
        return self

    # What it adds to a model.

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        """The arrays that it adds to the state."""
        return ()

    def alarms(self, site: ModelContext) -> tuple[Alarm, ...]:
        """What can go wrong with it during a run."""
        return ()

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        """The values that the model's rates can read from it, by name."""
        return {}

    def at_once(self) -> Array | None:
        """For a delay, the share of its present input that is added to what it offers."""
        return None

    def group_values(self) -> dict[str, Array]:
        """Its values that may have one entry per group, by name."""
        return {}

    def moves(self) -> bool:
        """Whether it moves individuals, so that a total can be kept under its name."""
        return False

    def check(
        self, site: ModelContext, others: dict[str, "AbstractComponent"], state: State
    ) -> None:
        """Raise an `InputError` if it does not fit the other components or the compartments."""

    def check_stages(self, site: ModelContext, t: Time, view: State) -> None:
        """Raise an `InputError` if it cannot act on the stages of some compartment."""

    def check_span(self, start: float, end: float) -> None:
        """Raise an `InputError` if it lies outside a run from `start` to `end`."""

    def check_cover(self, start: float, end: float) -> None:
        """Raise an `InputError` if it is not known all the way from `start` to `end`."""

    # Where it starts.

    def rest(self, site: ModelContext, t: Time) -> State:
        """The values without noise of its slots that do not flow. Those left out are zero."""
        return {}

    def settle(self, site: ModelContext, t: Time, y: State) -> State:
        """The values of its slots that flow, after the compartments have long stayed at `y`."""
        return {}

    def start(
        self, site: ModelContext, t: Time, y: State, normals: Normals, scale: Scalar
    ) -> State:
        """Its slots at the start of one path, where they differ from those at rest."""
        return {}

    # How it moves.

    def drift(self, site: ModelContext, t: Time, y: State) -> State:
        """The rate of change of its slots that flow, where no flow gives it."""
        return {}

    def compensation(self, site: ModelContext, t: Time, y: State) -> State:
        """What it adds to the compartments' drift, to cancel the mean effect of its jumps."""
        return {}

    def hazards(self, site: ModelContext, t: Time, y: State) -> Array:
        """The rates at which it jumps at random, where they depend on the time or the state."""
        return jnp.zeros(0)

    def draws(self, site: ModelContext) -> int:
        """How many standard normal variates it takes at the start, and at each step."""
        return 0

    def prepare(self, length: Time) -> PyTree:
        """Whatever all steps of this length share. It is computed once for all paths."""
        return None

    def follow(
        self,
        site: ModelContext,
        prepared: PyTree,
        before: tuple[Time, State],
        after: tuple[Time, State],
    ) -> State:
        """Update the slots that track the compartments, once a fixed step has moved those."""
        return {}

    def advance(self, site: ModelContext, y: State, transition: Transition) -> State:
        """Its random transition. It comes at the end of a step, during which it stood still."""
        return {}

    # How it jumps.

    def stops(self) -> Stops | None:
        """The times at which it jumps."""
        return None

    def jump(self, site: ModelContext, t: Time, y: State, which: Array) -> State:
        """The jump at a stop. `which` is the stop's place in `stops().first`."""
        return {}

    def leaps(self, site: ModelContext, t: Time, y: State) -> list[Effect]:
        """Each random jump that it can make now, for a scheme that finds their exact times."""
        return []

    def triggers(self, site: ModelContext, t: Time, y: State) -> Array:
        """Continuous numbers, one of which is above zero when it must `react`."""
        return jnp.zeros(0)

    def clock_parts(self, site: ModelContext, t: Time, y: State) -> list[Array]:
        """The parts of its triggers that depend on the clock alone. Their roots are stops."""
        return []

    def react(self, site: ModelContext, t: Time, y: State, memory: float) -> State:
        """Its jump when triggered. Any count of recent jumps is first multiplied by `memory`."""
        return {}

    # What an analysis asks.

    def repeats_every(self) -> float | None:
        """Its period, if it is timed and has one."""
        return None

    def effects(self, site: ModelContext, t: Time, y: State) -> list[Effect]:
        """Each way in which it can move the compartments, at stops or at random.

        Where the size of a jump is random, a low and a high one stand for all.
        """
        return []

    def jump_law(self, site: ModelContext, t: Time, y: State, fineness: int) -> list[Effect]:
        """Its `effects` with a first axis over sizes, so that a sum over that axis is a mean.

        `fineness` multiplies the number of sizes that a random one is integrated over.
        """
        return [jax.tree.map(lambda x: x[None], each) for each in self.effects(site, t, y)]

    def centred(self, site: ModelContext, y: State) -> Array:
        """Numbers from its state whose long-run means are zero. They serve as control variates."""
        return jnp.zeros(0)

    def settings(self, site: ModelContext, reach: Scalar) -> list[State]:
        """Sample values of its slots, out to `reach` standard deviations, for analyses to try."""
        return []

    def pace(self) -> RelaxationRates | None:
        """The rates at which its own state relaxes, if it has such a state."""
        return None

    def chain(self, site: ModelContext) -> Chain | None:
        """The Markov chain that it is, if it is one."""
        return None
