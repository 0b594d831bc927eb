"""A MkDocs hook that fills the API reference from the stub, where the public names are listed."""

import ast
from pathlib import Path

STUB = Path(__file__).parents[2] / "jaxepi" / "__init__.pyi"
SECTIONS = {
    "Models": ("models", "analysis"),
    "Ensembles": ("simulation",),
    "Stability": ("stability",),
    "Calibration": ("calibration",),
    "Scenarios and results": ("io", "workflows", "report"),
    "Errors and warnings": ("errors",),
}


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    modules = {
        node.names[0].name: node.module
        for node in ast.parse(STUB.read_text()).body
        if isinstance(node, ast.ImportFrom)
    }
    for title, layers in SECTIONS.items():
        markdown += f"\n## {title}\n"
        for name, module in sorted(modules.items()):
            if module.partition(".")[0] in layers:
                markdown += f"\n::: jaxepi.{module}.{name}\n"
    return markdown
