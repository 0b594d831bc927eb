"""What a command produced, and the netCDF file that keeps all of it."""

import importlib.metadata
import json
import platform
import tomllib
from collections.abc import MutableMapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypedDict, cast

import numpy as np
import tomli_w
from pydantic import JsonValue

from jaxepi.errors import InputError
from jaxepi.presenting import Described

from .files import Files
from .scenario.scenario import Scenario

# Xarray is slow to import, and a command without --out has no use for it.
if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
UNFINISHED = "unfinished"
"""The folder, within that of a result, for the steps that have ended while a command has not."""
_PACKAGES = ("jaxepi", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpyro", "numpy", "scipy")

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"


def jsonable(value: object) -> Json:
    """`value` in plain types, with `None` for what is not finite."""
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if value is None or isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return array.tolist()
    plain = array.astype(float).astype(object)
    plain[~np.isfinite(array)] = None
    return plain.tolist()


@dataclass(frozen=True)
class Step:
    """What one step of a command found.

    Attributes:
        summary: its JSON object.
        tables: name → its arrays, as a labelled data set.
        failure: why it did not converge, if it did not.
    """

    summary: dict[str, JsonValue]
    tables: MutableMapping[str, "xr.Dataset"] = field(default_factory=dict)
    failure: str | None = None

    @property
    def warnings(self) -> list[str]:
        return cast(list[str], self.summary["warnings"])


class Environment(TypedDict):
    """What a result was computed with, as a dict.

    Attributes:
        versions: package → its version.
        precision: 32 or 64 bits.
        devices: their number and kind.
    """

    versions: dict[str, str]
    precision: int
    devices: str


def environment(computed: bool) -> Environment:
    """The environment of this process. Unless anything was `computed`, JAX is not started."""
    if not computed:
        return Environment(versions=package_versions(), precision=64, devices="none")
    import jax

    from jaxepi.runtime.devices import devices

    used = devices()
    return Environment(
        versions=package_versions(),
        precision=8 * jax.dtypes.canonicalize_dtype(float).itemsize,
        devices=f"{len(used)} × {used[0].device_kind}",
    )


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {
        name: importlib.metadata.version(name) for name in _PACKAGES
    }


@dataclass(frozen=True, repr=False)
class Result(Described):
    """The steps of one command, with all that is needed to repeat it.

    Attributes:
        command: the command that was run.
        steps: by name, in the order in which they ran.
        scenario: with its overrides applied, its seeds, and the contents of the files it read.
        environment: the package versions, the precision and the devices.
        from_fit: the saved fit that it started from, if any.

    Example:
        ```python
        result = jaxepi.run("boarding-school.toml", "data")
        result.steps["data"].tables["series"]
        ```
    """

    command: str
    steps: dict[str, Step]
    scenario: Scenario
    environment: Environment
    from_fit: Step | None = None

    @property
    def summary(self) -> dict[str, JsonValue]:
        """What `--json` prints."""
        if self.command == "run":
            return {name: step.summary for name, step in self.steps.items()}
        return (self.steps.get(self.command) or list(self.steps.values())[-1]).summary

    @property
    def fit(self) -> Step | None:
        """The fit that it made, or else the one that it started from."""
        return self.steps.get("fit") or self.from_fit

    @property
    def failure(self) -> str | None:
        """Why a step did not converge, or `None` if all did."""
        return next((step.failure for step in self.steps.values() if step.failure), None)

    @property
    def warnings(self) -> list[str]:
        """The warnings of every step."""
        return [warning for step in self.steps.values() for warning in step.warnings]

    def to_datatree(self) -> "xr.DataTree":
        """Everything, with a group for each step and, within it, one for each table."""
        import xarray as xr

        scenario = self.scenario
        root = {
            "jaxepi_format": FORMAT,
            "command": self.command,
            "scenario_name": scenario.name,
            "scenario": tomli_w.dumps(scenario.raw),
            "environment": json.dumps(self.environment),
            "steps": json.dumps(list(self.steps)),
        }
        # The overrides of a run that made its own fit were only where that fit started.
        if self.from_fit and scenario.overridden:
            root["overridden"] = json.dumps(sorted(scenario.overridden))
        groups = {"/": xr.Dataset(attrs=root)}
        steps = self.steps | ({"from_fit": self.from_fit} if self.from_fit else {})
        for name, step in steps.items():
            text = json.dumps(
                {"summary": step.summary, "failure": step.failure, "tables": list(step.tables)}
            )
            groups[f"/{name}"] = _stored(text.encode())
            groups |= {f"/{name}/{title}": table for title, table in step.tables.items()}
        for number, (name, content) in enumerate(scenario.files.contents.items()):
            groups[f"/inputs/file_{number}"] = _stored(content, name=name)
        return xr.DataTree.from_dict(groups)


def _stored(content: bytes, **attributes: str) -> "xr.Dataset":
    import xarray as xr

    stored = xr.Dataset({"content": ("byte", np.frombuffer(content, np.uint8))}, attrs=attributes)
    stored["content"].encoding["zlib"] = bool(content)
    return stored


def write_netcdf(tree: "xr.DataTree", path: Path) -> None:
    tree.to_netcdf(path, engine="h5netcdf")


def load_result(path: str | Path) -> Result:
    """Read a result back.

    Args:
        path: its `.nc` file. In a folder, the latest of `run`, `fit` and `forecast` is taken.
            If there is none, it is the latest of those that a command left unfinished.

    Returns:
        The result, as `run` returned it.

    Example:
        ```python
        jaxepi.save_result(jaxepi.run("boarding-school.toml", "data"), "results")
        jaxepi.load_result("results/data.nc").summary
        ```
    """
    import xarray as xr

    path = Path(path)
    if path.is_dir():
        path = _latest(path) or _latest(path / UNFINISHED) or path / "run.nc"
    path = path.with_suffix(".nc") if path.suffix == ".json" else path
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        if tree.attrs["jaxepi_format"] > FORMAT:
            raise InputError(
                f"{path} has format {tree.attrs['jaxepi_format']}, and this version reads {FORMAT}."
                " Upgrade jaxepi."
            )
        return _result(tree, path)
    except InputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        cause = "it is damaged, or of another kind" if path.exists() else "there is no such file"
        raise InputError(
            f"cannot read a result from {path}: {cause}. Give a .nc file written under --out."
        ) from error


def _latest(folder: Path) -> Path | None:
    saved = [folder / f"{command}.nc" for command in ("run", "fit", "forecast")]
    existing = [each for each in saved if each.exists()]
    return max(existing, key=lambda each: each.stat().st_mtime, default=None)


def _result(tree: "xr.DataTree", path: Path) -> Result:
    groups = tree.children
    inputs = groups["inputs"].children.values() if "inputs" in groups else ()
    files = Files(path.parent, {node.attrs["name"]: _content(node) for node in inputs})
    scenario = Scenario(tree.attrs["scenario_name"], tomllib.loads(tree.attrs["scenario"]), files)
    scenario.overridden = set(json.loads(tree.attrs.get("overridden", "[]")))
    scenario.stored = True
    return Result(
        command=tree.attrs["command"],
        steps={name: _step(groups[name]) for name in json.loads(tree.attrs["steps"])},
        scenario=scenario,
        environment=json.loads(tree.attrs["environment"]),
        from_fit=_step(groups["from_fit"]) if "from_fit" in groups else None,
    )


def _content(node: "xr.DataTree") -> bytes:
    return node.dataset["content"].to_numpy().tobytes()


def _step(node: "xr.DataTree") -> Step:
    saved = json.loads(_content(node))
    tables = {title: node.children[title].to_dataset(inherit=False) for title in saved["tables"]}
    return Step(summary=saved["summary"], tables=tables, failure=saved["failure"])
