"""A scenario, from which the model and the data are read when they are first needed."""

import contextlib
import copy
import functools
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.calibration.data.series import Data
from jaxepi.errors import InputError, located
from jaxepi.io import limits
from jaxepi.io.files import Files, named_files, read_bytes
from jaxepi.io.tables.series.base import Series
from jaxepi.presenting import Described

from .clock import Clock
from .document import Raw, encoding_named, override, parse_toml
from .group_labels import with_labels
from .keys.columns import note_summed_groups
from .schema import validate
from .sources import Source, as_one_series, on_the_clock, read_sources, with_files
from .units import tables_by_unit

if TYPE_CHECKING:
    from jaxepi.calibration.observations.base import AbstractObservation
    from jaxepi.models.base import AbstractModel
    from jaxepi.models.flows import State

    from .problem import ScenarioProblem

_ROUNDING = 1e-6
"""Times that differ by this share of a span count as equal, even in single precision."""

_SAVED_TIMES = 100
"""Enough for a smooth figure."""


class Scenario(Described):
    """A validated scenario with its overrides applied. `load_scenario` makes one from a file.

    Args:
        name: what messages call it, such as its file's name.
        raw: its tables, as `tomllib` reads them.
        files: the files that it names.
        overrides: dotted key → value, as `--set` gives them.

    Attributes:
        stored: whether it was read from a result.
        raw: its tables as plain values.
        overridden: the keys whose values stand even where a saved fit has estimated them.
        document: its tables, checked.
        clock: the span of the run, and the dates that model time stands for.

    Example:
        ```python
        scenario = jaxepi.load_scenario("boarding-school.toml")
        print(scenario.model, scenario.initial, scenario.data, scenario.observations)
        ```
    """

    def __init__(
        self,
        name: str,
        raw: Mapping[str, object],
        files: Files,
        overrides: Mapping[str, object] | None = None,
    ) -> None:
        self.name = name
        self.files = files
        self.stored = False
        self.raw: Raw = copy.deepcopy(dict(raw))
        stated = self.raw.get("parameters")
        in_the_file = set(stated) if isinstance(stated, dict) else set()
        with self.blamed():
            self.overridden = {override(self.raw, *each) for each in (overrides or {}).items()}
            document = validate(self.raw)
            self.clock = Clock.of(document.time)
            read = {
                "model": with_labels(document.model, files),
                "observe": with_files(document, files),
            }
            self.document = document.model_copy(update=read)
        self._added = set(self.document.parameters) - in_the_file

    def with_overrides(self, overrides: Mapping[str, object]) -> "Scenario":
        """This scenario with more `overrides`, on top of those that it has."""
        changed = Scenario(self.name, self.raw, self.files, overrides)
        changed.overridden |= self.overridden
        changed.stored = self.stored
        return changed

    def overridden_entries(self, name: str) -> np.ndarray:
        """For each entry of the problem's value with this `name`, whether an override set it."""
        entries = np.zeros(self.problem.values[name].shape, dtype=bool)
        place = f"parameters.{name}." if name in self.document.parameters else f"{name}."
        for key in map(self._with_entry_name, self.overridden):
            if place.startswith(key):
                entries[...] = True
            elif key.startswith(place):
                steps = key.removeprefix(place).split(".")[:-1]
                # Any other step is a key of the file that gives the whole value.
                is_index = all(step.isdecimal() for step in steps) and len(steps) <= entries.ndim
                entries[tuple(map(int, steps)) if is_index else ...] = True
        return entries

    def _with_entry_name(self, key: str) -> str:
        """A `key` as values are named, with a closing dot: `event.0.at` → `event.campaign.at.`."""
        heading, *steps = key.split(".")
        if steps and isinstance(self.raw.get(heading), list):
            entries = [each for each in self.problem.blueprint.entries if each.heading == heading]
            names = {str(index): entry.name for index, entry in enumerate(entries)}
            steps[0] = names.get(steps[0], steps[0])
        return ".".join([heading, *steps, ""])

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this scenario in any `InputError` that does not yet."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.name}: "):
                raise
            raise InputError(f"{self.name}: {error}") from error

    @functools.cached_property
    def units(self) -> dict[str, "Scenario"]:
        """For each unit of its `[panel]`, if it has one, the scenario of that unit alone."""
        if self.document.panel is None:
            return {}
        with self.blamed():
            tables = tables_by_unit(self.raw, self.document, self.files)
        units = {}
        for unit, raw in tables.items():
            own = units[unit] = Scenario(f"{self.name}: unit '{unit}'", raw, self.files)
            own.overridden, own.stored, own._added = self.overridden, self.stored, self._added
        return units

    def _require_single(self) -> None:
        if self.document.panel is not None:
            raise InputError(
                f"{self.name}: it is a panel, whose units each have their own model and data. Take"
                f" one, as in scenario.units['{next(iter(self.units))}']."
            )

    @functools.cached_property
    def problem(self) -> "ScenarioProblem":
        """Its named values. `fit`, `sweep` and the searches take this in place of a model."""
        # Until a model is needed, JAX is not imported.
        from jaxepi.numerics.arrays import outside_tracing

        from .assembly import assemble

        self._require_single()
        # It is kept, so it must hold numbers even if it is first read under `jit`.
        with self.blamed(), outside_tracing():
            problem = assemble(self.document, self.files, self.clock, self._added, self.stored)
            self._require_covariates(problem, self.clock.end)
        return problem

    @property
    def model(self) -> "AbstractModel":
        """Its model, at the values that it states."""
        return self.problem.setup().model

    @property
    def initial(self) -> "State":
        """Its initial state: compartment → one value for each group."""
        return self.problem.setup().initial

    @property
    def observations(self) -> tuple["AbstractObservation", ...]:
        """Its `[[observe]]` tables, one for each column of `data`."""
        with self.blamed():
            return self.problem.observed().setup().observations

    @functools.cached_property
    def _sources(self) -> list[Source]:
        self._require_single()
        with self.blamed():
            return read_sources(self.document, self.files, self.clock)

    @functools.cached_property
    def series(self) -> Series:
        """The observations as they were read."""
        return as_one_series(self._sources)

    @functools.cached_property
    def data(self) -> Data:
        """The observations on the model's clock."""
        with self.blamed():
            sources = self._sources
            if beside := self.problem.blueprint.vocabulary.beside:
                sources = read_sources(self.document, self.files, self.clock, beside)
            data = on_the_clock(sources, self.clock)
            self.require_covariates(float(data.times[-1]))
        by_axis = (self.document.model and self.document.model.axis_labels()) or {}
        labels = [label for own in by_axis.values() for label in own]
        note_summed_groups(self.document.observe, labels or self.groups)
        return data

    def digest(self) -> str:
        """A hash of the tables and of the files that they name, but not of comments or layout."""
        digest = hashlib.sha256(json.dumps(self.raw, sort_keys=True, default=str).encode())
        for name in sorted(named_files(self.raw)):
            # The step that needs a missing file says so, with the key.
            with contextlib.suppress(InputError):
                digest.update(self.files.peek(name))
        return digest.hexdigest()

    def require_covariates(self, until: float) -> None:
        """Refuse covariates that end before the time `until`."""
        self._require_covariates(self.problem, until)

    def _require_covariates(self, problem: "ScenarioProblem", until: float | None) -> None:
        if problem.covariates is None:
            return
        first, last = problem.covariates.span
        until = self.clock.start if until is None else until
        slack = _ROUNDING * (last - first)
        if first > self.clock.start + slack or last < until - slack:
            have = self.clock.labels([first, last])
            need = self.clock.labels([self.clock.start, until])
            raise InputError(
                f"the covariates run from {have[0]} to {have[1]}, and are needed from {need[0]} to "
                f"{need[1]}. Extend their file, or shorten the run."
            )

    def step(self, purpose: str) -> float:
        """`time.step`. If it is missing, the message says that `purpose` needs it."""
        if self.document.time.step is None:
            raise InputError(f"time.step is missing, and {purpose} needs it. Add it.")
        return self.document.time.step

    def saved_times(self) -> np.ndarray:
        """Every `save_every` from the start, and the end. By default, about a hundred times."""
        start = self.clock.start
        end = self.clock.end
        exact = self.document.simulate is not None and self.document.simulate.solver == "gillespie"
        step = self.document.time.step if exact else self.step("a simulation")
        if end is None:
            raise InputError("time.end is missing, and a simulation needs it. Add it.")
        step = step or (end - start) / _SAVED_TIMES
        stride = max(1, round((end - start) / step / _SAVED_TIMES))
        every = self.document.time.save_every or step * stride
        count = np.ceil((end - start) / every - _ROUNDING)
        values = count * self.saved_groups * len(self.compartments)
        limits.require_within(
            "the number of saved values in a path",
            values,
            limits.SAVED_VALUES,
            "Raise time.save_every, or keep fewer axes with simulate.by."
            if self.document.model and self.document.model.axes
            else "Raise time.save_every.",
        )
        return np.append(np.round(start + every * np.arange(max(count, 1)), 12), end)

    @functools.cached_property
    def compartments(self) -> tuple[str, ...]:
        """The model's, with any `[walk]` last."""
        return tuple(self.problem.setup().model.compartments)

    @property
    def groups(self) -> list[str]:
        """A label for each group."""
        return list(self.problem.group_labels())

    @property
    def saved_groups(self) -> int:
        """For how many groups an ensemble is saved: all, or those that `simulate.by` keeps."""
        by = self.document.simulate and self.document.simulate.by
        axes = self.problem.blueprint.vocabulary.axes
        if by is None or axes is None:
            return self.problem.blueprint.vocabulary.groups
        with located("simulate.by"):
            return len(axes.only(*([by] if isinstance(by, str) else by)))


def load_scenario(path: str | Path, overrides: Mapping[str, object] | None = None) -> Scenario:
    """Read a TOML scenario.

    Args:
        path: its file. The files that it names are relative to this one.
        overrides: dotted key → value, as `--set` gives them.

    Returns:
        The scenario, with its keys checked.

    Example:
        ```python
        jaxepi.load_scenario("boarding-school.toml", {"parameters.beta": 1.5})
        ```
    """
    path = Path(path)
    content = read_bytes(path, limits.SCENARIO_BYTES)
    with encoding_named(content):
        with located(path.name):
            raw = parse_toml(content)
        return Scenario(path.name, raw, Files(path.parent), overrides)
