"""A checkpoint does not outlast an edit of the user's own code."""

import math
import subprocess
import sys

import numpy as np
import pytest
from cases import KEY, approx

import jaxepi
from jaxepi.runtime.journal import Journal
from jaxepi.runtime.user_code import code_digest

SOURCE = """
import functools, jax, jaxepi, numpy as np, scipy.interpolate
GLOBAL = 1.0
TABLE = np.array([2.0, 2.5])
SPLINE = scipy.interpolate.CubicSpline([0, 1], [0, 3.0])

@jax.jit
def helper(x, default=4.0):
    return 5.0 * x + default

def make(closed):
    class Base(jaxepi.AbstractModel):
        compartments, infected = ("I",), ()
        attribute = 6.0

        @property
        def factor(self):
            return 7.0 * bound(SPLINE(0.5))

    class Decay(Base):
        def flows(self, t, state):
            rates = [self.attribute * self.factor * closed * x for x in (GLOBAL, TABLE[0])]
            return [jaxepi.Flow("out", "I", None, helper(rates[0]) + 8.0 * state["I"])]

    return Decay()

bound = functools.partial(max, 9.0)
model = make(10.0)
"""


def digest_of(source):
    names = {"__name__": "a_users_script"}
    exec(source, names)
    return code_digest(names["model"])


@pytest.mark.parametrize("number", range(1, 11))
def test_each_number_that_the_code_reads_counts(number):
    assert SOURCE.count(f"{number}.0") == 1
    assert digest_of(SOURCE.replace(f"{number}.0", f"{number}.1")) != digest_of(SOURCE)


def test_an_operation_counts_but_a_comment_does_not():
    assert digest_of(SOURCE.replace("x + default", "x - default")) != digest_of(SOURCE)
    assert digest_of("# A note.\n\n" + SOURCE) == digest_of(SOURCE)


def test_the_packages_own_code_does_not_count():
    assert code_digest([jaxepi.Poisson("I"), jaxepi.PeakSize(), np.ones(3), len]) is None


@pytest.mark.slow
def test_the_hash_is_the_same_in_every_process():
    script = (
        f"{SOURCE}\nfrom jaxepi.runtime.user_code import code_digest\nprint(code_digest(model))"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    assert first == second != b"None\n"


@pytest.mark.slow
def test_a_resumed_run_is_of_the_model_as_it_now_is():
    store = {}
    sizes = []
    for rate in 0.1, 0.2, 0.1:

        class Decay(jaxepi.AbstractModel):
            compartments, infected = ("I",), ()

            def flows(self, t, state, rate=rate):
                return [jaxepi.Flow("recovery", "I", None, rate * state["I"])]

        options = {"paths": 2, "step": 0.001, "key": KEY, "solver": "auto", "checkpoint": store}
        found = jaxepi.simulate(Decay(), {"I": 100}, [0, 10], **options)
        assert found.mean["I"][-1, 0] == approx(100 * math.exp(-10 * rate))
        sizes.append(len(store))
    assert sizes[0] < sizes[1] == sizes[2]


def test_a_record_without_that_hash_is_done_again_and_says_so():
    store = {}
    Journal(store, digest_of).recall(1, lambda: np.ones(1))
    earlier = {key.rpartition(":")[0]: [np.zeros(1)] for key in store}
    with pytest.warns(jaxepi.InputWarning, match="done again"):
        assert Journal(earlier, digest_of).recall(1, lambda: np.ones(1)) == [1]
