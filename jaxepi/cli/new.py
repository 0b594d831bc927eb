"""`jaxepi new`: copy a shipped scenario, with its files."""

import filecmp
import tomllib
from pathlib import Path

from jaxepi.errors import InputError, unknown
from jaxepi.io.files import named_files


def _examples_folder() -> Path:
    """The examples are inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "examples"


def new(name: str | None, folder: Path) -> None:
    shipped = {path.stem: path for path in sorted(_examples_folder().glob("*.toml"))}
    if name is None:
        for stem, path in shipped.items():
            print(f"{stem:<19}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return
    if name not in shipped:
        raise unknown("family or example", name, shipped)
    scenario = shipped[name]
    names = set(named_files(tomllib.loads(scenario.read_text(encoding="utf-8"))))
    sources = [scenario, *map(scenario.with_name, sorted(names))]
    for source in sources:
        # Two templates can share a file.
        there = folder / source.name
        shared = source != scenario and there.is_file() and filecmp.cmp(there, source, False)
        if there.exists() and not shared:
            raise InputError(
                f"{there} exists already. Move it, or choose another folder with --out."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in sources:
            (folder / source.name).write_bytes(source.read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from error
    print(f"Wrote {', '.join(str(folder / source.name) for source in sources)}.")
    print(f"Next: jaxepi run {folder / scenario.name} --out results")
