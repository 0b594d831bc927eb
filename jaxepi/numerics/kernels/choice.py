"""Which engine is asked for, and telling which one ran."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator
from contextvars import ContextVar
from typing import Literal, NamedTuple

import jax

from jaxepi.errors import InputError, unknown
from jaxepi.numerics.remarks import remark

ENGINES = ("auto", "kernel", "xla")

engine = jax.make_user_context("auto")
"""JAX traces a function again when this changes. `with engine(name)` sets it for a while."""
trusted_cards = jax.make_user_context(())
"""The kinds of GPU on which kernels have been compared with XLA, and agreed."""
_why_xla: ContextVar[str | None] = ContextVar("why_xla", default=None)


class Ran(NamedTuple):
    """The remark that an engine has taken some steps.

    Attributes:
        reason: why `"auto"` did not take the kernel.
    """

    engine: Literal["kernel", "xla"]
    reason: str | None = None


def check_engine(name: str) -> None:
    if name not in ENGINES:
        raise unknown("engine", name, ENGINES)


@contextlib.contextmanager
def preferring_xla(reason: str) -> Iterator[None]:
    """Within this, `"auto"` means XLA, and `what_ran` gives the `reason`."""
    if engine.value != "auto":
        yield
        return
    token = _why_xla.set(reason)
    try:
        with engine("xla"):
            yield
    finally:
        _why_xla.reset(token)


def give_way(reason: str, required: bool) -> None:
    """Tell that XLA takes over, or refuse if a kernel is `required`."""
    if required:
        raise InputError(
            f'the engine "kernel" cannot run this, because {reason}. Use the engine "auto".'
        )
    remark(Ran("xla", reason))


def what_ran(remarks: Iterable[Hashable]) -> Ran | None:
    """One account of all the steps. It names the kernel only if that took every one."""
    ran = [each for each in remarks if isinstance(each, Ran)]
    if not ran or all(each.engine == "kernel" for each in ran):
        return ran[0] if ran else None
    reasons = dict.fromkeys(each.reason for each in ran if each.reason)
    return Ran("xla", "; ".join(reasons) or _why_xla.get())
