"""What must hold of any model, on random ones.

Each shape takes 100 sets of values. With JAXEPI_SHAPES=10, `make validate` tries a thousand models.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, approx
from random_models.reference import solve
from random_models.shapes import DRAWS, END, SEEDS, built, random_shape

import jaxepi
from jaxepi.numerics.kernels.choice import engine

STEP = 0.02
pytestmark = [
    pytest.mark.parametrize("seed", SEEDS),
    pytest.mark.filterwarnings("ignore:.*which no other flow names"),
]


def models(seed):
    """The values of each model, and a direction in them that is in proportion to each."""
    shape = random_shape(seed)
    rng = np.random.default_rng([seed, 1])
    for _ in range(DRAWS):
        values = shape.draw(rng)
        yield values, {name: rng.normal() * value for name, value in values.items()}


def along(values, direction, length):
    return {name: value + length * direction[name] for name, value in values.items()}


def scipy_slope(shape, values, direction, length):
    up, down = (solve(shape, along(values, direction, h)) for h in (length, -length))
    return (up - down) / (2 * length)


def noisy_paths(shape, time=1.0, reverse=False):
    """From values, the last state of some paths, and how many have come and gone on each."""
    problem = shape.problem(noisy=True, reverse=reverse, time=time)
    moves = [*shape.flows, *shape.events]
    ledger = {
        end: jaxepi.FinalSize(names)
        for end in ("from", "to")
        if (names := tuple(each["name"] for each in moves if each[end] is None))
    }

    def run(values):
        setup = built(problem, values)
        return jaxepi.simulate(
            setup.model,
            setup.initial,
            [0, END * time],
            paths=8,
            step=STEP * time,
            key=KEY,
            quantiles=(),
            keep_paths=True,
            outcomes=ledger,
            step_error=False,
        )

    return run


def last(shape, ensemble):
    return np.stack([ensemble.paths[name][:, -1, 0] for name in shape.names])


def test_noise_creates_nobody_and_units_and_order_do_not_matter(seed):
    shape = random_shape(seed)
    people = 1 if shape.demographic else 1000
    plain = jax.jit(noisy_paths(shape))
    other = jax.jit(noisy_paths(shape, time=7.0, reverse=True))
    for values, _ in models(seed):
        found = plain(values)
        assert found.diverged == 0
        came, went = (getattr(found.outcomes.get(end), "values", 0) for end in ("from", "to"))
        start = sum(values[f"start_{name}"] for name in shape.names)
        assert last(shape, found).sum(axis=0) - came + went == approx(np.full(8, start), rel=1e-9)
        again = last(shape, other(shape.in_units(values, 7.0, people))) / people
        # A square root near zero can blow up a difference of rounding on a path or two.
        assert np.median(np.abs(again - last(shape, found)).max(axis=0)) < 1e-6 * start


def test_two_halves_without_noise_agree_with_scipy_to_their_step_error(seed):
    shape = random_shape(seed)
    problem = shape.problem(noisy=False, groups=2)

    @jax.jit
    def run(values):
        setup = built(problem, values)
        options = {"paths": 2, "step": STEP / 10, "key": KEY, "quantiles": ()}
        return jaxepi.simulate(setup.model, setup.initial, [0, END], solver="euler", **options)

    ratios = []
    for values, _ in models(seed):
        found = run(values)
        mean, error = (
            np.array([each[name][-1].sum() for name in shape.names])
            for each in (found.mean, found.step_error)
        )
        exact = solve(shape, values)
        assert found.went_negative == 0
        assert mean == approx(exact, abs=2e-3 * exact.sum() + 0.2)
        ratios.append((np.abs(mean - exact).max() + 1e-5) / (error.max() + 1e-5))
    # Where a level is crossed, the error depends on the place within the step, and so varies.
    assert np.median(ratios) == approx(1, abs=0.4)


def test_a_trajectory_and_its_gradient_agree_with_scipy(seed):
    shape = random_shape(seed)
    problem = shape.problem(noisy=False)
    data = jaxepi.Data([END], {name: [0.0] for name in shape.names})
    seen = [jaxepi.Normal(name, sd=1.0, column=name) for name in shape.names]

    def end(values):
        setup = built(problem, values)
        method = jaxepi.Trajectory(forward=True)
        return jaxepi.log_likelihood(setup.model, setup.initial, data, seen, method).predicted[0]

    with_slope = jax.jit(lambda values, direction: jax.jvp(end, (values,), (direction,)))
    for values, direction in models(seed):
        found, slope = with_slope(values, direction)
        exact = solve(shape, values)
        assert found == approx(exact, abs=1e-6 * exact.sum() + 1e-5)
        allowed = 1e-3 * exact.sum() + 1e-3
        expected = scipy_slope(shape, values, direction, 1e-5)
        if slope != approx(expected, abs=allowed):
            # SciPy does not look for a level, and now and then errs by 1e-5 in crossing it.
            others = [scipy_slope(shape, values, direction, h) for h in (3e-5, 1e-4)]
            expected = np.median([expected, *others], axis=0)
        assert slope == approx(expected, abs=allowed)


def test_the_gradient_of_a_noisy_mean_is_that_of_its_differences_or_is_refused(seed):
    shape = random_shape(seed)
    run = noisy_paths(shape)
    # The chance of a jump and the time of a stop have gradients that no one path shows.
    chances = [*(each.get("rate") for each in shape.events)]
    chances += [
        name for each in shape.drivers.values() for row in each.get("rates", ()) for name in row
    ]
    # So has a square-root driver, which is drawn through a count.
    chances += shape.drivers.get("root", {}).values()
    fixed = {name for name, each in shape.ranges.items() if each.time == 1} | set(chances)
    mean = jax.jit(jax.value_and_grad(lambda values: run(values).mean[shape.names[-1]][-1, 0]))
    has_level = any("> start" in flow["rate"] for flow in shape.flows)
    for values, direction in models(seed):
        direction = {name: 0 if name in fixed else each for name, each in direction.items()}
        value, gradient = mean(values)
        slope = sum(gradient[name] * each for name, each in direction.items())
        if has_level and jnp.isnan(slope):
            continue
        up, down = (mean(along(values, direction, h))[0] for h in (1e-9, -1e-9))
        assert slope == approx((up - down) / 2e-9, rel=1e-2, abs=1e-4 * abs(float(value)))


def test_the_engines_agree_in_values_and_gradients(seed):
    shape = random_shape(seed)
    run = noisy_paths(shape)

    @jax.jit
    def ends_and_slopes(values):
        def mean(values):
            found = run(values)
            ends = jnp.stack([found.paths[name][:, -1, 0] for name in shape.names])
            return found.mean[shape.names[-1]][-1, 0], jax.lax.stop_gradient(ends)

        slopes, ends = jax.grad(mean, has_aux=True)(values)
        return ends, jnp.stack([slopes[name] * value for name, value in values.items()])

    gaps = []
    for values, _ in models(seed):
        with engine("xla"):
            ends, slopes = ends_and_slopes(values)
        with engine("kernel"):
            found = ends_and_slopes(values)
        np.testing.assert_array_equal(np.isnan(found[1]), np.isnan(slopes))
        gaps.append(
            [
                np.nan_to_num(np.abs(a - b)).max() / np.abs(ends).max()
                for a, b in zip(found, (ends, slopes), strict=True)
            ]
        )
    # A level or a square root near zero can blow up a difference of rounding, in a few models.
    assert np.quantile(gaps, 0.95, axis=0) == approx(np.zeros(2), abs=1e-5)
