"""`jaxepi doctor`: the devices, the precision, and known answers checked on each device."""

import argparse
import json
import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from ..errors import ComputationError
from . import display
from .machine import prepare

if TYPE_CHECKING:
    import jax

_MOST_STANDARD_ERRORS = 5
"""A sound device misses by more once in two million runs."""
_THRESHOLD_ERROR = 1e-4
"""An exact threshold is this accurate even in float32."""


@dataclass(frozen=True)
class _Check:
    device: str
    kind: str
    mean_miss_in_standard_errors: float | None
    threshold_relative_error: float | None
    ok: bool


def _check(device: "jax.Device") -> _Check:  # pyright: ignore[reportInvalidTypeForm]
    """With no transmission, I is a geometric Brownian motion, whose moments are known."""
    import jax

    import jaxepi

    decay = 0.5
    sigma = 0.4
    with jax.default_device(device):
        model = jaxepi.MultigroupSIRS(
            1, 0, 1, decay, 1, 0, 0, noise=jaxepi.Proportional({"I": sigma})
        )
        ensemble = jaxepi.simulate(
            model,
            {"I": 1},
            [0, 1],
            paths=20_000,
            step=0.01,
            key=jax.random.key(0),
            solver="splitting",
            quantiles=(),
        )
        scale = float(jaxepi.noise_threshold(model, jaxepi.MeanSquare(about="disease-free")).scale)
    miss = float((ensemble.mean["I"][-1, 0] - math.exp(-decay)) / ensemble.mean_error["I"][-1, 0])
    error = abs(scale * sigma / math.sqrt(2 * decay) - 1)
    return _Check(
        device=f"{device.platform}:{device.id}",
        kind=device.device_kind,
        mean_miss_in_standard_errors=miss if math.isfinite(miss) else None,
        threshold_relative_error=error if math.isfinite(error) else None,
        ok=abs(miss) < _MOST_STANDARD_ERRORS and error < _THRESHOLD_ERROR,
    )


def _show(checks: list[_Check]) -> None:
    from ..report.numbers import number

    header = ["device", "kind", "mean: miss in standard errors", "threshold: relative error"]
    rows = [
        [
            each.device,
            each.kind,
            number(each.mean_miss_in_standard_errors),
            number(each.threshold_relative_error),
            "ok" if each.ok else "WRONG",
        ]
        for each in checks
    ]
    display.table([*header, "verdict"], rows)


def doctor(options: argparse.Namespace) -> None:
    prepare(options)
    import jax

    from ..io.results import package_versions
    from ..simulation.devices import devices

    checks = [_check(device) for device in devices()]
    cache = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    precision = options.precision or 64
    versions = package_versions()
    if options.json:
        settings = {"precision": precision, "cache": cache, "versions": versions}
        print(json.dumps(settings | {"devices": [asdict(each) for each in checks]}))
    else:
        facts = {"precision": f"float{precision}", "compilation cache": str(cache)} | versions
        display.table(["setting", "value"], [list(pair) for pair in facts.items()])
        _show(checks)
    if wrong := [each.device for each in checks if not each.ok]:
        raise ComputationError(
            f"a known answer came out wrong on {', '.join(wrong)}. Check the driver and the JAX"
            " build."
        )
