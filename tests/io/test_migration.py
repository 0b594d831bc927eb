"""Resuming from format 1, with jobs whose right answers are plain arithmetic."""

import numpy as np
import pytest

from jaxepi.io.checkpoints import CheckpointFile
from jaxepi.runtime.journal import Journal

POINTS = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]


def old_file(folder, values):
    path = folder / "job.checkpoint"
    store = CheckpointFile(path, "owner")
    for number, value in enumerate(values):
        store[f"{number:032x}"] = [np.asarray(value, dtype=float)]
    store.flush()
    path.write_bytes(path.read_bytes().replace(b"format 2", b"format 1", 1))
    return path


class Squares:
    """A job that lists the points whose square it really computes."""

    def __init__(self, path):
        self.store = CheckpointFile(path, "owner")
        self.computed = []

    def square(self, x):
        self.computed.append(x)
        return np.square(x)

    def __call__(self, points, context="job"):
        journal = Journal(self.store, context)
        return [journal.recall(x, lambda x=x: self.square(x))[0].item() for x in points]

    def resume(self, points):
        return self.store.resume(lambda: self(points))


def test_only_the_first_and_the_last_old_record_are_computed_again(tmp_path):
    job = Squares(old_file(tmp_path, np.square(POINTS[:6]) * (1 + 1e-14)))
    assert job.resume(POINTS) == pytest.approx(np.square(POINTS), rel=1e-13)
    assert job.computed == [1, 6, 7, 8]
    assert job.store.redone == 0


@pytest.mark.parametrize(
    "asked_before",
    [
        [1.5, 2.0, 3.0, 4.0],
        [1.0, 2.5, 3.5, 4.5],
        [1.0, 3.0, 4.0, 5.0],
        [1.0, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0],
        [1.0, 2.000001, 3.000001],
    ],
)
def test_answers_to_other_questions_are_never_used(tmp_path, asked_before):
    path = old_file(tmp_path, np.square(asked_before))
    job = Squares(path)
    assert job.resume(POINTS) == np.square(POINTS).tolist()
    assert job.store.redone
    job.store.flush()
    assert Squares(path).resume(POINTS) == np.square(POINTS).tolist()


def test_a_failure_that_wrong_records_caused_is_not_reported(tmp_path):
    job = Squares(old_file(tmp_path, [1, -4, -9]))

    def roots():
        squares = job(POINTS[:3])
        if min(squares) < 0:
            raise ValueError("a square is negative")
        return np.sqrt(squares).tolist()

    assert job.store.resume(roots) == POINTS[:3]


def test_each_job_finds_its_own_place(tmp_path):
    job = Squares(old_file(tmp_path, np.square(POINTS)))
    found = job.store.resume(lambda: job(POINTS[:4], "baseline") + job(POINTS[4:], "variant"))
    assert found == np.square(POINTS).tolist()
    assert job.computed == [1, 4, 5, 8]


def test_zeros_prove_nothing(tmp_path):
    job = Squares(old_file(tmp_path, [0, 5, 0]))
    assert job.resume([0.0, 1.0, -0.0]) == [0, 1, 0]


def test_nothing_is_lent_where_it_could_not_be_taken_back(tmp_path):
    assert Squares(old_file(tmp_path, [1, 5, 10]))(POINTS[:3]) == [1, 4, 9]


def test_an_upgrade_loses_nothing_and_survives_an_interruption(tmp_path):
    path = old_file(tmp_path, np.square(POINTS[:6]))
    before = path.read_bytes()
    job = Squares(path)

    def interrupted():
        job(POINTS[:3])
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job.store.resume(interrupted)
    job.store.flush()
    assert path.read_bytes().startswith(before.replace(b"format 1", b"format 2", 1))
    for expected in ([2, 6, 7, 8], []):
        job = Squares(path)
        assert job.resume(POINTS) == np.square(POINTS).tolist()
        assert (job.computed, job.store.redone) == (expected, 0)
        job.store.flush()
