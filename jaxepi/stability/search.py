"""Finding where a simulated margin changes sign, and measuring it, to a tolerance.

A search scans the noise scale upwards for the first change of sign, then takes safeguarded Newton
steps on the margin's gradient through the solver. At each scale it pools rounds of fresh paths,
halving the step or doubling the horizon when their bias shows, until the error is small enough.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..models.status import Status
from ..numerics.arrays import Scalar, epsilon, floats, frozen, nan_unless, select
from ..numerics.loops import Progress, iterate
from ..simulation.devices import replicated
from .criteria import AbstractCriterion
from .estimator import MAX_SEGMENTS, AbstractEstimator, Effort
from .replicates import REPLICATES, Estimate, Gradients, Pool, Reading, relative_error

SCAN, ROOT, MEASURE, DONE = range(4)
_SCAN_RATIO = 1.5
_LEAST_ROUNDS, _ROUGH = 3, 0.04


class Search(eqx.Module):
    """The state of a search.

    Attributes:
        rising: the margin is negative without noise.
        hasty: the scan needs only signs, so it runs shorter paths.
        previous: the margin at the last scale scanned.
        secant: its slope between the last two.
    """

    phase: Array
    status: Status
    scale: Scalar
    low: Scalar
    high: Scalar
    rising: Array
    finer: Scalar
    longer: Scalar
    hasty: Array
    previous: Scalar
    secant: Scalar
    rounds: Array
    done_share: Scalar
    pool: Pool

    def change(self, **fields: Any) -> "Search":
        typed = [
            value if isinstance(value, eqx.Module | Status) else _like(value, getattr(self, name))
            for name, value in fields.items()
        ]
        return eqx.tree_at(lambda search: [getattr(search, name) for name in fields], self, typed)

    def read(self, estimator: AbstractEstimator) -> Reading:
        """The pool's reading. A slope that is lost in its noise gives way to the secant."""
        reading = self.pool.read(estimator, self.effort(estimator))
        lost = ~(jnp.abs(reading.slope.mean) > 3 * reading.slope.error)
        # The margin may have flattened since the scan, and too steep a slope would hide an error.
        steepest = jnp.abs(reading.slope.mean) + 3 * reading.slope.error
        secant = jnp.clip(self.secant, -steepest, steepest)
        secant = Estimate(secant, jnp.abs(secant) / 2)
        return reading._replace(slope=select(lost, secant, reading.slope))

    def effort(self, estimator: AbstractEstimator) -> Effort:
        return estimator.effort(
            self.scale, self.finer, self.longer * jnp.where(self.hasty, 0.25, 1)
        )


def _like(value: Any, old: Any) -> Any:
    return jnp.asarray(value).astype(old.dtype) if eqx.is_array(old) else value


class Finding(eqx.Module):
    """Where a search ended.

    Attributes:
        root: one Newton step from there.
        root_gradients: in the estimator's arrays.
        margin_gradients: in the estimator's arrays, and then in the scale.
    """

    search: Search
    reading: Reading
    effort: Effort
    found: Array
    root: Scalar
    root_error: Scalar
    margin_error: Scalar
    root_gradients: Gradients
    margin_gradients: Gradients
    paths: Array


def run(
    estimator: AbstractEstimator,
    criterion: AbstractCriterion,
    key: PRNGKeyArray,
    status: Status,
    at: Any = None,
    progress: Progress | None = None,
) -> Finding:
    """Search for the root or, given a scale `at`, measure the margin there.

    Nothing is simulated unless `status` is `Status.found`.
    """
    estimator, tolerance = frozen(estimator), floats(criterion.tolerance)
    scale = frozen(floats(0 if at is None else at))
    start = _start(estimator, status, scale, jnp.int32(SCAN if at is None else MEASURE))
    budget = jnp.int32(criterion.max_rounds)
    end = iterate(
        lambda search: search.phase != DONE,
        lambda search: _round(estimator, search, key, tolerance, budget),
        start,
        progress and (lambda search: progress(float(search.done_share))),
    )
    return _finding(estimator, end)


