"""On a real GPU: compare the kernel with XLA, and then time typical jobs on both engines, and on
the host's cores.

Each part is a process of its own with a time limit, so the whole takes under eight minutes.
"""

import argparse
import json
import subprocess
import sys
import time

SECONDS = 460
DOCTOR = [sys.executable, "-m", "jaxepi", "doctor", "--json"]
TIMINGS = """
import dataclasses, json, sys, warnings
import jaxepi
from jaxepi.cli.timings import timings

jaxepi.configure(engine=sys.argv[1], device=sys.argv[2] or None, cache=False)
warnings.simplefilter("ignore", jaxepi.AccuracyWarning)
for timing in timings():
    print(json.dumps(dataclasses.asdict(timing)), flush=True)
"""


def lines_of(command, seconds):
    """The JSON lines that it prints within the time, and whether it ended well."""
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=max(seconds, 1))
        printed, ended = done.stdout, not done.returncode
    except subprocess.TimeoutExpired as expired:
        printed, ended = expired.stdout or b"", False
    return [json.loads(line) for line in printed.splitlines()], ended


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="go on without a GPU, to check this")
    options = parser.parse_args()
    deadline = time.monotonic() + SECONDS
    reports, sound = lines_of(DOCTOR, SECONDS / 2)
    if not reports:
        sys.exit("jaxepi doctor did not finish.")
    compared = reports[0]["kernels"]
    if not (compared or options.cpu):
        sys.exit("JAX found no NVIDIA GPU. Run jaxepi doctor to see why.")
    rows = [
        [kind, each["job"], each["error"] or each["difference"], "ok" if each["ok"] else "WRONG"]
        for kind, found in compared.items()
        for each in found
    ]
    table(["Card", "Job", "Difference from XLA", "Verdict"], rows)
    sound &= all(row[-1] == "ok" for row in rows)
    rows = []
    for engine, device, share in (("kernel", "", 1 / 3), ("xla", "", 2 / 3), ("auto", "cpu", 1)):
        command = [sys.executable, "-c", TIMINGS, engine, device]
        timings, ended = lines_of(command, share * (deadline - time.monotonic()))
        way = "the host's cores" if device else engine
        for each in timings:
            speed = each["million_steps_a_second"]
            seconds = f"{each['first_call']:.1f}", f"{each['second_call']:.3g}"
            rows.append([each["job"], way, *seconds, f"{speed:,.0f}" if speed else ""])
        rows += [] if ended else [["The other jobs", way, "failed, or ran out of time", "", ""]]
    table(["Job", "Engine", "First call, s", "Second call, s", "Million steps a second"], rows)
    sys.exit(None if sound else "A check failed on this card.")


if __name__ == "__main__":
    main()
