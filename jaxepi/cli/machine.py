"""Setting JAX up for one run of the command line."""

import argparse
import logging
import os
import sys
import warnings

from jaxepi.errors import InputError

from . import display


def _mute_native_output() -> None:
    """The library that connects CPU processes greets on standard output, which is for the JSON."""
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def prepare(options: argparse.Namespace, precision: int = 64) -> None:
    """Start JAX as `options` ask. `precision` holds where they give none."""
    # The runtime's own log lines would bury the one message that matters.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.ERROR)
    import jax

    from jaxepi.runtime.cache import use_cache
    from jaxepi.runtime.configuration import choose_device, set_up, start
    from jaxepi.runtime.gpus import warn_of_fallback

    set_up(options.precision or precision, engine=options.engine)
    # Nobody reads where in the source each operation came from, and recording it takes time.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if (options.device or "").lower().partition(":")[0] == "cpu":
        # JAX would start every plugin that is installed, and fail if one does.
        jax.config.update("jax_platforms", "cpu")
    _join_other_processes(options)
    start()
    if options.device:
        choose_device(options.device)
    with warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as caught:
        warn_of_fallback()
    for each in caught or []:
        display.warn(str(each.message))
    use_cache()


def in_cluster(options: argparse.Namespace) -> bool:
    """Whether any flag asks to join other processes."""
    by_hand = options.coordinator, options.processes, options.rank
    return options.distributed or by_hand != (None, None, None)


def _join_other_processes(options: argparse.Namespace) -> None:
    from jaxepi.runtime.cluster import join_cluster

    given = coordinator, processes, rank = options.coordinator, options.processes, options.rank
    complete = coordinator is not None and rank in range(processes or 0)
    if given != (None, None, None) and not complete:
        raise InputError(
            "give --coordinator, --processes and --rank together, with the rank below the number of"
            " processes."
        )
    if coordinator or options.distributed:
        _mute_native_output()
        join_cluster(*given)
