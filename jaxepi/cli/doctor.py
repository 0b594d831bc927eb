"""`jaxepi doctor`: the settings, the limits, and known answers checked on each device."""

import argparse
import functools
import json
import math
import warnings
from dataclasses import asdict, dataclass

import equinox as eqx
import jax
import numpy as np

from jaxepi.errors import AccuracyWarning, ComputationError
from jaxepi.io.results import jsonable, package_versions
from jaxepi.models.families import MultigroupSIRS
from jaxepi.models.noise import Proportional
from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.kernels import choice, targets
from jaxepi.report.numbers import number
from jaxepi.runtime import cards, gpus, limits
from jaxepi.runtime.cache import size_limit
from jaxepi.runtime.devices import devices, map_over_devices
from jaxepi.simulation.ensemble.simulate import simulate
from jaxepi.stability.criteria.built_in import MeanSquare
from jaxepi.stability.criteria.threshold import noise_threshold

from . import display
from .engines import Comparison, compare_engines
from .timings import Timing, timings

_MOST_STANDARD_ERRORS = 5
"""A sound device misses by more once in two million runs."""
_THRESHOLD_ERROR = 1e-4
"""An exact threshold is this accurate even in float32."""


@dataclass(frozen=True)
class _Check:
    device: str
    kind: str
    mean_miss_in_standard_errors: float
    threshold_relative_error: float
    repeats: bool
    ok: bool


def _check(device: jax.Device) -> _Check:  # pyright: ignore[reportInvalidTypeForm]
    """With no transmission, I is a geometric Brownian motion, whose moments are known."""
    decay = 0.5
    sigma = 0.4
    with jax.default_device(device):
        model = MultigroupSIRS(1, 0, 1, decay, 1, 0, 0, noise=Proportional({"I": sigma}))
        ensemble = simulate(
            model,
            {"I": 1},
            [0, 1],
            paths=20_000,
            step=0.01,
            key=jax.random.key(0),
            solver="splitting",
            step_error=False,
            quantiles=(),
        )
        threshold = functools.partial(noise_threshold, criterion=MeanSquare(about="disease-free"))
        # Outside `jit`, an exact threshold would be left to the CPU.
        scale = float((eqx.filter_jit(threshold) if is_accelerated() else threshold)(model).scale)
        repeats = _repeats()
    miss = float((ensemble.mean["I"][-1, 0] - math.exp(-decay)) / ensemble.mean_error["I"][-1, 0])
    error = abs(scale * sigma / math.sqrt(2 * decay) - 1)
    return _Check(
        device=f"{device.platform}:{device.id}",
        kind=device.device_kind,
        mean_miss_in_standard_errors=miss,
        threshold_relative_error=error,
        repeats=repeats,
        ok=abs(miss) < _MOST_STANDARD_ERRORS and error < _THRESHOLD_ERROR,
    )


def _repeats() -> bool:
    """Whether adding into shared places, as resampling's gradient does, gives the same bits."""
    values = np.random.default_rng(0).lognormal(sigma=5, size=100_000).astype(np.float32)
    added = jax.jit(lambda x: jax.ops.segment_sum(x, np.arange(len(x)) % 7, 7))
    return len({np.asarray(added(values)).tobytes() for _ in range(10)}) == 1


def _devices_exchange() -> bool:
    """Whether every device's part of a result reaches the others."""
    numbers = np.arange(4 * len(devices()), dtype=np.int32)
    squares = jax.jit(lambda x: map_over_devices(lambda _, each: each**2, None, x))(numbers)
    return all(np.array_equal(each.data, numbers**2) for each in squares.addressable_shards)


def _show_checks(checks: list[_Check]) -> None:
    header = ["device", "kind", "mean: miss in standard errors", "threshold: relative error"]
    rows = [
        [
            each.device,
            each.kind,
            number(each.mean_miss_in_standard_errors),
            number(each.threshold_relative_error),
            "yes" if each.repeats else "no",
            "ok" if each.ok else "WRONG",
        ]
        for each in checks
    ]
    display.table([*header, "sums repeat", "verdict"], rows)


