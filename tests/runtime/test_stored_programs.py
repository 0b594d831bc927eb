"""Whole processes that share a cache, between which the model or the package is edited."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cases import approx

import jaxepi

pytestmark = pytest.mark.slow

SCENARIO = """
format = 1

[model]
compartments = ["x"]

[parameters]
inflow = 6

[[flow]]
name = "arrival"
to = "x"
rate = "inflow"

[[flow]]
name = "departure"
from = "x"
rate = "2 * x"

[initial]
x = 1
"""
SCRIPT = """
import json, pathlib, sys
import jax, jaxepi

jaxepi.configure(cores=2, cache="no cache" not in sys.argv)
from jaxepi.models.dynamics import Dynamics
from jaxepi.numerics.programs.compiling import jit_once

if "edit meanwhile" in sys.argv:
    file = pathlib.Path("jaxepi/models/dynamics.py")
    file.write_text(file.read_text().replace("return 2 * self.pack(", "return 3 * self.pack("))

class Own(jaxepi.AbstractModel):
    compartments, infected = ("x",), ()

    def flows(self, t, state):
        return [jaxepi.Flow("arrival", None, "x", 7.0)]

traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **rest: traced.append(fun_name)
)
setup = jaxepi.load_scenario("scenario.toml").problem.setup()
dynamics = Dynamics(setup.model, setup.initial)
x = dynamics.pack(dynamics.start())
field = jit_once(Dynamics.field)
found = {"field": field(dynamics, x).item()}
found["traced"] = "field" in traced
found["own"] = field(Dynamics(Own(), {"x": 1}), x).item()
# Nothing else in this process has made JAX load LAPACK.
found["inverse"] = jit_once(jax.scipy.linalg.inv)(x[None] + 3).item()
print(json.dumps(found))
"""


@pytest.fixture
def project(tmp_path):
    shutil.copytree(
        Path(jaxepi.__file__).parent,
        tmp_path / "jaxepi",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    (tmp_path / "script.py").write_text(SCRIPT)
    return tmp_path


def run(project, *arguments):
    """The scenario's drift, whether that was traced, and the drift of the Python model."""
    variables = {"JAXEPI_CACHE": str(project / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "script.py", *arguments],
        cwd=project,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["inverse"] == approx(0.25)
    return found["field"], found["traced"], found["own"]


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_no_edit_is_answered_by_a_stale_program(project):
    assert run(project, "no cache") == (4, True, 7)
    assert not (project / "cache").exists()
    assert run(project) == (4, True, 7)

    edit(project / "scenario.toml", "inflow = 6", "inflow = 8")
    edit(project / "script.py", "7.0", "9.0")
    assert run(project) == (6, False, 9)

    edit(project / "scenario.toml", "2 * x", "3 * x")
    assert run(project) == (5, True, 9)

    source = project / "jaxepi/models/dynamics.py"
    edit(source, "return self.pack(self.drift(", "return 2 * self.pack(self.drift(")
    assert run(project) == (10, True, 18)

    # This process runs the code that it imported, which it must not store as the edited code's.
    assert run(project, "edit meanwhile") == (10, True, 18)
    assert run(project) == (15, True, 27)
    assert run(project) == (15, False, 27)
