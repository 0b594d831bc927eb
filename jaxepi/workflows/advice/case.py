"""The facts about a model on which advice rests, and words for its stability."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array

from jaxepi.equilibria.states import Located, is_past_hopf, locate_disease_free, locate_endemic
from jaxepi.errors import InputError
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.status import Status, is_among
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.summaries.equilibria import root_words


def unstable_words(about: str, root: Array) -> str:
    """How a state with this rightmost root is unstable."""
    value = complex(root)
    if is_past_hopf(root):
        return (
            f"The {about} state is past a Hopf point: its roots are {root_words(value)}, so even "
            f"without noise, oscillations of period {2 * np.pi / value.imag:.4g} grow around it."
        )
    return (
        f"The {about} state is unstable even without noise: small deviations grow at the rate "
        f"{value.real:.4g}."
    )


@dataclass(frozen=True)
class Case:
    """A model, what was asked of it, and the status that came of that."""

    status: Status
    dynamics: Dynamics
    criterion: AbstractCriterion | None
    about: str | None

    @functools.cached_property
    def located(self) -> Located | None:
        """The state that was asked about, if there is one."""
        if self.about is None:
            return None
        locate = locate_endemic if self.about == "endemic" else locate_disease_free
        located = locate(self.dynamics)
        exists = is_among(located.status, Status.found, Status.unstable_endemic)
        return located.with_root(self.dynamics) if exists else None

    @property
    def instability(self) -> str | None:
        if self.located is None or not self.located.root.real > 0:
            return None
        return unstable_words(str(self.about), self.located.root)

    @property
    def has_disease_free(self) -> bool:
        """Whether infection can be absent, if only under the rates at the start."""
        free = locate_disease_free(self.dynamics, freeze_time=True)
        return bool(self.dynamics.model.infected) and is_among(free.status, Status.found)

    @property
    def can_escape(self) -> bool:
        """Whether the escape criterion takes this model."""
        from jaxepi.stability.criteria import escape

        try:
            escape.check(self.dynamics)
        except InputError:
            return False
        return self.located is not None


def quoted(names: Iterable[str]) -> str:
    return " and ".join(f"'{name}'" for name in names)


def sentences(*parts: str | bool | None) -> str:
    """The parts that apply, in one paragraph."""
    return " ".join(part for part in parts if isinstance(part, str))
