"""A model with its noise: the stochastic differential equation that everything else solves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, no_type_check

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError, note, unknown
from jaxepi.numerics.arrays import Scalar, Time, flattened, floats
from jaxepi.numerics.programs.compiling import shapes_only

from .base import CONVENTIONS
from .dynamics import Dynamics
from .flows import Channel, State, transfer
from .layout import FLOWING, Vector
from .noise import correlation_factor

# Diffrax is slow to import, and an equilibrium or an exact threshold does without it.
if TYPE_CHECKING:
    import diffrax

Increment = Float[Array, " motions"]


class SDE(eqx.Module):
    """dy = f(t, y) dt + Σₖ uₖ aₖ(t, y) dWₖ in Itô's sense, for a model and an initial state.

    Each noise moves individuals along one fixed direction uₖ. Build one with
    `stochastic_equation`; `terms`, `y0` and `states` then connect it to `diffrax.diffeqsolve`.

    Attributes:
        centre: the equilibrium at which some noise vanishes.
        correlation: between the Wₖ, unless they are independent.
        factor: the Wₖ as combinations of independent Brownian motions. There are fewer of those
            where flows share one.
        scale: the factor on all the noise, and on each driver's.
    """

    dynamics: Dynamics
    centre: State | None
    correlation: Float[Array, "noises noises"] | None
    factor: Float[Array, "noises motions"] | None
    scale: Scalar

    @classmethod
    def unprepared(cls, dynamics: Dynamics) -> "SDE":
        """The equation for a scheme that ignores the noise, and so needs no `centre`."""
        return cls(dynamics, centre=None, correlation=None, factor=None, scale=floats(0))

    @classmethod
    def uncorrelated(cls, dynamics: Dynamics, centre: State | None = None) -> "SDE":
        """The equation without correlations, for a scheme that draws the noise itself."""
        given = dynamics.model.noise_scale
        scale = floats(1 if given is None else given)
        return cls(dynamics, centre, correlation=None, factor=None, scale=scale)

    @classmethod
    def around(cls, dynamics: Dynamics, centre: State | None) -> "SDE":
        """Add the model's noise to `dynamics`. `equation_of` finds the `centre` by itself."""
        independent = cls.uncorrelated(dynamics, centre)
        return cls(dynamics, centre, *independent._dependence(), scale=independent.scale)

    @shapes_only
    def _routes_by_noise(self) -> list[list[Channel]]:
        return self._channels_by_noise(0.0, self.dynamics.start())

    def _dependence(self) -> tuple[Array | None, Array | None]:
        """The correlation between the noises, and its factor."""
        model = self.dynamics.model
        groups = self.dynamics.groups
        blocks = [noise.correlations(model.compartments, groups) for noise in model.noises]
        parts = self._routes_by_noise()
        sharing = _sharing([channel for part in parts for channel in part], groups)
        shared = sharing.shape[1] < len(sharing)
        if all(block is None for block in blocks):
            return (floats(sharing @ sharing.T), floats(sharing)) if shared else (None, None)
        correlation = jax.scipy.linalg.block_diag(
            *(
                jnp.eye(len(part) * groups) if block is None else block
                for part, block in zip(parts, [*blocks, None], strict=True)
                if part
            )
        )
        factor = correlation_factor(correlation)
        if not shared:
            return correlation, factor
        # No module correlates a noise that is shared, so the two kinds of dependence just add.
        return correlation + floats(sharing @ sharing.T - np.eye(len(sharing))), factor @ sharing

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
        return [*modules, own]

    def channels(self, t: Time, y: State) -> list[Channel]:
        return self._scaled(self._channels_by_noise(t, y))

    def environmental(self, t: Time, y: State) -> list[Channel]:
        """The channels, less the demographic ones, which whole counts have anyway."""
        *modules, own = self._channels_by_noise(t, y)
        pairs = zip(modules, self.dynamics.model.noises, strict=True)
        return self._scaled([*(part for part, noise in pairs if not noise.inherent), own])

    def _scaled(self, parts: list[list[Channel]]) -> list[Channel]:
        return [
            Channel(
                link=channel.link,
                amplitude=self.scale * channel.amplitude,
                slope=None if channel.slope is None else self.scale * channel.slope,
                brownian=channel.brownian,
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
        if self.factor is not None:
            return self.factor.shape[1]
        return len(self.routes()) * self.dynamics.groups

    @property
    def random(self) -> bool:
        """Whether anything in the model is random: its noise, a driver, or an event's times."""
        return self.dynamics.draws > 0 or self.noise_size > 0

    def split(self, independent: Increment) -> list[Array]:
        """Independent increments as each channel's own, correlated as the model asks."""
        mixed = independent if self.factor is None else self.factor @ independent
        groups = self.dynamics.groups
        return [mixed[start : start + groups] for start in range(0, len(mixed), groups)]

    def _response(self, t: Time, y: State, index: int, mover: Channel) -> Array:
        """How the amplitude of channel `index` changes as `mover` moves the same group."""

        def amplitude(y: State) -> Array:
            return self.channels(t, y)[index].amplitude

        def response(amount: Array) -> Array:
            return jax.jvp(amplitude, (y,), (transfer([mover.link], [amount], y),))[1]

        if self.dynamics.groups == 1:
            return response(jnp.ones(1))
        return jnp.diagonal(jax.vmap(response)(jnp.eye(self.dynamics.groups)))

    def slopes(self, t: Time, y: State) -> list[Array]:
        """∂aₖ/∂uₖ: how each amplitude changes as its own noise moves individuals."""
        return [
            self._response(t, y, index, channel) if channel.slope is None else channel.slope
            for index, channel in enumerate(self.channels(t, y))
        ]

    def shared_terms(self, t: Time, y: State) -> dict[int, Array]:
        """Σₗ aₗ ∂aₖ/∂uₗ over the other channels l of the same Brownian motion, by k."""
        channels = self.channels(t, y)
        terms: dict[int, Array] = {}
        for index, channel in enumerate(channels):
            for other in channels:
                if other is not channel and channel.brownian and other.brownian == channel.brownian:
                    term = other.amplitude * self._response(t, y, index, other)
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


def _sharing(channels: Sequence[Channel], groups: int) -> np.ndarray:
    """A row for each noise, with a 1 in the column of its Brownian motion."""
    owners = [channel.brownian or index for index, channel in enumerate(channels)]
    motions = list(dict.fromkeys(owners))
    owned = np.array([[owner == motion for motion in motions] for owner in owners], dtype=float)
    return np.kron(owned.reshape(len(owners), len(motions)), np.eye(groups))
