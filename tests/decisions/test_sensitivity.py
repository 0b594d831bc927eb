"""Sobol's indices and partial rank correlations, against closed forms."""

import jax
import numpy as np
import pytest
from cases import cli, sir_scenario, strict_json, within
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxepi
from jaxepi.decisions.ranges import require_sound
from jaxepi.decisions.sensitivity.design import saltelli_design
from jaxepi.decisions.sensitivity.indices import indices_of
from jaxepi.models.model_problem import as_problem
from jaxepi.models.selection import Selection

NAMES = ["a", "b", "c"]
KEY = jax.random.key(0)
ERRORS = stats.t(15).isf(stats.norm.sf(4)) / stats.t(15).std()
"""As rare as four standard errors, for an error that comes from 16 replicates."""


def analysed(function, ranges, samples, seed, noise=0.0):
    generator = np.random.default_rng(seed)
    points = saltelli_design(ranges, samples, generator, "ranges")
    exact = function(*np.moveaxis(points, -1, 0))
    halves = exact + noise * generator.normal(size=(2, *exact.shape))
    return indices_of(list(ranges), points, halves, (halves[0] - halves[1]) ** 2 / 2)


def columns(found, key):
    return (np.array(list(getattr(found, name).values())) for name in (key, f"{key}_error"))


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


@pytest.mark.parametrize("noise", [0, 2])
def test_the_errors_of_ishigamis_indices_cover_at_their_rate(noise):
    alone, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance = alone + second + joint
    truths = {"first": [alone, second, 0], "total": [alone + joint, second, joint]}
    runs = [
        analysed(ishigami, dict.fromkeys(NAMES, (-np.pi, np.pi)), 512, seed, noise)
        for seed in range(60)
    ]
    for key, truth in truths.items():
        estimates, errors = np.moveaxis([list(columns(each, key)) for each in runs], 1, 0)
        misses = (estimates - np.array(truth) / variance) / errors
        # Of 180 intervals, 95% should cover, give or take 1.6%.
        assert 0.9 < np.mean(np.abs(misses) < 1.96) < 1
        within(estimates.mean(0), np.array(truth) / variance, estimates.std(0) / 60**0.5)
    shares = [each.noise_share for each in runs]
    assert np.mean(shares) == pytest.approx(noise**2 / (noise**2 + variance), abs=0.005)


@settings(max_examples=15)
@given(st.lists(st.floats(0.3, 3), min_size=3, max_size=3), st.integers(0, 99))
def test_a_sum_shares_its_variance_as_its_terms_do(weights, seed):
    ranges = {"a": "gamma(4, 2)", "b": stats.norm(1, 2), "c": (0, 12**0.5)}
    found = analysed(lambda *x: np.tensordot(weights, x, 1), ranges, 2048, seed)
    parts = np.square(weights) * [1, 4, 1]
    for key in ("first", "total"):
        estimate, error = columns(found, key)
        within(estimate, parts / parts.sum(), error, ERRORS, largest=0.02)


def test_partial_rank_correlations_are_those_of_the_textbook_and_ignore_noise():
    def function(a, b, c):
        return np.exp(a) - 2 * b**3

    ranges = dict.fromkeys(NAMES, (0, 1))
    x = np.random.default_rng(0).uniform(size=(400_000, 3))
    inverse = np.linalg.inv(stats.spearmanr(np.column_stack([x, function(*x.T)])).statistic)
    truth = -inverse[3, :3] / np.sqrt(inverse[3, 3] * np.diag(inverse)[:3])
    estimate, error = columns(analysed(function, ranges, 1024, 1), "prcc")
    within(estimate, truth, np.hypot(error, (1 - truth**2) / len(x) ** 0.5))
    # Counted in, noise of this size would take both correlations below 0.8.
    noisy, _ = columns(analysed(function, ranges, 4096, 1, noise=0.5), "prcc")
    assert noisy == pytest.approx(truth, abs=0.04)


@pytest.mark.parametrize(
    ("function", "noise", "words"),
    [
        (lambda a, b, c: 0 * a + 3, 0, "does not depend"),
        (lambda a, b, c: np.where(a < 0.25, np.nan, b), 0, "no value at 25%"),
        (lambda a, b, c: 0 * a, 1, "stands out"),
    ],
)
def test_there_may_be_nothing_to_share_out(function, noise, words):
    found = analysed(function, dict.fromkeys(NAMES, (0, 1)), 256, 0, noise)
    assert words in found.reason
    assert np.isnan(list(found.total.values())).all()


