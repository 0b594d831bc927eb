"""Euler-multinomial steps, with gamma noise on rates (Bretó, He, Ionides and King, 2009).

Over a step, each individual is exposed to the exits from its compartment at their rates per head
at the start. A flow without a source is a Poisson count.
"""

from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.models.axes import owners
from jaxepi.models.components.counts import FAULT
from jaxepi.models.flows import Channel, GroupFlow, State
from jaxepi.models.layout import SCORE
from jaxepi.models.routes import AbstractShares
from jaxepi.numerics.arrays import no_derivative, only_derivative
from jaxepi.numerics.loops import apart
from jaxepi.numerics.variates import samplers
from jaxepi.simulation.random.uniforms import Uniforms

from .base import AbstractCounts, ByGroup, Crossing, Moved, Seen, after, choice_on

_LARGEST_SHAPE = 1e12
"""Gamma noise of a larger shape is below the rounding of its variate."""
_SMALLEST_SHAPE = 1e-30


class Multinomial(AbstractCounts):
    """Whole counts at a fixed step. Its weak order is 1.

    Attributes:
        noises: for each gamma process, the flows whose rates it multiplies.
    """

    noises: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def move(self, crossing: Crossing[Seen], y: State, seen: Seen) -> tuple[State, Seen]:
        dynamics = crossing.sde.dynamics
        flows = dynamics.flows(0.0, y)
        groups = dynamics.groups
        rates, fault = self.usable(flows, y)
        channels = crossing.sde.environmental(0.0, y) if self.noises else []
        variances = _variances(channels)
        sharing = {channel.link.flow: channel.by_group for channel in channels}
        choices = [route for flow in flows if (route := choice_on(flow.link))]
        count = len(flows) + sum(len(route.shares()) - 1 for route in choices)
        count += samplers.GAMMA_UNIFORMS * len(self.noises)
        uniforms = iter(crossing.uniforms.by_group(count, groups))
        # The flows take their numbers first, so that noise on one leaves those of all as they are.
        own = {flow.name: next(uniforms) for flow in flows}
        means = {f.name: rate * crossing.length for f, rate in zip(flows, rates, strict=True)}

        scores = []
        for names in self.noises:
            tails = [next(uniforms) for _ in range(samplers.GAMMA_UNIFORMS)]
            parts = owners(sharing[names[0]], groups, dynamics.axes)
            shared = len(names) > 1 or parts[-1] < groups - 1
            if parts[-1] < groups - 1:
                tails = [each.taken(parts) for each in tails]
            for name in names:
                variance = variances[name] * crossing.length
                means[name], score = _with_noise(means[name], variance, tails, shared)
                scores.append(score)

        leaving = {}
        for source, names in _by_source(flows, dynamics.layout.nonnegative):
            expected = [means[name] for name in names]
            tails = [own[name] for name in names]
            if source is None:
                counts, score = _arrivals(expected[0], tails[0])
            else:
                counts, score = _exits(y[source], expected, tails)
            leaving |= zip(names, counts, strict=True)
            scores.append(score)

        moves = []
        for flow in flows:
            gone = leaving[flow.name]
            if route := choice_on(flow.link):
                arrived, score = _spread(route, gone, uniforms)
                moves.append(Moved(flow.link, gone, arrived))
                scores.append(score)
            else:
                moves.append(Moved(flow.link, gone, flow.link.arriving(gone)))
        gained = only_derivative(
            sum(scores, jnp.zeros_like(y[SCORE.key])).sum(axis=0, keepdims=True)
        )
        return after(y, moves) | {SCORE.key: y[SCORE.key] + gained, FAULT: fault}, seen


def _variances(channels: Sequence[Channel]) -> dict[str, ByGroup]:
    """For each noisy flow, the square of its noise's amplitude."""
    variances = {}
    for channel in channels:
        name = str(channel.link.flow)
        variances[name] = variances.get(name, 0) + channel.amplitude**2
    return variances


def _by_source(
    flows: Sequence[GroupFlow], limited: Sequence[str]
) -> list[tuple[str | None, list[str]]]:
    """The flows that compete for each `limited` compartment, and each other flow by itself."""
    exits = [(name, [flow.name for flow in flows if flow.source == name]) for name in limited]
    free = [(None, [flow.name]) for flow in flows if flow.source not in limited]
    return [*((source, names) for source, names in exits if names), *free]


def _log(x: Array) -> Array:
    """log x, or 0 at x = 0, where the count that multiplies it is zero too."""
    return jnp.log(jnp.where(x > 0, x, 1))


def _ratio(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)


def _arrivals(mean: ByGroup, uniforms: Uniforms) -> tuple[list[ByGroup], ByGroup]:
    """A Poisson count, and its log probability."""
    known = jax.lax.stop_gradient(mean)
    count = samplers.poisson(uniforms.for_count(known), known)
    return [jnp.where(jnp.isfinite(known), count, jnp.nan)], count * _log(mean) - mean


