"""A model without its Brownian noise: its flows and its components together."""

import contextlib
from collections.abc import Callable, Collection, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi.errors import InputError, require_known
from jaxepi.numerics.arrays import (
    Numbers,
    Scalar,
    Time,
    flattened,
    floats,
    is_traced,
    named_floats,
    require_finite,
    require_nonnegative,
)
from jaxepi.numerics.programs.compiling import jit, jit_once, shapes_only
from jaxepi.numerics.tracing.dependence import depends_on
from jaxepi.numerics.tracing.guards import from_above
from jaxepi.numerics.tracing.switches import Mode, Switched, with_switches

from .axes import Axes
from .base import AbstractModel, axes_of, count_groups, require_flows
from .components.base import AbstractComponent, Alarm, Chain, Effect, Further, ModelContext
from .components.implied import Named, given_past, implied_components
from .flows import (
    Flow,
    GroupFlow,
    Initial,
    Rates,
    State,
    by_group,
    check_flows,
    net_change,
)
from .jumps import check_marks
from .labels import Labels
from .layout import FLOWING, Layout, Role, Slot, Vector
from .outflows import Limit, limited
from .routes import AbstractShares, require_shares
from .stage_names import is_stage, stage_sums, stages_of, whole_names
from .stages import Staged, check_exits, in_stages

_FILLING = 1e-3
"""The share of the largest compartment that `filled` adds. It is small, to stay near the state."""