def of_a_product(first, second):
    """The first and total indices of x·y, from the mean and the mean square of each."""
    (a, aa), (b, bb) = first, second
    variance = aa * bb - a**2 * b**2
    alone = np.array([(aa - a**2) * b**2, (bb - b**2) * a**2]) / variance
    return alone, 1 - alone[::-1]


def uniform_moments(low, high, power):
    return [stats.uniform(low, high - low).expect(lambda x, k=k: x ** (k * power)) for k in (1, 2)]


SIS = """
format = 1
model = { compartments = ["S", "I"], infected = ["I"] }
parameters = { beta = 0.5, gamma = 0.1, sigma = 1, unused = 1 }
flow = [
    { from = "S", to = "I", rate = "beta * S * I", noise = "sigma * S * I", infection = true },
    { from = "I", to = "S", rate = "gamma * I * unused / unused" },
]
initial = { S = 0.9, I = 0.1 }
threshold = { criterion = "extinction" }
"""


@pytest.mark.slow
def test_r0_from_the_command_line(tmp_path):
    ranges = '{ beta = [0.3, 0.9], gamma = [0.05, 0.2], unused = "log-normal(0, 1)" }'
    (tmp_path / "sis.toml").write_text(f"{SIS}sensitivity = {{ of = ['r0'], ranges = {ranges} }}")
    done = cli("sensitivity", tmp_path / "sis.toml", "--json", "--out", tmp_path / "out")
    found = strict_json(done.stdout)
    truths = of_a_product(uniform_moments(0.3, 0.9, 1), uniform_moments(0.05, 0.2, -1))
    for key, truth in zip(("first", "total"), truths, strict=True):
        estimate, error = (
            [found["r0"][x][n] for n in ("beta", "gamma")] for x in (key, f"{key}_error")
        )
        within(estimate, truth, error)
        assert found["r0"][key]["unused"] == pytest.approx(0, abs=1e-9)
    assert found["r0"]["prcc"]["beta"] > 0.9 > -0.9 > found["r0"]["prcc"]["gamma"]
    assert not found["warnings"]
    assert {"sensitivity.png", "sensitivity-indices.csv"} < {
        x.name for x in (tmp_path / "out").iterdir()
    }
    assert "gamma matters most" in str(jaxepi.load_result(tmp_path / "out" / "sensitivity.nc"))


@pytest.mark.validate
def test_a_threshold_of_extinction(tmp_path):
    (tmp_path / "sis.toml").write_text(SIS)
    problem = jaxepi.load_scenario(tmp_path / "sis.toml").problem
    options = {"of": ["threshold"], "criterion": jaxepi.Extinction(), "samples": 512, "key": KEY}
    found = jaxepi.global_sensitivity(
        problem, None, {"beta": (0.3, 0.9), "sigma": (1, 2)}, **options
    )
    # The threshold is √(2(β − γ)) / σ.
    truths = of_a_product(uniform_moments(0.2, 0.8, 0.5), uniform_moments(1, 2, -1))
    for key, truth in zip(("first", "total"), truths, strict=True):
        estimate, error = columns(found.indices["threshold"], key)
        within(estimate, truth, error)
    with pytest.warns(jaxepi.AccuracyWarning, match="no value at 25% of the points"):
        found = jaxepi.global_sensitivity(problem, None, {"beta": (0, 0.4)}, **options)
    assert "no indices" in str(found)


@pytest.mark.validate
def test_a_simulated_threshold_agrees_with_its_formula(tmp_path):
    (tmp_path / "sis.toml").write_text(SIS)
    table = {"of": "threshold", "ranges": {"sigma": [1, 2]}, "samples": 32}
    scenario = jaxepi.load_scenario(
        tmp_path / "sis.toml", {"threshold.method": "simulation", "sensitivity": table}
    )
    found = jaxepi.run(scenario, "sensitivity").summary["threshold"]
    within(found["mean"], 0.8**0.5 * np.log(2), found["mean_error"])
    # The threshold is √0.8 / σ. The sd of 64 such values is known to about a tenth.
    assert found["sd"] == pytest.approx((0.8 * (0.5 - np.log(2) ** 2)) ** 0.5, rel=0.4)