def _try_kernels() -> dict[str, list[Comparison]]:
    """Compare the engines on one card of each kind, and record whether `"auto"` may trust it."""
    found = {}
    by_kind = {each.device_kind: each for each in devices() if targets.takes_ptx(each)}
    for kind, card in by_kind.items():
        # A kernel that brings the process down must not leave an earlier finding in place.
        cards.record(kind, sound=False)
        with jax.default_device(card):
            found[kind] = compare_engines()
        if not cards.record(kind, sound=all(each.ok for each in found[kind])):
            display.warn(
                "The cache folder cannot be written, so later runs will not know of the kernels' "
                "check. Set JAXEPI_CACHE to another folder, or give them --engine kernel."
            )
    choice.trusted_cards.set_global(cards.trusted())
    return found


def _show_kernels(compared: dict[str, list[Comparison]]) -> None:
    rows = [
        [kind, each.job, each.error or number(each.difference), "ok" if each.ok else "NOT USED"]
        for kind, comparisons in compared.items()
        for each in comparisons
    ]
    display.table(["card", "kernel", "difference from XLA", "verdict"], rows)


def _show_timings(measured: list[Timing]) -> None:
    rows = [
        [
            each.job,
            f"{each.first_call:.1f}",
            f"{each.second_call:.3g}",
            f"{each.million_steps_a_second:.3g}" if each.million_steps_a_second else "",
        ]
        for each in measured
    ]
    display.table(["job", "first call, s", "second call, s", "million steps a second"], rows)


def doctor(options: argparse.Namespace) -> None:
    checks = [_check(device) for device in devices()]
    exchange = _devices_exchange()
    compared = _try_kernels()
    cache = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    precision = options.precision or 64
    cores = limits.cores()
    memory = limits.memory()
    fallback = gpus.fallback_message()
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        measured = list(timings()) if options.benchmark else []
    if options.json:
        report = {
            "precision": precision,
            "cache": cache,
            "cache_limit_bytes": size_limit(),
            "cores": asdict(cores),
            "memory_bytes": asdict(memory),
            "gpu_fallback": fallback,
            "devices_exchange": exchange,
            "versions": package_versions(),
            "devices": [asdict(each) for each in checks],
            "kernels": {kind: list(map(asdict, found)) for kind, found in compared.items()},
        }
        if options.benchmark:
            report["benchmark"] = [asdict(each) for each in measured]
        print(json.dumps(jsonable(report)))
    else:
        rows = [
            ["precision", f"float{precision}"],
            ["cores", f"{cores.amount}, set by {cores.source}"],
            ["memory", f"{memory.amount / 1e9:,.1f} GB, set by {memory.source}"],
            ["compilation cache", cache or "none: its folder cannot be made"],
            ["cache limit", f"{size_limit() / 1e6:,.0f} MB"],
            ["exchange between devices", "ok" if exchange else "WRONG"],
        ]
        if fallback:
            rows.append(["GPU", f"NOT USED. {fallback}"])
        rows += map(list, package_versions().items())
        display.table(["setting", "value"], rows)
        _show_checks(checks)
        if compared:
            _show_kernels(compared)
        if options.benchmark:
            _show_timings(measured)
    for kind, found in compared.items():
        if not all(each.ok for each in found):
            display.warn(f"The kernel does not agree with XLA on a {kind}, so XLA takes its steps.")
    if not exchange:
        raise ComputationError(
            "the devices did not exchange their results. Check NCCL, or choose one with --device."
        )
    if wrong := [each.device for each in checks if not each.ok]:
        raise ComputationError(
            f"a known answer came out wrong on {', '.join(wrong)}. Check the driver and the JAX"
            " build."
        )
