"""Branches of equilibria and their bifurcations, against roots that are found another way."""

import numpy as np
import pytest
import scipy.optimize
from cases import KEY, approx
from stated import stated

import jaxepi

STEP = 1e-5


def treated(**tables):
    flows = [">>I: beta * (1 - I) * I", "I>: gamma * I", "I>: 0.5 * I / (1 + 20 * I)"]
    tables = {"explore": {"branch": {"of": "beta", "range": [0.3, 1.2]}}} | tables
    return stated("I", flows, {"I": 0.1}, parameters={"beta": 0.6, "gamma": 0.3}, **tables)


def fold(gamma):
    """The least transmission at which some prevalence is at rest."""
    found = scipy.optimize.minimize_scalar(
        lambda x: (gamma + 0.5 / (1 + 20 * x)) / (1 - x), bounds=(0, 0.9), options={"xatol": 1e-12}
    )
    return found.fun


def slope(function, x):
    return (function(x + STEP) - function(x - STEP)) / (2 * STEP)


def kinds(found):
    return [each.kind for each in found.points]


@pytest.mark.slow
def test_a_backward_bifurcation_from_a_scenario(tmp_path):
    result = jaxepi.run(treated(), "explore")
    found = result.summary["branch"]
    first, second = found["points"]
    assert (first["kind"], second["kind"]) == ("fold", "transcritical")
    assert [first["value"], second["value"]] == approx([0.498314, 0.8], abs=1e-6)
    assert first["gradient"]["gamma"] == approx(slope(fold, 0.3))
    assert second["gradient"]["gamma"] == approx(1)
    free, endemic = found["branches"]
    beta, ill = np.array(endemic["value"]), np.ravel(endemic["state"]["I"])
    assert beta * (1 - ill) == approx(0.3 + 0.5 / (1 + 20 * ill))
    away = np.abs(ill - first["state"]["I"]) > 1e-6
    assert (endemic["stable"] == (ill > first["state"]["I"]))[away].all()
    assert (min(free["value"]), max(free["value"]), beta.max()) == approx((0.3, 1.2, 1.2))
    assert result.warnings == []
    assert "explore-branch.png" in {path.name for path in jaxepi.save_result(result, tmp_path)}


@pytest.mark.validate
def test_the_part_that_stays_stable_under_noise():
    """One deviation decays in mean square while 2J + σ² < 0."""
    noise = {"kind": "around-equilibrium", "sigma": {"I": 0.5}}
    found = jaxepi.equilibrium_branches(treated(noise=noise).problem, "beta", (0.3, 1.2))
    assert (found.criterion, found.reason) == ("mean-square", None)
    for branch in found.branches:
        x = branch.state["I"][:, 0]
        exact = 2 * (branch.value * (1 - 2 * x) - 0.3 - 0.5 / (1 + 20 * x) ** 2) + 0.25
        known = np.isfinite(branch.margin)
        assert known.sum() >= branch.stable.sum() - 2
        assert branch.margin[known] == approx(exact[known], abs=1e-5)
    assert "stable under noise" in "".join(found.plot().get_legend_handles_labels()[1])
    assert found.to_xarray()["state"].dims == ("point", "compartment", "group")


@pytest.mark.validate
def test_extinction_judges_the_branch_without_infection():
    noise = {"kind": "proportional", "sigma": {"I": 0.6}}
    found = jaxepi.equilibrium_branches(
        treated(noise=noise).problem, "beta", (0.3, 1.2), criterion=jaxepi.Extinction(), key=KEY
    )
    free, endemic = found.branches
    known = np.isfinite(free.margin)
    assert known.sum() > 5
    assert free.margin[known] == approx(free.value[known] - 0.98)
    assert np.isnan(endemic.margin).all()


@pytest.mark.validate
def test_the_hopf_points_of_a_closed_population_with_stages_of_immunity():
    def onset(gamma, ends):
        """The rate of waning at which the Jacobian of I and five stages has a neutral pair."""

        def abscissa(rate):
            ill = (1 - gamma / 1.5) / (1 + 5 * gamma / rate)
            matrix = np.diag([gamma, *[rate] * 4], -1) - rate * np.eye(6)
            matrix[0] = -1.5 * ill
            return np.linalg.eigvals(matrix).real.max()

        return scipy.optimize.brentq(abscissa, *ends, xtol=1e-14)

    stages = [f"{one}>{other}: w * {one}" for one, other in zip("ABCDE", "BCDES", strict=True)]
    flows = ["S>>I: 1.5 * S * I", "I>A: gamma * I", *stages]
    problem = stated("SIABCDE", flows, {"S": 1}, parameters={"gamma": 1.0, "w": 0.1}).problem
    found = jaxepi.equilibrium_branches(problem, "w", (0.002, 1))
    for point, ends in zip(found.points, [(0.01, 0.1), (0.1, 1)], strict=True):
        assert (point.kind, point.value) == ("hopf", approx(onset(1, ends)))
        expected = slope(lambda gamma, ends=ends: onset(gamma, ends), 1)
        assert point.gradient["gamma"] == approx(expected, rel=1e-5)
    for branch in found.branches:
        assert sum(branch.state.values()) == approx(np.ones((len(branch.value), 1)))


