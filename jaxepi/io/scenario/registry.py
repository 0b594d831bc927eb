"""The tables that are part of the model, each with the entry that builds it."""

from collections.abc import Iterator

from .entries import Entry
from .kinds.components.curve import CurveEntry
from .kinds.components.delay import DelayEntry
from .kinds.components.driver import DriverEntry
from .kinds.components.event import EventEntry
from .kinds.components.walk import WalkEntry
from .kinds.flow import FlowEntry
from .kinds.model import InitialEntry, ModelEntry
from .kinds.network import NetworkEntry
from .kinds.noise import NoiseEntry
from .kinds.observe import ObserveEntry
from .kinds.outcome import OutcomeEntry
from .kinds.parameters import DefinitionEntry, ParameterEntry
from .schema import Document

_KINDS: dict[str, type[Entry[object]]] = {
    "model": ModelEntry,
    "parameters": ParameterEntry,
    "define": DefinitionEntry,
    "curve": CurveEntry,
    "driver": DriverEntry,
    "event": EventEntry,
    "flow": FlowEntry,
    "delay": DelayEntry,
    "walk": WalkEntry,
    "network": NetworkEntry,
    "noise": NoiseEntry,
    "initial": InitialEntry,
    "outcome": OutcomeEntry,
    "observe": ObserveEntry,
}
"""Entries are built in this order."""


def entries_of(document: Document) -> Iterator[Entry[object]]:
    for heading, kind in _KINDS.items():
        content = getattr(document, heading)
        if isinstance(content, dict):
            named = list(content.items())
        elif isinstance(content, list):
            named = [(kind.name_in_list(table, at), table) for at, table in enumerate(content)]
        else:
            named = [] if content is None else [("", content)]
        yield from (kind(heading=heading, name=name, table=table) for name, table in named)
