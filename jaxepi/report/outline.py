"""What the diagram and the equations read from a scenario."""

from typing import TypeVar

from jaxepi.io.scenario.scenario import Scenario
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import GroupFlow

_Table = TypeVar("_Table")


def flows_of(scenario: Scenario) -> list[GroupFlow]:
    """Every flow, a family's too, without its rate."""
    setup = scenario.problem.setup()
    return Dynamics(setup.model, setup.initial).routes()


def tables_of(scenario: Scenario, kind: type[_Table]) -> dict[str, _Table]:
    """The scenario's tables of one kind, by name."""
    entries = scenario.problem.blueprint.entries
    return {entry.name: entry.table for entry in entries if isinstance(entry.table, kind)}
