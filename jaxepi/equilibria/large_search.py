"""The search for the endemic states of a large model.

Following the flow would mean following every group's epidemic, and the troughs between them. So the
first steps are long ones that hold the force of infection where it was. Each then gives the steady
state under that force, which is never negative and does not oscillate. Newton's method ends the
search. It starts from few infected and from many, and so meets the lowest and the highest state
that this iteration is drawn to, but none between them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State, transfer
from jaxepi.models.layout import Vector
from jaxepi.models.structure.size import group_sizes
from jaxepi.numerics import steady_large
from jaxepi.numerics.arrays import epsilon, floats

from .endemic_search import Candidates, distinct, seeded_state

_SHARES = (1e-3, 0.7)
"""The shares of the susceptible that are infected at the starts."""
_BOLD = 1e9


def search_large(dynamics: Dynamics, healthy: State) -> Candidates:
    """As `search_endemic`."""
    infected = dynamics.mask(dynamics.model.infected)
    positive = dynamics.mask(dynamics.layout.nonnegative)
    starts = jax.vmap(lambda share: seeded_state(dynamics, healthy, share))(floats(_SHARES))
    everywhere = (sum(dynamics.initial[name] for name in dynamics.model.infected) > 0).all()  # pyright: ignore[reportAttributeAccessIssue]
    starts = starts.at[0].set(jnp.where(everywhere, dynamics.pack(dynamics.start()), starts[0]))
    sizes = group_sizes(dynamics, starts[0])

    def settle(start: Vector) -> tuple[Vector, Bool[Array, ""]]:
        field = lambda x, held: _field(dynamics, x, held)  # noqa: E731
        rest = steady_large.settle(field, start, positive, sizes, floats(_BOLD), rough_first=True)
        ill, uncertain = (jnp.where(infected, x, 0).sum() for x in (rest.x, rest.remainder))
        noticeable = ill > jnp.maximum(1e3 * uncertain, epsilon() ** 0.7 * sizes.sum())
        return rest.x, rest.converged & noticeable

    def root(row: tuple[Vector, Bool[Array, ""]]) -> Complex[Array, ""]:
        return jax.lax.cond(
            row[1],
            lambda: steady_large.rightmost_root(dynamics.field, dynamics.field, row[0], sizes),
            lambda: jnp.array(jnp.nan, dtype=complex),
        )

    xs, endemic = jax.lax.map(settle, starts)
    new = distinct(xs, endemic)
    return Candidates(xs=xs, endemic=new, roots=jax.lax.map(root, (xs, new)), distinct=new)


def _field(dynamics: Dynamics, x: Vector, held: Bool[Array, ""]) -> Vector:
    """The drift. While the force is `held`, infections have no derivative but in their hosts."""
    y = dynamics.unpack(x)
    hosts = set(dynamics.model.compartments) - set(dynamics.model.infected)
    fixed = {
        key: jnp.where(held, jax.lax.stop_gradient(value), value)
        for key, value in y.items()
        if key not in hosts
    }
    pairs = zip(dynamics.flows(0.0, y), dynamics.flows(0.0, y | fixed), strict=True)
    flows = [under_force if flow.infection else flow for flow, under_force in pairs]
    drift = transfer([flow.link for flow in flows], [flow.rate for flow in flows], y)
    for site, component in dynamics.components():
        drift |= component.drift(site, dynamics.origin, y)
    return dynamics.pack(drift)
