import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from cases import (
    KEY,
    SIS,
    Immigration,
    Lagged,
    Linear,
    approx,
    engine_normals,
    example,
    simulate,
    within,
)

import jaxepi


def increments(size, paths, steps, step):
    """The engine's own Brownian increments, as steps × noises × paths."""
    return np.sqrt(step) * engine_normals(size, paths, steps)[0]


def paths_of(model, initial, times, step, paths, **options):
    found = simulate(
        model,
        initial,
        times,
        paths=paths,
        step=step,
        key=KEY,
        keep_paths=True,
        quantiles=(),
        **options,
    )
    return {name: np.asarray(value) for name, value in found.paths.items()}


class Recorded(diffrax.AbstractBrownianPath):
    walk: diffrax.LinearInterpolation
    t0, t1, levy_area = 0, 1, diffrax.BrownianIncrement

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        return self.walk.evaluate(t0, t1)


class Logistic(jaxepi.AbstractModel):
    compartments, infected = ("x",), ()

    def flows(self, t, state):
        return [
            jaxepi.Flow("birth", None, "x", 2 * state["x"]),
            jaxepi.Flow("death", "x", None, state["x"] ** 2),
        ]


@pytest.mark.parametrize(("solver", "order"), [("euler", 0.5), ("milstein", 1)])
def test_strong_order_on_geometric_brownian_motion(solver, order):
    model, errors = Linear([[-0.125]], noise=jaxepi.Proportional({"x": 0.5})), []
    for steps in (16, 256):
        exact = np.exp(-0.25 + 0.5 * increments(1, 4000, steps, 1 / steps).sum(axis=0)[0])
        errors.append(
            np.abs(
                paths_of(model, {"x": 1}, [0, 1], 1 / steps, 4000, solver=solver)["x"][:, -1, 0]
                - exact
            ).mean()
        )
    # Each error is known to 2%, and so the slope to 0.01; the rest allows for higher-order terms.
    assert np.log(errors[0] / errors[1]) / np.log(16) == approx(order, abs=0.06)


def test_the_positive_solver_has_order_one_and_stays_positive():
    model, errors = Logistic(noise=jaxepi.Proportional({"x": 0.6})), []
    for steps in (16, 256):
        # The solution is G(t)/(1/x₀ + ∫G), where G is a geometric Brownian motion. Within each step
        # the path is filled in with a Brownian bridge.
        dw, fine = increments(1, 1000, steps, 1 / steps)[:, 0], 4096 // steps
        bridge = np.random.default_rng(0).normal(size=(steps, fine, 1000)) / 64
        w = np.cumsum(
            (bridge - bridge.mean(1, keepdims=True) + dw[:, None] / fine).reshape(4096, -1), axis=0
        )
        growth = np.exp(np.linspace(0, 1, 4097)[:, None] * 1.82 + 0.6 * np.vstack([0 * w[:1], w]))
        exact = growth[-1] / (2 + np.trapezoid(growth, dx=1 / 4096, axis=0))
        errors.append(
            np.abs(
                paths_of(model, {"x": 0.5}, [0, 1], 1 / steps, 1000, solver="positive")["x"][
                    :, -1, 0
                ]
                - exact
            ).mean()
        )
    assert np.log(errors[0] / errors[1]) / np.log(16) == approx(1, abs=0.1)
    rough = paths_of(model, {"x": 50}, [0, 1], 1 / 16, 1000, solver="positive")["x"]
    assert rough.min() > 0


@pytest.mark.parametrize(
    ("solver", "theirs"), [("euler", diffrax.Euler()), ("milstein", diffrax.ItoMilstein())]
)
def test_the_engine_agrees_with_diffeqsolve(solver, theirs):
    model, initial = example("multigroup-sirs"), {"S": [2, 9], "I": [4, 4], "R": [6, 0.5]}
    sde, times = jaxepi.stochastic_equation(model, initial), np.arange(65) / 64
    walk = np.cumsum(np.vstack([np.zeros(6), increments(6, 16, 64, 1 / 64)[:, :, 5]]), axis=0)
    solution = diffrax.diffeqsolve(
        sde.terms(Recorded(diffrax.LinearInterpolation(times, jnp.asarray(walk)))),
        theirs,
        0,
        1,
        1 / 64,
        sde.y0,
    )
    ours = paths_of(model, initial, [0, 1], 1 / 64, 16, solver=solver)
    for name, value in sde.states(solution.ys[-1]).items():
        np.testing.assert_allclose(ours[name][5, -1], value, rtol=1e-11)


