"""The time from a command to its answer, as whole processes, alone or in turns with another checkout.

That runs in this interpreter, and so on the same libraries, unless `--python` names that of an
environment of its own.
"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).parents[2]
SCENARIOS = Path(__file__).with_name("scenarios")
SIRS = CHECKOUT / "examples" / "multigroup-sirs.toml"
DELAYED = CHECKOUT / "examples" / "delayed-sirs.toml"
SCHOOL = CHECKOUT / "examples" / "boarding-school.toml"


class Job(NamedTuple):
    arguments: tuple
    warm: bool = False
    """Whether it is also timed with the cache of its first run."""
    in_first_release: bool = True
    """Whether the first release gives an answer at all."""
    script: bool = False
    """Whether it is a script that times itself, once compiled, rather than a command."""


def threshold(name, **options):
    return Job(("threshold", SCENARIOS / f"{name}.toml"), **options)


def sensitivity(scenario, ranges):
    """With three ranges, the default design has 10,240 points."""
    table = f'--set=sensitivity={{of=["threshold"], ranges={{{ranges}}}}}'
    return Job(("sensitivity", scenario, table), warm=True, in_first_release=False)


JOBS = {
    "analyze": Job(("analyze", SIRS), warm=True),
    "exact": Job(("threshold", SIRS), warm=True),
    "delayed-exact": Job(("threshold", DELAYED), warm=True),
    "ten-thousand-exact": sensitivity(
        SIRS, "recovery=[0.2, 0.4], waning=[0.01, 0.03], death_i=[0.15, 0.2]"
    ),
    "ten-thousand-delayed": sensitivity(
        DELAYED, "recovery=[0.2, 0.4], transmission=[0.4, 0.6], delay.infection.length=[1, 3]"
    ),
    "plan": Job(("run", CHECKOUT / "examples" / "control.toml"), warm=True, in_first_release=False),
    "simulate": Job(("simulate", SIRS), warm=True),
    "demo": Job(("run", SCHOOL, "--out", "demo"), warm=True),
    "simulated": Job(("threshold", SIRS, "--set=threshold.method=simulation"), warm=True),
    "hundred-groups": Job((Path(__file__).with_name("hundred_groups.py"),), script=True),
    "saturated": threshold("saturated", warm=True),
    "quadratic": threshold("quadratic"),
    "heavy-tail": threshold("heavy-tail", in_first_release=False),
    "seasonal": threshold("seasonal", in_first_release=False),
    "pulse": threshold("pulse", in_first_release=False),
}


def sixteen_groups(data):
    """The age-structured example with the UK's population and contacts."""
    groups = [f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"]
    people = json.dumps(str(data.resolve() / "population_uk_single_year.csv"))
    contacts = json.dumps(str(data.resolve() / "contacts_uk_prem2021_all.csv"))
    settings = [
        f"model.groups={json.dumps(groups)}",
        f'parameters.N={{file={people}, column="value", ages="group_name"}}',
        f'parameters.contacts={{file={contacts}, bands=5, population="N", reciprocal=true}}',
        "parameters.infectivity=0.05",
        "intervention=[]",
    ]
    example = CHECKOUT / "examples" / "age-structured.toml"
    return Job(("threshold", example, *(f"--set={each}" for each in settings)))


def unpack_release(folder, commit):
    """The checkout of a commit, from this repository's history."""
    archive = subprocess.run(["git", "archive", commit], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This clone has no commit {commit}. Give a checkout of it with --other.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def seconds(python, checkout, job):
    """With an empty cache, and then warm if the job asks for that."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(checkout), "JAXEPI_CACHE": f"{folder}/cache"}
        # A folder that JAX has been given would be used instead, and would not be empty.
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        taken = []
        for _ in range(1 + job.warm):
            began = time.perf_counter()
            command = [python, *([] if job.script else ["-m", "jaxepi"]), *map(str, job.arguments)]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
            if done.returncode:
                sys.exit(f"{checkout}: {done.stderr.decode()}")
            taken.append(float(done.stdout) if job.script else time.perf_counter() - began)
    return taken


def is_first_release(checkout):
    """It had the same version number as the second, but not yet the stationary law."""
    return "stationary_law" not in (checkout / "jaxepi" / "__init__.pyi").read_text("utf-8")


def rows(name, job, sides, rounds):
    turns = [(side, []) for side in sides]
    for number in range(rounds):
        for side, taken in turns[::-1] if number % 2 else turns:
            taken.append(seconds(*side, job))
    caches = ["compiled"] if job.script else ["empty", "warm"]
    for index, cache in enumerate(caches[: 1 + job.warm]):
        ours, *theirs = ([run[index] for run in taken] for _, taken in turns)
        cells = [name, cache, f"{statistics.median(ours):.1f}", "", ""]
        if theirs:
            ratio = statistics.median(b / a for a, b in zip(ours, theirs[0], strict=True))
            cells[3:] = f"{statistics.median(theirs[0]):.1f}", f"{ratio:.2f}"
        yield cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)}; by default all")
    against = parser.add_mutually_exclusive_group()
    against.add_argument("--other", type=Path, help="the checkout to compare with")
    against.add_argument("--commit", help="or a commit")
    parser.add_argument("--python", default=sys.executable, help="the interpreter that runs it")
    parser.add_argument("--data", type=Path, help="the public data, for the job sixteen-groups")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="one round, to check that it runs")
    options = parser.parse_args()
    if options.other and not (options.other / "jaxepi").is_dir():
        parser.error(f"{options.other} has no folder jaxepi. Give the top of a checkout.")
    if options.rounds < 1:
        parser.error("there must be at least one round.")
    rounds = 1 if options.quick else options.rounds
    jobs = JOBS | ({"sixteen-groups": sixteen_groups(options.data)} if options.data else {})
    if unknown := set(options.jobs) - set(jobs):
        parser.error(f"there is no job {unknown.pop()}. Choose from {', '.join(jobs)}.")
    with tempfile.TemporaryDirectory() as folder:
        other = options.other or (options.commit and unpack_release(Path(folder), options.commit))
        sides = [
            (sys.executable, CHECKOUT),
            *([(options.python, other.resolve())] if other else []),
        ]
        for python, checkout in sides:
            subprocess.run([python, "-m", "compileall", "-q", checkout / "jaxepi"], check=True)
        print("| Job | Cache | Seconds | The other checkout, seconds | Times as fast |")
        print("| --- " * 5 + "|")
        for name in options.jobs or jobs:
            job = jobs[name]
            both = job.in_first_release or not other or not is_first_release(other)
            for cells in rows(name, job, sides if both else sides[:1], rounds):
                print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
