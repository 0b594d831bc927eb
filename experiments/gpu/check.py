"""Compile every main job for one A100 and for four, and fail if any passes a bound.

No GPU is needed, but JAX's CUDA plugin is. Nothing is run on a GPU, so nothing here is a speed.
"""

import argparse
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

WORKER = Path(__file__).with_name("worker.py")
MOST_GB = 60
"""What JAX takes of a card of 80 GB."""


class Figures(NamedTuple):
    """Of all calls of a job's programs, on each card. Seconds are those of compiling.

    The registers and the spills are those of a thread, in the kernel that has most.
    """

    launches: int
    waits: int
    waits_in_steps: int
    gigabytes: float
    seconds: float
    registers: int
    spilled_bytes: int


class Bounds(NamedTuple):
    launches: int
    waits: int
    seconds: float
    waits_in_steps: int = 0


# Launches may grow by a quarter. Seconds leave room for a much slower host.
BOUNDS = {
    "ensemble": Bounds(launches=510, waits=1, seconds=30),
    "multinomial": Bounds(launches=370, waits=1, seconds=30),
    "gillespie": Bounds(launches=380, waits=1, seconds=30),
    "regions": Bounds(launches=17_500, waits=1, seconds=90),
    "sweep": Bounds(launches=515, waits=3, seconds=30),
    "particle-fit": Bounds(launches=47_500, waits=0, seconds=90),
    "panel-fit": Bounds(launches=17_100, waits=0, seconds=90),
    "forecast": Bounds(launches=660, waits=0, seconds=30),
    "control": Bounds(launches=64, waits=0, seconds=60),
    "moment": Bounds(launches=3_650_000, waits=4200, seconds=45),
    "extinction": Bounds(launches=670, waits=0, seconds=30),
}
BY_XLA = {"regions"}
"""The state of these is far too large for a kernel."""


def measure(name, cards):
    command = [sys.executable, WORKER, name, str(cards)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name} does not compile for {cards} cards:\n{done.stderr}")
    programs = json.loads(done.stdout.splitlines()[-1])
    if not programs:
        sys.exit(f"{name} called none of the programs that worker.py watches.")

    kernels = [kernel for each in programs for kernel in each["kernels"]]
    if not kernels and name not in BY_XLA:
        sys.exit(f"{name} has no kernel.")

    def total(key):
        return sum(each["calls"] * each[key] for each in programs)

    return Figures(
        launches=total("launches"),
        waits=total("waits"),
        waits_in_steps=total("waits_in_steps"),
        gigabytes=max(each["bytes"] for each in programs) / 1e9,
        seconds=sum(each["seconds"] for each in programs),
        registers=max(registers for registers, _ in kernels or [(0, 0)]),
        spilled_bytes=max(spilled for _, spilled in kernels or [(0, 0)]),
    )


def judge(name, cards):
    """A row of the table, and the bounds that were passed."""
    found = measure(name, cards)
    limits = BOUNDS[name]._asdict() | {"gigabytes": MOST_GB}
    faults = [
        f"{name} on {cards}: {key} is {getattr(found, key):,.6g}, above {limit:,}"
        for key, limit in limits.items()
        if getattr(found, key) > limit
    ]
    counts = [f"{count:,}" for count in (*found[:3], found.registers, found.spilled_bytes)]
    return [name, str(cards), *counts, f"{found.gigabytes:.2g}", f"{found.seconds:.0f}"], faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(BOUNDS)}; by default all")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(BOUNDS):
        parser.error(f"there is no job {unknown.pop()}. Choose from {', '.join(BOUNDS)}.")
    header = ["Job", "Cards", "Launches", "Waits", "In steps", "Registers", "Spilled bytes"]
    print("| " + " | ".join([*header, "GB", "Compiling, s"]) + " |")
    print("| --- " * 9 + "|")
    cases = [(name, cards) for name in options.jobs or BOUNDS for cards in (1, 4)]
    failures = []
    with ThreadPoolExecutor(2) as pool:
        for cells, faults in pool.map(lambda case: judge(*case), cases):
            print("| " + " | ".join(cells) + " |", flush=True)
            failures += faults
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
