"""The notebooks and the manual's code run, and the package works once installed elsewhere."""

import os
import re
import subprocess
import sys
from math import exp
from pathlib import Path

import pytest
import references
from cases import strict_json

import jaxepi
import jaxepi.extend
import jaxepi.typing

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def _shared_compilations(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", os.environ["JAXEPI_CACHE"])
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def run(*arguments, **options):
    done = subprocess.run(
        list(map(str, arguments)), capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks(notebook, tmp_path):
    tools = Path(sys.executable).parent
    paths = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    run(tools / "jupyter-execute", notebook, f"--output={tmp_path / 'done.ipynb'}", env=paths)
    figures = (tmp_path / "done.ipynb").read_text("utf-8").count('"image/png"')
    assert figures == notebook.read_text("utf-8").count('"image/png"') > 0


def test_the_api_reference_has_every_public_name(tmp_path):
    run(sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT)
    page = (tmp_path / "api.html").read_text()
    assert "reporting" in page.partition('.Poisson"')[2].partition("<h3")[0]
    shown = set(re.findall(r'<h3 id="[\w.]+\.(\w+)"', page))
    assert shown == {*jaxepi.__all__, *jaxepi.typing.__all__, *jaxepi.extend.__all__}


def test_the_python_of_the_tutorial():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "index.md").read_text(), re.DOTALL)
    scale = run(sys.executable, "-c", "\n".join(blocks)).splitlines()[-1].split()[0]
    # The noise is 0.2β, and the outbreak fails above √(2(β − γ)).
    best, _ = references.school_maximum()
    critical = (2 * (best["beta"] - best["gamma"])) ** 0.5
    assert float(scale) == pytest.approx(critical / (0.2 * best["beta"]), rel=0.01)


def test_the_readme_shows_what_its_model_prints():
    code, shown = re.findall(
        r"```(?:python|text)\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL
    )
    assert run(sys.executable, "-c", code) == shown
    # The infected die out once the variance of transmission is above twice their growth rate.
    scale = (2 * (0.5 - 0.25)) ** 0.5 / 0.5
    assert f"{scale:.4f}" in shown
    assert f"{-scale / (2 * (0.5 - 0.25)):.4f}" in shown


def test_the_python_of_the_page_on_components():
    page = (ROOT / "docs" / "components.md").read_text()
    (block,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    sd = re.findall(r"[\d.]+", run(sys.executable, "-c", block))[-1]
    # The logarithm has the variance σ²/(2θ). An sd of 1,000 paths has an error of 2.3%.
    variance = 0.05**2 / 0.2
    assert float(sd) == pytest.approx(0.4 * (exp(2 * variance) - exp(variance)) ** 0.5, rel=0.1)


def test_the_python_of_the_page_on_structured_populations():
    page = (ROOT / "docs" / "structured.md").read_text()
    (block,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    check = "print(np.linalg.eigvals(np.kron(model.contacts, commuting.toarray())).real.max() * 4)"
    lines = run(sys.executable, "-c", block + check).splitlines()
    # The first cases return to the susceptible of the disease-free state.
    assert float(lines[0]) == pytest.approx(float(lines[-1]), rel=2e-4)


def test_the_commands_of_the_tutorial_from_a_wheel(tmp_path):
    site, folder = tmp_path / "site", tmp_path / "empty"
    folder.mkdir()
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        site,
        *tmp_path.glob("*.whl"),
    )
    installed = os.environ | {
        "PYTHONPATH": str(site),
        "PATH": f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}",
    }
    options = {"cwd": folder, "env": installed}
    assert run(sys.executable, "-c", "import jaxepi; print(jaxepi.__file__)", **options).startswith(
        str(site)
    )
    for block in re.findall(
        r"```sh\n(.*?)```", (ROOT / "docs" / "index.md").read_text(), re.DOTALL
    ):
        run("sh", "-ec", block, **options)
    # The example's counts were simulated with a transmission of 0.33.
    assert strict_json((folder / "results" / "run.json").read_text())["fit"]["estimate"][
        "beta"
    ] == pytest.approx(0.33, rel=0.05)
    assert (folder / "results" / "report.html").exists()
