"""Where the recordings of the releases are, and how a new answer is compared with one."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

SCENARIOS = Path(__file__).parent / "scenarios"
RECORDED = Path(__file__).parent / "recorded"
DEVICES = 2
"""As in conftest.py. How paths are shared out in a checkpoint depends on it."""

ROUNDING = 1e-9
"""What another CPU's order of sums may change in a number that no search or optimiser found."""
SEARCHED = 1e-4
"""The same for a number that one did: rounding moves the point at which it stops."""
GENERATOR = 1e-5
"""Normal variates are made in float32, whose last bit depends on the CPU's fused operations."""
SAME_COUNTS = 0.99
"""The least share of paths with the same whole counts. That bit can tip a draw to the next one."""


def plain(value):
    """`value` in the types of JSON. NaN stays."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def differences(new, old, tolerance, place=""):
    """Each place where `new` lacks a key of `old`, or has another value. It may have more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key not in new:
                yield f"{place}.{key} is gone"
            # Warnings are advice, which may grow and be reworded. No release named its engine.
            elif key not in ("warnings", "engine", "engine_reason"):
                yield from differences(new[key], old[key], tolerance, f"{place}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(new) == len(old):
        for index, pair in enumerate(zip(new, old, strict=True)):
            yield from differences(*pair, tolerance, f"{place}[{index}]")
    elif isinstance(old, float) and isinstance(new, float):
        # The recorded models count in units near 1, so far smaller numbers are zeros with noise.
        if not np.isclose(new, old, rtol=tolerance, atol=tolerance / 100, equal_nan=True):
            yield f"{place} is {new}, and was {old}"
    elif new != old:
        yield f"{place} is {new!r}, and was {old!r}"


def assert_as_released(new, old, tolerance):
    found = list(differences(plain(new), plain(old), tolerance))
    assert not found, "\n".join(found)


def take_out_crossings(new, old, is_difference=False):
    """Both releases looked for levels and peaks at the steps alone, and so found too little.

    Wherever `old` has such an outcome, the same paths must now give the same keys and a mean that
    is at least as high, and near, while a difference stays near. It is then taken
    out of `old`.
    """
    for name in {"over_280_in_bed", "peak_size"} & set(old):
        was = old.pop(name)
        assert set(new[name]) >= set(was)
        if "mean" in was and is_difference:
            assert np.all(np.abs(np.subtract(new[name]["mean"], was["mean"])) <= was["sd"])
        elif "mean" in was:
            rise = np.subtract(new[name]["mean"], was["mean"])
            assert np.all(rise >= -ROUNDING)
            assert name != "peak_size" or np.all(rise <= 0.05 * np.abs(was["mean"]) + ROUNDING)
    for key, part in old.items():
        if isinstance(part, dict):
            take_out_crossings(new[key], part, key == "difference")


def share_as_released(new, old):
    """The share of the rows of `old` that are the same in `new`, from end to end."""
    assert np.shape(new) == np.shape(old)
    return np.isclose(new, old, rtol=ROUNDING, atol=0).all(axis=1).mean()
