"""Critical values, maps, dangerous noise and designs, on the model of Cai et al. (2013)."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize
from cases import KEY, Linear, approx, example, noisy, scenario, within

import jaxepi
from jaxepi import MeanSquare
from jaxepi.stability.theorems import conditions


def rate(sigma, a=0.3, p=0.5, q=2.0, r0=4.5):
    """The mean-square growth rate, from the Jacobian (12) of the paper and the Kronecker form."""
    drift = np.array(
        [
            [-(p * q * r0**2 + a * (r0 - 1) ** 2) / (p * r0**2), -(r0**2 + a) / r0**2],
            [(r0 - 1) ** 2 / (p * r0), -(r0 - 1) / r0],
        ]
    )
    operator = (
        np.kron(drift, np.eye(2))
        + np.kron(np.eye(2), drift)
        + np.diag([sigma[0] ** 2, 0, 0, sigma[1] ** 2])
    )
    return np.linalg.eigvals(operator).real.max()


@pytest.mark.slow
def test_the_explore_command(tmp_path):
    result = jaxepi.run(scenario("ratio-sirs-scaled", explore__map__points=4), "explore")
    summary = result.summary
    np.testing.assert_allclose(
        [each["value"] for each in summary["critical"].values()],
        [2.40926948, 1.89008009],
        atol=1e-6,
    )
    assert summary["dangerous"]["norm"] == approx(1.89008009, abs=1e-5)
    (curve,) = np.array(summary["map"]["boundaries"])
    np.testing.assert_allclose([rate(point) for point in curve], 0, atol=1e-6)
    np.testing.assert_allclose(curve[:, :2].max(axis=0), [2.40926948, 1.89008009], atol=1e-3)
    region = result.steps["explore"].tables["regions"]["holds"].sel(theorem="Cai 2013, Theorem 13")
    assert (region == ((region["x"] < 2.17391948) & (region["y"] < 1.24721913))).all()
    assert tmp_path / "explore-map.png" in jaxepi.save_result(result, tmp_path)


@pytest.mark.slow
def test_the_exponents_of_moments_from_a_scenario(tmp_path):
    changes = {"explore": {"moments": [2]}, "noise__sigma": {"x": 1.5, "y": 1.5}}
    rough = scenario("ratio-sirs-scaled", threshold__tolerance=0.02, **changes)
    result = jaxepi.run(rough, "explore")
    moments = result.summary["moments"]
    within(moments["exponent"], rate((1.5, 1.5)), moments["standard_error"])
    assert tmp_path / "explore-moments.png" in jaxepi.save_result(result, tmp_path)


@pytest.mark.slow
def test_the_critical_value_of_a_rate():
    model = noisy(example("ratio-sirs-scaled"), x=1.5, y=1.5)
    found = jaxepi.critical_value(model, MeanSquare(), "R0")
    assert found.value == approx(
        scipy.optimize.brentq(lambda r0: rate((1.5, 1.5), r0=r0), 1.5, 4.5), rel=1e-6
    )
    assert not found.stable_below


@pytest.mark.slow
def test_a_value_that_never_changes_the_verdict_has_no_critical_one():
    # A triangular system is as stable as its diagonal, whatever couples its parts.
    model = Linear([[-1.0, 0.5], [0.0, -1.0]], noise=jaxepi.Proportional({"x": [0.5, 0.5]}))
    found = jaxepi.critical_value(model, MeanSquare(about="disease-free"), "matrix[0, 1]")
    assert found.value is None
    assert "stable wherever it exists" in found.reason


@pytest.mark.slow
def test_the_most_dangerous_noise_matches_brute_force():
    # In a fast, lopsided rotation each noise feeds the other, so the worst one is a mixture.
    model, criterion = Linear([[-0.3, 3], [-1, -0.2]]), MeanSquare(about="disease-free")

    def threshold(angle):
        noise = jaxepi.Proportional({"x": [np.cos(angle), np.sin(angle)]})
        return float(jaxepi.noise_threshold(model.with_noise(noise), criterion).scale)

    found = jaxepi.most_dangerous_noise(
        model.with_noise(jaxepi.Proportional({"x": [1, 1]})), criterion
    )
    assert found.norm == approx(min(map(threshold, np.linspace(0, np.pi / 2, 181))), rel=1e-4)


@pytest.mark.slow
def test_a_design_is_the_cheapest_and_an_independent_simulation_finds_it_stable():
    model = noisy(example("ratio-sirs-scaled"), x=1.7, y=1.7)
    design = jaxepi.stabilise(model, MeanSquare(), {"q": (1, 6), "p": (0.4, 1)})
    constraint = {
        "type": "ineq",
        "fun": lambda z: -rate([1.7 * 1.02] * 2, q=2 * np.exp(z[0]), p=0.5 * np.exp(z[1])),
    }
    best = scipy.optimize.minimize(
        lambda z: z @ z, [0, 0], bounds=np.log([[0.5, 3], [0.8, 2]]), constraints=constraint
    )
    assert best.success
    assert design.cost == approx(best.fun, rel=0.01)
    before, after = (
        jaxepi.stability_margin(m, MeanSquare("simulation"), key=KEY)
        for m in (model, dataclasses.replace(model, **design.values))
    )
    assert before.value > 4 * before.standard_error
    assert after.value < -4 * after.standard_error
    assert (
        jaxepi.stabilise(model, MeanSquare(), {"q": (1.99, 2.01), "p": (0.499, 0.501)}).values
        is None
    )


@pytest.mark.slow
def test_the_regions_of_a_map_are_the_theorems_at_each_place():
    def model(x, y):
        noise = jaxepi.AroundEquilibrium({"x": x, "y": y})
        return jaxepi.RatioSIRSScaled(a=0.3, p=0.5, q=2.0, R0=4.5, noise=noise)

    axes = ("noise.sigma.x", 0, 3), ("noise.sigma.y", 0, 2.5)
    shares = []
    found = jaxepi.stability_map(model(1.0, 1.0), MeanSquare(), *axes, progress=shares.append)
    assert np.diff([0, *shares, 1]).max() < 0.5
    ((name, region),) = found.regions.items()
    assert 0 < region.mean() < 1
    edge = np.argwhere(region[1:] != region[:-1])[::3]
    for row, column in [*edge, *(edge + np.array([1, 0]))]:
        at = model(3 * column / (len(region) - 1), 2.5 * row / (len(region) - 1))
        assert region[row, column] == {x.name: x.holds for x in conditions(at)}[name]
