"""A large gradient, in a process of its own so that its peak memory can be read."""

import resource
import sys

import equinox as eqx
import jax

import jaxepi

from ..common import example, start
from .timing import timed


def gradient(quick):
    """A gradient over 100,000 steps of 1,000 paths."""
    setup, step = example("multigroup-sirs").problem.setup(), 1e-2 if quick else 1e-4

    def infected(model):
        options = {"paths": 1000, "step": step, "key": jax.random.key(0), "quantiles": ()}
        return jaxepi.simulate(model, setup.initial, (0, 10), **options).mean["I"][-1, 0]

    return timed(lambda: eqx.filter_jit(eqx.filter_grad(infected))(setup.model), 1)


def main():
    run = gradient(start(__doc__, cache=False).quick)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    print(
        f"{run.seconds:.1f} s once compiled, {run.compiling:.1f} s compiling, {peak:.2f} GB at peak"
    )


if __name__ == "__main__":
    main()
