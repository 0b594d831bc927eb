"""A MkDocs hook that makes a page of each notebook, with its outputs, and a gallery of them."""

import base64
import html
from pathlib import Path

import nbformat
from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
LINK_TO_DOCS = "](../docs/"
"""So a notebook links to the manual. Its page lies within the manual already."""


def notebooks(config):
    """By name, in the order of the site's navigation."""
    navigation = str(config.nav)
    paths = sorted(NOTEBOOKS.glob("*.ipynb"), key=lambda x: navigation.index(f"guides/{x.stem}.md"))
    return {path.stem: nbformat.read(path, 4) for path in paths}


def output_of(output, name, images):
    """One output as Markdown. A figure is added to `images`."""
    data = output.get("data", {})
    if "image/png" in data:
        file = f"{name}-{len(images) + 1}.png"
        images[file] = base64.b64decode(data["image/png"])
        return f"![Figure {len(images)} of this guide]({file})"
    if "text/html" in data:
        # The theme styles only a table without a class.
        plain = data["text/html"].replace(' border="1" class="dataframe"', "")
        return f'<div class="output">{plain}</div>'
    text = output.get("text") or data.get("text/plain", "")
    return f'<div class="output"><pre>{html.escape(text.rstrip())}</pre></div>'


def page_of(name, notebook):
    parts, images = [], {}
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source.replace(LINK_TO_DOCS, "](../").replace(".ipynb)", ".md)"))
        else:
            parts.append(f"```python\n{cell.source}\n```")
            parts += [output_of(output, name, images) for output in cell.outputs]
    parts.append(f"This guide is the notebook `notebooks/{name}.ipynb`.")
    return "\n\n".join(parts), images


def on_files(files, config):
    def add(path, content):
        files.append(File.generated(config, f"guides/{path}", content=content))

    cards = []
    for name, notebook in notebooks(config).items():
        page, images = page_of(name, notebook)
        add(f"{name}.md", page)
        for file, content in images.items():
            add(file, content)
        title = page.splitlines()[0].removeprefix("# ")
        cards.append(f"- [![]({list(images)[-1]}) {title}]({name}.md)")
    grid = '<div class="grid cards" markdown>\n\n' + "\n".join(cards) + "\n\n</div>"
    add("index.md", f"# Gallery\n\nEach guide takes one question to its answer.\n\n{grid}\n")
    return files
