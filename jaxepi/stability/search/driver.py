"""The loop over the rounds of a search, and its result."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from jaxepi.models.status import Status
from jaxepi.numerics.arrays import Scalar, floats, frozen, is_traced, nan_unless, select
from jaxepi.numerics.loops import Progress, SearchShare, iterate, one_at_a_time
from jaxepi.numerics.programs.compiling import jit_summary
from jaxepi.runtime.devices import replicated
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.stability.sampling.estimator import MAX_SEGMENTS, AbstractEstimator, Effort
from jaxepi.stability.sampling.replicates import (
    REPLICATES,
    Estimates,
    Gradients,
    Round,
    RunningMoments,
    Sampled,
)

from .newton import known_bracket, newton_root
from .recording import rounds_of
from .refine import refine, wants_gradient
from .scan import record_secant, scan
from .state import DONE, MEASURE, SCAN, Search


class SearchResult(eqx.Module):
    """Where a search ended.

    Attributes:
        search: its last state.
        estimates, effort, paths: what it measured at its last scale, how, and on how many paths.
        found: whether it succeeded. If not, the errors are NaN.
        root: one Newton step from the last scale.
        root_error, margin_error: standard errors from sampling, the step and the horizon.
        margin_gradients: in the estimator's arrays, and then in the scale.
    """

    search: Search
    estimates: Estimates
    effort: Effort
    found: Bool[Array, ""]
    root: Scalar
    root_error: Scalar
    margin_error: Scalar
    margin_gradients: Gradients
    paths: Int[Array, ""]


def run(
    estimator: AbstractEstimator,
    criterion: AbstractCriterion,
    key: PRNGKeyArray,
    status: Status,
    at: ArrayLike | None = None,
    progress: Progress | None = None,
    gradient: bool = True,
) -> SearchResult:
    """Search for the scale at which a margin is zero, or measure the margin at one scale.

    Args:
        estimator: samples the margin.
        criterion: gives the tolerance and the budget of rounds.
        key: for the paths.
        status: nothing is simulated unless it is `Status.found`.
        at: the scale at which to measure. Without it, the root is sought.
        progress: called after each round, except under tracing.
        gradient: whether that of a margin `at` one scale is wanted.
    """
    given = frozen((estimator, criterion, key, status, None if at is None else floats(at)))
    return one_at_a_time(_run, *given, progress, gradient)


def _run(
    estimator: AbstractEstimator,
    criterion: AbstractCriterion,
    key: PRNGKeyArray,
    status: Status,
    at: Scalar | None,
    progress: Progress | None,
    gradient: bool,
) -> SearchResult:
    tolerance = floats(criterion.tolerance)
    budget = jnp.int32(criterion.max_rounds)
    scale = floats(0) if at is None else at
    phase = jnp.int32(SCAN if at is None else MEASURE)

    simulate = rounds_of(estimator)

    def next_round(search: Search) -> Search:
        # Under tracing this cannot be told, and every round is differentiated.
        plan, wanted = _plan(estimator, search, key, tolerance)
        differentiate = gradient and (is_traced(wanted) or bool(wanted))
        sampled = simulate(plan, differentiate)
        return _decide(estimator, search, sampled, jnp.array(differentiate), tolerance, budget)

    def report(search: Search) -> None:
        assert progress is not None
        share = float(search.done_share)
        low, high = search.known.tolist()
        progress(SearchShare.of(share, (low, high)) if at is None else share)

    end = iterate(
        lambda search: search.phase != DONE,
        next_round,
        _start(estimator, status, scale, phase),
        report if progress else None,
    )
    return _result(estimator, end)


@jit_summary
def _start(
    estimator: AbstractEstimator, status: Status, scale: Scalar, phase: Int[Array, ""]
) -> Search:
    phase = jnp.where(status == Status.found, phase, DONE)
    search = Search(
        phase=phase,
        status=status,
        scale=scale,
        low=floats(0),
        high=floats(jnp.inf),
        known=floats([0, jnp.inf]),
        rising=jnp.array(True),
        finer=floats(1),
        longer=floats(1),
        hasty=phase == SCAN,
        previous=floats(0),
        secant=floats(0),
        rounds=jnp.int32(0),
        done_share=floats(0),
        samples=RunningMoments.empty(estimator),
    )
    return replicated(search)


@jit_summary
def _plan(
    estimator: AbstractEstimator, search: Search, key: PRNGKeyArray, tolerance: Scalar
) -> tuple[Round, Array]:
    """The next round, and whether it should be differentiated."""
    no = jnp.array(False)
    plan = search.round(estimator, key, search.rounds, twice=no, drifting=no)
    return plan, wants_gradient(estimator, search, tolerance)


@jit_summary
def _decide(
    estimator: AbstractEstimator,
    search: Search,
    sampled: Sampled,
    differentiated: Bool[Array, ""],
    tolerance: Scalar,
    budget: Int[Array, ""],
) -> Search:
    """The search after one more round, with what the next one should be."""
    samples = search.samples.add(sampled, differentiated)
    search = record_secant(estimator, search.change(samples=samples, rounds=search.rounds + 1))
    estimates = search.read(estimator)
    search = search.change(known=known_bracket(search, estimates))
    following = select(
        search.phase == SCAN,
        scan(estimator, search, estimates),
        refine(estimator, search, estimates, tolerance),
    )

    # An explicit step that is too long for this system shows as a margin that is not finite.
    unstable = ~jnp.isfinite(estimates.value.mean + estimates.step_bias.mean)
    retried = search.without_samples().change(finer=2 * search.finer)
    following = select(unstable, retried, following)

    # However little a round has told, it brings the end of the budget nearer.
    gained = (1 - search.done_share) / jnp.maximum(budget - search.rounds + 1, 1).astype(float)
    share = jnp.maximum(following.done_share, search.done_share + gained)
    following = following.change(done_share=jnp.where(following.phase == DONE, 1, share))

    spent = (search.rounds >= budget) | (following.effort(estimator).segments > MAX_SEGMENTS)
    failed = search.change(phase=DONE, status=Status.not_converged)
    return replicated(select(spent & (following.phase != DONE), failed, following))


@jit_summary
def _result(estimator: AbstractEstimator, search: Search) -> SearchResult:
    samples = search.samples
    estimates = search.read(estimator)
    # Once a bias has shown and the step has been shortened for it, the rest of it is no chance.
    by_chance = jnp.where(search.finer > 1, 0, estimates.step_bias.error)
    estimates = estimates._replace(step_bias=estimates.step_bias._replace(error=by_chance))
    error = jnp.hypot(estimates.value.error, estimator.fixed_error)
    estimates = estimates._replace(value=estimates.value._replace(error=error))
    root = newton_root(search.scale, estimates)
    found = jnp.asarray(search.status == Status.found)
    return SearchResult(
        search=search,
        estimates=estimates,
        effort=search.effort(estimator),
        found=found,
        root=root.mean,
        root_error=nan_unless(found, root.error),
        margin_error=nan_unless(found, estimates.error),
        margin_gradients=jnp.column_stack([samples.gradients, samples.slopes]),
        paths=samples.rounds * REPLICATES * estimator.paths,
    )
