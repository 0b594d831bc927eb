"""What the key of a recorded call depends on."""

import dataclasses
import hashlib

import jax
import numpy as np
import pytest

import jaxepi
from jaxepi.io.scenario.expressions.quantities import RunsOver
from jaxepi.runtime.journal import Journal, digest, fingerprint


def test_every_value_and_static_setting_counts():
    values = [
        jaxepi.ParticleFilter(100, 0.1),
        jaxepi.ParticleFilter(101, 0.1),
        jaxepi.ParticleFilter(100, 0.1, negative="keep"),
        jaxepi.Normal("I", 1.0),
        jaxepi.LogNormal("I", 1.0),
        jaxepi.Normal("I", 2.0),
        jaxepi.Normal("S", 1.0),
        jax.random.key(0),
        jax.random.key(1),
        np.zeros(4),
        np.zeros((2, 2)),
        np.zeros(4, int),
        np.eye(1, 5000, 2500),
        np.eye(1, 5000, 2501),
        {"a": 1, "b": 2},
        {"a": 2, "b": 1},
        [[1], 2],
        [1, [2]],
        [2, [1]],
        [None],
        [],
        None,
        1,
        "1",
    ]
    assert len(set(map(digest, values))) == len(values)


def test_moving_a_class_or_giving_it_an_option_keeps_the_key():
    before = dataclasses.make_dataclass("Job", ["step", "paths"])
    after = dataclasses.make_dataclass("Job", ["paths", "events", "step"])
    before.__module__ = "jaxepi.here"
    after.__module__ = "jaxepi.there"
    assert digest(before(0.1, 5)) == digest(after(5, None, 0.1)) != digest(after(5, (), 0.1))


def test_an_owner_has_its_released_value():
    assert (
        fingerprint(("digest", {"beta": [1.5, 2.0]}, "float64"))
        == "6913aac2d7bb1fa1a56c62fa4f31547c"
    )


def test_a_record_of_other_shapes_is_computed_again():
    store = {}
    Journal(store, "job").call(lambda x: [x], (), (np.ones(2),))
    found = Journal(store, "job").call(lambda x: [x, 2 * x], (), (np.ones(2),))
    np.testing.assert_array_equal(found, [[1, 1], [2, 2]])


def test_a_mapping_of_format_1_is_not_trusted_and_that_is_said():
    store = {"0" * 32: [np.ones(1)], "1" * 32: [np.ones(1)]}
    with pytest.warns(jaxepi.InputWarning, match="done again"):
        journal = Journal(store, "job")
    found = [journal.recall(x, lambda x=x: np.full(1, x))[0].item() for x in (1.0, 2.0)]
    assert found == [1, 2]


def test_a_renamed_enumeration_keeps_the_hash_that_checkpoints_hold():
    released = hashlib.sha256(b"value <Axes.GROUPS: 1>").hexdigest()
    assert released.startswith(digest(RunsOver.GROUPS))
