"""What the experiments share: their flags, their set-up, and the page that each one writes."""

import argparse
from pathlib import Path

import jaxepi
from jaxepi.report.figures.style import png

EXAMPLES = Path(__file__).parents[1] / "examples"


def start(description, *, data=False, configure=True, cache=True, more=None):
    """Parse the flags and set JAX up. `more(parser)` adds an experiment's own."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="far less work, to check that it runs")
    parser.add_argument(
        "--out", type=Path, default=Path("results/experiments"), help="output folder"
    )
    if data:
        parser.add_argument(
            "data", type=Path, help="the folder of data files: see docs/experiments.md"
        )
    if more:
        more(parser)
    options = parser.parse_args()
    if configure:
        jaxepi.configure(cache=cache)
    return options


def example(name, overrides=None):
    return jaxepi.load_scenario(EXAMPLES / f"{name}.toml", overrides)


class Page:
    """Markdown, with its figures beside it."""

    def __init__(self, folder, name, title):
        self.folder, self.name, self.parts = Path(folder), name, [f"# {title}"]
        self.folder.mkdir(parents=True, exist_ok=True)

    def text(self, *paragraphs):
        self.parts += paragraphs

    def table(self, header, rows):
        lines = [header, ["---"] * len(header), *rows]
        cells = [[f"{c:.6g}" if isinstance(c, float) else str(c) for c in line] for line in lines]
        self.text("\n".join("| " + " | ".join(line) + " |" for line in cells))

    def figure(self, name, figure, caption):
        path = self.folder / f"{self.name}-{name}.png"
        path.write_bytes(png(figure))
        self.text(f"![{name}]({path.name})", caption)

    def save(self):
        text = "\n\n".join(self.parts) + "\n"
        (self.folder / f"{self.name}.md").write_text(text, encoding="utf-8")
        print(text)
