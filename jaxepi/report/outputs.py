"""Writing everything about a result into a folder, without harming what is there on failure."""

import contextlib
import json
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.errors import InputError, note
from jaxepi.io.results import UNFINISHED, Result, Step, load_result, write_netcdf
from jaxepi.summaries.arviz import GROUPS

# Matplotlib, pandas and xarray are slow to import, and a command without --out needs none of them.
if TYPE_CHECKING:
    from .figures.plans import Picture

_PREVIOUS = "previous"


def require_writable(folder: Path) -> None:
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot write under {folder}: {existing} is not a writable folder. Choose another."
        )


def save_result(result: Result, folder: str | Path) -> list[Path]:
    """Write the JSON, the netCDF file, CSV tables and figures and, for `run`, `report.html`.

    All files are finished first, and only then moved into place. Other files are left alone.
    Those of another scenario that would be replaced go to the folder `previous`, with a warning.

    Args:
        result: what `run` or `load_result` returned.
        folder: where to write. It is made if need be.

    Returns:
        The paths of the files.

    Example:
        ```python
        jaxepi.save_result(jaxepi.run("boarding-school.toml", "data"), "results")
        ```
    """
    import xarray as xr

    with staged(folder) as (staging, moved):
        _write_record(result, staging)
        drawn = write_tables_and_figures(result.steps, staging)
        if result.command == "run":
            from .page import render

            (staging / "report.html").write_text(render(result, drawn), encoding="utf-8")
        tables = result.steps["fit"].tables if "fit" in result.steps else {}
        if "posterior" in tables:
            draws = {group: tables[group] for group in GROUPS if group in tables}
            write_netcdf(xr.DataTree.from_dict(draws), staging / "posterior.nc")
        _keep_other_results(result, Path(folder), [path.name for path in staging.iterdir()])
    return moved


def _keep_other_results(result: Result, folder: Path, names: list[str]) -> None:
    """Move those of these files aside that a run of another scenario has left in `folder`."""
    replaced = [folder / name for name in sorted(names) if (folder / name).is_file()]
    record = folder / f"{result.command}.nc"
    if record not in replaced or _is_of(record, result):
        return
    (folder / _PREVIOUS).mkdir(exist_ok=True)
    for path in replaced:
        path.replace(folder / _PREVIOUS / path.name)
    note(f"{folder} held the result of another scenario, which is now in {folder / _PREVIOUS}.")


def _is_of(record: Path, result: Result) -> bool:
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        return load_result(record).scenario.digest() == result.scenario.digest()
    return False


@contextlib.contextmanager
def staged(folder: str | Path) -> Iterator[tuple[Path, list[Path]]]:
    """A temporary folder, whose files move into `folder` if the block ends without an error.

    The list that comes with it is then filled with their new paths.
    """
    folder = Path(folder)
    require_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    moved: list[Path] = []
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as name:
        yield Path(name), moved
        moved += [path.replace(folder / path.name) for path in sorted(Path(name).iterdir())]


def _write_record(result: Result, folder: Path) -> None:
    summary = json.dumps(result.summary, allow_nan=False) + "\n"
    (folder / f"{result.command}.json").write_text(summary, encoding="utf-8")
    write_netcdf(result.to_datatree(), folder / f"{result.command}.nc")


def write_tables_and_figures(
    steps: Mapping[str, Step], folder: Path, prefix: str = ""
) -> list["Picture"]:
    """Write the CSV and PNG files of `steps`, whose names begin with `prefix`."""
    from .figures.plans import pictures
    from .spreadsheets import csv_files

    for name, text in csv_files(steps):
        (folder / f"{prefix}{name}").write_text(text, encoding="utf-8")
    drawn = pictures(steps)
    for picture in drawn:
        (folder / f"{prefix}{picture.name}.png").write_bytes(picture.png)
    return drawn


def save_unfinished(result: Result, folder: Path) -> None:
    """Keep the steps of `result` so far, as JSON and netCDF, apart from what `folder` holds."""
    with staged(folder / UNFINISHED) as (staging, _):
        _write_record(result, staging)


def discard_unfinished(command: str, folder: Path) -> None:
    """Remove what `save_unfinished` kept of this `command` under `folder`."""
    kept = folder / UNFINISHED
    for suffix in ("json", "nc"):
        (kept / f"{command}.{suffix}").unlink(missing_ok=True)
    # Another command's steps may be there.
    with contextlib.suppress(OSError):
        kept.rmdir()
