"""The search for endemic states, by following the flow and by a scan over prevalence.

Where the disease-free state is stable, the flow can lead back to it from every start, although an
endemic state exists. The scan does not depend on the flow. It multiplies new infections by s/P,
where P counts the compartments that they enter. That holds the force of infection at about what s
infected would exert, and the model then has a steady state for each s. Those with P = s are the
model's own, stable or not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Link, State, transfer
from jaxepi.models.layout import FLOWING, Vector
from jaxepi.numerics import steady
from jaxepi.numerics.arrays import Scalar, epsilon, floats

HASTY, USUAL, THOROUGH = range(3)
"""A hasty search ends if its first start leads to a stable state, which is the one that the usual
search would choose. A thorough one also looks for unstable states."""

_GENTLE = 0.5
_BOLD = 1e9
"""First steps, as `steady.settle` takes them: to follow the flow, and for Newton's method."""
_GENTLE_SHARES = (1e-3, 0.05, 0.7)
_BOLD_SHARES = (0.01, 0.08, 0.2, 0.4)
"""The shares of the susceptible that are infected at the starts."""
_RATIO = 1.2
"""The scan divides s by this from one point to the next."""
_LEAP = 1.5
"""P rises with s, so no state lies between them, and the scan leaps down to this many times P."""
_SCAN_STEPS = 2000
"""One s takes about three implicit steps, so a scan that needs more has lost its way."""
_NEAR_MISSES = 3
"""A thorough search looks around this many points of the scan."""
_SAME_SHARE = 1e-7
"""A guess whose every entry is this near to those of a state already found is not looked at."""

_Rows = tuple[Array, Array, Array]
"""The first three fields of `Candidates`."""


class Candidates(NamedTuple):
    """Where each start leads, whether that is endemic, and its rightmost root.

    Attributes:
        distinct: whether the state is endemic, and does not repeat an earlier one that is.
    """

    xs: Float[Array, "starts size"]
    endemic: Bool[Array, " starts"]
    roots: Complex[Array, " starts"]
    distinct: Bool[Array, " starts"]

    @property
    def stable(self) -> Bool[Array, " starts"]:
        return self.endemic & (self.roots.real < 0)


def search_endemic(dynamics: Dynamics, healthy: State, effort: Int[Array, ""]) -> Candidates:
    """Look for endemic states. Nothing may be differentiated.

    Args:
        dynamics: the model, whose initial state is the first start if it has any infected.
        healthy: a state with nobody infected, from which the other starts are made.
        effort: `HASTY`, `USUAL` or `THOROUGH`. As an array, it calls for no second compilation.
    """

    def unfinished(state: tuple[Array, Candidates]) -> Bool[Array, ""]:
        passes, met = state
        return (passes == 0) | ((passes == 1) & (effort == HASTY) & ~met.stable[0])

    def one_pass(state: tuple[Array, Candidates]) -> tuple[Array, Candidates]:
        return state[0] + 1, _search(dynamics, healthy, jnp.where(state[0] == 0, effort, USUAL))

    count = len(_GENTLE_SHARES + _BOLD_SHARES) + 3 * _NEAR_MISSES
    no = jnp.zeros(count, bool)
    blank = jnp.zeros((count, dynamics.layout.only(*FLOWING).size))
    first = jnp.int32(0), Candidates(blank, no, jnp.zeros(count, complex), no)
    return jax.lax.while_loop(unfinished, one_pass, first)[1]


