"""The commands and their flags. This file imports nothing heavy, so that --help is instant."""

import argparse
import difflib
import re
from pathlib import Path
from typing import NoReturn

from jaxepi.version import VERSION

SCENARIO_COMMANDS = {
    "run": "every step that the scenario has a table for; with --out, also a report",
    "data": "show the observations as they were read",
    "fit": "calibrate the model to its data",
    "analyze": "R0, the equilibria, and the published conditions",
    "simulate": "simulate an ensemble",
    "sweep": "ensembles over many values, and interventions compared",
    "control": "the plan that minimises an outcome, within bounds, budgets and limits",
    "sensitivity": "how much each uncertain value matters to R0, a threshold or outcomes",
    "stationary": "the law that paths settle to in the long run",
    "threshold": "the noise at which stability changes, with its gradient",
    "explore": "critical values, stability maps, dangerous noise and designs",
    "forecast": "fit, then predict",
}
_FILE = {"bash": "_shtab_compgen_files", "zsh": "_files", "tcsh": "f"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        wrong, _, choices = message.partition("(choose from")
        typed = re.findall(r"'([^']*)'", wrong)
        near = (
            difflib.get_close_matches(typed[-1], re.findall(r"[\w-]+", choices), 1) if typed else []
        )
        hint = f"Did you mean '{near[0]}'?" if near else f"See {self.prog} --help."
        self.exit(2, f"error: {message}. {hint}\n")


def _add_shared_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--precision", type=int, choices=(32, 64), help="bits of floating point (default 64)"
    )
    parser.add_argument(
        "--device",
        metavar="NAME",
        help="cpu, gpu, or one device such as gpu:1 (default: all of the best kind)",
    )
    parser.add_argument(
        "--engine",
        choices=("auto", "kernel", "xla"),
        default="auto",
        help="what takes the steps (default: auto, the kernel wherever it is faster)",
    )
    parser.add_argument(
        "--json", action="store_true", help="print one JSON document instead of tables"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxepi",
        description=(
            "Simulate stochastic epidemic models, fit them to data, and find their noise"
            " thresholds."
        ),
        epilog=(
            "To begin: jaxepi new boarding-school && jaxepi run boarding-school.toml --out results"
        ),
    )
    parser.add_argument("--version", action="version", version=f"jaxepi {VERSION}")
    # A command that lacks one of these flags behaves as if it were not given.
    parser.set_defaults(
        out=None, from_fit=None, distributed=False, coordinator=None, processes=None, rank=None
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    for name, summary in SCENARIO_COMMANDS.items():
        each = command(name, summary)
        scenario = each.add_argument(
            "scenario", type=Path, help="a TOML scenario, or a .nc result to repeat"
        )
        scenario.complete = _FILE  # pyright: ignore[reportAttributeAccessIssue]
        each.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override one dotted key with a TOML value",
        )
        each.add_argument(
            "--out", type=Path, metavar="DIR", help="write results, figures and checkpoints here"
        )
        if name not in ("data", "fit"):
            each.add_argument(
                "--from-fit",
                type=Path,
                metavar="PATH",
                help="start from a saved fit: its folder or .nc file",
            )
        _add_shared_flags(each)
        cluster = each.add_argument_group("several processes")
        cluster.add_argument(
            "--distributed", action="store_true", help="join the other tasks of a Slurm or MPI job"
        )
        cluster.add_argument(
            "--coordinator", metavar="HOST:PORT", help="or join by hand, at the address of rank 0"
        )
        cluster.add_argument("--processes", type=int, metavar="N", help="how many processes join")
        cluster.add_argument("--rank", type=int, metavar="I", help="which one this is, from 0")
    new = command("new", "write a commented scenario to start from")
    new.add_argument("name", nargs="?", help="a family or an example; without it, they are listed")
    new.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="the folder (default: this one)"
    )
    doctor = command(
        "doctor", "show the devices and the precision, and check a known answer on each"
    )
    doctor.add_argument("--benchmark", action="store_true", help="also time four typical jobs")
    _add_shared_flags(doctor)
    command("schema", "print the JSON Schema of scenarios")
    command("completion", "print a shell completion script").add_argument(
        "shell", choices=("bash", "zsh", "tcsh")
    )
    return parser
