"""Compile every main job for one A100 and for four, and fail if any passes a bound.

No GPU is needed, but JAX's CUDA plugin is. Nothing is run on a GPU, so nothing here is a speed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from ..benchmarks.commands import CHECKOUT, unpack_release

WORKER = Path(__file__).with_name("worker.py")
MOST_GB = 60
"""What JAX takes of a card of 80 GB."""
FEWER_THAN_RELEASE = 20


class Figures(NamedTuple):
    """Of all calls of a job's programs, on each card. Seconds are those of compiling."""

    launches: int
    waits: int
    waits_in_steps: int
    gigabytes: float
    seconds: float


class Bounds(NamedTuple):
    launches: int
    waits: int
    seconds: float
    waits_in_steps: int = 0
    against_release: bool = False


# Launches may grow by a quarter. Seconds leave room for a host three times as slow.
BOUNDS = {
    "ensemble": Bounds(launches=8_500, waits=2, seconds=100),
    "multinomial": Bounds(launches=275_000, waits=1, seconds=220),
    # The number of events is not known, so the loop over them asks after every 16.
    "gillespie": Bounds(launches=16_000, waits=101, seconds=30, waits_in_steps=100),
    "sweep": Bounds(launches=130_000, waits=3, seconds=30),
    "particle-fit": Bounds(launches=125_000, waits=0, seconds=150, against_release=True),
    "forecast": Bounds(launches=2_600, waits=28, seconds=30),
    "moment": Bounds(launches=7_000_000, waits=4200, seconds=90, against_release=True),
    "extinction": Bounds(launches=2_250_000, waits=4200, seconds=30),
}


def measure(name, cards, checkout):
    command = [sys.executable, WORKER, name, str(cards)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name} does not compile for {cards} cards:\n{done.stderr}")
    programs = json.loads(done.stdout.splitlines()[-1])
    if not programs:
        sys.exit(f"{name} called none of the programs that worker.py watches.")

    def total(key):
        return sum(each["calls"] * each[key] for each in programs)

    return Figures(
        launches=total("launches"),
        waits=total("waits"),
        waits_in_steps=total("waits_in_steps"),
        gigabytes=max(each["bytes"] for each in programs) / 1e9,
        seconds=sum(each["seconds"] for each in programs),
    )


def judge(name, cards, release):
    """A row of the table, and the bounds that were passed."""
    bounds = BOUNDS[name]
    found = measure(name, cards, CHECKOUT)
    limits = bounds._asdict() | {"gigabytes": MOST_GB}
    faults = [
        f"{name} on {cards}: {key} is {value:,.6g}, above {limits[key]:,}"
        for key, value in found._asdict().items()
        if value > limits[key]
    ]
    fewer = ""
    if bounds.against_release and cards == 1:
        ratio = measure(name, cards, release).launches / found.launches
        fewer = f"{ratio:.1f}"
        if ratio < FEWER_THAN_RELEASE:
            faults.append(f"{name} has only {fewer} times fewer launches than version 0.1.0")
    counts = [f"{count:,}" for count in found[:3]]
    return [
        name,
        str(cards),
        *counts,
        f"{found.gigabytes:.2g}",
        f"{found.seconds:.0f}",
        fewer,
    ], faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(BOUNDS)}; by default all")
    parser.add_argument("--other", type=Path, help="a checkout of version 0.1.0")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(BOUNDS):
        parser.error(f"there is no job {unknown.pop()}. Choose from {', '.join(BOUNDS)}.")
    print(
        "| Job | Cards | Launches | Waits | In steps | GB | Compiling, s | Times fewer launches |"
    )
    print("| --- " * 8 + "|")
    cases = [(name, cards) for name in options.jobs or BOUNDS for cards in (1, 4)]
    failures = []
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        release = (options.other or unpack_release(Path(folder))).resolve()
        for cells, faults in pool.map(lambda case: judge(*case, release), cases):
            print("| " + " | ".join(cells) + " |", flush=True)
            failures += faults
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
