"""Checkpoints and progress of searches, and the shading of a map."""

import numpy as np
import pytest
from cases import KEY, Linear, approx

import jaxepi
from jaxepi.report.figures.maps import _sides
from jaxepi.stability.search import recording

MODEL = Linear([[-0.5]], noise=jaxepi.Proportional({"x": 0.8}))
SIMULATED = jaxepi.MeanSquare("simulation", about="disease-free", tolerance=0.02)


@pytest.mark.slow
def test_an_interrupted_search_goes_on_from_its_checkpoint(monkeypatch):
    rounds = []
    simulate = recording.simulate
    # Patching the dictionary keeps the stored programs, which this changes nothing about.
    monkeypatch.setitem(vars(recording), "simulate", lambda *x: rounds.append(1) or simulate(*x))

    def search(**options):
        rounds.clear()
        return jaxepi.noise_threshold(MODEL, SIMULATED, key=KEY, **options).scale, len(rounds)

    def interrupt(share):
        if len(rounds) == 4:
            raise KeyboardInterrupt

    whole, count = search()
    store = {}
    with pytest.raises(jaxepi.SearchInterrupted):
        search(checkpoint=store, progress=interrupt)
    assert search(checkpoint=store) == (whole, count - 4)
    assert search(checkpoint=store) == (whole, 0)


@pytest.mark.slow
def test_a_critical_value_shows_its_progress():
    shares = []
    criterion = jaxepi.MeanSquare(about="disease-free")
    found = jaxepi.critical_value(MODEL, criterion, "noise.sigma.x", progress=shares.append)
    assert found.value == approx(1)
    assert len(shares) > 2
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize("way", [1, -1])
def test_the_shading_follows_a_boundary_that_the_grid_alone_would_misplace(way):
    def margin(x, y):
        return np.hypot(x, y) ** 4 - 0.8**4

    ticks = np.linspace(0, 1, 4)
    angles = np.linspace(0, np.pi / 2, 40)[::way]
    circle = 0.8 * np.column_stack([np.cos(angles), np.sin(angles)])
    sides = _sides(margin(*np.meshgrid(ticks, ticks)), [circle])
    truth = margin(*np.meshgrid(*[np.linspace(0, 1, len(sides))] * 2))
    assert (np.sign(sides) == np.sign(truth))[np.abs(truth) > 1e-3].all()
