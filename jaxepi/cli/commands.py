"""The commands that take a scenario."""

import argparse
import functools
import json
import os
import sys
import warnings
from typing import TYPE_CHECKING

from ..errors import ComputationError, InputError, InputWarning
from . import display
from .machine import prepare

if TYPE_CHECKING:
    from ..io.results import Result
    from ..io.scenario.scenario import Scenario


def _load(options: argparse.Namespace) -> tuple["Scenario", "Result | None"]:
    """The scenario and any fit to start from. JAX is set up on the way."""
    from ..io.results import load_result
    from ..io.scenario.document import parse_override
    from ..io.scenario.scenario import Scenario, load_scenario

    overrides = dict(map(parse_override, options.set))
    path = getattr(options, "from_fit", None)
    from_fit = load_result(path) if path else None
    if options.scenario.suffix != ".nc":
        scenario = load_scenario(options.scenario, overrides)
        prepare(options)
        return scenario, from_fit
    earlier = load_result(options.scenario)
    prepare(options, earlier.environment["precision"])
    scenario = Scenario(
        earlier.scenario.name, earlier.scenario.raw, earlier.scenario.files, overrides
    )
    inherits = earlier.from_fit is not None and options.command not in ("fit", "data")
    return scenario, from_fit or (earlier if inherits else None)


def run_command(options: argparse.Namespace) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        scenario, from_fit = _load(options)
    for each in caught:
        if each.category is InputWarning:
            display.warn(str(each.message))
    import jax

    try:
        _run(options, scenario, from_fit, leader=jax.process_index() == 0)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or (
            "gloo" not in str(error).lower() and "nccl" not in str(error).lower()
        ):
            raise
        resume = (
            "Run the same command again to resume."
            if options.out
            else "With --out, a run can resume."
        )
        print(
            f"error: another process has stopped, so this run cannot go on. {resume}",
            file=sys.stderr,
            flush=True,
        )
        # An orderly exit would wait for the process that is gone.
        os._exit(1)


def _run(
    options: argparse.Namespace, scenario: "Scenario", from_fit: "Result | None", leader: bool
) -> None:
    import jax

    from ..io.checkpoints import CheckpointFile
    from ..numerics.journal import fingerprint
    from ..report.outputs import require_writable, save_result
    from ..workflows.runner import run

    checkpoint = None
    folder = options.out
    if folder is not None:
        require_writable(folder)
        start = from_fit and from_fit.fit
        precision = str(jax.dtypes.canonicalize_dtype(float))
        owner = fingerprint((scenario.digest(), start and start.summary["estimate"], precision))
        checkpoint = CheckpointFile(folder / f"{options.command}.checkpoint", owner, write=leader)
        if len(checkpoint) and leader:
            print(f"resuming from {checkpoint.path}", file=sys.stderr)
    try:
        with display.progress() as watcher:
            job = functools.partial(
                run,
                scenario,
                options.command,
                from_fit=from_fit,
                curves=folder is not None,
                checkpoint=checkpoint,
                progress=watcher,
            )
            result = job() if checkpoint is None else checkpoint.resume(job)
    except (InputError, ComputationError):
        # The same run would fail again, and its checkpoint would keep a mended one out.
        if checkpoint is not None:
            checkpoint.discard()
        raise
    except (KeyboardInterrupt, RuntimeError):
        if checkpoint is not None:
            checkpoint.flush()
        raise
    if leader:
        if checkpoint is not None and checkpoint.redone:
            display.warn(
                f"The checkpoint is from an earlier version. {checkpoint.redone} of its records "
                "could not be confirmed, so that work was done again."
            )
        if options.json:
            print(json.dumps(result.summary, allow_nan=False))
        else:
            display.show(result)
        for warning in result.warnings:
            display.warn(warning)
        if folder is not None:
            folder = folder / "failed" if result.failure else folder
            written = save_result(result, folder)
            report = f"; open {folder / 'report.html'}" if options.command == "run" else ""
            print(f"wrote {len(written)} files to {folder}{report}", file=sys.stderr)
    if checkpoint is not None:
        checkpoint.discard()
    if result.failure:
        raise ComputationError(result.failure)