@pytest.mark.validate
@pytest.mark.parametrize(("of", "ends"), [("r", (0.5, 1.2)), ("lag", (1.0, 3.0))])
def test_the_delayed_logistic_equation_oscillates_from_a_quarter_turn(of, ends):
    scenario = stated(
        "I",
        [">>I: r * I", "I>: r * I * late"],
        {"I": 0.5},
        parameters={"r": 0.8, "lag": 2.0},
        delay={"late": {"of": "I", "kernel": "fixed", "length": "lag"}},
    )
    (point,) = jaxepi.equilibrium_branches(scenario.problem, of, ends).points
    other, given = ("lag", 2.0) if of == "r" else ("r", 0.8)
    assert (point.kind, point.value) == ("hopf", approx(np.pi / 2 / given, rel=1e-4))
    assert point.gradient[other] == approx(-point.value / given, rel=1e-3)
    assert point.period == approx(4 * (given if of == "r" else point.value), rel=1e-4)


@pytest.mark.validate
def test_strains_hand_over_through_a_branch_on_which_they_coexist():
    flows = ["S>>A: S * A", "S>>B: beta * S * B", "A>>B: 0.5 * A * B", "A>S: A / 2", "B>S: B / 2"]
    problem = stated("SAB", flows, {"S": 1}, infected="AB", parameters={"beta": 0.6}).problem
    found = jaxepi.equilibrium_branches(problem, "beta", (0.2, 1.5))
    # B invades A at β = 0.5, and alone at the same value. A invades B while β is below 0.75.
    assert [each.value for each in found.points] == approx([0.5, 0.5, 0.75])
    assert set(kinds(found)) == {"transcritical"}
    assert len(found.branches) == 4


@pytest.mark.validate
def test_a_line_of_neutral_equilibria_has_no_folds():
    flows = ["S>>A: S * A", "S>>B: beta * S * B", "A>S: A / 2", "B>S: B / 2"]
    problem = stated("SAB", flows, {"S": 1}, infected="AB", parameters={"beta": 0.6}).problem
    found = jaxepi.equilibrium_branches(problem, "beta", (0.2, 1.5))
    assert [each.value for each in found.points] == approx([0.5, 1, 1])


@pytest.mark.validate
def test_a_closed_epidemic_of_many_groups_has_one_exchange():
    contacts = np.random.default_rng(0).uniform(0, 0.2, (12, 12))
    flows = ["S>>I: beta * S * (contacts @ I)", "I>R: gamma * I"]
    values = {"beta": 1.0, "gamma": 0.5, "contacts": contacts.tolist()}
    problem = stated("SIR", flows, {"S": 1}, parameters=values).problem
    (point,) = jaxepi.equilibrium_branches(problem, "beta", (0.01, 2)).points
    exact = 0.5 / np.linalg.eigvals(contacts).real.max()
    assert (point.value, point.gradient["gamma"]) == approx((exact, exact / 0.5))


@pytest.mark.parametrize(
    ("branch", "words"),
    [
        ({"of": "beta", "range": [2, 1]}, r"explore\.branch.*range is 2 to 1"),
        ({"of": "betta", "range": [1, 2]}, r"explore\.branch.*betta"),
    ],
)
def test_a_bad_table_is_refused(branch, words):
    with pytest.raises(jaxepi.InputError, match=words):
        jaxepi.run(treated(explore={"branch": branch}), "explore")


@pytest.mark.validate
def test_a_range_without_an_equilibrium_is_refused():
    explore = {"branch": {"of": "births", "range": [1, 2]}}
    flows = [">S: births", "S>>I: S * I", "I>R: I"]
    scenario = stated("SIR", flows, {"S": 1}, parameters={"births": 1.0}, explore=explore)
    with pytest.raises(jaxepi.InputError, match=r"explore\.branch.*range.*no equilibrium"):
        jaxepi.run(scenario, "explore")
