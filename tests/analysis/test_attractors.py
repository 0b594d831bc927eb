"""Bistability and Hopf points, against roots of the equations found by NumPy and SciPy."""

import json

import jax
import numpy as np
import pytest
from cases import approx, differences
from numpy.polynomial import Polynomial
from scipy.optimize import newton
from stated import CASES, parts, stated

import jaxepi
from jaxepi import Status
from jaxepi.cli import main
from jaxepi.report.page import render
from jaxepi.report.sections import section_of

I = Polynomial([0, 1])


def positive_roots(polynomial):
    roots = polynomial.roots()
    return np.sort(roots[(roots.imag == 0) & (roots.real > 0)].real)


def assert_two_states(scenario, prevalences, upper_is_stable=True):
    model, initial = parts(scenario)
    found = jaxepi.all_equilibria(model, initial)
    endemic = sorted(found.endemic, key=lambda each: each.state["I"][0])
    assert [each.state["I"][0] for each in endemic] == approx(list(prevalences), rel=1e-6)
    assert [bool(each.stable) for each in endemic] == [False, upper_is_stable]
    assert found.bistable == upper_is_stable
    preferred = jaxepi.endemic_state(model, initial)
    if upper_is_stable:
        assert preferred.state["I"] == approx(prevalences[1:], rel=1e-6)
    else:
        assert preferred.status == Status.unstable_endemic


