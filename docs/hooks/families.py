"""A MkDocs hook that gives each family a page, with the diagram and the equations of the report."""

from pathlib import Path

from mkdocs.structure.files import File

import jaxepi
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.families import FAMILIES
from jaxepi.report import mathml
from jaxepi.report.diagram import flow_diagram
from jaxepi.report.equations import typeset
from jaxepi.report.figures.style import png, styled

EXAMPLES = Path(__file__).parents[2] / "examples"


def page_of(name, family, scenario):
    lines = [mathml.line(line.markup) if line.markup else line.text for line in typeset(scenario)]
    equations = "\n".join(f"<p>{line}</p>" for line in lines)
    return f"""# {name}

{family.__doc__.splitlines()[0]}
In Python it is [`{family.__name__}`][jaxepi.models.families.{family.__name__}].

![Its compartments and flows]({name}.png)

## Equations

Each F counts those who have passed through a flow, and each W is a Brownian motion. The noise is
that of the example below, and any other kind can take its place.

<div class="equations">{equations}</div>

## An example

`jaxepi new {name}` writes this scenario.

```toml
{(EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")}```
"""


def on_files(files, config):
    for name, family in FAMILIES.items():
        scenario = jaxepi.load_scenario(EXAMPLES / f"{name}.toml")
        with styled():
            diagram = png(flow_diagram(Dynamics(scenario.model, scenario.initial)))
        for suffix, content in (("md", page_of(name, family, scenario)), ("png", diagram)):
            files.append(File.generated(config, f"families/{name}.{suffix}", content=content))
    return files
