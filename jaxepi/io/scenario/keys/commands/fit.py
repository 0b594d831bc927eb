"""`[fit]`: what to estimate, and how."""

from typing import Literal

from jaxepi.io.scenario.forms import Bounds, Count, Level, Seed
from jaxepi.io.scenario.keys.base import Table


class Fit(Table):
    """Calibration."""

    method: Literal["trajectory", "particle", "kalman", "nuts", "pmcmc"] = "trajectory"
    estimate: list[str]
    particles: Count = 1000
    seed: Seed = 0
    interval: Literal["wald", "profile"] = "wald"
    bounds: dict[str, Bounds] = {}
    prior: dict[str, str] = {}
    starts: Count | None = None
    steps: Count | None = None
    discount: Level = 0.97
    replicates: Count = 8
    likelihood: Literal["trajectory", "kalman"] = "trajectory"
    chains: Count = 4
    draws: Count = 1000
    warmup: Count = 500
    bands: bool = True
    penalise: bool = False
    correlation: Level | None = None
