"""How the results of Python functions print, convert and draw themselves."""

from . import calibration, ensembles, equilibria, scenarios, stability
from .base import as_html, as_text, dataset, frame, plot

__all__ = [
    "as_html",
    "as_text",
    "calibration",
    "dataset",
    "ensembles",
    "equilibria",
    "frame",
    "plot",
    "scenarios",
    "stability",
]
