"""The entry point: dispatch, and turning failures into one message and an exit status."""

import argparse
import errno
import gc
import json
import os
import sys
from collections.abc import Sequence

from jaxepi.errors import ComputationError, InputError

from .parser import SCENARIO_COMMANDS, build_parser
from .streams import show_log, unbreakable

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
"""Importing and tracing make millions of objects that stay. By default Python would look through
the new ones for garbage after every few hundred."""


def as_process() -> int:
    """`main`, for a process that does nothing else."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    sys.stdout, sys.stderr = unbreakable(sys.stdout), unbreakable(sys.stderr)
    show_log()
    status = main()
    # Python would look through all that is left once more as it exits, which takes half a second.
    gc.freeze()
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """0 if done, 2 for bad input, 1 if a computation failed, and 130 if interrupted."""
    parser = build_parser()
    options = parser.parse_args(arguments)
    try:
        _dispatch(parser, options)
        sys.stdout.flush()
    except InputError as error:
        return _fail(error, 2)
    except ComputationError as error:
        return _fail(error, 1)
    except KeyboardInterrupt:
        resume = " Run the same command again to resume." if _has_checkpoint(options) else ""
        return _fail(f"interrupted.{resume}", 130)
    except Exception as error:
        if os.environ.get("JAXEPI_TRACEBACK"):
            raise
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            place = getattr(options, "out", None) or error.filename or "the output"
            return _fail(f"there is no room left for {place}. Free some, and run it again.", 1)
        cause = f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"
        return _fail(f"the computation failed ({cause}). Set JAXEPI_TRACEBACK=1 for details.", 1)
    return 0


def _has_checkpoint(options: argparse.Namespace) -> bool:
    return options.out is not None and (options.out / f"{options.command}.checkpoint").exists()


def _fail(message: object, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status


def _dispatch(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    if options.command in SCENARIO_COMMANDS:
        from .commands import run_command

        run_command(options)
    elif options.command == "doctor":
        from .machine import prepare

        # JAX reads its log level as it is imported, so this comes before the doctor's imports.
        prepare(options)
        from .doctor import doctor

        doctor(options)
    elif options.command == "new":
        from .new import new

        new(options.name, options.out)
    elif options.command == "schema":
        from jaxepi.io.scenario.schema import Document

        dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        print(json.dumps(dialect | Document.model_json_schema(), indent=2))
    else:
        import shtab

        print(shtab.complete(parser, options.shell))
