"""How compartments are left: how fast, and whether a flow slows as its source empties."""

from jaxtyping import Array

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.outflows import gains_and_losses
from jaxepi.numerics.arrays import Scalar, flattened
from jaxepi.numerics.programs.compiling import jit_once, shapes_only
from jaxepi.numerics.tracing.vanishing import vanishing


@shapes_only
def _exits(dynamics: Dynamics) -> list[tuple[str, str, bool]]:
    """The name and source of each outflow, and whether its rate surely vanishes with the source."""
    names = dynamics.layout.nonnegative
    ends: list[tuple[str, str | None]] = []

    def rates(values: list[Array]) -> list[Array]:
        y = dynamics.layout.full(1) | dict(zip(names, values, strict=True))
        flows = dynamics.flows(0.0, y)
        ends.extend((flow.name, flow.source) for flow in flows)
        return [flow.rate for flow in flows]

    factors = vanishing(rates, [dynamics.initial[name] for name in names])
    return [
        (flow, source, names.index(source) in places)
        for (flow, source), places in zip(ends, factors, strict=True)
        if source is not None and source in names
    ]


def proportional_flows(dynamics: Dynamics) -> list[str]:
    """The flows whose rate has their source as a factor."""
    return [flow for flow, _, vanishes in _exits(dynamics) if vanishes]


def overdrawing_flows(dynamics: Dynamics) -> tuple[str, ...]:
    """The flows that may go on when their source is empty."""
    return tuple(flow for flow, _, vanishes in _exits(dynamics) if not vanishes)


def overdrawable(dynamics: Dynamics) -> tuple[str, ...]:
    """The sources of the `overdrawing_flows`, such as that of a fixed number of doses a day."""
    return tuple(dict.fromkeys(source for _, source, vanishes in _exits(dynamics) if not vanishes))


@jit_once
def fastest_exit(dynamics: Dynamics) -> Scalar:
    """The highest rate per head at which a compartment is left, near the start."""
    state = dynamics.filled(dynamics.initial)
    loss = gains_and_losses(dynamics.flows(0.0, dynamics.at_rest(state)), state)[1]
    return flattened([loss[name] / state[name] for name in dynamics.layout.nonnegative]).max(
        initial=0
    )
