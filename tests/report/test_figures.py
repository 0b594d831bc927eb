"""Figures show what there is to see, under names that can be read."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import font_manager

from jaxepi import InputWarning
from jaxepi.numerics.quantile_levels import LEVELS
from jaxepi.report.figures import calibration, ensembles, style


def ensemble(**means):
    values = np.array(list(means.values()), float)[..., None]
    axes = {"compartment": list(means), "time": [0, 1], "group": [0]}
    return xr.Dataset({"mean": (list(axes), values)}, axes)


def test_a_compartment_that_stays_empty_gets_no_panel():
    figure = ensembles.fans(ensemble(S=[9, 8], V=[0, 0], I=[0, 1]))
    assert [axes.get_ylabel() for axes in figure.axes] == ["S", "I"]


def test_a_forecast_names_its_target_and_its_place():
    axes = {"column": ["value"], "level": list(LEVELS), "time": [7, 14]}
    table = xr.Dataset({"quantiles": (list(axes), np.ones((1, len(LEVELS), 2)))}, axes)
    hub = xr.Dataset({"target": ("column", ["wk inc flu hosp"])})
    figure = calibration.forecast(table.assign_attrs(location="06"), None, hub)
    assert (figure.axes[0].get_ylabel(), figure.get_suptitle()) == (
        "wk inc flu hosp",
        "location 06",
    )


def test_a_font_for_east_asian_names_is_used_or_missed(monkeypatch):
    fonts = font_manager.fontManager
    monkeypatch.setattr(fonts, "get_font_names", lambda: ["DejaVu Sans"])
    with pytest.warns(InputWarning, match="Noto Sans CJK"), style.styled():
        style.png(ensembles.fans(ensemble(感染=[1, 2])))
    monkeypatch.setattr(fonts, "get_font_names", lambda: ["DejaVu Sans", "Noto Sans CJK JP"])
    with style.styled():
        label = ensembles.fans(ensemble(感染=[1, 2])).axes[0].yaxis.label
    assert "Noto Sans CJK JP" in label.get_fontfamily()
