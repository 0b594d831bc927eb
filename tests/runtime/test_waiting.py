"""One CPU device may wait for another for as long as it takes."""

import os
import subprocess
import sys

import jax
import pytest

import jaxepi

LOPSIDED = """
import time, jax, numpy as np, jaxepi
from jaxepi.runtime.devices import spread

def sleep(seconds):
    time.sleep(float(seconds[0]))
    return seconds

def work(_, seconds):
    return jax.pure_callback(sleep, seconds, seconds)

jaxepi.configure(cores=2)
print(jax.jit(lambda seconds: spread(work, None, seconds))(np.array([0.0, 65.0])).tolist())
"""


def test_the_limit_is_lifted_and_a_flag_of_the_user_is_kept(monkeypatch):
    own = "--xla_cpu_collective_call_warn_stuck_timeout_seconds=5"
    monkeypatch.setenv("XLA_FLAGS", own)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    jaxepi.configure()
    jaxepi.configure()
    flags = os.environ["XLA_FLAGS"].split()
    assert [flag for flag in flags if "warn_stuck" in flag] == [own]
    assert flags.count("--xla_cpu_collective_call_terminate_timeout_seconds=-1") == 1


@pytest.mark.validate
def test_a_device_waits_in_silence_past_the_minute_that_xla_allows():
    done = subprocess.run(
        [sys.executable, "-c", LOPSIDED],
        env=os.environ | {"XLA_FLAGS": "", "TF_CPP_MIN_LOG_LEVEL": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, "[0.0, 65.0]", "")