@eqx.filter_jit
def _start(estimator: AbstractEstimator, status: Status, scale: Scalar, phase: Array) -> Search:
    zero, one = floats(0), floats(1)
    phase = jnp.where(status == Status.found, phase, DONE)
    bounds = zero, floats(jnp.inf), jnp.array(True)
    effort = one, one, phase == SCAN
    pool = Pool.empty(estimator)
    return replicated(
        Search(phase, status, scale, *bounds, *effort, zero, zero, jnp.int32(0), zero, pool)
    )


@eqx.filter_jit
def _finding(estimator: AbstractEstimator, search: Search) -> Finding:
    reading = search.read(estimator)
    root, error = _newton(search.scale, reading)
    # The elasticities at the last scale tried are those at the root, to first order.
    at_root = search.pool.root_gradients(reading.slope.mean) * root / search.scale
    in_place = jnp.column_stack([search.pool.gradients, search.pool.means[1]])
    found = jnp.asarray(search.status == Status.found)
    errors = nan_unless(found, error), nan_unless(found, reading.error)
    paths = search.pool.rounds * REPLICATES * estimator.paths
    return Finding(
        search, reading, search.effort(estimator), found, root, *errors, at_root, in_place, paths
    )


def _newton(scale: Scalar, reading: Reading) -> tuple[Scalar, Scalar]:
    """The root and its error. The step is taken in the variance, where margins are near linear."""
    slope = reading.slope
    root = jnp.sqrt(jnp.maximum(scale**2 - 2 * scale * reading.value.mean / slope.mean, 0))
    error = jnp.hypot(reading.error, (root - scale) * slope.error) / jnp.abs(slope.mean)
    return root, error + (root - scale) ** 2 / scale + epsilon() ** 0.75 * scale


@eqx.filter_jit
def _round(
    estimator: AbstractEstimator,
    search: Search,
    key: PRNGKeyArray,
    tolerance: Scalar,
    budget: Array,
) -> Search:
    effort = search.effort(estimator)
    pool = search.pool.add(estimator, search.scale, effort, jax.random.fold_in(key, search.rounds))
    search = search.change(pool=pool, rounds=search.rounds + 1)
    value = pool.read(estimator, effort).value.mean
    scanned = search.change(
        previous=value, secant=(value - search.previous) / (search.scale - search.low)
    )
    search = select((search.phase == SCAN) & jnp.isfinite(value), scanned, search)
    reading, emptied = search.read(estimator), search.change(pool=Pool.empty(estimator))
    following = select(
        search.phase == SCAN,
        _scan(estimator, search, emptied, reading),
        _settle(estimator, search, emptied, reading, tolerance),
    )
    # An explicit step that is too long for this system shows as a margin that is not finite.
    unstable = ~jnp.isfinite(reading.value.mean + reading.step_bias.mean)
    following = select(unstable, emptied.change(finer=2 * search.finer), following)
    spent = (search.rounds >= budget) | (following.effort(estimator).segments > MAX_SEGMENTS)
    failed = search.change(phase=DONE, status=Status.not_converged)
    return replicated(select(spent & (following.phase != DONE), failed, following))


def _bracket(search: Search, reading: Reading) -> tuple[Search, Array]:
    """The search with its bracket narrowed, and whether the margin has yet to change sign."""
    clear = jnp.abs(reading.value.mean) > 3 * reading.error
    before = (reading.value.mean < 0) == search.rising
    low = jnp.where(clear & before, search.scale, search.low)
    high = jnp.where(clear & ~before, search.scale, search.high)
    return search.change(low=low, high=high), clear & before


def _rootless(search: Search) -> Search:
    verdict = Status.where(search.rising, Status.always_stable, Status.never_stable)
    return search.change(phase=DONE, status=verdict)


