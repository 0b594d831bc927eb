"""One strain among others, against the balances of their means and the laws of one resident."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from cases import KEY, approx
from stated import parts, stated

import jaxepi
from jaxepi import Extinction, InputError

SECOND = Extinction(invader="B", tolerance=0.01)


def open_strains(sigma=(0.1, 0.4, 0.1), second="second * S * B", more=(), **tables):
    flows = [">S: 0.1", "S>: 0.1 * S", "S>>A: first * S * A", f"S>>B: {second}"]
    return stated(
        "SAB",
        [*flows, "A>: 0.3 * A", "B>: 0.3 * B", *more],
        {"S": 0.5, "A": 0, "B": 0.01},
        infected="AB",
        parameters={"first": 0.9, "second": 0.8},
        noise={"kind": "proportional", "sigma": dict(zip("SAB", sigma, strict=True))},
        **tables,
    )


def closed_strains(more=(), values=None, **tables):
    flows = ["S>>A: first * S * A", "S>>B: second * S * B", "A>S: 0.5 * A", "B>S: 0.5 * B", *more]
    values = {"first": 1.0, "second": 0.8} | (values or {})
    return stated("SAB", flows, {"S": 1}, infected="AB", parameters=values, **tables)


def gradient(scenario, criterion, scale=1.0):
    def margin(values):
        model, initial = parts(scenario, **values)
        return jaxepi.stability_margin(model, criterion, initial, scale=scale, key=KEY).value

    return jax.grad(margin)({name: scenario.problem.values[name] for name in ("first", "second")})


@pytest.mark.slow
def test_a_resident_that_dies_out_is_noticed():
    problem = open_strains().problem
    for scale, exact in ((1, 0.032778), (2.5, 0.379861), (3, 0.455), (4, 0.42)):
        found = jaxepi.stability_margin(problem, SECOND, scale=scale)
        assert found.value == approx(exact, abs=1e-6)
        assert found.residents == (("A",) if scale < 2.739 else ())


@pytest.mark.validate
def test_the_gradient_on_each_side_of_the_residents_threshold():
    assert gradient(open_strains(), SECOND) == approx(
        {"first": -0.304 / 0.81, "second": 0.38 / 0.9}
    )
    assert gradient(open_strains(), SECOND, 3.0) == approx({"first": 0, "second": 1})


@pytest.mark.validate
@pytest.mark.parametrize("scale", [1, 3])
def test_simulation_agrees(scale):
    criterion = Extinction(invader="B", method="simulation", tolerance=0.02)
    found = jaxepi.stability_margin(open_strains().problem, criterion, scale=scale, key=KEY)
    exact = 0.8 * min((0.3 + 0.08 * scale**2) / 0.9, 1) - 0.3 - 0.005 * scale**2
    assert abs(found.value - exact) < 4 * found.standard_error + 1e-6 < 0.01


@pytest.mark.validate
def test_a_threshold_is_sought_before_and_beyond_the_residents():
    table = {"criterion": "extinction", "invader": ["B"]}
    before = jaxepi.run(open_strains(threshold=table), "threshold", curves=False).summary
    assert before["scale"] == approx(np.sqrt((0.3 - 0.8 / 3) / (0.064 / 0.9 - 0.005)))
    assert (before["stable"], before["residents_at_threshold"]) == ("below", ["A"])
    assert before["exponent"] == approx(0.032778, abs=1e-6)
    stronger = open_strains(threshold=table).with_overrides({"parameters.second": 1.0})
    beyond = jaxepi.run(stronger, "threshold", curves=False).summary
    assert beyond["scale"] == approx(np.sqrt(0.7 / 0.005))
    assert (beyond["stable"], beyond["residents_at_threshold"]) == ("above", [])
    assert beyond["gradient"]["second"] == approx(beyond["scale"] / 1.4)
    assert beyond["warnings"] == []


def mean_of_resident(beta, sigma=0.6):
    power = 2 * (beta - 0.5) / sigma**2

    def density(x):
        return (x / (1 - x)) ** power / (x * (1 - x)) ** 2 * np.exp(-1 / sigma**2 / (1 - x))

    total, mean = (scipy.integrate.quad(lambda x, k=k: x**k * density(x), 0, 1)[0] for k in (0, 1))
    return mean / total


@pytest.mark.validate
def test_a_resident_with_noise_on_its_transmission_is_integrated():
    scenario = closed_strains(noise={"kind": "flow", "sigma": {"f0": 0.6}})
    found = jaxepi.stability_margin(scenario.problem, SECOND)
    assert found.value == approx(-0.050685, abs=1e-6)
    # Noise on a flow is in proportion to its rate, and so to the transmission.
    up, down = (mean_of_resident(1 + h, 0.6 * (1 + h)) for h in (1e-4, -1e-4))
    slopes = {"first": -0.8 * (up - down) / 2e-4, "second": 1 - mean_of_resident(1)}
    assert gradient(scenario, SECOND) == approx(slopes, rel=1e-5)
    assert jaxepi.stability_margin(scenario.problem, SECOND, scale=2).value == approx(0.3)


@pytest.mark.validate
def test_under_seasons_the_invader_meets_the_mean_that_the_resident_leaves():
    """The resident's logarithm repeats, so the mean of the seasonal contacts times S is γ/β."""
    season = "(1 + 0.8 * cos(2 * pi * t / 20))"
    flows = [
        f"S>>A: {season} * S * A",
        f"S>>B: 0.8 * {season} * S * B",
        "A>S: 0.5 * A",
        "B>S: 0.3 * B",
    ]
    problem = stated("SAB", flows, {"S": 1}, infected="AB").problem
    found = jaxepi.stability_margin(problem, SECOND, key=KEY)
    assert abs(found.value - 0.1) < 4 * found.standard_error + 1e-6 < 0.004
    assert "do not come to rest" in jaxepi.invasion_numbers(problem).reason


