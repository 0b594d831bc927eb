"""Do the quick tests notice a small fault in the numerical code?

Each fault is planted alone in a copy of the checkout. The quick tests nearest to it run first,
and the rest only if those pass.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from .common import Page, start

ROOT = Path(__file__).parents[1]
FAULTS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))["fault"]
TESTS_FAILED = 1


def first_failure(copy, tests):
    """The first quick test among `tests` that fails, if any."""
    command = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "-rf", *tests]
    environment = os.environ | {"PYTHONPATH": str(copy)}
    done = subprocess.run(
        command, cwd=copy, env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode > TESTS_FAILED:
        raise RuntimeError(f"the tests could not run:\n{done.stdout}{done.stderr}")
    failed = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("FAILED")]
    return failed[0] if failed else None


def caught_by(fault, copy, everywhere):
    path = copy / "jaxepi" / fault["file"]
    sound = path.read_text("utf-8")
    if sound.count(fault["right"]) != 1:
        raise ValueError(
            f"{fault['file']} no longer has `{fault['right']}` once. Update the fault."
        )
    path.write_text(sound.replace(fault["right"], fault["wrong"]), "utf-8")
    try:
        failure = first_failure(copy, [f"tests/{fault['near']}"])
        return failure or (first_failure(copy, []) if everywhere else None)
    finally:
        path.write_text(sound, "utf-8")


def main():
    options = start(
        __doc__,
        configure=False,
        more=lambda parser: parser.add_argument(
            "--only", type=int, nargs="+", help="the numbers of the faults to plant"
        ),
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "checkout"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "results"))
        for number in options.only or range(len(FAULTS)):
            fault = FAULTS[number]
            test = caught_by(fault, copy, everywhere=not options.quick)
            rows.append([number, f"`{fault['file']}`", f"`{fault['wrong']}`", test or "none"])
            print(*rows[-1], file=sys.stderr, flush=True)
    page = Page(options.out, "faults", "Planted faults")
    page.text(f"The quick tests caught {sum(row[-1] != 'none' for row in rows)} of {len(rows)}.")
    page.table(["fault", "file", "planted", "first test to fail"], rows)
    page.save()


if __name__ == "__main__":
    main()