class Dynamics(eqx.Module):
    """A model with its components, and where it starts.

    A path's state has every slot of `layout`. An analysis passes only those that flow, often
    packed in a vector, and the others are then taken from `held`, or else at rest. Times count
    from `origin`, which keeps steps exact in float32.

    Attributes:
        implied: the components that the model does not list.
        totals: the flows and events whose running totals are kept.
        mode: the sides on which a solver holds the rates' switches over the piece it is crossing.
        limit: a limit on the flows out of some compartments, if a solver has set one.
    """

    model: AbstractModel
    initial: State
    implied: tuple[Named, ...]
    held: State
    origin: Scalar
    mode: Mode | None
    limit: Limit | None
    groups: int = eqx.field(static=True)
    totals: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel,
        initial: Initial | None = None,
        origin: Numbers = 0.0,
        totals: tuple[str, ...] = (),
    ) -> None:
        given = named_floats(initial or {})
        model = in_stages(model)
        known = dict.fromkeys([*whole_names(model.compartments), *model.compartments])
        require_known("compartment in the initial state", given, known)
        for name, value in given.items():
            require = require_finite if name in model.signed else require_nonnegative
            require(f"initial.{name}", value)
        self.model = model
        self.groups = count_groups(model, given)
        given = {stages_of(name, model.compartments)[0]: value for name, value in given.items()}
        self.initial = {
            name: jnp.broadcast_to(given.get(name, floats(0)), (self.groups,))
            for name in model.compartments
        }
        self.implied = implied_components(model.kernels(), totals, self.groups)
        self.held = {}
        self.origin = floats(origin)
        self.mode = None
        self.limit = None
        self.totals = totals

    def __check_init__(self) -> None:
        for noise in self.model.noises:
            if noise.needs_flows:
                require_flows(self.model, f"the noise {type(noise).__name__}")
        for site, component in self.components():
            component.check(site, dict(self.model.components or {}), self.initial)
        if any(map(is_stage, self.model.compartments)):
            _check_stages(self)
        if self.groups > 1 and not is_traced(self):
            for name, route in _branching_routes(self).items():
                require_shares(f"the route of flow '{name}'", route.matrix)
        if self.named(lambda component: component.marked):
            check_marks(self)

    def at(self, origin: Time) -> "Dynamics":
        return eqx.tree_at(lambda dynamics: dynamics.origin, self, origin)

    def holding(self, slots: State) -> "Dynamics":
        """These dynamics, in which an analysis finds `slots` as given rather than at rest."""
        return eqx.tree_at(lambda dynamics: dynamics.held, self, self.held | slots)

    def in_mode(self, mode: Mode | None) -> "Dynamics":
        return eqx.tree_at(lambda each: each.mode, self, mode, is_leaf=lambda x: x is None)

    def with_limit(self, names: tuple[str, ...], step: Scalar | None) -> "Dynamics":
        limit = Limit(names, step) if names else None
        return eqx.tree_at(lambda each: each.limit, self, limit, is_leaf=lambda x: x is None)

    def with_component(self, name: str, added: AbstractComponent) -> "Dynamics":
        """These dynamics with a component that a run needs, such as `WholeCounts`."""
        return eqx.tree_at(lambda each: each.implied, self, (*self.implied, Named(name, added)))

    @property
    def whole(self) -> bool:
        return any(each.component.whole for each in self.implied)

    @property
    def axes(self) -> Axes | None:
        return axes_of(self.model)

    # The components and their slots.

    def components(self) -> list[tuple[ModelContext, AbstractComponent]]:
        """Each component with its context, in the order of the layout."""
        model = self.model
        listed = sorted((model.components or {}).items())
        nonnegative = tuple(name for name in model.compartments if name not in model.signed)
        shared = self.groups, model.compartments, nonnegative, self._view, self._lagged, self.whole
        named = [*((each.name, each.component) for each in self.implied), *listed]
        return [
            (ModelContext(name, *shared, place, axes=self.axes, others=dict(listed)), component)
            for place, (name, component) in enumerate(named)
        ]

    def named(self, test: Callable[[AbstractComponent], bool]) -> list[str]:
        """The names of the components that pass `test`."""
        return [site.name for site, component in self.components() if test(component)]

    def alarms(self) -> list[Alarm]:
        return [alarm for site, each in self.components() for alarm in each.alarms(site)]

    def chains(self) -> list[Chain]:
        chains = [component.chain(site) for site, component in self.components()]
        return [chain for chain in chains if chain is not None]

    @property
    def layout(self) -> Layout:
        slots = [
            Slot(name, (self.groups,), Role.compartment, signed=name in self.model.signed)
            for name in self.model.compartments
        ]
        slots += [slot for site, each in self.components() for slot in each.slots(site)]
        slots += [Slot(alarm.slot, (1,), Role.record) for alarm in self.alarms()]
        return Layout(tuple(dict.fromkeys(slots)))

    @property
    def delayed(self) -> bool:
        return bool(self.layout.only(Role.delay).slots)

    def pack(self, y: State) -> Vector:
        """The slots that flow, as one vector."""
        return self.layout.only(*FLOWING).pack(y)

    def unpack(self, x: Float[Array, "*batch size"]) -> State:
        return self.layout.only(*FLOWING).unpack(x)

    def mask(self, keys: Collection[str]) -> np.ndarray:
        """Which entries of a packed state belong to `keys`."""
        return self.layout.only(*FLOWING).mask(keys)

    def complete(self, t: Time, y: State) -> State:
        """`y` with any slots that it lacks: those that are held, and the others at rest."""
        return self._complete(self.origin + t, y)

    def _complete(self, now: Time, y: State) -> State:
        layout = self.layout
        if all(slot.key in y or slot.role is Role.past for slot in layout.slots):
            return y
        resting = layout.full(0)
        for site, component in self.components():
            resting |= component.rest(site, now)
        return resting | self.held | y

    # What the model and its users see. Private methods take `now`, the time with `origin` added.

    def visible(self, y: State) -> State:
        """The compartments, with each of their stages apart."""
        return {name: y[name] for name in self.model.compartments}

    def view(self, t: Time, y: State) -> State:
        """What the model's rates see at `t` after `origin`: compartments, drivers and curves."""
        return self._view(self.origin + t, y)

    def _view(self, now: Time, y: State) -> State:
        y = self._complete(now, y)
        view = self.visible(y)
        view |= stage_sums(view)
        for site, component in self.components():
            view |= component.offer(site, now, y)
        shares = {site.name: component.at_once() for site, component in self.components()}
        if shares := {name: share for name, share in shares.items() if share is not None}:
            inputs = self._delayed(now, view)
            view |= {name: view[name] + share * inputs[name] for name, share in shares.items()}
        return view

    @property
    def reported(self) -> tuple[str, ...]:
        """What results show: the compartments, and then the drivers."""
        drivers = self.named(lambda component: component.reported)
        return *whole_names(self.model.compartments), *drivers

    @property
    def labels(self) -> Labels:
        return Labels(self.reported, self.model.group_names)

    def report(self, t: Time, y: State) -> State:
        """The value of each reported name, in each group."""
        view = self.view(t, y)
        return {name: jnp.broadcast_to(view[name], (self.groups,)) for name in self.reported}

    # The flows.

    def flows(self, t: Time, y: State) -> list[GroupFlow]:
        if self.mode is not None:
            return self._switched(self.origin + t, y).result.flows
        return self.flows_seeing(t, self.view(t, y))

    def flows_seeing(self, t: Time, view: State) -> list[GroupFlow]:
        return self._flows(self.origin + t, view)

    def _flows(self, now: Time, view: State) -> list[GroupFlow]:
        stated = self._stated_flows(now, view)
        events = self.named(lambda component: component.moves())
        infections = [flow.name for flow in stated if flow.infection]
        for name in self.totals:
            if name not in events + infections:
                require_flows(self.model, f"the total of '{name}'")
        check_flows(stated, self.model.compartments, events, self.totals)
        flows = [GroupFlow.of(flow, self.groups, self.axes) for flow in stated]
        return flows if self.limit is None else limited(flows, view, self.limit)

    def _stated_flows(self, now: Time, view: State) -> Sequence[Flow]:
        """The model's own flows. If they fail for want of groups, the error says so."""
        model = self.model.driven_by(view)
        try:
            if _has_guards(model, floats(now), view):
                return from_above(lambda view: model.flows(now, view), view)[0]
            return model.flows(now, view)
        except (TypeError, ValueError) as error:
            if self.groups == 1 and (groups := _groups_that_fit(model, now, view)):
                raise InputError(
                    f"the model's flows fail with one group, and work with {groups}. Pass an"
                    " initial state with a value for each, or give the model a property groups."
                ) from error
            raise

    def switched(self, t: Time, y: State) -> Switched[Rates]:
        """The flows and the delays' inputs, with the switches in them."""
        return self._switched(self.origin + t, y)

    # Reading the trace takes long, and a solver asks again at each of its stages.
    @jit
    def _switched(self, now: Scalar, y: State) -> Switched[Rates]:
        def rates(now: Scalar, moving: State, resting: State) -> Rates:
            y = moving | resting
            view = self._view(now, y)
            hazards = [component.hazards(site, now, y) for site, component in self.components()]
            for site, component in self.components():
                # That the trace compares these makes a stop of each time at which one changes sign.
                _ = [part > 0 for part in component.clock_parts(site, now, y)]
            return Rates(self._flows(now, view), self._delayed(now, view), hazards)

        y = self._complete(now, y)
        jumping = [*self.layout.only(Role.record).keys, *(each.slot.key for each in self.chains())]
        moving = {key: value for key, value in y.items() if key not in jumping}
        resting = {key: y[key] for key in jumping}
        return with_switches(rates, now, moving, resting, self.mode or Mode())

    @shapes_only
    def routes(self) -> list[GroupFlow]:
        """The flows' names and ends, without computing their rates."""
        return self.flows(0.0, self.start())

    def _lagged(self, now: Time, y: State) -> State:
        if self.mode is not None:
            return self._switched(floats(now), y).result.lagged
        return self._delayed(now, self._view(now, y))

    def _delayed(self, now: Time, view: State) -> State:
        inputs = self.model.driven_by(view).lagged(now, view)
        return {
            name: by_group(f"delay '{name}'", inputs[name], self.groups)
            for name in self.model.kernels()
        }

    def flow_drift(self, t: Time, y: State) -> State:
        """The drift with the components held still."""
        return net_change(self.flows(t, y), y)

    def drift(self, t: Time, y: State) -> State:
        drift = self.flow_drift(t, y)
        for site, component in self.components():
            drift |= component.drift(site, self.origin + t, y)
        return drift

    def compensated(self, t: Time, y: State, drift: State) -> State:
        """`drift` less the mean effect of the compensated events, which are a part of the noise."""
        now = (self.mode or Mode()).within(self.origin + t)
        for site, component in self.components():
            if component.compensated:
                change = component.compensation(site, now, self.complete(t, y))
                drift = drift | {name: drift[name] + rate for name, rate in change.items()}
        return drift

    def without_compensated(self) -> "Dynamics":
        """These dynamics without that noise, which no more enters an equilibrium than any other."""
        model = self.model.without_components(lambda component: component.compensated)
        return eqx.tree_at(lambda dynamics: dynamics.model, self, model)

    def linearised(self) -> "Dynamics":
        """These dynamics for a method that follows a mean and a covariance."""
        own = {name: each.linearised() for name, each in (self.model.components or {}).items()}
        model = self.model.with_components(**own) if own else self.model
        return eqx.tree_at(lambda dynamics: dynamics.model, self, model)

    def field(self, x: Vector, t: Time = 0.0) -> Vector:
        """The drift of a packed state."""
        return self.pack(self.drift(t, self.unpack(x)))

    # Where it starts.

    def at_rest(self, state: State, past: State | None = None) -> State:
        """The slots that flow after a long stay at `state`, but for those given in `past`."""
        y = dict(state) | self.layout.only(Role.delay, Role.total).full(0)
        # One pass for each delay settles those that feed on other delays.
        for _ in self.layout.only(Role.delay).slots:
            before = dict(y)
            for site, component in self.components():
                y |= component.settle(site, self.origin, before)
            y |= past or {}
        return y

    def filled(self, y: State) -> State:
        """`y` with somebody in each compartment, so that no rate hides behind a zero."""
        present = self.visible(y)
        size = jnp.abs(jnp.stack(list(present.values()))).max()
        extra = _FILLING * jnp.where(size > 0, size, 1)
        return y | {
            name: jnp.where(value < 0, value, value + extra) for name, value in present.items()
        }

    def start(self) -> State:
        """The slots that flow, at the start."""
        return self.at_rest(self.initial, given_past(self.model.kernels(), self.implied))

    # How the components move.

    @property
    def draws(self) -> int:
        """How many normal variates the components take at each step."""
        return sum(component.draws(site) for site, component in self.components())

    def prepare(self, length: Time) -> list[PyTree]:
        """What each component needs for steps of this length."""
        return [component.prepare(length) for _, component in self.components()]

    def leaps(self, t: Time, y: State, further: Further | None = None) -> list[Effect]:
        """Each random jump that a component can make now. Its size is drawn from `further`."""
        return [
            leap
            for site, component in self.components()
            for leap in component.leaps(site._replace(further=further), self.origin + t, y)
        ]

    def triggers(self, t: Time, y: State) -> Float[Array, " triggers"]:
        """Continuous numbers, one of which is above zero when a component must react."""
        return flattened([c.triggers(site, self.origin + t, y) for site, c in self.components()])

    def react(self, t: Time, y: State, memory: float) -> State:
        """`y` after any jumps that it triggers."""
        for site, component in self.components():
            y = y | component.react(site, self.origin + t, y, memory)
        return y

    def effects(self, t: Time, y: State) -> list[Effect]:
        """The state after each jump that can come at a stop or at random, from `y`."""
        y = self.complete(t, y)
        now = self.origin + t
        return [effect for site, c in self.components() for effect in c.effects(site, now, y)]

    @shapes_only
    def depends_on_time(self) -> bool:
        """Whether the clock enters any rate, noise or jump."""
        if self.named(lambda component: component.timed):
            return True
        return depends_on(lambda t: self.everything(t, self.layout.full(1)), floats(0))

    def everything(self, t: Time, y: State) -> object:
        """Every rate, noise, jump and condition: all that the clock can enter."""
        return self.flows(t, y), self._lagged(t, y), self.effects(t, y), self.triggers(t, y)


