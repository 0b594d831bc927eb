import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
from cases import KEY, SIR, Immigration, Linear, approx, example, flat, simulate, within

import jaxepi

INITIAL = {"S": [2.0, 9.0], "I": [4.0, 4.0], "R": [6.0, 0.5]}
WALK = Immigration(1, 0, 2)


class Explosive(jaxepi.AbstractModel):
    compartments, infected = ("x",), ()
    growth: jax.Array

    def flows(self, t, state):
        return [
            jaxepi.Flow("growth", None, "x", self.growth * state["x"] ** 3 - state["x"], noise=0.8)
        ]


@pytest.mark.slow
def test_a_path_does_not_depend_on_blocks_devices_or_ensemble_size():
    def run(**options):
        found = simulate(
            example("multigroup-sirs"),
            INITIAL,
            [0, 0.3, 1],
            step=0.01,
            key=KEY,
            keep_paths=True,
            quantiles=(),
            **options,
        )
        return found.paths["I"], found

    few, _ = run(paths=37, block_size=16)
    many, together = run(paths=90)
    with jax.default_device(jax.devices()[1]):
        one_device, alone = run(paths=90, block_size=32, progress=lambda share: None)
    np.testing.assert_allclose(many[:37], few, rtol=1e-13, equal_nan=False)
    np.testing.assert_allclose(many, one_device, rtol=1e-13)
    np.testing.assert_allclose(
        flat([together.mean, together.sd]), flat([alone.mean, alone.sd]), rtol=1e-11
    )


def test_summaries_match_numpy_and_the_histogram_keeps_its_bound():
    options = {"paths": 20_000, "step": 0.25, "key": KEY, "negative": "keep"}
    exact = simulate(WALK, {"x": 5}, [0, 1, 4], keep_paths=True, **options)
    streamed = simulate(WALK, {"x": 5}, [0, 1, 4], **options)
    x = np.asarray(exact.paths["x"])
    np.testing.assert_allclose(
        flat([streamed.mean, streamed.sd]), flat([x.mean(0), x.std(0, ddof=1)]), rtol=1e-11
    )
    for level, found in streamed.quantiles.items():
        np.testing.assert_allclose(
            exact.quantiles[level]["x"], np.quantile(x, level, axis=0), rtol=1e-12
        )
        bound = np.asarray(streamed.quantile_bound[level]["x"])
        assert (np.abs(found["x"] - exact.quantiles[level]["x"]) <= bound + 1e-12).all()
        assert bound.max() < 0.15
        within(
            found["x"][-1],
            scipy.stats.norm.ppf(level, 9, 4),
            streamed.quantile_error[level]["x"][-1],
            largest=0.1,
        )


def test_outcomes_against_closed_forms():
    outcomes = {
        "peak": jaxepi.PeakSize(),
        "when": jaxepi.PeakTime(),
        "size": jaxepi.FinalSize(),
        "high": jaxepi.Exceeds(level=400),
        "gone": jaxepi.FadeOut(level=1),
        "early": jaxepi.FadeOut(level=1, by=5),
        "last": lambda times, path: path["S"][-1].sum(),
    }
    found = simulate(
        SIR(3, 1),
        {"S": 999, "I": 1},
        [0, 40],
        paths=16,
        step=0.001,
        key=KEY,
        quantiles=(),
        outcomes=outcomes,
    ).outcomes
    left = scipy.optimize.brentq(lambda s: np.log(999 / s) - 3 * (1000 - s) / 1000, 1, 500)
    assert found["peak"].mean == approx(1000 - 1000 / 3 * (1 + np.log(2.997)), rel=1e-3)
    assert found["size"].mean == approx(999 - left, rel=1e-3)
    assert found["size"].mean == approx(999 - found["last"].mean, rel=1e-10)

    def pace(s):
        """The time in which one more is infected, when `s` are still susceptible."""
        return 1000 / (3 * s * (1000 - s - 1000 / 3 * np.log(999 / s)))

    assert found["when"].mean == approx(scipy.integrate.quad(pace, 1000 / 3, 999)[0], rel=2e-3)
    assert [float(found[name].mean) for name in ("high", "gone", "early")] == [0, 1, 0]
    assert found["high"].standard_error > 0


def test_gradients_match_finite_differences():
    def loss(parts):
        found = simulate(
            *parts,
            [0, 0.25, 0.5],
            paths=48,
            step=0.01,
            key=KEY,
            quantiles=[0.5],
            outcomes={"peak": jaxepi.PeakSize()},
        )
        return (
            found.mean["I"][-1].sum()
            + found.sd["R"][1, 0]
            + found.quantiles[0.5]["S"][-1, 1]
            + found.outcomes["peak"].mean
        )

    parts = example("multigroup-sirs"), {name: jnp.array(value) for name, value in INITIAL.items()}
    value_and_grad = eqx.filter_jit(eqx.filter_value_and_grad(loss))
    point, unflatten = jax.flatten_util.ravel_pytree(parts)
    differences = [
        (value_and_grad(unflatten(point + h))[0] - value_and_grad(unflatten(point - h))[0]) / 2e-6
        for h in 1e-6 * np.eye(len(point))
    ]
    np.testing.assert_allclose(flat(value_and_grad(parts)[1]), differences, rtol=1e-5, atol=1e-7)


