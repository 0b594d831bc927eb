"""All that is needed to resume a checkpoint of format 1, whose keys can no longer be computed.

Such a file holds its records in the order of the calls, but not their inputs. A call that
reproduces an old record shows where the job stands in that order, and the calls of the same kind
that follow it are lent the records that follow. The last of them is computed too. Only if it
agrees are the records kept: otherwise this version has asked other questions than the old one
did, and the job starts again without them, before anything is reported.

A call can only reproduce a record if the work is cut up as it was then, and is rounded alike. So
the job is asked for that version's partition of an ensemble, and runs on XLA.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxepi.numerics.kernels.choice import preferring_xla
from jaxepi.runtime.journal import Call, Partition, Record, Store, digest, is_current

Answer = TypeVar("Answer")

_OF_AN_ARRAY = 0.5
"""Two arrays are equal if they agree to this share of the digits of their largest entry."""
_OF_A_RECORD = 0.75
"""The same, by the whole record's largest entry: a gradient near a maximum is mostly rounding."""


class _Misled(Exception):
    """The job has been lent records that may answer other calls."""


@dataclasses.dataclass
class _Loan:
    """Records lent to consecutive calls of one kind. The `last` call got the one at `position`."""

    last: Call
    position: int
    lent: dict[str, int] = dataclasses.field(default_factory=dict)


class OldRecords:
    """The records of format 1 in `store`, which must list its keys in the order of the calls."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._keys = [key for key in store if not is_current(key)]
        self._shapes = [_shapes(store[key]) for key in self._keys]
        self._loan: _Loan | None = None
        self._refuted: set[int] = set()
        # An earlier resumption has copied what it confirmed to new keys.
        copies = {digest(store[key]) for key in store if self._keys and is_current(key)}
        self._confirmed = {
            position for position, key in enumerate(self._keys) if digest(store[key]) in copies
        }

    @property
    def partition(self) -> Partition:
        return Partition(even=True, with_clipping=False) if self._keys else Partition()

    @property
    def unconfirmed(self) -> int:
        """How many records have been of no use so far."""
        return len(self._keys) - len(self._confirmed)

    def serve(self, job: Callable[[], Answer]) -> Answer:
        """`job()`, from a run in which every record that `answer` lent has been confirmed."""
        reason = "it resumed a checkpoint of the first release"
        with preferring_xla(reason) if self._keys else contextlib.nullcontext():
            # Each failed attempt refutes at least one record, so the loop ends.
            while True:
                with contextlib.suppress(_Misled):
                    return self._attempt(job)

    def _attempt(self, job: Callable[[], Answer]) -> Answer:
        try:
            answer = job()
        except Exception:
            # The loan may be what made it fail.
            self.confirm()
            raise
        self.confirm()
        return answer

    def answer(self, call: Call) -> Record:
        """The result of `call`, from an old record if the order allows, and else computed."""
        loan = self._loan
        if loan is not None and call.key in loan.lent:
            return self._record(loan.lent[call.key])
        if loan is not None and call.kind == loan.last.kind and self._continues(loan.position + 1):
            loan.position += 1
            loan.last = call
            loan.lent[call.key] = loan.position
            return self._record(loan.position)
        self.confirm()
        record = call.compute()
        position = self._find(record)
        if position is not None:
            # With the old rounding, an optimiser goes on to ask exactly what it asked before.
            record = self._record(position)
            self._confirmed.add(position)
            self._loan = _Loan(last=call, position=position)
        self._store[call.key] = record
        return record

    def confirm(self) -> None:
        """Keep the records on loan if computing the last call reproduces its record."""
        loan = self._loan
        self._loan = None
        if loan is None or not loan.lent:
            return
        if not _reproduces(loan.last.compute(), self._record(loan.position)):
            self._refuted.update(loan.lent.values())
            raise _Misled
        for key, position in loan.lent.items():
            self._store[key] = self._record(position)
            self._confirmed.add(position)

    def _find(self, record: Record) -> int | None:
        """The old record that `record` reproduces, among those at which a job can have begun."""
        shapes = _shapes(record)
        for position, old_shapes in enumerate(self._shapes):
            if old_shapes != shapes or not self._is_free(position):
                continue
            is_first = not (self._continues(position) and self._is_free(position - 1))
            if is_first and _reproduces(record, self._record(position)):
                return position
        return None

    def _continues(self, position: int) -> bool:
        """Whether there is a free record here, of the same shapes as the one before."""
        return (
            0 < position < len(self._keys)
            and self._is_free(position)
            and self._shapes[position] == self._shapes[position - 1]
        )

    def _is_free(self, position: int) -> bool:
        return position not in self._confirmed and position not in self._refuted

    def _record(self, position: int) -> Record:
        return self._store[self._keys[position]]


def _shapes(record: Record) -> list[tuple[tuple[int, ...], np.dtype]]:
    return [(array.shape, array.dtype) for array in record]


def _size(array: np.ndarray) -> float:
    return float(np.abs(array[np.isfinite(array)]).max(initial=0))


def _reproduces(new: Record, old: Record) -> bool:
    """Whether they are equal to rounding. Records of nothing but zeros and NaN prove nothing."""
    largest = max((_size(array) for array in old if array.dtype.kind == "f"), default=0)
    if _shapes(new) != _shapes(old) or not largest:
        return False

    def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
        if theirs.dtype.kind != "f":
            return np.array_equal(ours, theirs)
        rounding = float(np.finfo(theirs.dtype).eps)
        slack = rounding**_OF_AN_ARRAY * _size(theirs) + rounding**_OF_A_RECORD * largest
        return np.allclose(ours, theirs, rtol=0, atol=slack, equal_nan=True)

    return all(map(agree, new, old))
