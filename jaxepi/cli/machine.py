"""Setting JAX up for one run of the command line."""

import argparse
import logging
import os
import sys
import warnings
from pathlib import Path

import platformdirs

from ..errors import InputError


def _mute_native_output() -> None:
    """The library that connects CPU processes greets on standard output, which is for the JSON."""
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def prepare(options: argparse.Namespace, precision: int = 64) -> None:
    # The runtime's own log lines would bury the one message that matters.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.ERROR)
    import jax

    from ..simulation.devices import choose_device, configure, join_cluster

    configure(options.precision or precision)
    coordinator = getattr(options, "coordinator", None)
    processes = getattr(options, "processes", None)
    rank = getattr(options, "rank", None)
    given = (coordinator, processes, rank)
    complete = coordinator is not None and rank is not None and rank in range(processes or 0)
    if given != (None, None, None) and not complete:
        raise InputError(
            "give --coordinator, --processes and --rank together, with the rank below the number of"
            " processes."
        )
    if coordinator or getattr(options, "distributed", False):
        _mute_native_output()
        join_cluster(*given)
    if options.device:
        choose_device(options.device)
    cache = Path(os.environ.get("JAXEPI_CACHE") or platformdirs.user_cache_dir("jaxepi"))
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    # A cache that cannot be used costs time, and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
