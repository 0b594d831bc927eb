"""The commands that take a scenario."""

import argparse
import contextlib
import functools
import json
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxepi.errors import ComputationError, InputError, held_warnings
from jaxepi.io.results import UNFINISHED, Result, load_result
from jaxepi.io.scenario.document import parse_override
from jaxepi.io.scenario.scenario import Scenario, load_scenario
from jaxepi.report import outputs
from jaxepi.workflows.runner import run

from . import display
from .machine import in_cluster, prepare
from .progress import ProgressDisplay

# JAX is imported only after `prepare`, and not at all to read data.
if TYPE_CHECKING:
    from jaxepi.io.checkpoints import CheckpointFile


def _load(options: argparse.Namespace) -> tuple[Scenario, Result | None]:
    """The scenario and any fit to start from. JAX is set up on the way."""
    overrides = dict(map(parse_override, options.set))
    from_fit = load_result(options.from_fit) if options.from_fit else None
    if options.scenario.suffix != ".nc":
        scenario = load_scenario(options.scenario, overrides)
        _prepare(options)
        return scenario, from_fit
    earlier = load_result(options.scenario)
    _prepare(options, earlier.environment["precision"])
    scenario = earlier.scenario.with_overrides(overrides)
    inherits = earlier.from_fit is not None and options.command not in ("fit", "data")
    return scenario, from_fit or (earlier if inherits else None)


def _needs_no_jax(options: argparse.Namespace) -> bool:
    """Whether the command only reads data, in one process."""
    return options.command == "data" and not in_cluster(options)


def _prepare(options: argparse.Namespace, precision: int = 64) -> None:
    if not _needs_no_jax(options):
        prepare(options, precision)


@contextlib.contextmanager
def _showing_warnings() -> Iterator[None]:
    with held_warnings() as caught:
        yield
    for message in dict.fromkeys(str(each.message) for each in caught):
        display.warn(message)


def run_command(options: argparse.Namespace) -> None:
    with _showing_warnings():
        scenario, from_fit = _load(options)
    if _needs_no_jax(options):
        return _run(options, scenario, from_fit, leader=True)
    import jax

    try:
        _run(options, scenario, from_fit, leader=jax.process_index() == 0)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # Gloo and NCCL carry the messages between processes.
        lost_contact = any(library in str(error).lower() for library in ("gloo", "nccl"))
        if jax.process_count() == 1 or not lost_contact:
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


class _Reporter:
    """Saves and shows each step as it ends. In a cluster, only the `leader` does."""

    def __init__(
        self, options: argparse.Namespace, checkpoint: "CheckpointFile | None", leader: bool
    ) -> None:
        self.progress = ProgressDisplay()
        self._options = options
        self._checkpoint = checkpoint
        self._leader = leader
        self._result: Result | None = None
        self._shown: set[tuple[str, int]] = set()

    def step_ended(self, result: Result) -> None:
        if self._checkpoint is not None:
            self._checkpoint.confirm()
        name, step = list(result.steps.items())[-1]
        # A step that reports twice has more keys the second time.
        part = name, len(step.summary)
        # A run that starts again, without an old checkpoint's records, repeats its first steps.
        if part in self._shown or not self._leader:
            return
        self._shown.add(part)
        earlier = self._result and self._result.steps.get(name)
        if self._options.out is not None:
            outputs.save_unfinished(result, self._options.out)
        self._result = result
        self.progress.clear()
        if not self._options.json:
            display.show(name, step, rest=earlier is not None)
        for warning in step.warnings:
            if earlier is None or warning not in earlier.warnings:
                display.warn(warning)

    def close(self) -> None:
        """Print the one JSON document, of the steps that ended."""
        self.progress.close()
        if self._options.json and self._result is not None:
            print(json.dumps(self._result.summary, allow_nan=False), flush=True)

    def say_what_is_kept(self) -> None:
        self.progress.clear()
        if self._options.out is not None and self._result is not None:
            path = self._options.out / UNFINISHED / f"{self._result.command}.nc"
            print(f"kept {', '.join(self._result.steps)} in {path}", file=sys.stderr)


def _checkpoint(
    options: argparse.Namespace, scenario: Scenario, from_fit: Result | None, leader: bool
) -> "CheckpointFile":
    import jax

    from jaxepi.io.checkpoints import CheckpointFile
    from jaxepi.runtime.journal import fingerprint

    start = from_fit and from_fit.fit
    precision = str(jax.dtypes.canonicalize_dtype(float))
    owner = fingerprint((scenario.digest(), start and start.summary["estimate"], precision))
    checkpoint = CheckpointFile(options.out / f"{options.command}.checkpoint", owner, write=leader)
    if len(checkpoint) and leader:
        print(f"resuming from {checkpoint.path}", file=sys.stderr)
    return checkpoint


def _run(
    options: argparse.Namespace, scenario: Scenario, from_fit: Result | None, leader: bool
) -> None:
    checkpoint = None
    folder = options.out
    if folder is not None:
        outputs.require_writable(folder)
    if folder is not None and options.command != "data":
        checkpoint = _checkpoint(options, scenario, from_fit, leader)
    reporter = _Reporter(options, checkpoint, leader)
    job = functools.partial(
        run,
        scenario,
        options.command,
        from_fit=from_fit,
        curves=folder is not None,
        checkpoint=checkpoint,
        progress=reporter.progress.update,
        on_step=reporter.step_ended,
    )
    try:
        reporter.progress.update("starting", 0.0)
        result = job() if checkpoint is None else checkpoint.resume(job)
    except BaseException as error:
        if checkpoint is not None and isinstance(error, InputError | ComputationError):
            # The same run would fail again, and its checkpoint would keep a mended one out.
            checkpoint.discard()
        elif checkpoint is not None and isinstance(error, KeyboardInterrupt | RuntimeError):
            checkpoint.flush()
        reporter.say_what_is_kept()
        raise
    finally:
        reporter.close()
    if leader:
        if checkpoint is not None and checkpoint.redone:
            display.warn(
                "The checkpoint is from an earlier version, or from other devices."
                f" {checkpoint.redone} of its records could not be used, so that work was done"
                " again."
            )
        if folder is not None:
            folder = folder / "failed" if result.failure else folder
            with _showing_warnings():
                written = outputs.save_result(result, folder)
            outputs.discard_unfinished(options.command, options.out)
            report = f"; open {folder / 'report.html'}" if options.command == "run" else ""
            print(f"wrote {len(written)} files to {folder}{report}", file=sys.stderr)
    if checkpoint is not None:
        checkpoint.discard()
    if result.failure:
        raise ComputationError(result.failure)
