"""The exact threshold of 100 groups, its growth rate, and its gradient in every parameter.

It is a script, so that it can import the jaxepi of any checkout. It prints the seconds that one
call takes once it is compiled.
"""

import timeit

import equinox as eqx
import jax
import numpy as np

import jaxepi

GROUPS = 100


def threshold(model):
    found = jaxepi.noise_threshold(model, jaxepi.MeanSquare())
    return found.scale, found.exponent


def main():
    jaxepi.configure()
    generator = np.random.default_rng(0)
    recruitment, *rates = (
        centre * generator.uniform(0.7, 1.3, GROUPS) for centre in (1, 0.1, 0.2, 0.15, 0.3, 0.2)
    )
    noise = jaxepi.AroundEquilibrium({name: generator.uniform(0.2, 0.4, GROUPS) for name in "SIR"})
    contacts = generator.random((GROUPS, GROUPS)) / GROUPS
    model = jaxepi.MultigroupSIRS(recruitment, contacts, *rates, noise=noise)
    both = eqx.filter_jit(eqx.filter_value_and_grad(threshold, has_aux=True))
    assert np.isfinite(both(model)[0]).all()
    print(timeit.timeit(lambda: jax.block_until_ready(both(model)), number=1))


if __name__ == "__main__":
    main()
