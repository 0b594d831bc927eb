"""Panels of autoregressions, against their exact likelihood."""

import warnings

import numpy as np
import pytest
import scipy.interpolate
import scipy.optimize
import scipy.stats
from autoregressions import KALMAN, MODEL, SEEN, START, exact, simulated
from cases import KEY, approx, within

import jaxepi
from jaxepi.calibration.panel import evaluation
from jaxepi.calibration.panel.log import UnitLog
from jaxepi.numerics.accelerator import pretended_bytes

UNITS = simulated(np.random.default_rng(1), [4.0, 5.0, 7.0])
BOTH = ["inflow", "decay"]
pytestmark = pytest.mark.xdist_group("panels")


def fitted(data=UNITS, **options):
    options = {
        "estimate": BOTH,
        "likelihood": KALMAN,
        "key": KEY,
        "starts": 2,
        "steps": 20,
    } | options
    # The step is part of these models, and their two values do lie along a ridge.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(step biases|cannot tell|no prior)")
        return jaxepi.fit_panel(MODEL, START, data, SEEN, **options)


def loss(z, units=UNITS):
    """Minus the exact log-likelihood, in the logs of a shared decay and of each unit's inflow."""
    decay, *inflows = np.exp(z)
    return -sum(exact(data, x, decay) for data, x in zip(units.values(), inflows, strict=True))


def best():
    return scipy.optimize.minimize(loss, np.log([0.3, 4, 5, 7]), method="BFGS", tol=1e-7)


def hessian(function, z, step=1e-3):
    moves = step * np.eye(len(z))
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    rows = [
        [sum(s * function(z + i * a + j * b) for i, j, s in corners) for b in moves] for a in moves
    ]
    return np.array(rows) / (4 * step**2)


@pytest.mark.slow
def test_units_with_other_rows_have_the_exact_likelihood_from_one_program(monkeypatch):
    stacks = []
    passes = evaluation._passes
    monkeypatch.setattr(
        evaluation, "_passes", lambda stack, *rest: stacks.append(stack) or passes(stack, *rest)
    )
    panel = fitted(estimate=[], warm_start=jaxepi.PanelFit({}, {}, None))
    each = [exact(data, 5.0, 0.3) for data in UNITS.values()]
    assert [fit.log_likelihood for fit in panel.units.values()] == approx(each, rel=1e-10)
    assert panel.log_likelihood == approx(sum(each), rel=1e-10)
    assert len(stacks) == 1


@pytest.mark.slow
def test_a_shared_value_has_the_exact_maximum_curvature_and_profile():
    top = best()
    errors = np.sqrt(np.diag(np.linalg.inv(hessian(loss, top.x))))
    limits = np.exp(top.x[:, None] + 1.959964 * np.outer(errors, [-1, 1]))
    store = {}
    panel = fitted(shared=["decay"], checkpoint=store)
    assert panel.converged
    assert panel.log_likelihood == approx(-top.fun, abs=1e-3)
    assert panel.interval["decay"] == approx(limits[0], rel=5e-3)
    own = np.array([fit.interval["inflow"] for fit in panel.units.values()])
    assert own == approx(limits[1:], rel=5e-3)
    records = len(store)
    assert fitted(shared=["decay"], checkpoint=store).estimate == panel.estimate
    assert len(store) == records

    for end in fitted(shared=["decay"], interval="profile").interval["decay"]:
        rest = scipy.optimize.minimize(lambda z, end=end: loss([np.log(end), *z]), top.x[1:])
        assert rest.fun - top.fun == approx(1.9207, abs=0.01)


@pytest.mark.slow
def test_untied_units_are_fitted_as_they_are_alone_and_one_may_fail():
    blank = jaxepi.Data([1.0, 2.0], {"y": [np.nan, np.nan]})
    with pytest.warns(
        jaxepi.AccuracyWarning, match="unit empty: It failed: every one of its values"
    ):
        panel = fitted(UNITS | {"empty": blank})
    assert (list(panel.failed), list(panel.units), panel.converged) == (
        ["empty"],
        list(UNITS),
        True,
    )
    for name, data in UNITS.items():
        top = scipy.optimize.minimize(loss, np.log([0.3, 5]), args=({name: data},))
        assert panel.units[name].log_likelihood == approx(-top.fun, abs=1e-3)
    assert panel.to_xarray()["estimate"].sel(unit="u2", parameter="inflow") > 0
    assert "The panel has 3 units" in str(panel)


@pytest.mark.validate
def test_an_accelerators_layout_gives_the_same_fit():
    plain = fitted(shared=["decay"], likelihood=jaxepi.ParticleFilter(200, 1.0), steps=3)
    with pretended_bytes(2**33):
        laid_out = fitted(shared=["decay"], likelihood=jaxepi.ParticleFilter(200, 1.0), steps=3)
    assert laid_out.log_likelihood == approx(plain.log_likelihood, abs=1e-4)