def _exits(
    present: ByGroup, means: list[ByGroup], uniforms: list[Uniforms]
) -> tuple[list[ByGroup], ByGroup]:
    """How many take each exit, and the log probability of that. `means` are rates × the step."""
    present = jax.lax.stop_gradient(present)
    total = sum(means[1:], means[0])
    hazard = _ratio(total, present)
    known = jax.lax.stop_gradient(means)
    chance = samplers.one_minus_exp(jax.lax.stop_gradient(hazard))
    gone = samplers.binomial(uniforms[0].for_count(present * chance), present, chance)
    gone = jnp.where(jnp.isfinite(hazard), gone, jnp.nan)
    counts = _shared_out(gone, known, uniforms[1:])
    score = gone * (_log(-jnp.expm1(-hazard)) - _log(total)) - (present - gone) * hazard
    return counts, score + sum(n * _log(mean) for n, mean in zip(counts, means, strict=True))


def _shared_out(number: Array, weights: list[Array], uniforms: Sequence[Uniforms]) -> list[Array]:
    """A multinomial draw, as a binomial one for each weight but the first, from the last on."""
    counts = []
    for index in reversed(range(1, len(weights))):
        chance = _ratio(weights[index], sum(weights[1 : index + 1], weights[0]))
        tail = uniforms[index - 1].for_count(number * chance)
        counts.append(samplers.binomial(tail, number, chance))
        number = number - counts[-1]
    return [number, *reversed(counts)]


def _spread(
    route: AbstractShares, leaving: ByGroup, uniforms: Iterator[Uniforms]
) -> tuple[ByGroup, ByGroup]:
    """Where those who leave each group arrive. A loop compiles one sampler for all the groups."""
    shares = route.shares()
    if len(shares) == 1:
        return route.gathered(leaving[None]), jnp.zeros_like(leaving)
    known = jax.lax.stop_gradient(shares)
    tails = jnp.stack([next(uniforms).own for _ in range(len(shares) - 1)])

    def to_group(number: ByGroup, drawn: tuple[Array, ByGroup]) -> tuple[ByGroup, ByGroup]:
        count = samplers.binomial(drawn[0], number, drawn[1])
        return number - count, count

    chances = jnp.minimum(_ratio(known, jnp.cumsum(known, axis=0)), 1)
    rest, counts = jax.lax.scan(to_group, leaving, (tails, chances[1:]), reverse=True)
    counts = jnp.concatenate([rest[None], counts])
    return route.gathered(counts), (counts * _log(shares)).sum(axis=0)


def _with_noise(
    mean: ByGroup, variance: ByGroup, uniforms: list[Uniforms], shared: bool
) -> tuple[ByGroup, ByGroup]:
    """`mean` times a gamma variate, so that it has this `variance`, and that variate's score.

    A change in `mean` can be put down to the count or to the variate's scale. The score's variance
    is about `mean` for the first and the shape for the second, so each takes its best share. That
    does not hold for a variate that several flows have `shared`, whose noise has no gradient.
    """
    noisy = variance * _LARGEST_SHAPE > mean**2
    noisy &= mean**2 > _SMALLEST_SHAPE * variance
    shape = jnp.where(noisy, mean, 1) ** 2 / jnp.where(noisy, variance, 1)
    a = jax.lax.stop_gradient(shape)
    factor, log_factor = apart(lambda a: _gamma(uniforms, a), a)
    factor = jnp.where(noisy, factor, 1)
    if shared:
        return factor * mean, jnp.zeros_like(mean) + no_derivative(variance)
    known = jax.lax.stop_gradient(mean)
    by_scale = jnp.where(noisy, known / (known + a), 0)
    # The logarithm of the variate itself has more digits, until that underflows.
    log_factor = jnp.where(factor > 1e-20, _log(factor), log_factor)
    in_shape = jnp.log(a) - jax.scipy.special.digamma(a) + log_factor - factor + 1
    score = by_scale * a * (factor - 1) * _log(mean) + jnp.where(noisy, in_shape, 0) * shape
    return factor * (mean - by_scale * only_derivative(mean)), score


def _gamma(uniforms: list[Uniforms], shape: Array) -> tuple[Array, Array]:
    """A step that takes the noise of two has the mean of their variates."""
    halves = [each.halves for each in uniforms if each.halves is not None]
    if not halves:
        return samplers.gamma([each.own for each in uniforms], shape)
    merged = halves[0][0]
    tails = [jnp.stack(each[1:]) for each in halves]
    both = jnp.broadcast_to(jnp.where(merged, shape / 2, shape), tails[0].shape)
    values, logs = samplers.gamma(tails, both)
    return values.mean(axis=0), logs[0]
