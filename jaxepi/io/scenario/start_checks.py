"""Evaluating a scenario's model once at its start, to refuse what would spoil a whole run."""

from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import GroupFlow
from jaxepi.models.sde import SDE
from jaxepi.models.stage_names import stated_flow
from jaxepi.numerics.programs.compiling import jit_once

from .entries import Outline


def check_start(dynamics: Dynamics, outline: Outline, groups: int) -> None:
    """Refuse `dynamics` with another number of `groups`, or with an unsound rate at the start."""
    if dynamics.groups != groups:
        raise InputError(
            f"the scenario has {groups} groups, and the model's values are for {dynamics.groups}."
            " Give one of them as a list by group."
        )
    with located("noise"):
        SDE.around(dynamics, dynamics.initial).routes()
    has_initial = any(entry.heading == "initial" for entry in outline.entries)
    for first, filled, doubled in zip(*_trial_flows(dynamics), strict=True):
        key = f"flow.{stated_flow(first.name)}.rate"
        shown = f'{key} = "{outline.expressions[key].text}"' if key in outline.expressions else key
        # An empty compartment makes a rate zero, and would hide its sign.
        rate = np.where(first.rate == 0, filled.rate, first.rate)
        is_signed = {first.source, first.target} & set(dynamics.model.signed)
        if (rate < 0).any() and not is_signed and not _is_net_growth(filled, doubled):
            raise InputError(
                f"{shown} is negative at the start ({rate.min():g}). Check the signs of its"
                " parameters, or swap from and to. If a compartment may be negative, list it in"
                " model.signed."
            )
        rates = [filled.rate, first.rate] if has_initial else [filled.rate]
        if not np.isfinite(rates).all():
            raise InputError(
                f"{shown} is not finite at the start. Check for a division by zero or a log of it."
            )


def _is_net_growth(filled: GroupFlow, doubled: GroupFlow) -> bool:
    """A source that depends on the state may be a net growth rate, which can be negative."""
    is_source = filled.source is None and not filled.infection
    return is_source and not np.array_equal(filled.rate, doubled.rate)


@jit_once
def _trial_flows(
    dynamics: Dynamics,
) -> tuple[Sequence[GroupFlow], Sequence[GroupFlow], Sequence[GroupFlow]]:
    """The flows at the start, with something in every compartment, and with twice that."""
    filled = dynamics.filled(dynamics.initial)
    doubled = {name: 2 * value for name, value in filled.items()}
    return (
        dynamics.flows(0.0, dynamics.start()),
        dynamics.flows(0.0, dynamics.at_rest(filled)),
        dynamics.flows(0.0, dynamics.at_rest(doubled)),
    )
