"""The particle filter and its gradient on Dacca cholera, beside pypomp's."""

import equinox as eqx
import jax
import numpy as np

import jaxepi

from ..calibration.outbreaks import load
from ..common import Page, start
from .timing import machine, timed


def theirs(particles, copies):
    """pypomp's filter and gradient, with one filter on each device."""
    import pypomp
    from pypomp import functional

    model = pypomp.models.dacca()
    struct, names = model.to_struct(), model.canonical_param_names
    natural = np.repeat(model.theta.to_jax_array(names), copies, axis=0)
    free = struct.par_trans._transform_array(natural, names, direction="to_est")
    keys = jax.random.split(jax.random.key(0), copies)
    mesh, split = (
        jax.sharding.Mesh(np.array(jax.devices()), ("d",)),
        jax.sharding.PartitionSpec("d"),
    )

    def everywhere(function):
        return jax.jit(
            jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        )

    value = everywhere(
        lambda theta, keys: functional.pfilter(struct, theta, particles, keys[:, None])["logLik"]
    )
    gradient = everywhere(
        jax.grad(lambda theta, keys: functional.mop(struct, theta, particles, 0.97, keys).sum())
    )
    return timed(lambda: value(natural, keys), 1), timed(lambda: gradient(free, keys), 1)


def ours(scenario, particles, copies):
    problem, data = scenario.problem, scenario.data
    likelihood = jaxepi.ParticleFilter(particles, scenario.document.time.step)

    def value(values):
        setup, options = problem.build(values), {"key": jax.random.key(0), "replicates": copies}
        return jaxepi.log_likelihood(
            setup.model, setup.initial, data, setup.observations, likelihood, **options
        ).log_likelihood

    calls = eqx.filter_jit(value), eqx.filter_jit(jax.grad(value))
    return [timed(lambda call=call: call(problem.values), 1) for call in calls]


def main():
    options = start(__doc__, cache=False, data=True)
    particles, copies = 200 if options.quick else 2000, len(jax.devices())
    runs = ours(load("dacca", options.data), particles, copies), theirs(particles, copies)
    assert all(run[0].result.dtype == np.float64 for run in runs)
    page = Page(options.out, "pypomp", "Dacca cholera, beside pypomp")
    page.text(
        f"{machine()}. One filter of {particles:,} particles on each device, 12,000 steps, float64."
    )
    rows = [
        [
            name,
            *(
                f"{x:.2f}"
                for x in (a.seconds, b.seconds, b.seconds / a.seconds, a.compiling, b.compiling)
            ),
        ]
        for name, a, b in zip(("filter", "gradient in all parameters"), *runs, strict=True)
    ]
    page.table(
        ["", "jaxepi, s", "pypomp, s", "ratio", "jaxepi compiling, s", "pypomp compiling, s"], rows
    )
    page.text(
        "Log-likelihoods: " + " and ".join(f"{np.mean(run[0].result):.1f}" for run in runs) + "."
    )
    page.save()


if __name__ == "__main__":
    main()
