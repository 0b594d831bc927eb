"""Writing everything about a result into a folder, without harming what is there on failure."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jaxepi.errors import InputError
from jaxepi.io.results import UNFINISHED, Result, write_netcdf


def require_writable(folder: Path) -> None:
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot write under {folder}: {existing} is not a writable folder. Choose another."
        )


def save_result(result: Result, folder: str | Path) -> list[Path]:
    """Write the JSON, the netCDF file, CSV tables and figures and, for `run`, `report.html`.

    All files are finished first, and only then moved into place. Other files are left alone.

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
    # These are slow to import, and a command without --out has no use for them.
    import xarray as xr

    from .figures.plans import pictures
    from .spreadsheets import csv_files

    with staged(folder) as (staging, moved):
        drawn = pictures(result.steps)
        texts = dict(csv_files(result.steps))
        texts[f"{result.command}.json"] = _json(result)
        if result.command == "run":
            from .page import render

            texts["report.html"] = render(result, drawn)
        for title, text in texts.items():
            (staging / title).write_text(text, encoding="utf-8")
        for picture in drawn:
            (staging / f"{picture.name}.png").write_bytes(picture.png)
        write_netcdf(result.to_datatree(), staging / f"{result.command}.nc")
        tables = result.steps["fit"].tables if "fit" in result.steps else {}
        if "posterior" in tables:
            draws = {group: tables[group] for group in ("posterior", "sample_stats")}
            write_netcdf(xr.DataTree.from_dict(draws), staging / "posterior.nc")
    return moved


@contextlib.contextmanager
def staged(folder: str | Path) -> Iterator[tuple[Path, list[Path]]]:
    """A place to write, whose files move into `folder` once all are there, and their new paths."""
    folder = Path(folder)
    require_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    moved: list[Path] = []
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as name:
        yield Path(name), moved
        moved += [path.replace(folder / path.name) for path in sorted(Path(name).iterdir())]


def _json(result: Result) -> str:
    return json.dumps(result.summary, allow_nan=False) + "\n"


def save_unfinished(result: Result, folder: Path) -> None:
    """Keep the steps of `result` so far, as JSON and netCDF, apart from what `folder` holds."""
    with staged(folder / UNFINISHED) as (staging, _):
        (staging / f"{result.command}.json").write_text(_json(result), encoding="utf-8")
        write_netcdf(result.to_datatree(), staging / f"{result.command}.nc")


def discard_unfinished(command: str, folder: Path) -> None:
    """Remove what `save_unfinished` kept of this `command` under `folder`."""
    kept = folder / UNFINISHED
    for suffix in ("json", "nc"):
        (kept / f"{command}.{suffix}").unlink(missing_ok=True)
    # Another command's steps may be there.
    with contextlib.suppress(OSError):
        kept.rmdir()