def _groups_that_fit(model: AbstractModel, now: Time, view: State) -> int | None:
    """A number of groups with which the flows work, among the lengths of the model's arrays."""
    lengths = {length for leaf in jax.tree.leaves(model) for length in np.shape(leaf)}
    for groups in sorted(lengths - {1}):
        wider = {name: jnp.broadcast_to(x, (groups,)) for name, x in view.items()}
        with contextlib.suppress(TypeError, ValueError):
            model.flows(now, wider)
            return groups
    return None


@jit_once
def _branching_routes(dynamics: Dynamics) -> dict[str, AbstractShares]:
    routes = {flow.name: flow.link.route for flow in dynamics.flows(0.0, dynamics.start())}
    return {name: route for name, route in routes.items() if isinstance(route, AbstractShares)}


@shapes_only
def _check_stages(dynamics: Dynamics) -> None:
    view = dynamics.view(0.0, dynamics.layout.full(1))
    if isinstance(dynamics.model, Staged):
        check_exits(dynamics.model, dynamics.origin, view)
    for site, component in dynamics.components():
        component.check_stages(site, dynamics.origin, view)


@shapes_only
def _has_guards(model: AbstractModel, now: Scalar, view: State) -> bool:
    return from_above(lambda view: model.flows(now, view), view)[1] > 0