def _scan(
    estimator: AbstractEstimator, search: Search, emptied: Search, reading: Reading
) -> Search:
    noiseless = search.scale == 0
    rising = jnp.where(noiseless, reading.value.mean < 0, search.rising)
    bracketed, before = _bracket(emptied.change(rising=rising), reading)
    share = 0.2 * jnp.clip(
        jnp.log(search.scale / estimator.first) / jnp.log(estimator.last / estimator.first), 0, 1
    )
    onward = bracketed.change(
        scale=jnp.where(noiseless, estimator.first, _SCAN_RATIO * search.scale),
        done_share=jnp.nan_to_num(share),
    )
    onward = select(search.scale >= estimator.last, _rootless(search), onward)
    near = bracketed.change(
        phase=ROOT,
        hasty=False,
        low=search.low / 1.25,
        high=1.25 * bracketed.high,
        scale=_safeguarded(bracketed, reading),
    )
    return select(noiseless | before, onward, near)


def _safeguarded(search: Search, reading: Reading) -> Scalar:
    root, _ = _newton(search.scale, reading)
    low, high = search.low, jnp.minimum(search.high, _SCAN_RATIO * search.scale)
    sloped = (reading.slope.mean > 0) == search.rising
    ahead = (reading.value.mean < 0) == search.rising
    halfway = (search.scale + jnp.where(ahead, high, low)) / 2
    return jnp.where(sloped & (root > low) & (root < high), root, halfway)


def _settle(
    estimator: AbstractEstimator,
    search: Search,
    emptied: Search,
    reading: Reading,
    tolerance: Scalar,
) -> Search:
    rooting, value = search.phase == ROOT, reading.value
    root, root_error = _newton(search.scale, reading)
    leverage = jnp.abs(search.scale * reading.slope.mean)
    size = jnp.maximum(jnp.maximum(leverage, jnp.abs(value.mean)), estimator.unit)
    allowed = tolerance * jnp.where(rooting, leverage, size)
    shortfall = jnp.where(rooting, root_error / (tolerance * search.scale), reading.error / allowed)
    # A gradient that is slow to settle is reported with its error, rather than failing the search.
    rough = relative_error(search.pool.root_gradients(reading.slope.mean), estimator) / (
        6 * tolerance
    )
    shortfall = jnp.maximum(shortfall, jnp.where(rooting & (search.pool.rounds < 16), rough, 0))
    finished = (shortfall <= 1) & (
        search.pool.rounds >= jnp.where(tolerance < _ROUGH, _LEAST_ROUNDS, 1)
    )
    share = jnp.maximum(search.done_share, jnp.nan_to_num(jnp.minimum(shortfall**-2, 0.95)))
    following = search.change(
        phase=jnp.where(finished, DONE, search.phase), done_share=jnp.where(finished, 1, share)
    )

    coarse = reading.step_bias.beyond_noise(2.5) > 0.4 * allowed
    short = reading.transient(3) > 0.25 * allowed
    # The bracket was found with the biases that are now being removed.
    refined = emptied.change(
        finer=jnp.where(coarse, 2, 1) * search.finer,
        longer=jnp.where(short, 2, 1) * search.longer,
        low=search.low / 1.25,
        high=search.high * 1.25,
    )
    following = select(coarse | short, refined, following)

    distance = jnp.abs(root - search.scale) / search.scale
    far = ~(distance < jnp.clip(3 * tolerance, 1e-3, 0.03)) & (
        jnp.abs(value.mean) > 3 * value.error
    )
    bracketed, before = _bracket(emptied, reading)
    moved = bracketed.change(scale=_safeguarded(bracketed, reading))
    collapsed = bracketed.high - bracketed.low < 1e-3 * search.scale
    moved = select(collapsed, moved.change(low=search.low / 1.25, high=search.high * 1.25), moved)
    # The scan also hands over where the margin only comes near zero, and then turns back.
    end = estimator.last * jnp.where(jnp.isinf(search.high), 1, 2 * _SCAN_RATIO)
    moved = select(before & (search.scale >= end), _rootless(search), moved)
    # A bias that is as large as the distance left is dealt with first.
    biased = (coarse | short) & (reading.error > jnp.abs(value.mean) / 3)
    return select(rooting & far & ~biased, moved, following)