@pytest.mark.validate
def test_a_particle_filter_finds_the_exact_maximum_and_its_profile():
    top = best()
    errors = np.sqrt(np.diag(np.linalg.inv(hessian(loss, top.x))))
    method = jaxepi.ParticleFilter(2000, 1.0)
    panel = fitted(shared=["decay"], likelihood=method, steps=None, interval="profile")
    found = [panel.estimate["decay"], *(fit.estimate["inflow"] for fit in panel.units.values())]
    assert panel.converged
    # Each of three units may stop 0.4 short.
    assert loss(np.log(found)) - top.fun < 1.2
    within(panel.log_likelihood, -loss(np.log(found)), panel.log_likelihood_error, largest=0.3)
    assert np.diff(np.log(panel.interval["decay"]))[0] == approx(3.92 * errors[0], rel=0.35)


@pytest.mark.validate
@pytest.mark.parametrize("particles", [False, True])
def test_a_posterior_of_pooled_values_is_that_of_quadrature(particles):
    """Given the mean and the spread, each unit's inflow is integrated out on a grid."""
    units = simulated(np.random.default_rng(2), [4.0, 5.0, 7.0, 5.5], rows=12)
    logs = np.linspace(0.8, 2.5, 3000)
    coarse = logs[::100]
    heights = [[exact(data, np.exp(z), 0.3) for z in coarse] for data in units.values()]
    likelihoods = np.exp(scipy.interpolate.CubicSpline(coarse, heights, axis=1)(logs))
    means, log_spreads = np.linspace(0.2, 3, 141), np.linspace(-4.5, 1.5, 91)
    weights = np.zeros((len(means), len(log_spreads)))
    for at, spread in enumerate(np.exp(log_spreads)):
        by_unit = scipy.stats.norm.pdf(logs, means[:, None], spread) @ likelihoods.T
        prior = scipy.stats.norm.pdf(means, 1.6, 0.4) * spread / (1 + spread**2)
        weights[:, at] = prior * by_unit.prod(axis=1)
    weights /= weights.sum()

    sampler = jaxepi.PMCMC(2, 4000, 500) if particles else jaxepi.NUTS(2, 1000, 200)
    method = jaxepi.ParticleFilter(500, 1.0) if particles else KALMAN
    options = {
        "estimate": ["inflow"],
        "pooled": ["inflow"],
        "priors": {"inflow": "log-normal(1.6, 0.4)"},
    }
    posterior = fitted(units, sampler=sampler, likelihood=method, **options).posterior
    wanted = {"inflow.mean": weights.sum(1) @ means, "inflow.spread": weights.sum(0) @ log_spreads}
    for name, value in wanted.items():
        draws = np.log(posterior.draws[name])
        within(
            draws.mean(), value, draws.std() / posterior.effective_size[name] ** 0.5, largest=0.05
        )


@pytest.mark.validate
def test_intervals_of_shared_and_pooled_values_cover_at_their_rate():
    generator = np.random.default_rng(3)
    trials = 80
    covered = {name: [] for name in ("shared", "mean", "spread", "unit")}
    for _ in range(trials):
        inflows = 6 * np.exp(0.15 * generator.normal(size=6))
        panel = fitted(simulated(generator, inflows, rows=30), shared=["decay"], pooled=["inflow"])
        pooled = panel.pooled["inflow"]
        intervals = panel.interval["decay"], pooled.mean_interval, pooled.spread_interval
        intervals += (panel.units["u0"].interval["inflow"],)
        for name, (low, high), truth in zip(
            covered, intervals, [0.3, 6, 0.15, inflows[0]], strict=True
        ):
            covered[name].append(low < truth < high)
    rates = {name: np.mean(each) for name, each in covered.items()}
    print(rates)
    assert rates == approx(dict.fromkeys(rates, 0.95), abs=3 * (0.95 * 0.05 / trials) ** 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": ["decay"], "pooled": ["decay"]}, "decay is both shared and pooled"),
        ({"shared": ["sd"]}, "sd is shared, but is not estimated"),
        ({"data": {"u0": UNITS["u0"]}, "pooled": ["decay"]}, "two units or more"),
        ({"data": UNITS["u0"]}, "give the data by unit"),
        ({"bounds": {"decay": [0.5, 1]}}, "unit 'u0': decay starts at 0.3"),
    ],
)
def test_bad_input_is_named_before_any_fitting(options, message):
    with pytest.raises(jaxepi.InputError, match=message):
        fitted(**options)


def test_warnings_that_differ_only_in_their_numbers_are_given_once():
    log = UnitLog()
    for at in range(8):
        with log.of(f"u{at}"):
            warnings.warn(f"Only {at}.5 are left.", jaxepi.AccuracyWarning, stacklevel=1)
            if at == 7:
                raise jaxepi.ComputationError("it broke.")
    assert [text for text, _ in log.summed_up()] == [
        "In 8 units (u0, u1, u2, u3, u4 and 3 more), as in u0: Only 0.5 are left.",
        "In the unit u7: It failed: it broke.",
    ]
    assert log.messages("u3") == ["Only 3.5 are left."]
