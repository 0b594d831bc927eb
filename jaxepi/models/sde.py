"""A model with its noise: the stochastic differential equation that everything else solves."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, no_type_check

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError, note, unknown
from jaxepi.numerics.arrays import Scalar, Time, flattened, floats
from jaxepi.numerics.linalg.sparse import SparseMatrix
from jaxepi.numerics.programs.compiling import shapes_only

from .axes import owners
from .base import CONVENTIONS
from .dynamics import Dynamics
from .flows import Channel, State, transfer
from .layout import FLOWING, Vector
from .motions import dependence_of, with_shared_stages
from .structure.size import require_dense

# Diffrax is slow to import, and an equilibrium or an exact threshold does without it.
if TYPE_CHECKING:
    import diffrax

Increment = Float[Array, " motions"]
_MOST_RESPONSES = 2000
"""Their cost grows as the square of their number."""


class SDE(eqx.Module):
    """dy = f(t, y) dt + Σₖ uₖ aₖ(t, y) dWₖ in Itô's sense, for a model and an initial state.

    Each noise moves individuals along one fixed direction uₖ. Build one with
    `stochastic_equation`; `terms`, `y0` and `states` then connect it to `diffrax.diffeqsolve`.

    Attributes:
        centre: the equilibrium at which some noise vanishes.
        scale: the factor on all the noise, and on each driver's.
    """

    dynamics: Dynamics
    centre: State | None
    _correlation: Float[Array, "noises noises"] | None = eqx.field(
        metadata={"recorded_as": "correlation"}
    )
    _factor: Float[Array, "noises motions"] | SparseMatrix | None = eqx.field(
        metadata={"recorded_as": "factor"}
    )
    scale: Scalar

    @classmethod
    def unprepared(cls, dynamics: Dynamics) -> "SDE":
        """The equation for a scheme that ignores the noise, and so needs no `centre`."""
        return cls(dynamics, None, None, None, scale=floats(0))

    @classmethod
    def uncorrelated(cls, dynamics: Dynamics, centre: State | None = None) -> "SDE":
        """The equation without correlations, for a scheme that draws the noise itself."""
        given = dynamics.model.noise_scale
        scale = floats(1 if given is None else given)
        return cls(dynamics, centre, None, None, scale=scale)

    @classmethod
    def around(cls, dynamics: Dynamics, centre: State | None) -> "SDE":
        """Add the model's noise to `dynamics`. `equation_of` finds the `centre` by itself."""
        independent = cls.uncorrelated(dynamics, centre)
        dependence = dependence_of(dynamics, independent._routes_by_noise())
        return cls(dynamics, centre, *dependence, scale=independent.scale)

    @shapes_only
    def _routes_by_noise(self) -> list[list[Channel]]:
        return self._channels_by_noise(0.0, self.dynamics.start())

    @property
    def factor(self) -> Float[Array, "noises motions"] | None:
        """The Wₖ as combinations of independent motions, of which there may be fewer."""
        return self._factor.to_dense() if isinstance(self._factor, SparseMatrix) else self._factor

    @property
    def correlation(self) -> Float[Array, "noises noises"] | None:
        """That between the Wₖ, unless they are independent."""
        factor = self.factor
        return (
            factor @ factor.T
            if self._correlation is None and factor is not None
            else self._correlation
        )

    def at(self, origin: Time) -> "SDE":
        return eqx.tree_at(lambda sde: sde.dynamics.origin, self, origin)

    def holding(self, slots: State) -> "SDE":
        """As `Dynamics.holding`."""
        return self.with_dynamics(self.dynamics.holding(slots))

    def with_dynamics(self, dynamics: Dynamics) -> "SDE":
        return eqx.tree_at(lambda sde: sde.dynamics, self, dynamics)

    def scaled(self, scale: Array | float) -> "SDE":
        """This equation with all its noise multiplied by `scale`."""
        return eqx.tree_at(lambda sde: sde.scale, self, self.scale * scale)

    def _channels_by_noise(self, t: Time, y: State) -> list[list[Channel]]:
        """The unscaled channels of each noise module, and last those of the flows' own noise."""
        flows = self.dynamics.flows(t, y)
        state = self.dynamics.visible(y)
        modules = [
            noise.channels(state, flows, self.centre) for noise in self.dynamics.model.noises
        ]
        own = [Channel(f.link, f.noise, brownian=f.brownian) for f in flows if f.noise is not None]
        return with_shared_stages([*modules, own], self.dynamics.model)

    def channels(self, t: Time, y: State) -> list[Channel]:
        return self._scaled(self._channels_by_noise(t, y))

    def environmental(self, t: Time, y: State) -> list[Channel]:
        """The channels, less the demographic ones, which whole counts have anyway."""
        *modules, own = self._channels_by_noise(t, y)
        pairs = zip(modules, self.dynamics.model.noises, strict=True)
        return self._scaled([*(part for part, noise in pairs if not noise.inherent), own])

    def _scaled(self, parts: list[list[Channel]]) -> list[Channel]:
        return [
            dataclasses.replace(
                channel,
                amplitude=self.scale * channel.amplitude,
                slope=None if channel.slope is None else self.scale * channel.slope,
            )
            for part in parts
            for channel in part
        ]

    def amplitudes(self, x: Vector, t: Time = 0.0) -> Float[Array, " noises"]:
        """Every aₖ at a packed state."""
        channels = self.channels(t, self.dynamics.unpack(x))
        return flattened([channel.amplitude for channel in channels])

    def directions(self, x: Vector, t: Time = 0.0) -> Float[Array, "size noises"]:
        """Every uₖ at a packed state, as a column."""
        dynamics = self.dynamics
        require_dense(dynamics, "the matrix of the noise, which this solver or analysis needs,")
        links = [channel.link for channel in self.channels(t, dynamics.unpack(x))]
        nothing = dynamics.layout.only(*FLOWING).full(0)

        def column(amounts: Array) -> Vector:
            return dynamics.pack(transfer(links, list(amounts), nothing))

        size = len(links) * dynamics.groups
        return jax.vmap(column, out_axes=1)(
            jnp.eye(size).reshape(size, len(links), dynamics.groups)
        )

    @shapes_only
    def routes(self) -> list[Channel]:
        """The channels' ends, without computing their amplitudes."""
        return self.channels(0.0, self.dynamics.start())

    @property
    def noise_size(self) -> int:
        """The number of Brownian motions."""
        if self._factor is not None:
            return self._factor.shape[1]
        return len(self.routes()) * self.dynamics.groups

    @property
    def random(self) -> bool:
        """Whether anything in the model is random: its noise, a driver, or an event's times."""
        return self.dynamics.draws > 0 or self.noise_size > 0

    def split(self, independent: Increment) -> list[Array]:
        """Independent increments as each channel's own, correlated as the model asks."""
        mixed = independent if self._factor is None else self._factor @ independent
        groups = self.dynamics.groups
        return [mixed[start : start + groups] for start in range(0, len(mixed), groups)]

    def _response(
        self, t: Time, y: State, index: int, mover: Channel, amounts: Array, parts: np.ndarray
    ) -> Array:
        """How the amplitude of channel `index` changes as `mover` moves these `amounts`.

        The groups are divided into numbered `parts`, and each feels only the moves in its own.
        """

        def amplitude(y: State) -> Array:
            return self.channels(t, y)[index].amplitude

        def response(amount: Array) -> Array:
            return jax.jvp(amplitude, (y,), (transfer([mover.link], [amount], y),))[1]

        count = int(parts.max()) + 1
        if count == 1:
            return response(amounts)
        if count > _MOST_RESPONSES:
            raise InputError(
                "Stratonovich's convention, and the solvers milstein and splitting, need the effect"
                f" of each group's noise on itself, which takes too long for {count:,} groups under"
                ' noise on flows. Use the convention "ito" with the solver "euler".'
            )
        members = parts == np.arange(count)[:, None]
        responses = jax.vmap(response)(jnp.where(members, amounts[None], 0))
        return jnp.where(members, responses, 0).sum(axis=0)

    def slopes(self, t: Time, y: State) -> list[Array]:
        """∂aₖ/∂uₖ: how each amplitude changes as its own noise moves individuals."""
        groups = self.dynamics.groups
        return [
            self._response(t, y, index, channel, jnp.ones(groups), np.arange(groups))
            if channel.slope is None
            else channel.slope
            for index, channel in enumerate(self.channels(t, y))
        ]

    def shared_terms(self, t: Time, y: State) -> dict[int, Array]:
        """Σₗ aₗ ∂aₖ/∂uₗ over the other noises l of the same Brownian motion, by channel."""
        channels = self.channels(t, y)
        terms: dict[int, Array] = {}
        for index, channel in enumerate(channels):
            parts = owners(channel.by_group, self.dynamics.groups, self.dynamics.axes)
            for other in filter(lambda other: _acts_on(other, channel), channels):
                term = self._response(t, y, index, other, other.amplitude, parts)
                if other is channel:
                    term = term - channel.amplitude * self.slopes(t, y)[index]
                terms[index] = terms[index] + term if index in terms else term
        return terms

    def ito_correction(self, t: Time, y: State) -> State:
        """½ Σₖ uₖ Σₗ aₗ ∂aₖ/∂uₗ within each motion: what Stratonovich adds to the drift."""
        channels = self.channels(t, y)
        amounts = [c.amplitude * s / 2 for c, s in zip(channels, self.slopes(t, y), strict=True)]
        for index, term in self.shared_terms(t, y).items():
            amounts[index] = amounts[index] + term / 2
        return transfer([channel.link for channel in channels], amounts, y)

    def drift(
        self, t: Time, y: State, *, hold_filters: bool = False, convention: str = "ito"
    ) -> State:
        """The drift that goes with the model's noise, when that is read in this `convention`."""
        drift = self.dynamics.flow_drift(t, y) if hold_filters else self.dynamics.drift(t, y)
        drift = self.dynamics.compensated(t, y, drift)
        if convention == self.dynamics.model.convention:
            return drift
        convert = jnp.add if convention == "ito" else jnp.subtract
        return jax.tree.map(convert, drift, self.ito_correction(t, y))

    def kick(self, channels: Sequence[Channel], increments: Sequence[Array], y: State) -> State:
        """The change in `y` when each channel's Brownian motions move by `increments`."""
        amounts = [c.amplitude * dw for c, dw in zip(channels, increments, strict=True)]
        return transfer([channel.link for channel in channels], amounts, y)

    def diffusion(self, t: Time, x: Vector) -> Float[Array, "size motions"]:
        """The diffusion matrix at a packed state, for independent Brownian motions."""
        matrix = self.directions(x, t) * self.amplitudes(x, t)[None]
        return matrix if self.factor is None else matrix @ self.factor

    def field(self, t: Time, x: Vector, convention: str = "ito") -> Vector:
        """The drift of a packed state."""
        return self.dynamics.pack(self.drift(t, self.dynamics.unpack(x), convention=convention))

    @property
    def y0(self) -> Float[Array, " size"]:
        """The initial state as the flat vector that `terms` act on."""
        return self.dynamics.pack(self.dynamics.start())

    def states(self, ys: Float[Array, "*batch size"]) -> State:
        """Flat vectors, such as a solution's `ys`, by compartment."""
        return self.dynamics.visible(self.dynamics.unpack(ys))

    @no_type_check
    def terms(
        self, brownian: "diffrax.AbstractPath | None" = None, *, convention: str | None = None
    ) -> "diffrax.AbstractTerm":
        """Plain Diffrax terms, with any curves, covariates and delays of the model in them.

        A model with a driver or an event is no such equation, and is refused.

        Args:
            brownian: a path of shape `(noise_size,)`. Without it, the noise is left out.
            convention: that of the solver, whatever the model's own is: `"stratonovich"` for
                `diffrax.Heun()`, and `"ito"`, the default, for `diffrax.Euler()`.
        """
        import diffrax

        if names := self.dynamics.named(lambda c: c.random or c.triggered or c.moves()):
            raise InputError(
                f"'{names[0]}' is a driver or an event, which is not part of a differential "
                "equation, so Diffrax's terms would leave it out. Use jaxepi.simulate."
            )
        if convention not in (None, *CONVENTIONS):
            raise unknown("convention", convention, CONVENTIONS)
        if brownian is not None and convention is None and self.dynamics.model.convention != "ito":
            note(
                "The model's noise is Stratonovich's, but these terms have Itô's drift, which a "
                "solver such as Heun would correct a second time. Say which the solver needs: "
                'convention="ito" or "stratonovich".'
            )
        if brownian is None:
            return diffrax.ODETerm(lambda t, x, _: self.dynamics.field(x, floats(t)))
        return diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: self.field(floats(t), x, convention or "ito")),
            diffrax.ControlTerm(lambda t, x, _: self.diffusion(floats(t), x), brownian),
        )


def _acts_on(mover: Channel, channel: Channel) -> bool:
    """Whether a motion of `channel` also moves, by `mover`, what its amplitude may depend on."""
    if mover is channel:
        return channel.by_group is not True and channel.slope is None
    felt = channel.slope is None or channel.link.target in (mover.link.source, mover.link.target)
    return felt and bool(channel.brownian) and mover.brownian == channel.brownian
