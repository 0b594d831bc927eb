"""What is recorded of each release. Both called themselves 0.1.0, so a commit names each."""

import dataclasses
import importlib
import json
from pathlib import Path

from .recordings import RECORDED, SCENARIOS


@dataclasses.dataclass(frozen=True)
class Command:
    """One run of the command line.

    Attributes:
        command: its first argument.
        scenario: the name of a file in `scenarios/`.
        share_done: how much of its checkpoint it had written when it was stopped, if it has one.
    """

    command: str
    scenario: str
    share_done: float | None = None

    @property
    def path(self) -> Path:
        return SCENARIOS / self.scenario


@dataclasses.dataclass(frozen=True)
class Release:
    """A release, and the cases that were run on it.

    Attributes:
        commit: its name, and that of its folder in `recorded/`.
        checkpoint_format: the one that it wrote.
        commands: the name of a recorded result → the run that gave it.
        modules: `"program"`, `"seeded"` or `"counts"` → the module that has those `CASES`. They are
            imported on demand, because an earlier release lacks the names that they use.
    """

    commit: str
    checkpoint_format: int
    commands: dict[str, Command]
    modules: dict[str, str]

    @property
    def folder(self) -> Path:
        return RECORDED / self.commit

    def cases(self, kind):
        module = importlib.import_module(f".{self.modules[kind]}", __package__)
        if kind == "program":
            return {part.__name__: part for part in module.PARTS}
        return module.CASES

    def recorded(self, name):
        return json.loads((self.folder / f"{name}.json").read_text(encoding="utf-8"))


FIRST = Release(
    commit="820a94b",
    checkpoint_format=1,
    commands={
        "data": Command("data", "outbreak.toml"),
        "fit": Command("fit", "outbreak.toml", share_done=0.8),
        "analyze": Command("analyze", "endemic.toml"),
        "simulate": Command("simulate", "network.toml", share_done=0.8),
        "sweep": Command("sweep", "endemic.toml", share_done=0.6),
        "threshold": Command("threshold", "endemic.toml"),
        "explore": Command("explore", "endemic.toml"),
        "forecast": Command("forecast", "outbreak.toml", share_done=0.5),
        "run": Command("run", "outbreak.toml", share_done=0.85),
    },
    modules={"program": "program", "seeded": "seeded"},
)
SECOND = Release(
    commit="c0b9672",
    checkpoint_format=2,
    commands={
        "data": Command("data", "outbreak.toml"),
        "multinomial": Command("simulate", "counts.toml", share_done=0.8),
        "simulate": Command("simulate", "campaign.toml", share_done=0.8),
        "sweep": Command("sweep", "campaign.toml", share_done=0.6),
        "analyze": Command("analyze", "driven.toml"),
        "stationary": Command("stationary", "driven.toml"),
        "threshold": Command("threshold", "driven.toml"),
        "explore": Command("explore", "endemic.toml"),
        "fit": Command("fit", "outbreak.toml", share_done=0.05),
        "forecast": Command("forecast", "outbreak.toml", share_done=0.25),
        "run": Command("run", "outbreak.toml", share_done=0.85),
    },
    modules={"program": "second_program", "seeded": "seeded_components", "counts": "seeded_counts"},
)
RELEASES = {release.commit: release for release in (FIRST, SECOND)}
