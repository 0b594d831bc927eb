"""A MkDocs hook that fills the API reference from the stub, where the public names are listed."""

import ast
from pathlib import Path

STUB = Path(__file__).parents[2] / "jaxepi" / "__init__.pyi"
SECTIONS = {
    "Models": ("models", "numerics", "equilibria", "analysis"),
    "Ensembles": ("simulation", "runtime"),
    "Stability": ("stability", "stationary"),
    "Calibration": ("calibration",),
    "Decisions": ("decisions",),
    "Scenarios and results": ("io", "workflows", "report"),
    "Errors and warnings": ("errors",),
}
TYPES = """
## Types

The signatures above name these types. You receive them from jaxepi, or pass plain values as them.
To annotate your own code, import them from `jaxepi.typing`.
"""
FOR_SUBCLASSES = """
## For subclasses

A component, an event, a delay kernel or a likelihood of your own builds and receives these. Import
them from `jaxepi.extend`. [Architecture](architecture.md#extending-it) lists the base classes.
"""


def listed(path):
    """Name → its module, for each name that the file imports."""
    nodes = [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.ImportFrom)]
    return {each.name: node.module for node in nodes for each in node.names}


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    modules = listed(STUB)
    for title, layers in SECTIONS.items():
        markdown += f"\n## {title}\n"
        for name, module in sorted(modules.items()):
            if module.partition(".")[0] in layers:
                markdown += f"\n::: jaxepi.{module}.{name}\n"
    for opening, file in ((TYPES, "typing.py"), (FOR_SUBCLASSES, "extend.py")):
        markdown += opening
        for name, module in sorted(listed(STUB.with_name(file)).items()):
            markdown += f"\n::: jaxepi.{module}.{name}\n"
    return markdown
