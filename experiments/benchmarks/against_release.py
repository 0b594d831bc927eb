"""The speed of this checkout's compiled jobs against another's.

Each checkout gets one worker process, which compiles each job once. The two then take turns,
because a machine's speed drifts, and each round gives one ratio.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).parents[2]
WORKER = Path(__file__).with_name("worker.py")


class Job(NamedTuple):
    size: int
    """So large that a call of commit c0b9672 takes about a second on two cores."""
    quick_size: int
    unit: str = "paths"
    needs: str | None = None
    """The option that gives its input."""


JOBS = {
    "ensemble": Job(200_000, 640),
    "two-groups": Job(128_000, 640),
    "sixteen-groups": Job(16_384, 128),
    "delay": Job(48_000, 640),
    "driven": Job(128_000, 640),
    "two-groups-gradient": Job(16_384, 128),
    "sixteen-groups-gradient": Job(2048, 128),
    "delay-gradient": Job(8192, 128),
    "driven-gradient": Job(16_384, 128),
    "dacca": Job(2000, 32, "particles", needs="data"),
    "dacca-gradient": Job(256, 32, "particles", needs="data"),
    "london": Job(2000, 200, "particles", needs="data"),
    "gillespie": Job(10_000, 128),
    "trajectory": Job(16, 1, "evaluations", needs="scenario"),
}
HEADER = [
    "Job",
    "Size",
    "This, s",
    "Other, s",
    "Times as fast",
    "Quartiles",
    "Range",
    "First call: this, s",
    "First call: other, s",
    "Answers: this; other",
]


class NoAnswer(Exception):
    """A checkout could not do a job."""


class Worker:
    """A process that has imported the jaxepi of `checkout`, and times what it is asked to."""

    def __init__(self, checkout, options):
        self.checkout = checkout.resolve()
        inputs = {"data": options.data, "scenario": options.scenario}
        flags = [f"--{name}={path.resolve()}" for name, path in inputs.items() if path]
        # With an empty cache, a first call always compiles.
        self.cache = tempfile.TemporaryDirectory()
        self.process = subprocess.Popen(
            [sys.executable, "-P", WORKER, self.checkout, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": str(self.checkout), "JAXEPI_CACHE": self.cache.name},
        )

    def time(self, job, size):
        """The seconds that the job took, and its answers."""
        with contextlib.suppress(BrokenPipeError):
            print(job, size, file=self.process.stdin, flush=True)
        line = self.process.stdout.readline()
        if not line:
            sys.exit(f"The worker for {self.checkout} has stopped.")
        reply = json.loads(line)
        if "error" in reply:
            raise NoAnswer(f"{self.checkout} cannot do {job}: {reply['error']}")
        return reply

    def close(self):
        """Ends its input, and so the process."""
        self.process.communicate()
        self.cache.cleanup()


def compare(ours, theirs, job, size, rounds):
    """A row's figures. The first call of each worker compiles, and is left out of the ratios."""
    first = [worker.time(job, size) for worker in (ours, theirs)]
    seconds = {ours: [], theirs: []}
    for number in range(rounds):
        # Whoever goes second may find the cores warmer, so the order alternates.
        for worker in (theirs, ours) if number % 2 else (ours, theirs):
            seconds[worker].append(worker.time(job, size)["seconds"])
    ratios = [b / a for a, b in zip(seconds[ours], seconds[theirs], strict=True)]
    low, middle, high = statistics.quantiles(ratios, n=4, method="inclusive")
    return [
        f"{statistics.median(seconds[ours]):.3g}",
        f"{statistics.median(seconds[theirs]):.3g}",
        f"{middle:.2f}",
        f"{low:.2f} to {high:.2f}",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        *(f"{each['seconds']:.1f}" for each in first),
        "; ".join(", ".join(f"{answer:.8g}" for answer in each["answers"]) for each in first),
    ]


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)}; by default all")
    parser.add_argument("--other", type=Path, required=True, help="the checkout to compare with")
    parser.add_argument("--data", type=Path, help="the public data: see docs/experiments.md")
    parser.add_argument("--scenario", type=Path, help="one with a [fit], for the job trajectory")
    parser.add_argument("--rounds", type=int, help="timed calls of each job (11; 2 with --quick)")
    parser.add_argument("--quick", action="store_true", help="far less work, to check that it runs")
    options = parser.parse_args()
    if not (options.other / "jaxepi").is_dir():
        parser.error(f"{options.other} has no folder jaxepi. Give the top of a checkout.")
    if options.rounds is None:
        options.rounds = 2 if options.quick else 11
    if options.rounds < 2:
        parser.error("a spread needs at least two rounds.")
    lacking = {
        name: job.needs for name, job in JOBS.items() if job.needs and not vars(options)[job.needs]
    }
    for name in options.jobs:
        if name not in JOBS:
            parser.error(f"there is no job {name}. Choose from {', '.join(JOBS)}.")
        if name in lacking:
            parser.error(f"the job {name} needs --{lacking[name]}.")
    if not options.jobs:
        options.jobs = [name for name in JOBS if name not in lacking]
        for name, option in lacking.items():
            print(f"Without --{option}, the job {name} is left out.", file=sys.stderr)
    return options


def show(cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    options = parse()
    failures = []
    show(HEADER)
    show(["---"] * len(HEADER))
    with (
        contextlib.closing(Worker(CHECKOUT, options)) as ours,
        contextlib.closing(Worker(options.other, options)) as theirs,
    ):
        for name in options.jobs:
            job = JOBS[name]
            size = job.quick_size if options.quick else job.size
            try:
                figures = compare(ours, theirs, name, size, options.rounds)
            except NoAnswer as failure:
                failures.append(str(failure))
            else:
                show([name, f"{size:,} {job.unit}", *figures])
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