def test_diverged_paths_are_counted_and_spoil_neither_summaries_nor_gradients():
    def run(growth, **options):
        return simulate(
            Explosive(growth),
            {"x": 0},
            [0, 3],
            paths=400,
            step=0.05,
            key=KEY,
            negative="keep",
            quantiles=(),
            **options,
        )

    with pytest.warns(jaxepi.AccuracyWarning) as caught:
        found = run(jnp.array(1.0), keep_paths=True)
    ends = np.asarray(found.paths["x"][:, -1, 0])
    assert f"{np.isnan(ends).sum()} of 400 paths diverged" in str(caught[0].message)
    assert 0 < found.diverged < 400
    assert found.went_negative > 0
    assert found.mean["x"][-1, 0] == approx(np.nanmean(ends))
    outcome = {"bounded": lambda times, path: jnp.tanh(path["x"][-1, 0])}
    bounded = jax.jit(
        jax.value_and_grad(lambda g: run(g, outcomes=outcome).outcomes["bounded"].mean)
    )
    assert bounded(1.0)[1] == approx((bounded(1 + 1e-7)[0] - bounded(1 - 1e-7)[0]) / 2e-7, rel=1e-4)


def test_a_gradient_that_would_be_a_silent_zero_is_refused():
    def chance(inflow):
        outcomes = {"high": jaxepi.PeakTime("x")}
        return (
            simulate(
                Immigration(inflow, 0, 1),
                {},
                [0, 1],
                paths=16,
                step=0.5,
                key=KEY,
                outcomes=outcomes,
            )
            .outcomes["high"]
            .mean
        )

    with pytest.raises(RuntimeError, match="no gradient"):
        jax.eval_shape(jax.grad(chance), 1.0)


def test_antithetic_pairs_shrink_the_error_and_heavy_tails_are_flagged():
    def run(sigma):
        model = Linear([[0.0]], noise=jaxepi.Proportional({"x": sigma}))
        return simulate(
            model,
            {"x": 1},
            [0, 1],
            paths=4000,
            step=0.1,
            key=KEY,
            solver="splitting",
            quantiles=(),
            antithetic=True,
        )

    found = run(0.2)
    within(found.mean["x"][-1], 1, found.mean_error["x"][-1])
    assert found.mean_error["x"][-1] < found.sd["x"][-1] / np.sqrt(4000) / 3
    with pytest.warns(jaxepi.AccuracyWarning, match="A few paths carry"):
        run(5.0)


def test_a_sweep_shares_its_noise_and_resumes_from_its_record():
    points, record = jaxepi.grid({"inflow": [1, 2, 3], "sd": [0.0, 2.0]}), {}

    def run(**options):
        return jaxepi.sweep(
            WALK,
            {"x": 5},
            [0, 4],
            points,
            paths=1500,
            step=0.25,
            key=KEY,
            negative="keep",
            checkpoint=record,
            **options,
        )

    found = run()
    ends = np.asarray(found.mean["x"][:, -1, 0]).reshape(3, 2)
    np.testing.assert_allclose(ends[:, 0], [9, 13, 17])
    np.testing.assert_allclose(np.diff(ends[:, 1]), 4)
    within(ends[0, 1], 9, found.mean_error["x"][1, -1, 0])
    recorded = dict(record)
    np.testing.assert_array_equal(flat(run().mean), flat(found.mean))
    assert len(record) > 1
    assert all(record[name] is recorded[name] for name in record)


def test_interventions_are_paired():
    variants = {"now": Immigration(1, 0, 2), "more": Immigration(2, 0, 2.1)}
    outcomes = {"end": lambda times, path: path["x"][-1, 0]}
    found = jaxepi.compare(
        variants, {}, [0, 4], outcomes=outcomes, paths=2000, step=0.25, key=KEY, negative="keep"
    )
    change = found.differences["more"]["end"]
    within(change.mean, 4, change.standard_error)
    assert change.standard_error == approx(
        found.outcomes["now"]["end"].standard_error / 20, rel=1e-6
    )


def test_new_values_do_not_compile_again(caplog):
    def run(inflow, seed):
        simulate(
            Immigration(inflow, 0, 2, signed=["x"]),
            {"x": inflow},
            [0, 1],
            paths=16,
            step=0.5,
            key=jax.random.key(seed),
            quantiles=(),
        )

    run(1, 0)
    with jax.log_compiles():
        run(2, 1)
        assert "Compiling" not in caplog.text
        # The log does show a compilation when there is one.
        jax.jit(lambda x: x + 1)(0)
    assert "Compiling" in caplog.text


def test_what_cannot_fit_in_memory_is_refused_with_an_estimate():
    model, times = Immigration(1, 1, 1), np.arange(1000)
    options = {"step": 1, "key": KEY, "keep_paths": True}
    with pytest.raises(jaxepi.InputError, match=r"about 48,000\.\d GB .* keep none"):
        simulate(model, {}, times, paths=2 * 10**9, **options)
    with pytest.raises(jaxepi.InputError, match=r"GB .* fewer points"):
        jaxepi.sweep(model, {}, times, {"sd": np.ones(10**6)}, paths=10_000, **options)
    with pytest.raises(jaxepi.InputError, match=r"GB .* fewer particles"):
        likelihood, data = jaxepi.ParticleFilter(10**12, 1), jaxepi.Data([1], {"y": [1]})
        jaxepi.log_likelihood(model, {}, data, jaxepi.Poisson("x"), likelihood, key=KEY)
