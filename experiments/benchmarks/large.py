"""Large single jobs, each in a process of its own so that its peak memory can be read."""

import resource
import sys

import equinox as eqx
import jax
import numpy as np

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


def threshold(quick):
    """The exact threshold of 100 groups, its growth rate, and its gradient in every parameter."""
    groups, generator = 10 if quick else 100, np.random.default_rng(0)
    rates = [
        centre * generator.uniform(0.7, 1.3, groups) for centre in (1, 0.1, 0.2, 0.15, 0.3, 0.2)
    ]
    noise = jaxepi.AroundEquilibrium({name: generator.uniform(0.2, 0.4, groups) for name in "SIR"})
    model = jaxepi.MultigroupSIRS(
        rates[0], generator.random((groups, groups)) / groups, *rates[1:], noise=noise
    )

    @eqx.filter_jit
    @lambda function: eqx.filter_value_and_grad(function, has_aux=True)
    def both(model):
        found = jaxepi.noise_threshold(model, jaxepi.MeanSquare())
        return found.scale, found.exponent

    run = timed(lambda: both(model), 1)
    assert np.isfinite(run.result[0]).all()
    return run


def main():
    options = start(
        __doc__,
        cache=False,
        more=lambda parser: parser.add_argument("job", choices=("gradient", "threshold")),
    )
    run = {"gradient": gradient, "threshold": threshold}[options.job](options.quick)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    print(
        f"{options.job}: {run.seconds:.1f} s once compiled, {run.compiling:.1f} s compiling, {peak:.2f} GB at peak"
    )


if __name__ == "__main__":
    main()
