"""Each order in the manual's table of solvers, on linear models whose noise is not small."""

import itertools

import equinox as eqx
import numpy as np
import pytest
import scipy.linalg
from cases import KEY, Growth, Immigration, Lagged, approx, engine_normals, simulate

import jaxepi
from jaxepi import Flow

# Long steps are the point here, and so is noise that costs a solver its order.
pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")
slow = pytest.mark.slow
validate = pytest.mark.validate

DRIFT = np.array([[-1.0, 0.5], [1.0, -0.5]])
FORTH = 0.6 * np.array([[-1.0, 0], [1, 0]])
BACK = 0.5 * np.array([[0.0, 1], [0, -1]])
KICKS = {
    "compartments": [np.diag([0.6, 0]), np.diag([0, 0.5])],
    "one motion": [FORTH + BACK],
    "flows": [FORTH, BACK],
}
"""The matrices B in dx = Ax dt + Σ Bx dW, for each kind of noise."""


class Exchange(jaxepi.AbstractModel):
    compartments, infected = ("x", "y"), ()
    brownian: str | None = eqx.field(default=None, static=True)

    def flows(self, t, state):
        return [
            Flow("forth", "x", "y", state["x"], brownian=self.brownian),
            Flow("back", "y", "x", 0.5 * state["y"], brownian=self.brownian),
        ]


def ends(noise, solver, start, end, step, paths):
    """Paths × compartments at the time `end`."""
    if noise == "compartments":
        model = Exchange(noise=jaxepi.Proportional({"x": 0.6, "y": 0.5}))
    else:
        shared = "w" if noise == "one motion" else None
        model = Exchange(shared, noise=jaxepi.OnFlow({"forth": 0.6, "back": 1.0}))
    options = {"key": KEY, "keep_paths": True, "quantiles": (), "negative": "keep"}
    initial = dict(zip("xy", map(float, start), strict=True))
    found = simulate(model, initial, [0, end], paths=paths, step=step, solver=solver, **options)
    return np.column_stack([found.paths[name][:, -1, 0] for name in "xy"])


def normals(noise, paths, steps):
    """The engine's own variates, as steps × motions × paths."""
    return engine_normals(len(KICKS[noise]), paths, steps)[0]


def second_moments(drift, kicks):
    """The matrix that takes E x⊗x through one unit of time."""
    identity = np.eye(len(drift))
    noise = sum(np.kron(kick, kick) for kick in kicks)
    return scipy.linalg.expm(np.kron(drift, identity) + np.kron(identity, drift) + noise)


def quadrature(z, degree=6):
    """Weights on the draws `z` that give every polynomial up to `degree` its normal mean."""
    hermite = np.polynomial.hermite_e.hermevander(z, degree)
    orders = [n for n in itertools.product(range(degree + 1), repeat=len(z)) if sum(n) <= degree]
    values = np.array([hermite[np.arange(len(z)), :, n].prod(axis=0) for n in orders])
    return np.linalg.lstsq(values, np.eye(len(orders))[0], rcond=None)[0]


@pytest.mark.parametrize(
    ("solver", "noise", "order"),
    [
        ("splitting", "compartments", 2),
        pytest.param("splitting", "flows", 1, marks=slow),
        pytest.param("euler", "flows", 1, marks=slow),
        pytest.param("milstein", "flows", 1, marks=slow),
        pytest.param("positive", "compartments", 1, marks=slow),
    ],
)
def test_the_weak_order(solver, noise, order):
    # One step is a random matrix. Quadrature over its variates leaves no sampling error.
    weights = quadrature(normals(noise, 512, 2)[0])
    starts = np.array([[1.0, 2.0], [2.0, 1.0]])
    errors = []
    for steps in (64, 256):
        images = np.stack([ends(noise, solver, x, 1 / steps, 1 / steps, 512) for x in starts], -1)
        matrices = images @ np.linalg.inv(starts.T)
        one_step = np.einsum("p,pij,pkl->ikjl", weights, matrices, matrices).reshape(4, 4)
        error = np.linalg.matrix_power(one_step, steps) - second_moments(DRIFT, KICKS[noise])
        errors.append(np.linalg.norm(error))
    assert np.log(errors[0] / errors[1]) / np.log(4) == approx(order, abs=0.05)


