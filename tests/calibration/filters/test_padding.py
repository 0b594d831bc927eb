"""Data of similar length share a compiled likelihood, and the padding shows nowhere."""

import jax
import numpy as np
import pytest
from cases import KEY, Immigration, approx

import jaxepi
from jaxepi import Data, KalmanFilter, ParticleFilter, Trajectory
from jaxepi.calibration.data.schedule import Schedule, schedule_for
from jaxepi.calibration.forecast.sampling import sample_predictions
from jaxepi.models.problem import Setup
from jaxepi.numerics.interpolation import Interpolant
from jaxepi.numerics.padding import round_up

slow = pytest.mark.slow
MODEL = Immigration(2, 0.5, 0.8, signed=["x"])
OBSERVATION = jaxepi.Normal("x", 0.7)
METHODS = [
    pytest.param(Trajectory(), id="trajectory", marks=slow),
    pytest.param(KalmanFilter(0.25), id="kalman"),
    pytest.param(ParticleFilter(32, 0.25), id="particle", marks=slow),
]


def series(rows, gap=1.0):
    """The last row comes `gap` after the one before."""
    times = np.append(np.arange(1.0, rows), rows - 1 + gap)
    return Data(times, {"x": 4 + np.sin(times)})


def filtered(method, data):
    return jaxepi.log_likelihood(MODEL, {"x": 5}, data, OBSERVATION, method, key=KEY)


def compilations(caplog, work):
    caplog.clear()
    with jax.log_compiles():
        work()
    return [line.split()[1] for line in caplog.messages if line.startswith("Compiling")]


def test_sizes_are_few_and_at_most_half_as_large_again():
    sizes = {count: round_up(count) for count in range(1, 1025)}
    assert all(count <= size <= 1.5 * count for count, size in sizes.items())
    assert len(set(sizes.values())) == 20


@pytest.mark.parametrize("method", METHODS)
def test_more_rows_compile_nothing(method, caplog):
    shorter = filtered(method, series(17))
    found = []
    assert compilations(caplog, lambda: found.append(filtered(method, series(24)))) == []
    assert shorter.conditional.shape == (17,)
    assert found[0].conditional[:17] == approx(shorter.conditional)
    if not method.stochastic:
        assert shorter.log_likelihood == approx(shorter.conditional.sum())
    # The log does show a compilation when there is one.
    assert compilations(caplog, lambda: jax.jit(lambda x: x + 1)(0))


def test_series_with_other_gaps_share_the_bound_on_their_steps():
    setup = Setup(MODEL, {}, (OBSERVATION,))
    plain = [schedule_for(setup, series(9, gap), 0.25) for gap in (3.25, 4.0)]
    assert [each.grid.most for each in plain] == [13, 16]
    assert jax.tree.structure(plain[0].padded()) == jax.tree.structure(plain[1].padded())


@slow
@pytest.mark.parametrize("method", METHODS)
def test_values_gradients_and_draws_are_those_without_padding(method):
    schedule = schedule_for(Setup(MODEL, {}, (OBSERVATION,)), series(5, gap=1.25), method.step)

    @jax.jit
    def found(schedule: Schedule):
        def total(start):
            samples = method.sample_states(
                Setup(MODEL, {"x": start}, (OBSERVATION,)), schedule, KEY, 4
            )
            return samples.run.conditional.sum(), jax.tree.map(lambda x: x[:5], samples)

        return jax.value_and_grad(total, has_aux=True)(5.0)

    padded = schedule.padded()
    assert len(padded.ends) == 16
    for ours, plain in zip(*map(jax.tree.leaves, (found(padded), found(schedule))), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-10, atol=1e-12, equal_nan=False)


@slow
def test_a_fit_to_more_rows_compiles_no_likelihood(caplog):
    def fit(rows):
        method = KalmanFilter(0.25)
        found = jaxepi.fit(
            MODEL,
            {"x": 5},
            series(rows),
            OBSERVATION,
            likelihood=method,
            estimate=["inflow"],
            key=KEY,
        )
        assert found.filtering.conditional.shape == (rows,)
        predicted = sample_predictions(found.fitted, series(rows), KEY, method, draws=8)
        assert predicted.observed["x"].shape[1] == rows

    first = compilations(caplog, lambda: fit(33))
    large = {"jit(_gradients)", "jit(_evaluate)", "jit(_sample)"}
    assert large <= set(first)
    assert not large & set(compilations(caplog, lambda: fit(40)))


def test_a_likelihood_that_knows_nothing_of_padding_is_given_none():
    lengths = []

    class Own(jaxepi.AbstractLikelihood):
        name = "own"
        step = 0.25

        def run(self, setup, schedule, key):
            lengths.append(len(schedule.ends))
            raise NotImplementedError

    with pytest.raises(NotImplementedError):
        filtered(Own(), series(5))
    assert lengths == [5]


@pytest.mark.parametrize("power", [1, 2], ids=["regular", "irregular"])
def test_padded_covariates_have_the_same_values_and_one_form(power):
    def table(rows):
        times = rows + np.arange(float(rows)) ** power
        return Interpolant(times, np.sin(times)[:, None])

    at = jax.jit(jax.vmap(Interpolant.__call__, (None, 0)))
    times = np.linspace(0, 20 + 18**power, 101)
    assert at(table(18).padded(), times) == approx(at(table(18), times))
    forms = [jax.tree.flatten(jax.tree.map(np.shape, table(n).padded())) for n in (18, 23)]
    assert forms[0] == forms[1]
