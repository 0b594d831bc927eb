"""The speed of this checkout against another, on the ensemble benchmark and the Dacca filter.

Each checkout gets one worker process, which compiles once. The two then take turns, because a
machine's speed drifts, and each round gives one ratio.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
WORKER = Path(__file__).with_name("worker.py")


class Worker:
    """A process that has imported the jaxepi of `checkout`, and times what it is asked to."""

    def __init__(self, checkout, options):
        self.checkout = checkout.resolve()
        self.process = subprocess.Popen(
            [sys.executable, "-P", WORKER, self.checkout, options.data or ""],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": str(self.checkout)},
        )

    def time(self, job, size):
        """The seconds that the job took, and its answer."""
        with contextlib.suppress(BrokenPipeError):
            print(job, size, file=self.process.stdin, flush=True)
        reply = self.process.stdout.readline()
        if not reply:
            sys.exit(f"The worker for {self.checkout} has stopped.")
        return json.loads(reply)

    def close(self):
        """Ends its input, and so the process."""
        self.process.communicate()


def compare(ours, theirs, job, size, rounds):
    """One row of the table. The first call of each worker compiles, and is left out."""
    answers = [worker.time(job, size)["answer"] for worker in (ours, theirs)]
    seconds = {ours: [], theirs: []}
    for number in range(rounds):
        # Whoever goes second may find the cores warmer, so the order alternates.
        for worker in (theirs, ours) if number % 2 else (ours, theirs):
            seconds[worker].append(worker.time(job, size)["seconds"])
    ratios = [a / b for a, b in zip(seconds[ours], seconds[theirs], strict=True)]
    low, middle, high = statistics.quantiles(ratios, n=4, method="inclusive")
    return [
        f"{job}, {size:,}",
        f"{statistics.median(seconds[ours]):.3g}",
        f"{statistics.median(seconds[theirs]):.3g}",
        f"{middle:.3f}",
        f"{low:.3f} to {high:.3f}",
        f"{min(ratios):.3f} to {max(ratios):.3f}",
        " and ".join(f"{answer:.8g}" for answer in answers),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--other", type=Path, required=True, help="the checkout to compare with")
    parser.add_argument("--data", type=Path, help="the Dacca files: see docs/experiments.md")
    parser.add_argument("--rounds", type=int, default=11, help="timed calls of each job")
    parser.add_argument("--quick", action="store_true", help="far less work, to check that it runs")
    options = parser.parse_args()
    if not (options.other / "jaxepi").is_dir():
        parser.error(f"{options.other} has no folder jaxepi. Give the top of a checkout.")
    if options.rounds < 2:
        parser.error("a spread needs at least two rounds.")
    # The sizes are those of speed.py and pypomp_dacca.py.
    sizes = {"ensemble": 640 if options.quick else 200_000}
    if options.data:
        sizes["dacca"] = 32 if options.quick else 2000
    else:
        print("Without --data, the Dacca filter is left out.", file=sys.stderr)
    header = ["job", "this, s", "other, s", "this / other", "quartiles", "range", "answers"]
    with (
        contextlib.closing(Worker(CHECKOUT, options)) as ours,
        contextlib.closing(Worker(options.other, options)) as theirs,
    ):
        rows = [compare(ours, theirs, job, size, options.rounds) for job, size in sizes.items()]
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")


if __name__ == "__main__":
    main()
