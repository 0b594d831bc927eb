"""Assembling PTX for an A100, with the ptxas that JAX's CUDA plugin installs."""

import importlib.util
import re
import subprocess
import tempfile
from pathlib import Path


def assemble(text):
    """The registers of a thread, and the bytes that it spills to memory."""
    folders = importlib.util.find_spec("nvidia").submodule_search_locations
    ptxas = next(path for folder in folders for path in Path(folder).glob("*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernel.ptx").write_text(text)
        command = [ptxas, "--gpu-name=sm_80", "--verbose", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"ptxas refuses a kernel: {done.stderr}")
    registers = re.search(r"Used (\d+) registers", done.stderr)
    spills = re.search(r"(\d+) bytes spill stores", done.stderr)
    return int(registers[1]), int(spills[1])
