"""Stationary fluctuations under noise that does not vanish at the equilibrium."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.errors import unknown
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.labels import Labels
from jaxepi.models.layout import Role
from jaxepi.models.noise import EQUILIBRIA
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.sde import SDE
from jaxepi.models.stage_names import merged_stages, whole_names
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.environment import environments, jumps_at_random
from jaxepi.models.transitions import advance_components
from jaxepi.numerics.arrays import Numbers, floats, nan_unless, safe_sqrt
from jaxepi.numerics.linalg.gramian import gramian
from jaxepi.numerics.linalg.spectral import eigenvalues
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.presenting import Drawn
from jaxepi.stability.linear.equilibrium import LEAK, Linearisation, around, linearise


class Fluctuations(Drawn, eqx.Module):
    """The linear noise approximation dx = Jx dt + g(x*) dW. NaN unless `status` is found.

    It is good while each sd is small beside the distance to zero.

    Attributes:
        covariance: a row for each compartment and group, each compartment's groups in turn.
        sd: compartment → one for each group.
        frequencies: angular, in radians per unit time.
        spectrum: compartment → frequencies × groups. Its integral over all real frequencies is
            the variance.
        status: whether it was found. `Status[status]` says why not.
        labels: the model's order of compartments, and the names of its groups.
    """

    covariance: Float[Array, "visible visible"]
    sd: State
    frequencies: Float[Array, " frequencies"]
    spectrum: State
    status: Status
    labels: Labels = eqx.field(default=Labels(), static=True, kw_only=True)


def stationary_fluctuations(
    model: AbstractModel | AbstractProblem,
    initial: Initial | None = None,
    *,
    about: str = "endemic",
    frequencies: Numbers | None = None,
) -> Fluctuations:
    """The stationary covariance and spectrum around an equilibrium, differentiable in the model.

    Smooth drivers are linearised with the rest. Switching and random events have no such limit.

    Args:
        model: any model.
        initial: needed only where it sets the equilibrium.
        about: `"endemic"` or `"disease-free"`.
        frequencies: by default they span the rates of the model's own modes.

    Returns:
        The covariance and the spectrum, or the reason why there are none.

    Example:
        ```python
        jaxepi.stationary_fluctuations(model).sd["I"]
        ```
    """
    if about not in EQUILIBRIA:
        raise unknown("equilibrium", about, EQUILIBRIA)
    chosen = None if frequencies is None else jnp.atleast_1d(floats(frequencies))
    dynamics = Dynamics(*stated(model, initial))
    return dynamics.labels.attached_to(_fluctuations(dynamics, about, chosen))


@jit_once
def _fluctuations(dynamics: Dynamics, about: str, frequencies: Array | None) -> Fluctuations:
    linear = linearise(dynamics, about)
    sde, x, status = around(dynamics, about)
    names = whole_names(dynamics.model.compartments)
    jacobian = linear.jacobian

    def shown(rows: Array) -> Array:
        """The rows of the compartments, in which stages count by their sum."""
        keys = dynamics.model.compartments
        parts = jnp.split(rows[: len(keys) * dynamics.groups], len(keys))
        return jnp.concatenate(list(merged_stages(dict(zip(keys, parts, strict=True))).values()))

    forcing = jnp.hstack([sde.diffusion(0.0, x), jnp.zeros((len(x), 1))])
    wanders = jnp.array(False)
    if dynamics.draws and not jumps_at_random(dynamics):
        jacobian, forcing, wanders = _with_drivers(sde, linear, forcing)
    covariance, converged = gramian(
        jacobian, forcing, lambda z: (shown(z) @ shown(z).conj().T).real
    )
    if frequencies is None:
        slowest = jnp.abs(eigenvalues(jacobian)).min()
        fastest = jnp.maximum(linear.fastest, slowest)
        frequencies = jnp.exp(jnp.linspace(jnp.log(slowest / 30), jnp.log(30 * fastest), 241))

    def power(frequency: Array) -> Array:
        system = jax.lax.complex(-jacobian, frequency * jnp.eye(len(jacobian)))
        response = shown(jnp.linalg.solve(system, forcing.astype(system.dtype)))
        return jnp.sum(response.real**2 + response.imag**2, axis=1) / (2 * jnp.pi)

    status = first_problem(
        (status != Status.found, status),
        (jumps_at_random(dynamics), Status.random_environment),
        (wanders, Status.wanders),
        (linear.decay <= 0, Status.unstable_without_noise),
        (~converged, Status.not_converged),
    )
    covariance = nan_unless(status == Status.found, covariance)
    spectrum = nan_unless(status == Status.found, jax.lax.map(power, frequencies))

    def by_name(values: Array) -> State:
        return dict(zip(names, jnp.split(values, len(names), axis=-1), strict=True))

    sd = by_name(safe_sqrt(jnp.diagonal(covariance)))
    return Fluctuations(covariance, sd, frequencies, by_name(spectrum), status)


def _with_drivers(
    sde: SDE, linear: Linearisation, forcing: Array
) -> tuple[Array, Array, Bool[Array, ""]]:
    """The linear equation with the drivers as further states, and whether anything wanders.

    A driver gives only its transition. Linearised, that is x → ax + g·normal over a time dt, as for
    an Ornstein–Uhlenbeck process of reversion −log(a)/dt.
    """
    dynamics = sde.dynamics.linearised()
    x = linear.point
    slots = dynamics.layout.only(Role.environment)
    rest = slots.pack(environments(dynamics)[0])
    paces = [each.pace() for _, each in dynamics.components() if each.random]
    fastest = floats([pace.fastest for pace in paces if pace]).max()
    dt = jax.lax.stop_gradient(0.1 / jnp.where(fastest > 0, fastest, 1))

    def transition(z: Array, normals: Array) -> Array:
        y = dynamics.complete(0.0, dynamics.unpack(x) | slots.unpack(z))
        return slots.pack(
            advance_components(dynamics, dt, y, dynamics.prepare(dt), normals, sde.scale)
        )

    a, g = jax.jacfwd(transition, (0, 1))(rest, jnp.zeros(dynamics.draws))
    coupling = jax.jacfwd(lambda z: dynamics.holding(slots.unpack(z)).field(x))(rest)
    returns = jnp.diagonal(a) < 1
    kept = jnp.where(returns, jnp.diagonal(a), 0.5)
    reversion = -jnp.log(kept) / dt
    noise = g * jnp.sqrt(2 * reversion / (1 - kept**2))[:, None]
    whole = jax.scipy.linalg.block_diag(linear.jacobian, -jnp.diag(reversion))
    wanders = (~returns & (coupling != 0).any(axis=0) & (g != 0).any(axis=1)).any()
    # Nothing pulls back a total that the flows conserve.
    wanders |= jnp.abs(linear.conserved.T @ coupling).max() > LEAK * jnp.abs(coupling).max()
    return (
        whole.at[: len(x), len(x) :].set(coupling),
        jax.scipy.linalg.block_diag(forcing, noise),
        wanders,
    )
