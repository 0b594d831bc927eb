"""Other ways to run the two-group SIRS ensemble: Euler, float64, 1,000 steps of 0.01.

Each takes a number of paths and returns a `Timed` whose result is the share that end with I₂ > 5.
"""

import tempfile
import time

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

from .timing import Timed, timed
from .yardsticks import compile_kernel, run_kernel

INITIAL = np.array([2, 9, 4, 4, 6, 0.5])
SIGMA = np.array([0.4, 0.5, 0.73, 0.67, 0.45, 0.5])
ENDEMIC = np.array([0.72054367, 0.36629107, 4.09143945, 3.30476746, 6.29452224, 2.33827887])


def drift(s1, s2, i1, i2, r1, r2):
    new1, new2 = s1 * (0.55 * i1 + 0.35 * i2), s2 * (0.5 * i1 + 0.2 * i2)
    susceptible = 2.5 - 0.15 * s1 - new1 + 0.01 * r1, 1 - 0.1 * s2 - new2 + 0.012 * r2
    return (
        susceptible[0],
        susceptible[1],
        new1 - 0.6 * i1,
        new2 - 0.3 * i2,
        0.4 * i1 - 0.26 * r1,
        0.15 * i2 - 0.212 * r2,
    )


def c_kernel(paths):
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        program = compile_kernel("sirs", folder)
        compiling = time.perf_counter() - began
        seconds, share = min(run_kernel(program, paths) for _ in range(2))
    return Timed(seconds, compiling, share)


def diffeqsolve(paths):
    def one(key):
        brownian = diffrax.UnsafeBrownianPath((6,), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: jnp.stack(drift(*y))),
            diffrax.ControlTerm(
                lambda t, y, _: lineax.DiagonalLinearOperator(SIGMA * (y - ENDEMIC)), brownian
            ),
        )
        solution = diffrax.diffeqsolve(
            terms,
            diffrax.Euler(),
            0,
            10,
            0.01,
            jnp.asarray(INITIAL),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return solution.ys[0, 3] > 5

    # It gets every device, as jaxepi does.
    mesh, split = (
        jax.sharding.Mesh(np.array(jax.devices()), ("d",)),
        jax.sharding.PartitionSpec("d"),
    )
    run = jax.jit(
        jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    )
    return timed(lambda: np.mean(run(jax.random.split(jax.random.key(0), paths))), 1)


def numba_loop(paths):
    import numba

    rates = numba.njit(drift, fastmath=True)

    @numba.njit(parallel=True, fastmath=True)
    def run(paths):
        above = 0
        for _path in numba.prange(paths):
            y = INITIAL.copy()
            for _ in range(1000):
                change = rates(y[0], y[1], y[2], y[3], y[4], y[5])
                for j in range(6):
                    y[j] += (
                        0.01 * change[j]
                        + SIGMA[j] * (y[j] - ENDEMIC[j]) * 0.1 * np.random.standard_normal()
                    )
            above += y[3] > 5
        return above / paths

    return timed(lambda: run(paths), 1)


def torch_sde(paths):
    import torch
    import torchsde

    sigma, endemic = torch.tensor(SIGMA), torch.tensor(ENDEMIC)

    class SIRS(torch.nn.Module):
        noise_type, sde_type = "diagonal", "ito"

        def f(self, t, y):
            return torch.stack(drift(*y.T), dim=1)

        def g(self, t, y):
            return sigma * (y - endemic)

    def run():
        start, times = (
            torch.tensor(INITIAL).repeat(paths, 1),
            torch.tensor([0.0, 10.0], dtype=torch.float64),
        )
        with torch.no_grad():
            return float(
                (torchsde.sdeint(SIRS(), start, times, method="euler", dt=0.01)[-1, :, 3] > 5)
                .double()
                .mean()
            )

    return timed(run, 1)
