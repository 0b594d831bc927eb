"""One step of any of Diffrax's own solvers, which take plain terms on a vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, no_type_check

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.models.flows import State
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.numerics.arrays import Scalar
from jaxepi.numerics.programs.compiling import shapes_only
from jaxepi.numerics.tracing.dependence import depends_on

Increments = Float[Array, " motions"] | Float[Array, "2 motions"]
"""The Brownian increments and, for a solver such as `diffrax.SPaRK()`, their Lévy areas."""


def checked(solver: object, sde: SDE) -> diffrax.AbstractSolver:
    """`solver`, if it can take fixed steps of this equation."""
    name = type(solver).__name__
    remedy = 'Use "euler", or an Itô or Stratonovich solver such as diffrax.Heun().'
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # Its loop over the stages would otherwise have no derivative in forward mode.
        solver = dataclasses.replace(solver, scan_kind="bounded")
    stochastic = isinstance(solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver)
    if not (stochastic or (isinstance(solver, diffrax.AbstractERK) and not sde.noise_size)):
        raise InputError(f"{name} is no solver of stochastic equations at a fixed step. {remedy}")
    if isinstance(solver, diffrax.AbstractFosterLangevinSRK):
        raise InputError(f"{name} solves Langevin's equation alone. {remedy}")
    tableau = getattr(solver, "tableau", None)
    additive = isinstance(tableau, diffrax.StochasticButcherTableau) and tableau.is_additive_noise()
    if additive and _noise_follows_state(sde):
        raise InputError(
            f"{name} is for additive noise, and this noise depends on the state. {remedy}"
        )
    return solver


@shapes_only
def _noise_follows_state(sde: SDE) -> bool:
    return depends_on(sde.amplitudes, sde.y0)


class _GivenPath(diffrax.AbstractBrownianPath):
    """A Brownian path over one step, whose increments have been drawn already."""

    increments: Increments
    t0: Scalar
    t1: Scalar
    levy_area: Any = eqx.field(static=True)

    @no_type_check
    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        if self.increments.ndim == 1:
            return self.increments
        w, area = self.increments
        return diffrax.SpaceTimeLevyArea(dt=t1 - t0, W=w, H=area) if use_levy else w


@no_type_check
def step_on_vector(
    solver: diffrax.AbstractSolver,
    sde: SDE,
    length: Scalar,
    y: State,
    increments: Increments,
    read: Callable[[State], State],
) -> State:
    """`y` after one step. The model sees each of the solver's stages through `read`."""
    dynamics = sde.dynamics
    stratonovich = isinstance(solver, diffrax.AbstractStratonovichSolver)
    convention = "stratonovich" if stratonovich else "ito"

    def drift(t: Scalar, x: Vector, _: None) -> Vector:
        seen = read(y | dynamics.unpack(x))
        return dynamics.pack(sde.drift(t, seen, hold_filters=True, convention=convention))

    def diffusion(t: Scalar, x: Vector, _: None) -> Float[Array, "size motions"]:
        seen = read(y | dynamics.unpack(x))
        channels = sde.channels(t, seen)
        return jax.jacfwd(lambda dw: dynamics.pack(sde.kick(channels, sde.split(dw), seen)))(
            jnp.zeros(sde.noise_size)
        )

    zero = jnp.zeros_like(length)
    area = diffrax.SpaceTimeLevyArea if increments.ndim == 2 else diffrax.BrownianIncrement
    noise = diffrax.ControlTerm(diffusion, _GivenPath(increments, zero, length, area))
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
    x = dynamics.pack(y)
    memory = solver.init(terms, zero, length, x, None)
    return y | dynamics.unpack(solver.step(terms, zero, length, x, None, memory, False)[0])
