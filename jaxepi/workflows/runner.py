"""Running a command's steps in order.

Each step has a module, which is imported only if the step is taken. Its functions take a `Context`:

- `check` raises what is wrong with the step's input, before time is spent on earlier steps.
- `rehearse`, if it has one, is a slower check, which is made only if there are earlier steps.
- The function with the step's own name computes its `Findings`.
"""

import copy
import warnings
from collections.abc import Callable, Hashable, Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.errors import AccuracyWarning, InputError, InputWarning, held_warnings, unknown
from jaxepi.io.datasets import Datasets
from jaxepi.io.results import Result, Step, environment
from jaxepi.io.scenario.scenario import Scenario, load_scenario
from jaxepi.io.scenario.schema import Document
from jaxepi.numerics.remarks import gathering
from jaxepi.summaries.base import Findings, Summary

from .context import Context

if TYPE_CHECKING:
    from jaxepi.runtime.journal import Store

    from .panel import PanelStep

STEPS = (
    "data",
    "fit",
    "analyze",
    "simulate",
    "sweep",
    "control",
    "sensitivity",
    "stationary",
    "threshold",
    "explore",
    "forecast",
)
_FROM_THE_LAST_ROW = ("simulate", "sweep", "control", "sensitivity")
_REPORTED_WARNINGS = (AccuracyWarning, InputWarning)


def run(
    scenario: Scenario | str | Path,
    command: str = "run",
    *,
    from_fit: Result | None = None,
    curves: bool = True,
    checkpoint: "Store | None" = None,
    progress: Callable[[str, float], None] | None = None,
    on_step: Callable[[Result], None] | None = None,
) -> Result:
    """Do what `jaxepi COMMAND` does, without touching a file or a terminal for the output.

    The input of every step is checked before the first is computed.
    `Result.failure` says if a step failed to converge. Only a fit that fails ends the run early.
    Warnings are not raised: each step lists its own under `warnings`.

    Args:
        scenario: a scenario, or the path of its TOML file.
        command: one step, or `"run"` for every step that the scenario has a table for.
        from_fit: a result that holds a fit, whose values are used instead of fitting again.
        curves: also compute the curves that only figures need.
        checkpoint: a mapping that records the work. Pass it again to resume.
        progress: called with a task's name and the share of it that is done.
        on_step: called as each step ends, with the result so far. It is also called before a
            fit's bands and checks, and before a forecast's backtest.

    Returns:
        Each step's summary and tables.

    Example:
        ```python
        jaxepi.run("boarding-school.toml", "analyze").summary["r0"]
        ```
    """
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    if command not in (*STEPS, "run"):
        raise unknown("command", command, (*STEPS, "run"))
    saved = from_fit and from_fit.fit
    if from_fit is not None and (saved is None or command in ("fit", "data")):
        raise InputError(
            f"{command} cannot start from that result. Give one with a fit, to a later step."
        )
    if from_fit is not None and from_fit.scenario is scenario and "fit" in from_fit.steps:
        # These overrides were where that fit started, and are not meant to replace its estimates.
        scenario = copy.copy(scenario)
        scenario.overridden = set()
    names = _steps_of(scenario, command, fitted=saved is not None)
    context = Context(
        scenario=scenario,
        checkpoint=checkpoint,
        watcher=progress,
        curves=curves,
        fits="fit" in names,
    )
    steps: dict[str, Step] = {}

    def so_far() -> Result:
        return Result(
            command=command,
            steps=dict(steps),
            scenario=scenario,
            environment=environment(computed=command != "data"),
            from_fit=saved,
        )

    with scenario.blamed(), held_warnings() as caught:
        taken = _prepared(context, names, saved)
        from_checks = {}
        for name, step in taken.items():
            step.check()
            from_checks[name] = list(caught)
            caught.clear()
        for name, step in taken.items():
            context.progress(name)
            with gathering() as remarks:
                found = step.compute()
                while found is not None:
                    _name_engine(found.summary, remarks)
                    summary = found.summary.to_json(_messages([*from_checks[name], *caught]))
                    steps[name] = Step(summary, Datasets(found.tables), found.failure)
                    if on_step is not None:
                        on_step(so_far())
                    found = found.rest and found.rest()
            caught.clear()
            if steps[name].failure and name == "fit":
                break
    return so_far()


class _OneStep:
    """A step of a scenario that is no panel."""

    def __init__(self, context: Context, name: str, is_first: bool) -> None:
        self._context = context
        self._name = name
        self._is_first = is_first
        self._module = import_module(f".{name}", __package__)

    def check(self) -> None:
        self._module.check(self._context)
        if hasattr(self._module, "rehearse") and not self._is_first:
            self._module.rehearse(self._context)

    def compute(self) -> Findings:
        return getattr(self._module, self._name)(self._context)


def _prepared(
    context: Context, names: list[str], saved: Step | None
) -> "Mapping[str, _OneStep | PanelStep]":
    """The steps with these `names`, which go on from any `saved` fit."""
    if context.scenario.document.panel is not None:
        from .panel import Panel

        panel = Panel(context)
        if saved is not None:
            panel.restore(saved)
        return {name: panel.step(name) for name in names}
    if saved is not None:
        from .fit import restore

        context.fitted = restore(context, saved)
    return {name: _OneStep(context, name, name == names[0]) for name in names}


def _name_engine(summary: Summary, remarks: list[Hashable]) -> None:
    """Record which engine stepped the model through time, if any did."""
    # The step `data` makes no remarks, and must not import JAX.
    if remarks:
        from jaxepi.numerics.kernels.choice import what_ran

        if ran := what_ran(remarks):
            summary.engine = ran.engine
            summary.engine_reason = ran.reason
            for unit in getattr(summary, "units", {}).values():
                unit.update(engine=ran.engine, engine_reason=ran.reason)


def _steps_of(scenario: Scenario, command: str, fitted: bool) -> list[str]:
    document = scenario.document
    if command == "run":
        # A step that has no table of its own, such as analyze, always runs.
        wanted = {name for name in STEPS if getattr(document, name, True) is not None}
        if document.intervention:
            wanted.add("sweep")
    else:
        wanted = {command}
    if "forecast" in wanted or _follows_a_fit(document, command):
        wanted.add("fit")
    if fitted:
        wanted.discard("fit")
    return [name for name in STEPS if name in wanted]


def _follows_a_fit(document: Document, command: str) -> bool:
    """Whether the scenario's keys for this `command` have no meaning without its fit."""
    if document.fit is None or document.simulate is None:
        return False
    if command == "control" and document.simulate.draws is not None:
        return True
    return document.simulate.from_last_row and command in _FROM_THE_LAST_ROW


def _messages(caught: list[warnings.WarningMessage]) -> list[str]:
    """The package's own warnings, each once."""
    ours = [str(each.message) for each in caught if issubclass(each.category, _REPORTED_WARNINGS)]
    return list(dict.fromkeys(ours))
