"""Runs one job on the CPU, notes its calls of compiled programs, and compiles those for A100s.

It is a script, since JAX must start afresh for each number of cards. It prints a JSON list.
"""

import contextlib
import importlib
import json
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"
sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import equinox as eqx
import jax
import numpy as np
import places
from assembler import assemble
from hlo import cost
from jax.experimental import topologies

import jaxepi
from jaxepi.numerics.accelerator import pretended_bytes
from jaxepi.numerics.kernels import targets
from jaxepi.numerics.programs import store

EXAMPLES = Path(__file__).parents[2] / "examples"
A100_BYTES = 60 * 10**9
"""JAX takes three quarters of a card of 80 GB."""
A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 85100068864 memory_bandwidth: 2039040000000 l2_cache_size: 41943040
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
"""


class Enough(Exception):
    """Ends a job that is too large to run, once its program is known."""


def run(example, command, **overrides):
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    jaxepi.run(jaxepi.load_scenario(EXAMPLES / f"{example}.toml", changes), command, curves=False)


def particle_fit():
    settings = {"fit__method": "particle", "fit__particles": 100, "time__step": 0.05}
    run("boarding-school", "fit", **settings, fit__bands=False)


def panel_fit():
    settings = {"fit__method": "particle", "fit__particles": 100, "fit__steps": 2}
    run("flu-hub", "fit", **settings, panel__shared=["drift"], fit__estimate=["r0", "drift"])


def sweep():
    problem = jaxepi.load_scenario(EXAMPLES / "network-si.toml").problem
    name = next(name for name in problem.values if "transmission" in name)
    values = {name: np.multiply.outer(np.linspace(0.5, 2, 1000), problem.values[name])}
    options = {"paths": 1000, "step": 0.01, "key": jax.random.key(0)}
    jaxepi.sweep(problem, None, np.linspace(0, 40, 81), values, **options)


def counts(example, solver, **settings):
    run(example, "simulate", simulate__solver=solver, simulate__paths=2000, **settings)


def regions():
    with tempfile.TemporaryDirectory() as folder:
        path = places.write(Path(folder), places.REGIONS, places.commuting(300))
        settings = {"simulate.paths": 256, "simulate.by": "age"}
        jaxepi.run(jaxepi.load_scenario(path, settings), "simulate")


def control():
    table = {"minimise": "peak_size", "vary": {"gamma": [0.2, 1]}, "paths": 16_384}
    run("boarding-school", "control", control=table, time__step=0.05)


ENSEMBLE = [
    "simulation.ensemble.waves:run_wave",
    "simulation.ensemble.waves:first_columns",
    "simulation.diagnostics.step_bias:_compare_blocks",
]
FIT = [
    "calibration.optimise.objective:_gradients",
    "calibration.optimise.iterated:_filter_all",
    "calibration.filters.evaluation:_evaluate",
]
ROUND = ["stability.sampling.replicates:_replicates"]
JOBS = {
    "ensemble": (lambda: run("boarding-school", "simulate", time__step=0.01), ENSEMBLE),
    "multinomial": (lambda: counts("boarding-school", "multinomial", time__step=0.01), ENSEMBLE),
    "gillespie": (lambda: counts("small-outbreak", "gillespie"), ENSEMBLE[:2]),
    "regions": (regions, ENSEMBLE),
    "sweep": (sweep, ["simulation.ensemble.sweeps:_chunk"]),
    "particle-fit": (particle_fit, FIT),
    "panel-fit": (panel_fit, [*FIT[:2], "calibration.panel.evaluation:_passes"]),
    "forecast": (
        lambda: run("boarding-school", "forecast", forecast__horizon=3),
        ["calibration.forecast.sampling:_sample"],
    ),
    "control": (control, ["decisions.control.trials:slopes_at"]),
    "moment": (
        lambda: run("multigroup-sirs", "threshold", threshold__criterion="moment", threshold__p=3),
        ROUND,
    ),
    "extinction": (
        lambda: run("boarding-school", "threshold", threshold__method="simulation"),
        ROUND,
    ),
}
FIRST_CALL_ONLY = {"sweep", "control", "moment", "extinction"}


def calls_of(name):
    """Each program that the job calls, as [function, arguments, how often]."""
    job, watched = JOBS[name]
    calls = {}

    def recording(function):
        def call(*arguments):
            leaves = jax.tree.leaves(arguments)
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                shapes = [
                    np.shape(leaf) if eqx.is_array(leaf) else id(type(leaf)) for leaf in leaves
                ]
                key = function, str(jax.tree.structure(arguments)), str(shapes)
                calls.setdefault(key, [function, arguments, 0])[2] += 1
                if name in FIRST_CALL_ONLY:
                    raise Enough
            return function(*arguments)

        return call

    with contextlib.ExitStack() as stack, contextlib.suppress(Enough):
        for place in watched:
            path, attribute = place.split(":")
            module = importlib.import_module(f"jaxepi.{path}")
            recorder = recording(getattr(module, attribute))
            stack.enter_context(mock.patch.object(module, attribute, recorder))
        job()
    return list(calls.values())


def compiled(function, arguments, cards):
    everywhere = jax.NamedSharding(jax.sharding.Mesh(np.array(cards), ("devices",)), jax.P())
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=everywhere), arrays
    )
    here = jax.local_devices()
    with mock.patch.multiple(jax, devices=lambda *_: cards, local_devices=lambda **_: here):
        lowered = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).lower(shapes)
    began = time.process_time()
    return lowered.compile(), time.process_time() - began


@contextlib.contextmanager
def kept_ptx():
    """The distinct kernels that are written meanwhile."""
    texts = set()
    write = targets.ptx

    def keeping(kernel):
        texts.add(text := write(kernel))
        return text

    with mock.patch.object(targets, "ptx", keeping):
        yield texts


def main():
    name, count = sys.argv[1], int(sys.argv[2])
    jaxepi.configure(cores=count)
    warnings.simplefilter("ignore")
    cards = topologies.get_topology_desc(
        platform="cuda", target_config=A100, topology=f"1x1x{count}"
    ).devices
    rows = []
    with pretended_bytes(A100_BYTES), store.set_aside():
        calls = calls_of(name)
        # Traces that name the CPU's devices must not be used again.
        jax.clear_caches()
        jax.config.update("jax_enable_compilation_cache", False)
        for function, arguments, times in calls:
            with kept_ptx() as texts:
                program, seconds = compiled(function, arguments, cards)
            kernels = [assemble(text) for text in texts]
            memory = program.memory_analysis()
            held = memory.temp_size_in_bytes + memory.output_size_in_bytes
            counted = cost(program.as_text())._asdict()
            rows.append(
                {"calls": times, "seconds": seconds, "bytes": held, "kernels": kernels, **counted}
            )
            if folder := os.environ.get("JAXEPI_HLO"):
                (Path(folder) / f"{name}-{len(rows)}.txt").write_text(program.as_text())
    print(json.dumps(rows))


if __name__ == "__main__":
    main()
