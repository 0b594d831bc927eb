"""Record what a release does. Run it in an empty folder, with that release first on the path:

    PYTHONPATH=RELEASE:CHECKOUT/tests python -m released.record COMMIT [NAME]...

A name is `api`, or one of that release's commands or modules in `releases.py`. Without any,
everything is recorded.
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

from . import api, program
from .recordings import DEVICES, plain
from .releases import RELEASES


def record_command(release, name):
    """Keep its result, the names of its files, and its checkpoint as a kill would leave it."""
    run = release.commands[name]
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(CheckpointFile, "discard", CheckpointFile.flush),
    ):
        status = command_line([run.command, str(run.path), "--out", folder])
        assert status == 0
        shutil.copy(Path(folder) / f"{run.command}.nc", release.folder / f"{name}.nc")
        checkpoint = Path(folder) / f"{run.command}.checkpoint"
        assert checkpoint.exists() == (run.share_done is not None)
        files = sorted(path.name for path in Path(folder).iterdir() if path != checkpoint)
        others = release.recorded("files") if (release.folder / "files.json").exists() else {}
        write(release, "files", others | {name: files})
        if checkpoint.exists():
            content = checkpoint.read_bytes()
            length = int(run.share_done * len(content))
            (release.folder / f"{name}.checkpoint").write_bytes(content[:length])


def write(release, name, answers):
    """One line for each key, so that a change shows where it is."""
    lines = [f"{json.dumps(key)}: {json.dumps(plain(value))}" for key, value in answers.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    (release.folder / f"{name}.json").write_text(text, encoding="utf-8")


def main(commit, *names):
    release = RELEASES[commit]
    checkout = Path(jaxepi.__file__).parents[1]
    if checkout.resolve() == api.CHECKOUT.resolve():
        sys.exit(f"jaxepi is this checkout's own. Put a checkout of {commit} first on the path.")
    release.folder.mkdir(exist_ok=True)
    # JAX has read the variable already. It tells the command line to leave the devices alone.
    os.environ["JAX_NUM_CPU_DEVICES"] = str(DEVICES)
    jax.config.update("jax_num_cpu_devices", DEVICES)
    program.set_up()
    for name in names or ["api", *release.commands, *release.modules]:
        if name == "api":
            (release.folder / "api.txt").write_text(api.describe(checkout), encoding="utf-8")
        elif name in release.modules:
            write(release, name, {title: case() for title, case in release.cases(name).items()})
        else:
            record_command(release, name)


if __name__ == "__main__":
    main(*sys.argv[1:])
