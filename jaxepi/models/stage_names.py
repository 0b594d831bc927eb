"""The names of stages, by which any state shows to which compartment each belongs."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

_STAGE = re.compile(r" \(stage \d+\)$")
_ANY_PART = re.compile(r" \((before )?stage \d+\)$")


def in_stage(name: str, number: int) -> str:
    """A compartment's stage, or the copy of a flow that acts on that stage. They count from 1."""
    return f"{name} (stage {number})"


def before_stage(flow: str, number: int) -> str:
    """The part of an exit that only leads on to this stage."""
    return f"{flow} (before stage {number})"


def without_stage(name: str) -> str:
    """The compartment of a stage, or the flow of a copy. Any other name stays as it is."""
    return _STAGE.sub("", name)


def stated_flow(name: str) -> str:
    """The flow, as the model states it, of which this is a copy or a part."""
    return _ANY_PART.sub("", name)


def is_stage(name: str | None) -> bool:
    return name is not None and _STAGE.search(name) is not None


def whole_names(names: Iterable[str]) -> tuple[str, ...]:
    """These `names`, with each compartment once in place of its stages."""
    return tuple(dict.fromkeys(map(without_stage, names)))


def stages_of(name: str, compartments: Iterable[str]) -> list[str]:
    """The stages of `name` among the `compartments`, or else that name alone."""
    return [each for each in compartments if without_stage(each) == name != each] or [name]


def stage_sums(state: Mapping[str, Any]) -> dict[str, Any]:
    """Each compartment that has stages in `state`, as their sum."""
    sums: dict[str, Any] = {}
    for key in filter(is_stage, state):
        name = without_stage(key)
        sums[name] = sums[name] + state[key] if name in sums else state[key]
    return sums


def merged_stages(state: Mapping[str, Any]) -> dict[str, Any]:
    """`state`, with each sum in place of its stages."""
    sums = stage_sums(state)
    return {name: sums[name] if name in sums else state[name] for name in whole_names(state)}


def evenly_staged(state: Mapping[str, Any], compartments: Iterable[str]) -> dict[str, Any]:
    """The reverse, for these `compartments`, where each stage has an equal share."""
    names = list(compartments)

    def share(key: str) -> Any:
        name = without_stage(key)
        return state[name] / len(stages_of(name, names))

    return {key: state[key] if key in state else share(key) for key in names}
