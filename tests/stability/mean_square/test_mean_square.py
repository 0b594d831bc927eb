"""Exact thresholds, against reference values, closed forms and the Kronecker form."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from cases import KEY, SIS, Lagged, Linear, approx, example, flat, noisy, scenario

import jaxepi
from jaxepi import MeanSquare, Status

AT_ZERO = MeanSquare(about="disease-free")


def scale(model, criterion=None, initial=None):
    return float(jaxepi.noise_threshold(model, criterion or MeanSquare(), initial).scale)


def kronecker_rate(drift, sigma, correlation=None, stratonovich=False):
    drift = drift + stratonovich * np.diag(sigma**2) / 2
    identity = np.eye(len(drift))
    noise = np.outer(sigma, sigma) * (identity if correlation is None else correlation)
    return np.linalg.eigvals(
        np.kron(drift, identity) + np.kron(identity, drift) + np.diag(noise.ravel())
    ).real.max()


def kronecker_scale(drift, sigma, *options):
    return scipy.optimize.brentq(
        lambda s: kronecker_rate(drift, s * sigma, *options), 0, 100, xtol=1e-13
    )


@pytest.mark.parametrize(
    ("sigma", "rate", "critical", "theorem"),
    [
        ([[0.4, 0.5], [0.73, 0.67], [0.45, 0.5]], -0.12624959, 1.12984665, 0.882932),
        ([[0.7, 0.8], [1.2, 0.8], [1.3, 1.4]], 1.53706221, 0.46152049, 0.441522),
        ([[40.5, 33.4], [32.73, 39.67], [36.92, 30.5]], 1633.1344, 0.01907951, 0.013297),
    ],
)
def test_the_figures_of_fan_2014(sigma, rate, critical, theorem):
    model = noisy(example("multigroup-sirs"), **dict(zip("SIR", sigma, strict=True)))
    found = jaxepi.noise_threshold(model, MeanSquare())
    assert found.exponent == approx(rate, abs=1e-4 if rate > 100 else 1e-6)
    assert found.scale == approx(critical, abs=1e-6)
    assert [(c.holds, c.scale) for c in jaxepi.conditions(model)] == [
        (True, None),
        (False, approx(theorem, abs=1e-6)),
    ]


def test_one_sigma_at_a_time_and_all_equal():
    model = example("multigroup-sirs")
    rows = [*np.eye(6), np.ones(6)]
    found = [
        scale(noisy(model, **dict(zip("SIR", row.reshape(3, 2), strict=True)))) for row in rows
    ]
    expected = [2.71383213, 2.39237603, 1.024328, 0.7573638, 0.71496398, 0.64614787, 0.64598336]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_cai_2013():
    model = example("ratio-sirs-scaled")
    found = [
        scale(noisy(model, x=x, y=y)) for x, y in ((1, 0), (0, 1), (1, 1), (2.17391948, 1.24721913))
    ]
    np.testing.assert_allclose(found, [2.40926948, 1.89008009, 1.67335793, 1], atol=1e-6)


def test_rifhat_2013():
    model = example("delayed-sirs")
    found = [scale(noisy(model, S=s, I=i, R=r)) for s, i, r in [*np.eye(3), np.ones(3)]]
    np.testing.assert_allclose(found, [1.63291803, 0.82941854, 0.74207628, 0.69748778], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("length", "expected"), [(1e-7, 0.68567312), (20, 0.72193987)])
def test_rifhat_2013_by_the_length_of_the_delay(length, expected):
    assert 0.3 * scale(example("delayed-sirs", delay__infection__length=length)) == approx(
        expected, abs=1e-5
    )


def test_fan_2012():
    model = example("delayed-seir")
    assert scale(model) == approx(0.791220, abs=1e-6)
    alone = [scale(noisy(model, S=[0, 0], E=row, I=[0, 0], R=[0, 0])) for row in np.eye(2)]
    np.testing.assert_allclose(alone, [0.89896774, 0.85039507], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "expected"), [(2.5, 0.790656), (1, 0.782974)])
def test_fan_2012_by_the_shape_of_the_kernel(shape, expected):
    assert scale(example("delayed-seir", delay__infection__shape=shape)) == approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize(("a", "b", "expected"), [(-1, 0.5, 1.17523414), (-0.5, -1, 1.10516234)])
def test_closed_forms_with_a_fixed_delay(a, b, expected):
    model = Lagged(a, b, jaxepi.FixedDelay(1), noise=jaxepi.Proportional({"x": 1}))
    assert scale(model, AT_ZERO) == approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "name", ["multigroup-sirs", pytest.param("delayed-sirs", marks=pytest.mark.slow)]
)
def test_the_gradient_matches_central_differences(name):
    problem = scenario(name).problem
    gradient = jaxepi.sensitivities(problem, MeanSquare()).gradient
    for key, value in problem.values.items():
        for index in np.ndindex(value.shape):
            nudge = np.zeros(value.shape)
            nudge[index] = 1e-5 * value[index]
            up, down = (scale(problem.setup({key: value + sign * nudge}).model) for sign in (1, -1))
            assert gradient[key][index] == approx(
                (up - down) / (2 * nudge[index]), rel=1e-4, abs=1e-8
            )


@pytest.mark.parametrize(("correlated", "convention"), [(False, "ito"), (True, "stratonovich")])
def test_random_systems_match_the_kronecker_form(correlated, convention):
    for seed in range(20):
        generator = np.random.default_rng(seed)
        drift, sigma = (
            generator.normal(size=(4, 4)),
            generator.random(4) * (generator.random(4) < 0.8),
        )
        # Triangular systems are reducible, and with a constant diagonal they are defective.
        drift = [drift, np.triu(drift), np.triu(drift, 1)][seed % 3]
        drift -= (np.linalg.eigvals(drift).real.max() + 0.4) * np.eye(4)
        correlation = np.corrcoef(generator.normal(size=(4, 6))) if correlated else None
        model = Linear(
            drift,
            noise=jaxepi.Proportional({"x": sigma}, correlation=correlation),
            convention=convention,
        )
        found, options = jaxepi.noise_threshold(model, AT_ZERO), (correlation, convention != "ito")
        assert found.scale == approx(kronecker_scale(drift, sigma, *options), rel=1e-6)
        assert found.exponent == approx(kronecker_rate(drift, sigma, *options), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "coupling", [np.eye(12), np.full((12, 12), 1 / 12), np.tril(np.ones((12, 12))) / 12]
)
def test_identical_groups_and_reducible_contacts(coupling):
    def build(factor):
        return noisy(
            jaxepi.MultigroupSIRS(1, factor * coupling, 0.1, 0.2, 0.15, 0.3, 0.2),
            S=0.3,
            I=0.5,
            R=0.2,
        )

    model = build(0.9)
    system = jaxepi.stochastic_equation(model).dynamics
    drift = np.asarray(jax.jacfwd(system.field)(system.pack(jaxepi.endemic_state(model).state)))
    found, slope = jax.value_and_grad(
        lambda f: jaxepi.noise_threshold(build(f), MeanSquare()).scale
    )(0.9)
    assert kronecker_rate(drift, found * np.repeat([0.3, 0.5, 0.2], 12)) == approx(0, abs=1e-7)
    assert slope == approx((scale(build(0.9001)) - scale(build(0.8999))) / 2e-4, rel=1e-4)


def test_each_missing_threshold_has_its_own_reason():
    model = example("ratio-sirs-scaled")
    for changed, status in (
        (noisy(model, x=0, y=0), Status.no_noise),
        (example("ratio-sirs-scaled", parameters__R0=0.5), Status.no_endemic),
    ):
        found = jaxepi.noise_threshold(changed, MeanSquare())
        assert found.status == status
        assert np.isnan(found.scale)
    growing = Linear(0.1 * np.eye(4), noise=jaxepi.Proportional({"x": np.ones(4)}))
    assert jaxepi.noise_threshold(growing, AT_ZERO).status == Status.unstable_without_noise


def test_noise_that_persists_gives_fluctuations_instead():
    model, initial = SIS(0.01), {"S": 99, "I": 1}
    assert jaxepi.noise_threshold(model, MeanSquare(), initial).status == Status.noise_persists
    found = jaxepi.stationary_fluctuations(model, initial, frequencies=[0, 5])
    # At I* = 10 this is an Ornstein-Uhlenbeck process with the rate 5 and the amplitude 9.
    np.testing.assert_allclose(found.covariance, 8.1 * np.array([[1, -1], [-1, 1]]), rtol=1e-8)
    np.testing.assert_allclose(
        found.spectrum["I"][:, 0], 81 / (2 * np.pi * np.array([25, 50])), rtol=1e-8
    )


@pytest.mark.slow
def test_it_works_under_jit_and_vmap_and_in_float32():
    model = example("ratio-sirs-scaled")
    many = jax.jit(
        jax.vmap(lambda s: jaxepi.noise_threshold(noisy(model, x=s, y=s), MeanSquare()).scale)
    )
    np.testing.assert_allclose(many(np.array([1.0, 2.0])), [1.67335793, 0.83667897], atol=1e-6)
    with jax.enable_x64(False):
        found = jaxepi.noise_threshold(example("multigroup-sirs"), MeanSquare())
        assert found.scale.dtype == np.float32
        np.testing.assert_allclose(
            flat([found.scale, found.exponent]), [1.12984665, -0.12624959], rtol=1e-3
        )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxepi.Moment(0), "p is 0"),
        (lambda: jaxepi.Escape(1, 1, 1), "between 0 and 1"),
        (lambda: MeanSquare(about="endemc"), "Did you mean 'endemic'"),
        (
            lambda: jaxepi.Proportional({"x": 1}, correlation=[[1, 2], [2, 1]]),
            "not positive semidefinite",
        ),
        (
            lambda: dataclasses.replace(example("multigroup-sirs"), transmission=[1, 2]),
            "square matrix",
        ),
        (
            lambda: jaxepi.noise_threshold(SIS(1), jaxepi.Extinction(), {"Z": 1}, key=KEY),
            "unknown compartment",
        ),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(jaxepi.InputError, match=message):
        build()


def test_noise_that_changes_a_closed_total_is_named_as_the_cause():
    model = SIS(0.0, noise=jaxepi.Proportional({"I": 0.5}))
    start = {"S": 45, "I": 5}
    assert jaxepi.disease_free_state(model, start).stable
    assert jaxepi.noise_threshold(model, AT_ZERO, start).status == Status.changes_total
