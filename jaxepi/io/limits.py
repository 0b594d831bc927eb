"""Limits on input. Each lies well above real use, and is checked before the work it would cause."""

from jaxepi.errors import InputError

SCENARIO_BYTES = 8 * 2**20
FILE_BYTES = 256 * 2**20
UNPACKED_BYTES = 512 * 2**20
CELLS = 20_000_000
ROWS = 1_000_000
GROUPS = 200_000
DEGREES = 2_000
SAVED_VALUES = 20_000_000
SWEEP_POINTS = 1_000_000
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 64


def require_within(what: str, size: float, limit: int, remedy: str) -> None:
    """Refuse a `size` above its `limit`, in a message that names `what` it is and a `remedy`."""
    if size > limit:
        raise InputError(f"{what} reaches {size:,.0f}, above the limit of {limit:,}. {remedy}")