def test_correlated_stratonovich_noise_has_the_exact_solution():
    noise = jaxepi.Proportional({"x": [0.3, 0.5]}, correlation=[[1, -0.8], [-0.8, 1]])
    model = Linear(np.zeros((2, 2)), noise=noise, convention="stratonovich")
    logs = np.log(paths_of(model, {"x": 1}, [0, 1], 0.02, 8000, solver="splitting")["x"][:, -1])
    within(logs.mean(axis=0), 0, np.array([0.3, 0.5]) / np.sqrt(8000), largest=0.006)
    within(np.corrcoef(logs.T)[0, 1], -0.8, 0.36 / np.sqrt(8000))


def test_the_stationary_law_of_the_sis_model():
    found = simulate(
        SIS(0.01), {"S": 91, "I": 9}, [0, 2], paths=20_000, step=0.001, key=KEY, quantiles=()
    )
    # I and log I have no mean drift, which gives two linear equations in E I and E I².
    mean, square = np.linalg.solve(
        [[5, -0.5], [0.5 - 100 * 0.01**2, 0.01**2 / 2]], [0, 5 - (100 * 0.01) ** 2 / 2]
    )
    within(found.mean["I"][-1], mean, found.mean_error["I"][-1])
    within(found.sd["I"][-1], np.sqrt(square - mean**2), found.sd_error["I"][-1])


class BirthDeath(Immigration):
    def flows(self, t, state):
        return [
            jaxepi.Flow("birth", None, "x", self.inflow + self.sd * state["x"]),
            jaxepi.Flow("death", "x", None, self.decay * state["x"]),
        ]


# Two cases of the discrete stochastic models test suite (Evans, Gillespie and Wilkinson, 2008).
DSMTS = {"001-01": (100, 0, 0.1, 0.11), "002-04": (0, 1000, 0, 0.1)}


def birth_death_moments(start, inflow, birth, death):
    """The mean and the sd at the times 1 to 50, from the linear equations of the moments."""
    growth = birth - death
    generator = np.array([[0, 0, 0], [inflow, growth, 0], [inflow, birth + death, 2 * growth]])
    rows = np.array([scipy.linalg.expm(t * generator) @ [1, start, 0] for t in range(1, 51)])
    return rows[:, 1], np.sqrt(rows[:, 2])


@pytest.mark.parametrize("case", DSMTS)
def test_the_moments_of_birth_and_death_are_the_published_ones(public_data, case):
    for kind, ours in zip(("mean", "sd"), birth_death_moments(*DSMTS[case]), strict=True):
        table = np.loadtxt(public_data / f"dsmts-{case}-{kind}.csv", delimiter=",", skiprows=1)
        np.testing.assert_allclose(ours, table[1:, 1], rtol=1e-5)


@pytest.mark.parametrize("case", ["001-01", pytest.param("002-04", marks=pytest.mark.slow)])
def test_demographic_noise_has_the_moments_of_birth_and_death(case):
    start, inflow, birth, death = DSMTS[case]
    mean, sd = birth_death_moments(*DSMTS[case])
    model = BirthDeath(inflow, death, birth, noise=jaxepi.Demographic())
    found = simulate(
        model,
        {"x": start},
        np.arange(51),
        paths=10_000,
        step=0.01,
        key=KEY,
        negative="keep",
        quantiles=(),
    )
    m, v, euler = start, 0, []
    for _ in range(5000):
        factor = 1 + 0.01 * (birth - death)
        m, v = factor * m + 0.01 * inflow, factor**2 * v + 0.01 * (inflow + (birth + death) * m)
        euler.append((m, np.sqrt(v)))
    stepped_mean, stepped_sd = np.array(euler)[99::100].T
    np.testing.assert_allclose([stepped_mean, stepped_sd], [mean, sd], rtol=0.002)
    within(found.mean["x"][1:, 0], stepped_mean, found.mean_error["x"][1:, 0])
    within(found.sd["x"][1:, 0], stepped_sd, found.sd_error["x"][1:, 0])


