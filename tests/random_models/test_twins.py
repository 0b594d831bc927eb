"""A model with axes and stages equals its flat, written-out twin."""

import os

import jax
import numpy as np
import pytest
from cases import KEY, approx, simulate, within
from random_models.twins import TIMES, Twins, summed

import jaxepi

NOISE = {"kind": "flow", "sigma": {"infection": 0.2}}
pytestmark = pytest.mark.filterwarnings("ignore:The noise on the flow")
SEEDS = [
    pytest.param(seed, marks=pytest.mark.validate if seed else pytest.mark.slow)
    for seed in range(int(os.environ.get("JAXEPI_SHAPES", "4")))
]


@pytest.mark.parametrize("seed", SEEDS)
def test_twins_have_the_same_paths_and_r0(seed):
    twins = [each.problem for each in Twins(seed).both(noise=NOISE)]
    options = {"paths": 16, "step": 0.125, "key": KEY, "quantiles": (), "keep_paths": True}
    ours, flat = (simulate(each, None, TIMES, **options).paths for each in twins)
    assert np.std(ours["R"][:, -1], axis=0).min() > 0
    for name in "SEIR":
        assert np.asarray(ours[name]) == approx(summed(flat, name), rel=1e-9, abs=1e-9)
    ours, flat = (jaxepi.reproduction_number(each).value for each in twins)
    assert ours == approx(flat, rel=1e-9)


@pytest.mark.parametrize("solver", ["multinomial", "gillespie"])
@pytest.mark.parametrize("seed", SEEDS)
def test_twins_have_the_same_whole_counts(seed, solver):
    ends = []
    for at, twin in enumerate(Twins(seed).both()):
        options = {"paths": 1000, "step": 0.125, "key": jax.random.key(at), "solver": solver}
        found = simulate(twin.problem, None, TIMES[:3], quantiles=(), keep_paths=True, **options)
        ends.append(np.array([summed(found.paths, name)[:, -1] for name in "SEIR"]))
    assert (ends[0] % 1 == 0).all()
    error = np.hypot(*(each.std(axis=1) for each in ends)) / 1000**0.5
    within(ends[0].mean(axis=1), ends[1].mean(axis=1), error, errors=4.5)


@pytest.mark.parametrize("seed", SEEDS)
def test_twins_have_the_same_likelihoods(seed):
    twins = Twins(seed).both(noise=NOISE)
    for method in (jaxepi.Trajectory(), jaxepi.KalmanFilter(step=0.125)):
        ours, flat = (
            jaxepi.log_likelihood(x.problem, None, x.data, None, method).log_likelihood
            for x in twins
        )
        assert np.isfinite(float(flat))
        assert float(ours) == approx(float(flat), rel=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_twins_have_the_same_long_run_and_threshold(seed):
    twins = Twins(seed).both(noise=NOISE, threshold={"criterion": "mean-square"})
    ours, flat = (jaxepi.run(each, "analyze").summary for each in twins)
    assert ours["outbreak_probability"] == approx(flat["outbreak_probability"], rel=1e-8)
    assert ours["endemic_root"] == approx(flat["endemic_root"], rel=1e-6)
    for name in "SEIR":
        assert np.array(ours["endemic"][name]) == approx(summed(flat["endemic"], name), rel=1e-7)

    criterion = jaxepi.MeanSquare(about="disease-free")
    weak = [each.problem.updated({"beta": 0.05}) for each in twins]
    ours, flat = (jaxepi.sensitivities(each, criterion) for each in weak)
    assert ours.threshold.scale == approx(flat.threshold.scale, rel=1e-7)
    assert ours.elasticity["M"].sum() == approx(flat.elasticity["M"].sum(), rel=1e-6)
