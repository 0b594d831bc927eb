"""Judging the best plan on fresh paths, and at a shorter step than the search took."""

from typing import NamedTuple

import numpy as np

from jaxepi.errors import warn_accuracy
from jaxepi.numerics.constrained import Point, Rows

from .result import Judged, Limit
from .settling import NEARLY, Plan, settled
from .trials import SHORTER, Measured, Trials

_BATCHES = 32
_FIRST_BATCH = 100
"""Plans were compared on the batches with lower numbers."""
_CERTAIN = 3
"""A limit is broken if fresh paths exceed it by so many standard errors."""
_NEGLIGIBLE = 5e-3


class Verdict(NamedTuple):
    """The plan, once it meets its limits at the shorter step, and how it does on fresh paths.

    Attributes:
        broken: for each limit, whether the plan breaks it.
    """

    z: Point
    objective: Judged
    baseline: Judged
    change: Judged
    limits: dict[str, Limit]
    budgets: dict[str, Limit]
    broken: np.ndarray


class _Both(NamedTuple):
    """The same batches at the shorter step, and at the search's."""

    fine: Measured
    coarse: Measured

    @property
    def bias(self) -> Rows:
        """What the rows would gain at no step at all, less what it may be by chance.

        A bias in proportion to the step is a third of the change that quartering it makes.
        """
        change = self.fine.mean - self.coarse.mean
        clear = np.sqrt(np.maximum(change**2 - self.fine.noise**2 - self.coarse.noise**2, 0))
        return np.sign(change) * clear / (SHORTER - 1)

    def judged(self, rows: int | np.ndarray) -> Judged:
        by_draw = self.fine.by_draw[:, rows]
        interval = np.moveaxis(np.quantile(by_draw, [0.025, 0.975], axis=0), 0, -1)
        return Judged(
            mean=np.asarray(self.fine.mean[rows]),
            standard_error=np.asarray(self.fine.error[rows]),
            step_error=np.asarray(np.abs(self.bias[rows])),
            interval=interval if len(by_draw) > 1 else None,
        )


def judge(trials: Trials, plan: Plan) -> Verdict:
    step = trials.runs.options.get("step")
    shorter = trials.at_shorter_step()
    count = trials.batches_of_draws
    count = max(count, _BATCHES) if trials.runs.random else count
    settling = range(_FIRST_BATCH, _FIRST_BATCH + count)
    fresh = range(settling.stop, settling.stop + count)

    def both(z: Point, batches: range) -> _Both:
        fine = shorter.measure(z, batches)
        return _Both(fine, fine if shorter is trials else trials.measure(z, batches))

    z = plan.z
    if len(trials.most):
        allowance = np.maximum(both(z, settling).bias[1:], 0)
        z = settled(shorter, z, plan.around, settling, allowance).z
    best = both(z, fresh)
    given = both(np.zeros_like(z), fresh)
    change = _Both(best.fine.less(given.fine), best.coarse.less(given.coarse))
    shorter.runs.warn_of_faults(best.fine.faults)
    _warn_of_step(best, change, step)

    noise = best.fine.noise[1:] * trials.runs.random
    excess = best.fine.mean[1:] - trials.most
    broken = ~(excess <= _CERTAIN * noise + NEARLY * trials.scales)
    # A limit with room to spare has no price, whatever the search still remembers.
    room = 6 * best.fine.noise[1:] + 2 * np.abs(best.bias[1:]) + 0.01 * trials.scales
    factor = np.nan if broken.any() else excess >= -room
    prices, price_errors = plan.around.prices * factor, plan.around.price_errors * factor

    def limit(at: np.ndarray) -> Limit:
        return Limit(
            **vars(best.judged(at + 1)),
            most=np.asarray(trials.most[at]),
            price=np.asarray(prices[at]),
            price_error=np.asarray(price_errors[at]),
        )

    limited, budgeted = trials.goal.split(np.arange(len(trials.most)))
    return Verdict(
        z=z,
        objective=best.judged(0),
        baseline=given.judged(0),
        change=change.judged(0),
        limits={name: limit(at) for name, at in limited.items()},
        budgets={name: limit(at) for name, at in budgeted.items()},
        broken=broken,
    )


def _warn_of_step(best: _Both, change: _Both, step: float | None) -> None:
    """A search at a step that misjudges the objective may have found the wrong plan."""
    size = max(abs(best.fine.mean[0]), abs(change.fine.mean[0]))
    bias = abs(best.bias[0])
    if step is not None and bias > max(2 * best.fine.noise[0], _NEGLIGIBLE * size):
        warn_accuracy(
            f"The objective is {best.coarse.mean[0]:.4g} at the search's step of {step:g}, and"
            f" {best.fine.mean[0]:.4g} at a quarter of it, so the plan may not be the best. Use a"
            " shorter step."
        )