def _search(dynamics: Dynamics, healthy: State, effort: Int[Array, ""]) -> Candidates:
    reference = dynamics.pack(dynamics.start())
    infected = dynamics.mask(dynamics.model.infected)
    positive = dynamics.mask(dynamics.layout.nonnegative)
    shares = _GENTLE_SHARES + _BOLD_SHARES
    seeded = jax.vmap(lambda share: seeded_state(dynamics, healthy, share))(floats(shares))
    starts = seeded.at[0].set(jnp.where((infected & (reference > 0)).any(), reference, seeded[0]))
    ends, misses = _follow_and_scan(dynamics, starts, effort)

    promising = _promising(misses[len(starts) :], _NEAR_MISSES)
    # Two states within one stride of the scan show as a near miss, with one on each side of it.
    rows = promising[:, None] + np.array([[-1, 0, 1]])
    guesses = ends[jnp.append(jnp.arange(len(starts)), len(starts) + jnp.maximum(rows, 0))]
    size = jnp.abs(seeded[0]).max()

    def polish(guess: Vector) -> tuple[Vector, Array, Array]:
        found = steady.polish(dynamics.field, guess, reference, seeded[0])
        x = found.x
        ill = jnp.where(infected, x, 0).sum()
        uncertain = jnp.where(infected, found.remainder, 0).sum()
        noticeable = ill > jnp.maximum(1e3 * uncertain, epsilon() ** 0.8 * size)
        physical = jnp.where(positive, x >= -(epsilon() ** 0.6) * x.max(), True).all()
        root = steady.rightmost_root(jax.jacfwd(dynamics.field)(x))
        return x, found.converged & noticeable & physical, root

    def skip(guess: Vector) -> tuple[Vector, Array, Array]:
        return guess, jnp.array(False), jnp.array(jnp.nan, dtype=complex)

    def add(met: _Rows, row: tuple[Array, Array]) -> tuple[_Rows, None]:
        number, wanted = row
        guess = guesses[number]

        def unless_met(guess: Vector) -> tuple[Vector, Array, Array]:
            near = (jnp.abs(met[0] - guess[None]) <= _SAME_SHARE * jnp.abs(met[0])).all(axis=1)
            return jax.lax.cond((near & met[1]).any(), skip, polish, guess)

        found = jax.lax.cond(wanted, unless_met, skip, guess)
        return jax.tree.map(lambda rows, new: rows.at[number].set(new), met, found), None

    numbers = np.arange(len(guesses))
    usual = np.isin(numbers, [*range(len(_GENTLE_SHARES)), len(starts)])
    needs = np.where(numbers == 0, HASTY, np.where(usual, USUAL, THOROUGH))
    (xs, endemic, roots), _ = jax.lax.scan(
        add, jax.vmap(skip)(guesses), (jnp.asarray(numbers), effort >= needs)
    )
    return Candidates(xs=xs, endemic=endemic, roots=roots, distinct=distinct(xs, endemic))


def distinct(xs: Float[Array, "starts size"], endemic: Bool[Array, " starts"]) -> Array:
    """Which states are `endemic`, and do not repeat an earlier one that is."""
    gaps = jnp.abs(xs[:, None] - xs[None]).max(axis=-1)
    same = gaps <= 1e-3 * jnp.abs(xs).max(axis=-1, keepdims=True)
    return endemic & ~(jnp.tril(same, -1) & endemic[None]).any(axis=1)


def seeded_state(dynamics: Dynamics, healthy: State, share: Scalar) -> Vector:
    """`healthy` with this share of its susceptible infected, packed."""
    counts = [x for name, x in healthy.items() if name not in dynamics.model.signed]
    size = sum(counts, jnp.zeros(dynamics.groups))
    size = jnp.where(size > 0, size, 1)
    if routes := [flow for flow in dynamics.routes() if flow.infection]:
        amounts = [share * (healthy[f.source] if f.source else size) / len(routes) for f in routes]
        change = transfer([Link(f.source, f.target) for f in routes], amounts, healthy)
    else:
        change = dict.fromkeys(dynamics.model.infected, share * size)
    state = {name: value + change.get(name, 0) for name, value in healthy.items()}
    return dynamics.pack(dynamics.at_rest(state))