@pytest.mark.validate
def test_of_two_residents_the_stronger_is_met_and_strains_may_have_stages_and_groups():
    flows = ["S>>A: S * A", "S>>C: 2 * S * C", "S>>E: 3 * S * B", "E>B: E"]
    flows += [f"{name}>S: 0.5 * {name}" for name in "ACB"]
    problem = stated("SACEB", flows, {"S": [1, 1]}, infected="ACEB").problem
    found = jaxepi.stability_margin(problem, Extinction(invader=["E", "B"]), key=KEY)
    exact = np.linalg.eigvals([[-1, 0.75], [1, -0.5]]).max()
    assert (found.residents, found.value) == (("C",), approx(exact, abs=1e-4))
    numbers = jaxepi.invasion_numbers(problem)
    assert numbers.numbers == approx({"A": 1 / 3, "C": 2 / 3, "E+B": 1.5})
    assert numbers.survivors == [["E+B"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "between", "outcome", "words"),
    [
        (1.0, 0.8, 0, "exclusion", "A excludes B"),
        (1.0, 0.8, 0.3, "coexistence", "the strains coexist"),
        (0.8, 1.0, 1.0, "exclusion", "B excludes A"),
        (0.8, 0.8, 0, "neutral", "the start decides"),
        (0.4, 0.3, 0, "extinction", "no strain persists"),
        (0.8, 1.0, -1.0, "first to come", "the first to come wins"),
    ],
)
def test_analyze_says_how_strains_compete(first, second, between, outcome, words):
    """B takes over hosts of A at the rate `between`. If that is negative, each cures the other."""
    values = {"first": first, "second": second, "up": max(between, 0), "down": max(-between, 0)}
    scenario = closed_strains(
        ["A>>B: up * A * B", "A>S: down * A * B", "B>S: down * A * B"], values
    )
    found = jaxepi.run(scenario, "analyze").summary["strains"]
    assert found["outcome"] == outcome
    assert words in found["words"]
    assert found["r0"] == approx({"A": 2 * first, "B": 2 * second})
    held = max(1 - 0.5 / first, 0)
    exact = (second * (1 - held) + values["up"] * held) / (0.5 + values["down"] * held)
    assert found["invasion_number"]["B"] == approx(exact)


@pytest.mark.parametrize(
    ("invader", "more", "words"),
    [
        ("S", (), r"threshold.*invader names 'S', which is not among the infected"),
        (
            "B",
            ["A>B: 0.01 * A"],
            r"threshold.*invader names 'B', which the residents \(A\) produce",
        ),
        ("B", ["S>>B: 0.01 * S * A"], r"residents \(A\) produce"),
        ([], (), "invader is empty"),
    ],
)
def test_a_bad_invader_is_refused(invader, more, words):
    scenario = closed_strains(more, threshold={"criterion": "extinction", "invader": invader})
    with pytest.raises(InputError, match=words):
        jaxepi.run(scenario, "threshold")


def test_an_invader_is_refused_under_jit_and_by_other_criteria():
    model, initial = parts(closed_strains())
    with pytest.raises(InputError, match="under jit or vmap"):
        jax.jit(lambda start: jaxepi.stability_margin(model, SECOND, start).value)(initial)
    with pytest.raises(InputError, match=r"threshold\.invader"):
        jaxepi.run(closed_strains(threshold={"invader": "B"}), "threshold")