@pytest.mark.slow
def test_an_outcome_of_a_scenario_is_shown_and_stored(tmp_path):
    settings = (
        "parameters={beta=0.5, price=1}",
        "outcome=[{name='bill', kind='total', of='price * (S + I + R)'}]",
        "sensitivity={of=['bill', 'final_size'], samples=256}",
        "sensitivity.ranges={beta=[0.3, 0.9], price=[1, 2]}",
    )
    jaxepi.save_result(jaxepi.run(sir_scenario(*settings), "sensitivity"), tmp_path)
    result = jaxepi.load_result(tmp_path / "sensitivity.nc")
    bill, size = result.summary["bill"], result.summary["final_size"]
    within(bill["mean"], 1500, bill["mean_error"])
    assert bill["first"] == pytest.approx({"beta": 0, "price": 1}, abs=1e-9)
    assert size["total"]["price"] == 0 == size["noise_share"]
    assert "For bill, price matters most" in str(result)


class Deaths(jaxepi.AbstractModel):
    compartments, infected = ("I",), ("I",)
    rate: float

    def flows(self, t, x):
        return [jaxepi.Flow("death", "I", None, self.rate * x["I"])]


@pytest.mark.slow
def test_the_noise_of_whole_counts_is_kept_apart():
    left = {"left": jaxepi.AtEnd(lambda t, state, total: state["I"], by_group=True)}
    ranges = {"rate": (0.5, 1.0), "initial.I[1]": (9.5, 30.5)}
    options = {"times": [0, 1], "outcomes": left, "solver": "multinomial", "step": 1, "paths": 4}
    found = jaxepi.global_sensitivity(
        Deaths(1.0), {"I": [10.0, 20.0]}, ranges, of=["left"], key=KEY, **options
    ).indices["left"]
    # Each of n, which is uniform from 10 to 30, is left with the chance p.
    p, pp = (stats.uniform(0.5, 0.5).expect(lambda x, k=k: np.exp(-k * x)) for k in (1, 2))
    n, nn = 20, np.mean(np.arange(10, 31) ** 2)
    for key, truth in zip(("first", "total"), of_a_product((p, pp), (n, nn)), strict=True):
        estimate, error = columns(found, key)
        within(estimate[:, 1], truth, error[:, 1], ERRORS)
    assert found.total["initial.I[1]"][0] == pytest.approx(0, abs=0.02)
    noise = n * (p - pp)
    share = noise / (noise + nn * pp - (n * p) ** 2)
    within(found.noise_share[1], share, found.noise_share_error[1])


def test_a_range_may_make_a_net_growth_negative():
    class Logistic(jaxepi.AbstractModel):
        compartments, infected = ("S",), ()
        capacity: float

        def flows(self, t, x):
            return [jaxepi.Flow("growth", None, "S", x["S"] * (1 - x["S"] / self.capacity))]

    problem = as_problem(Logistic(200.0), {"S": 100}, varied=["capacity"])
    chosen = Selection(["capacity"], problem.values)
    assert require_sound(problem, chosen, np.array([[50.0], [300.0]]), [0], "ranges") is None


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            "{of='r0', ranges={beta=[-0.1, 1]}}",
            "ranges.beta makes the rate of the flow 'infection'",
        ),
        ("{of='r0', ranges={beta='normal(0.5, 0.3)'}}", "ranges.beta makes the rate"),
        ("{of='r0', ranges={beta=[1, 0.5]}}", "ranges.beta is .* lower first"),
        ("{of='r0', ranges={beta='gamma(1)'}}", r"ranges.beta needs gamma\(shape, rate\)"),
        ("{of='r0', ranges={initial.I=[-5, 5]}}", "ranges.initial.I reaches a value"),
        ("{of='R0', ranges={beta=[0.1, 1]}}", "sensitivity.of: 'R0'. Did you mean 'r0'"),
        ("{of='r0', ranges={betta=[0.1, 1]}}", "Did you mean 'beta'"),
    ],
)
def test_bad_input_names_its_key(table, words):
    with pytest.raises(jaxepi.InputError, match=words):
        jaxepi.run(sir_scenario("parameters.beta=0.5", f"sensitivity={table}"), "sensitivity")