@pytest.mark.slow
def test_a_leaky_vaccine_is_bistable_in_every_output(monkeypatch, capsys, tmp_path):
    # V = φ(1 − I)/(kβI + θ + μ + φ) at rest, and β(1 − I − (1 − k)V) = c + μ.
    leaving = 0.6 * I + 0.32
    low, high = positive_roots(3 * (1 - I) * (leaving - 0.8 * 0.3) - 0.81 * leaving)
    monkeypatch.setattr("jaxepi.cli.commands.prepare", lambda *_: None)
    path = CASES / "thresholds" / "backward.toml"
    assert main(["analyze", str(path), "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "analyze.json").read_text())
    (other,) = summary["other_endemic"]
    assert summary["r0"] == approx(3 * (1 - 0.8 * 0.3 / 0.32) / 0.81)
    assert summary["r_at_start"] == approx(3 / 0.81)
    assert summary["disease_free"] == approx({"S": 0.02 / 0.32, "V": 0.3 / 0.32, "I": 0})
    assert summary["disease_free_root"] == approx({"real": 0.75 - 0.81, "imaginary": 0})
    assert [other["state"]["I"], summary["endemic"]["I"]] == approx([low, high])
    assert [summary["bistable"], summary["past_hopf"], other["stable"]] == [True, False, False]
    assert summary["warnings"] == []
    for text in (capsys.readouterr().out, render(jaxepi.load_result(tmp_path / "analyze.nc"), [])):
        assert all(part in text for part in ("bistable", f"{low:.5g}", f"{high:.5g}", "(unstable)"))
    assert str(other["state"]["I"]) in (tmp_path / "analyze-equilibria.csv").read_text()


@pytest.mark.validate
def test_a_threshold_says_that_the_model_is_bistable():
    summary = jaxepi.run(CASES / "thresholds" / "backward.toml", "threshold", curves=False).summary
    assert summary["exponent"] == approx(0.75 - 0.81 - (0.3 * 0.81) ** 2 / 2, abs=1e-6)
    assert any("bistable" in warning for warning in summary["warnings"])


@pytest.mark.validate
@pytest.mark.parametrize(("size", "death"), [(1, 0.01), (5e6, 1e-3)])
@pytest.mark.parametrize("above_fold", [1.0001, 1.5, 2.5])
def test_saturated_treatment_has_two_endemic_states(size, death, above_fold):
    # In shares, S = μ/(μ + βI) at rest, and βS = 1 + μ + 2/(1 + αI).
    crowding = 50 / death**2

    def prevalences(beta):
        removal = (1 + death) * (1 + crowding * I) + 2
        return positive_roots(beta * death * (1 + crowding * I) - (death + beta * I) * removal)

    below, above = 1, 3
    for _ in range(50):
        middle = (below + above) / 2
        below, above = (below, middle) if len(prevalences(middle)) else (middle, above)
    beta = above * above_fold
    flows = [
        "S>>I: beta * S * I / N",
        "I>R: I + 2 * I / (1 + crowding * I / N)",
        ">S: mu * N",
        *(f"{name}>: mu * {name}" for name in "SIR"),
    ]
    values = {"beta": beta, "crowding": crowding, "mu": death, "N": size}
    case = stated("SIR", flows, {"S": size, "I": 1e-12 * size}, parameters=values)
    # The trace of the Jacobian in S and I decides the stability of the upper state.
    upper = prevalences(beta)[-1]
    trace = 2 * crowding * upper / (1 + crowding * upper) ** 2 - death - beta * upper
    assert_two_states(case, size * prevalences(beta), upper_is_stable=trace < 0)


@pytest.mark.validate
def test_reinfection_is_bistable():
    # S = μ/(μ + βI) at rest, and βS + β'(1 − S − I) = 1 + μ.
    flows = ["S>>I: 0.9 * S * I", "R>>I: 3 * R * I", "I>R: I", "I>S: 0.02 * I", "R>S: 0.02 * R"]
    leaving = 0.02 + 0.9 * I
    prevalences = positive_roots((0.9 - 3) * 0.02 + (3 * (1 - I) - 1.02) * leaving)
    assert_two_states(stated("SIR", flows, {"S": 1}), prevalences)


def delayed_root(length):
    """Of the characteristic equation of the SIRS model with immunity of a fixed length."""
    surviving = np.exp(-0.02 * length)
    force = 2 * 0.02 * (1 - 0.51) / (1.02 - surviving)

    def characteristic(z):
        return z * (z + 0.02 + force) + force * (1.02 - surviving * np.exp(-z * length))

    return newton(characteristic, 0.35j, tol=1e-13)


@pytest.mark.validate
def test_long_immunity_is_past_a_hopf_point():
    root = delayed_root(12)
    case = jaxepi.load_scenario(CASES / "thresholds" / "sirs-delay.toml", {"parameters.w": 12})
    result = jaxepi.run(case, curves=False)
    summary = result.summary["analyze"]
    (other,) = summary["other_endemic"]
    assert [summary["past_hopf"], summary["bistable"], summary["endemic"]] == [True, False, None]
    assert other["root"] == approx({"real": root.real, "imaginary": root.imag}, abs=1e-5)
    for name, step in result.steps.items():
        answer = section_of(name, step).answer
        assert f"past a Hopf point: its roots are {root.real:.4g} ± {root.imag:.4g}i" in answer
        assert "births" not in answer


@pytest.mark.validate
def test_the_root_has_a_gradient():
    case = jaxepi.load_scenario(CASES / "thresholds" / "sirs-delay.toml", {"parameters.w": 12})
    found = jaxepi.endemic_state(*parts(case))
    assert found.status == Status.unstable_endemic
    assert found.past_hopf
    slope = jax.jacfwd(lambda w: jaxepi.endemic_state(*parts(case, w=w)).root)(12.0)
    assert slope == approx(differences(delayed_root, 12.0, 1e-4), abs=1e-5)


@pytest.mark.validate
@pytest.mark.parametrize(("stages", "past_hopf"), [("AB", False), ("ABCDEFGH", True)])
def test_a_chain_of_immune_stages(stages, past_hopf):
    # Hethcote, Stech and van den Driessche (1981), in a closed population.
    count = len(stages)
    rate = count / 20
    chain = [f"{a}>{b}: {rate} * {a}" for a, b in zip(stages, stages[1:] + "S", strict=True)]
    case = stated("SI" + stages, ["S>>I: 2 * S * I", "I>A: I", *chain], {"S": 0.9, "I": 0.1})
    force = 2 * 0.5 / 21
    z = Polynomial([0, 1])
    delayed = (1 + z / rate) ** count
    roots = ((z * (z + force) * delayed + force * (delayed - 1)) // z).roots()
    root = roots[np.argmax(roots.real)]
    found = jaxepi.all_equilibria(*parts(case))
    (endemic,) = found.endemic
    assert endemic.root == approx(complex(root.real, abs(root.imag)))
    assert found.past_hopf == past_hopf == (root.real > 0)


@pytest.mark.slow
def test_nonlinear_incidence_has_a_saddle_and_a_hopf_point():
    # Liu, Levin and Iwasa (1986). At rest R = 10 I, and βI(1 − 11 I) = 1.
    case = stated("SIR", ["S>>I: 100 * S * I ** 2", "I>R: I", "R>S: 0.1 * R"], {"S": 1})
    found = jaxepi.all_equilibria(*parts(case))
    endemic = sorted(found.endemic, key=lambda each: each.state["I"][0])
    for each, share in zip(endemic, positive_roots(100 * I * (1 - 11 * I) - 1), strict=True):
        roots = np.linalg.eigvals([[1 - 100 * share**2, -100 * share**2], [1, -0.1]])
        assert each.state["I"][0] == approx(share)
        assert each.root == approx(complex(max(roots, key=lambda root: (root.real, root.imag))))
        assert each.past_hopf == (roots.real.max() > 0 and roots.imag.any())
    assert found.past_hopf
    assert not found.bistable
