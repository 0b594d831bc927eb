"""Record what a release does. Run it in an empty folder, with that release first on the path:

    PYTHONPATH=RELEASE:CHECKOUT/tests python -m released.record [NAME]...

A name is a command, `program`, `seeded` or `api`. Without any, everything is recorded.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax

import jaxepi
from jaxepi.cli import main as command_line
from jaxepi.io.checkpoints import CheckpointFile

from . import api, program, seeded
from .recordings import DEVICES, RECORDED, SCENARIO_OF, SCENARIOS, plain, recorded

SHARE_DONE = {"fit": 0.8, "simulate": 0.8, "sweep": 0.6, "forecast": 0.5, "run": 0.85}
"""How much of its records each command had written when it was stopped."""


def record_command(command):
    """Keep its result, the names of its files, and its checkpoint as a kill would leave it."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(CheckpointFile, "discard", CheckpointFile.flush),
    ):
        status = command_line([command, str(SCENARIOS / SCENARIO_OF[command]), "--out", folder])
        assert status == 0
        shutil.copy(Path(folder) / f"{command}.nc", RECORDED)
        checkpoint = Path(folder) / f"{command}.checkpoint"
        assert checkpoint.exists() == (command in SHARE_DONE)
        files = sorted(path.name for path in Path(folder).iterdir() if path != checkpoint)
        write("files", recorded("files") | {command: files})
        if checkpoint.exists():
            content = checkpoint.read_bytes()
            length = int(SHARE_DONE[command] * len(content))
            (RECORDED / checkpoint.name).write_bytes(content[:length])


def write(name, answers):
    """One line for each key, so that a change shows where it is."""
    lines = [f"{json.dumps(key)}: {json.dumps(plain(value))}" for key, value in answers.items()]
    (RECORDED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main(names):
    # JAX has read the variable already. It tells the command line to leave the devices alone.
    os.environ["JAX_NUM_CPU_DEVICES"] = str(DEVICES)
    jax.config.update("jax_num_cpu_devices", DEVICES)
    program.set_up()
    for name in names or [*SCENARIO_OF, "program", "seeded", "api"]:
        if name == "program":
            write(name, {part.__name__: part() for part in program.PARTS})
        elif name == "seeded":
            write(name, {title: case() for title, case in seeded.CASES.items()})
        elif name == "api":
            stub = api.describe(Path(jaxepi.__file__).parents[1])
            api.RELEASED.write_text(stub, encoding="utf-8")
        else:
            record_command(name)


if __name__ == "__main__":
    main(sys.argv[1:])
