"""What the built-in families share: checked parameters that may differ by group."""

from typing import ClassVar

import equinox as eqx

from jaxepi.models.base import AbstractModel
from jaxepi.numerics.arrays import array_fields, common_groups, require_nonnegative


class AbstractFamily(AbstractModel):
    """A model whose array fields are all non-negative: vectors by group, or `matrices`."""

    matrices: ClassVar[tuple[str, ...]] = ()
    rates: eqx.AbstractClassVar[dict[str, str]]
    """Each flow's rate as a scenario would write it, for reports."""
    delayed: ClassVar[str] = ""
    """The compartment whose past its kernel weighs, if it has one."""

    def __check_init__(self) -> None:
        for name, value in array_fields(self).items():
            require_nonnegative(name, value)
        _ = self.groups

    @property
    def groups(self) -> int:
        vectors = array_fields(self)
        return common_groups(vectors, {name: vectors.pop(name) for name in self.matrices})
