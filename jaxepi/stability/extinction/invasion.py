"""The exponent and the threshold of one strain among others, which noise may itself drive out.

Whether a resident persists is an invasion too, of whatever the remaining strains leave. So the same
exponents first decide which residents are present, and the invader is then followed among those.
Along the noise, that set changes at the residents' own thresholds. The invader's exponent is
continuous there, and its threshold is sought in one stretch after another.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxepi.equilibria.residents import Community, end_states, meeting
from jaxepi.errors import InputError
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.stage_names import whole_names
from jaxepi.models.status import Status, is_among
from jaxepi.models.strains import Strain, strains_of
from jaxepi.numerics.arrays import Scalar, floats, frozen, nan_unless
from jaxepi.stability.criteria.results import Margin, Threshold

Window = tuple[float, float]
_MOST_RESIDENTS = 4
"""Each subset of them may need an exponent for every other strain."""
_DOUBTFUL = 3
"""Within so many standard errors of its threshold, a resident may be present or not."""
_LEAST_GAP = 2e-3
"""So near a resident's threshold, as a share of it, its law is too spread out to be integrated."""
_MOST_STRETCHES = 8
_NO_CHANGE = Status.always_stable, Status.never_stable, Status.no_noise


class Alone(NamedTuple):
    """The criterion's margin and threshold, for dynamics in which the residents are known."""

    margin: Callable[[Dynamics, Scalar, PRNGKeyArray | None], Margin]
    threshold: Callable[[Dynamics, Window, PRNGKeyArray | None], Threshold]


class _Undecided(Exception):
    """Nothing says which residents are present."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Invasion:
    """One `invader` in these `dynamics`."""

    def __init__(
        self, dynamics: Dynamics, invader: Strain, alone: Alone, key: PRNGKeyArray | None
    ) -> None:
        if any(noise.centred for noise in dynamics.model.noises):
            raise InputError(
                "invader needs noise that vanishes with each strain, and this is centred on one"
                " equilibrium. Use proportional noise, or noise on flows."
            )
        self._dynamics = dynamics
        self._invader = invader
        self._alone = alone
        self._key = key
        self._rivals = tuple(strains_of(dynamics, besides=invader))
        if len(self._rivals) > _MOST_RESIDENTS:
            raise InputError(
                f"invader leaves {len(self._rivals)} resident strains, and at most"
                f" {_MOST_RESIDENTS} can be followed. Merge some."
            )

    def _of_rival(self, strain: Strain, others: Community) -> tuple[Dynamics, PRNGKeyArray | None]:
        own = self._key
        own = None if own is None else jax.random.fold_in(own, 1 + self._rivals.index(strain))
        return meeting(frozen(self._dynamics), strain, others), own

    def _residents(self, invades: Callable[[Strain, Community], bool]) -> Community:
        residents, *others = end_states(self._rivals, functools.cache(invades))
        if others:
            raise _Undecided(Status.rival_residents)
        return residents

    def margin(self, scale: Scalar) -> Margin:
        doubts = [0.0]

        def invades(strain: Strain, others: Community) -> bool:
            dynamics, key = self._of_rival(strain, others)
            found = self._alone.margin(dynamics, frozen(scale), key)
            if is_among(found.status, Status.imported):
                return True
            if not is_among(found.status, Status.found):
                raise _Undecided(found.status)
            if abs(found.value) < _DOUBTFUL * found.standard_error:
                doubts.append(float(found.standard_error))
            return bool(found.value > 0)

        try:
            residents = self._residents(invades)
        except _Undecided as undecided:
            return _no_margin(undecided.status)
        met = meeting(self._dynamics, self._invader, residents)
        found = self._alone.margin(met, scale, self._key)
        error = jnp.hypot(found.standard_error, max(doubts))
        return dataclasses.replace(found, standard_error=error, residents=_names(residents))

    def threshold(self) -> Threshold:
        try:
            found = self._first_change()
        except _Undecided as undecided:
            found = _no_threshold(undecided.status)
        return dataclasses.replace(found, margin=self.margin(floats(1)))

    def _first_change(self) -> Threshold:
        low = probe = 0.0
        stable = None
        for _ in range(_MOST_STRETCHES):
            residents, change, gap = self._stretch_from(probe)
            met = meeting(self._dynamics, self._invader, residents)
            high = change * (1 - gap)
            found = self._alone.threshold(met, (low, high), self._key)
            beyond = bool(found.found) and frozen(found.scale) > high
            if not (beyond or is_among(found.status, Status.found, *_NO_CHANGE)):
                return found
            if stable not in (None, _stable_at_first(found)):
                # Its own threshold then lies within the error of a resident's.
                return _without_root(found, Status.not_converged)
            if found.found and not beyond:
                return dataclasses.replace(found, residents=_names(residents))
            stable = _stable_at_first(found)
            if math.isinf(change):
                verdict = Status.always_stable if stable else Status.never_stable
                return _without_root(found, verdict) if low else found
            low, probe = high, change * (1 + gap)
        raise _Undecided(Status.not_converged)

    def _stretch_from(self, scale: float) -> tuple[Community, float, float]:
        """The residents at `scale`, the next scale at which they may change, and its doubt."""
        changes = [(math.inf, 0.0)]

        def invades(strain: Strain, others: Community) -> bool:
            dynamics, key = self._of_rival(strain, others)
            found = self._alone.threshold(dynamics, (scale, math.inf), key)
            if is_among(found.status, Status.imported):
                return True
            if found.found:
                doubt = _DOUBTFUL * float(found.standard_error / found.scale)
                changes.append((float(found.scale), max(doubt, _LEAST_GAP)))
            elif not is_among(found.status, *_NO_CHANGE):
                raise _Undecided(found.status)
            return not _stable_at_first(found)

        return self._residents(invades), *min(changes)


def _stable_at_first(found: Threshold) -> bool:
    """The verdict at the lower end of a search. Without noise, it is that of any scale."""
    noiseless = is_among(found.status, Status.no_noise)
    return bool(frozen(found.margin.value) < 0 if noiseless else found.stable_below)


def _names(residents: Community) -> tuple[str, ...]:
    return whole_names(name for strain in residents for name in strain)


def _no_margin(status: Status) -> Margin:
    return dataclasses.replace(Margin.of(math.nan), status=status)


def _no_threshold(status: Status) -> Threshold:
    missing = floats(math.nan)
    return Threshold(
        scale=missing,
        standard_error=missing,
        stable_below=jnp.array(True),
        status=status,
        margin=_no_margin(status),
        replicates=missing[None],
        searched=missing,
        step=floats(0),
        horizon=floats(0),
        paths=jnp.int32(0),
    )


def _without_root(found: Threshold, status: Status) -> Threshold:
    return dataclasses.replace(
        found,
        scale=nan_unless(False, found.scale),
        standard_error=floats(math.nan),
        replicates=nan_unless(False, found.replicates),
        status=status,
    )