PAST = jaxepi.History(np.linspace(-30, 0, 3001), 1 + 0.5 * np.sin(np.linspace(-30, 0, 3001)))
KERNELS = {
    "fixed": (
        jaxepi.FixedDelay(1, mass=0.9, history=PAST, bandwidth=30),
        lambda s: 0.9 * (s >= 1 - 1e-9),
    ),
    "uniform": (jaxepi.UniformDelay([1, 2], history=PAST), lambda s: np.minimum(s / [1, 2], 1)),
    "gamma": (
        jaxepi.GammaDelay([0.6, 2.5], 0.8, history=PAST),
        lambda s: scipy.stats.gamma.cdf(s, [0.6, 2.5], scale=0.8 / np.array([0.6, 2.5])),
    ),
    "table": (
        jaxepi.TabulatedDelay([0, 1, 2], [0, 5, 0], history=PAST),
        lambda s: scipy.stats.triang.cdf(s, 0.5, scale=2),
    ),
}


@pytest.mark.parametrize("kind", KERNELS)
def test_delayed_paths_match_a_reference_that_stores_the_history(kind):
    (kernel, mass_upto), step, steps, reach = KERNELS[kind], 0.005, 800, 3000
    # A filter is read at the start of a step, and a stored past over the whole step.
    shifts = [0.5] if kind == "gamma" else [0.5, 1.5]
    edges = [step * (np.arange(reach + 1)[:, None] + shift) for shift in shifts]
    upto = np.mean([mass_upto(each) * np.ones(2) for each in edges], axis=0)
    weights = np.diff(upto, axis=0, prepend=0)
    for sigma, tolerance in ((0.0, 1e-3), (0.3, 3e-3)):
        x = list(np.outer(1 + 0.5 * np.sin(step * np.arange(-reach, 1)), [1, 1]))
        for dw in increments(2, 16, steps, step)[:, :, 0]:
            past = (weights * np.array(x[: -reach - 2 : -1])).sum(axis=0)
            x.append(x[-1] + step * (-0.5 * x[-1] - past) + sigma * x[-1] * dw)
        model = Lagged(-0.5, -1, kernel, noise=jaxepi.Proportional({"x": [sigma, sigma]}))
        ours = paths_of(model, {"x": 1}, np.linspace(0, 4, 9), step, 16, negative="keep")["x"][0]
        np.testing.assert_allclose(ours, x[reach::100], atol=tolerance)


def test_a_short_delay_does_not_force_a_short_step():
    model = Lagged(-0.5, -1, jaxepi.UniformDelay(1e-6))
    # It is nearer the solution than Euler's method is without the delay.
    end = paths_of(model, {"x": 1}, [0, 1], 0.05, 16, solver="auto")["x"][0, -1, 0]
    assert (1 - 1.5 * 0.05) ** 20 < end < np.exp(-1.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxepi.UniformDelay(0), "length has the value 0"),
        (lambda: jaxepi.TabulatedDelay([0, 1], [1, -1]), "weight of the kernel has the value -1"),
        (lambda: jaxepi.FixedDelay(40, history=PAST), "history is too short"),
        (lambda: jaxepi.Degrees([0, 0]), "no mass"),
        (lambda: jaxepi.Degrees.from_edges([(1, 1)]), "contact list is empty"),
        (
            lambda: paths_of(SIS(1), {"S": 1}, [0, 1], 0.1, 16, solver="positive"),
            "for proportional noise",
        ),
        (lambda: paths_of(SIS(1), {"S": 1}, [0, 1], 0, 16), "step has the value 0"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(jaxepi.InputError, match=message):
        build()