def finely(kicks, increments, start):
    """Milstein's method in 4,096 steps, on a Brownian bridge through the given increments."""
    steps, motions, paths = increments.shape
    fine = 4096 // steps
    generator = np.random.default_rng(0)
    x = np.outer(start, np.ones(paths))
    ito = DRIFT - sum(kick @ kick for kick in kicks) / 2
    for whole in increments:
        bridge = generator.normal(size=(fine, motions, paths)) / 64
        for dw in bridge - bridge.mean(axis=0) + whole / fine:
            once = (np.array(kicks) @ x * dw[:, None]).sum(axis=0)
            twice = (np.array(kicks) @ once * dw[:, None]).sum(axis=0)
            x = x + ito @ x / 4096 + once + twice / 2
    return x.T


@validate
@pytest.mark.parametrize("solver", ["milstein", "splitting"])
@pytest.mark.parametrize(
    ("noise", "order"), [("compartments", 1), ("one motion", 1), ("flows", 0.5)]
)
def test_the_strong_order(solver, noise, order):
    errors = []
    for steps in (32, 256):
        truth = finely(KICKS[noise], normals(noise, 2000, steps) / np.sqrt(steps), [1, 2])
        errors.append(np.abs(ends(noise, solver, [1, 2], 1, 1 / steps, 2000) - truth).mean())
    # Each error is known to 3%, and so the slope to 0.02; the rest allows for higher-order terms.
    assert np.log(errors[0] / errors[1]) / np.log(8) == approx(order, abs=0.1)


def delayed():
    """An exponential kernel is a second equation, z' = 2(x − z). The truth is E x²."""
    model = Lagged(-0.2, -1.5, jaxepi.GammaDelay(1, 0.5), noise=jaxepi.Proportional({"x": 0.3}))
    moments = second_moments(np.array([[-0.2, -1.5], [2, -2]]), [np.diag([0.3, 0])])
    return model, {"x": 1.0}, moments[0].sum()


def driven():
    """The integral of the rate is normal."""
    model = Growth(0, 0.3, components={"rate": jaxepi.OrnsteinUhlenbeck(1, 0, 0.3, initial=-2)})
    variance = 0.3**2 * (1 - 2 * (1 - np.exp(-1)) + (1 - np.exp(-2)) / 2)
    return model, {"I": 1.0}, np.exp(-4 * (1 - np.exp(-1)) + 2 * variance + 0.3**2)


def jumping():
    """Campbell's theorem gives the mean and the variance."""
    model = Immigration(0, 2, 0.3, components={"e": jaxepi.PoissonEvent(4, target="x", amount=1)})
    mean = 2 + 3 * np.exp(-2)
    return model, {"x": 5.0}, mean**2 + (4 + 0.3**2) * (1 - np.exp(-4)) / 4


@validate
@pytest.mark.parametrize(
    ("case", "longest"), [(delayed, 1 / 32), (driven, 1 / 8), (jumping, 1 / 8)]
)
def test_splitting_has_weak_order_one_beside_a_component(case, longest):
    model, initial, truth = case()
    (name,) = initial
    outcomes = {"square": lambda times, path: path[name][-1, 0] ** 2}
    options = {"key": KEY, "quantiles": (), "negative": "keep", "solver": "splitting"}
    found = [
        simulate(
            model, initial, [0, 1], paths=400_000, step=step, outcomes=outcomes, **options
        ).outcomes["square"]
        for step in (longest, longest / 4)
    ]
    biases = np.array([each.mean - truth for each in found])
    error = np.linalg.norm([each.standard_error for each in found] / biases) / np.log(4)
    assert error < 0.05
    # A tenth allows for the second-order term at the longer step.
    assert np.log(biases[0] / biases[1]) / np.log(4) == approx(1, abs=0.1 + 4 * error)