class _Progress(NamedTuple):
    """The states so far, with their log(P/s). `level` is the next s; `steps` are the scan's."""

    ends: Array
    misses: Array
    row: Array
    level: Array
    steps: Array
    going: Array


def _follow_and_scan(
    dynamics: Dynamics, starts: Float[Array, "starts size"], effort: Int[Array, ""]
) -> tuple[Float[Array, "rows size"], Float[Array, " rows"]]:
    """Where the flow leads from each start, then the scan's states from the top, with log(P/s).

    Both take turns in one loop, so that it is compiled once.
    """
    entered = {flow.target for flow in dynamics.routes() if flow.infection}
    counted = dynamics.mask([name for name in dynamics.model.infected if name in entered])
    positive = dynamics.mask(dynamics.layout.nonnegative)
    first = len(starts)
    thorough = effort == THOROUGH
    top = _RATIO * jnp.where(positive, starts[1], 0).sum()
    # The scan ends where the infected keep only half of their digits beside the population.
    depth = epsilon() ** 0.55
    rows = first + int(-np.log(depth) / np.log(_RATIO)) + 2

    def prevalence(x: Vector) -> Scalar:
        return jnp.where(counted, x, 0).sum()

    def field(x: Vector, scanning: Array, level: Scalar) -> Vector:
        y = dynamics.unpack(x)
        factor = jnp.where(scanning, level / prevalence(x), 1)
        flows = dynamics.flows(0.0, y)
        rates = [factor * flow.rate if flow.infection else flow.rate for flow in flows]
        drift = transfer([flow.link for flow in flows], rates, y)
        for site, component in dynamics.components():
            drift |= component.drift(site, dynamics.origin, y)
        return dynamics.pack(drift)

    def advance(old: _Progress) -> _Progress:
        row = old.row
        scanning = row >= first
        start = old.ends[jnp.where(row > first, row - 1, row)]
        boldness = floats(jnp.where((row < len(_GENTLE_SHARES)) | (row == first), _GENTLE, _BOLD))
        flow = steady.follow(lambda x: field(x, scanning, old.level), start, positive, boldness)
        reached = prevalence(flow.x)
        miss = jnp.where(flow.arrived, jnp.log(reached / old.level), jnp.nan)
        level = jnp.where(scanning, jnp.minimum(old.level / _RATIO, _LEAP * reached), old.level)
        steps = old.steps + jnp.where(scanning, flow.attempts, 0)
        crossed = scanning & (miss > 0) & ~thorough
        following = jnp.where(~thorough & (row + 1 == len(_GENTLE_SHARES)), first, row + 1)
        more = (following < first) | (bool(counted.any()) & (level > depth * top) & ~crossed)
        return _Progress(
            ends=old.ends.at[row].set(flow.x),
            misses=old.misses.at[row].set(miss),
            row=following,
            level=level,
            steps=steps,
            going=more & (effort > HASTY) & (steps < _SCAN_STEPS),
        )

    start = _Progress(
        ends=jnp.vstack([starts, jnp.broadcast_to(starts[1], (rows - first, starts.shape[1]))]),
        misses=jnp.full(rows, jnp.nan, dtype=float),
        row=jnp.array(0),
        level=top,
        steps=jnp.array(0),
        going=jnp.array(True),
    )
    end = jax.lax.while_loop(lambda progress: progress.going, advance, start)
    return end.ends, end.misses


def _promising(misses: Float[Array, " rows"], count: int) -> Array:
    """The best `count` rows: those past a change of sign, and then the nearest misses."""
    size = jnp.where(jnp.isfinite(misses), jnp.abs(misses), jnp.inf)
    padded = jnp.pad(size, 1, constant_values=jnp.inf)
    least = (size <= padded[:-2]) & (size <= padded[2:])
    crossed = jnp.pad(misses[1:] * misses[:-1] <= 0, (1, 0))
    return jax.lax.top_k(-jnp.where(crossed, -1, jnp.where(least, size, jnp.inf)), count)[1]
