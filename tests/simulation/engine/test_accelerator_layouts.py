"""An accelerator's layouts, run on the CPU, give what the CPU's own layouts give."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import EXAMPLES, KEY, Linear, approx
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi
from jaxepi.numerics import accelerator, loops
from jaxepi.numerics.programs import compiling
from jaxepi.simulation.ensemble import waves

ROOMY = 2**30
slow = pytest.mark.slow
validate = pytest.mark.validate


def numbers(tree):
    leaves = [leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, str)]
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in leaves])


def same_in_both(compute, room=ROOMY, rel=1e-8):
    usual = numbers(compute())
    with accelerator.pretended_bytes(room):
        assert numbers(compute()) == approx(usual, rel=rel, abs=1e-10, nan_ok=True)


def school(**overrides):
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return jaxepi.load_scenario(EXAMPLES / "boarding-school.toml", {"time.step": 0.01} | changes)


@jax.jit
def _repeated(x, count):
    def value(x):
        # Turns beyond the count are not finite, and must stay out of the gradient.
        return loops.repeat(lambda y, i: jnp.sin(y) * x + jnp.log(count - i + 0.0), x, count, 70, 4)

    return jax.value_and_grad(value)(x)


@settings(max_examples=25)
@given(count=st.integers(0, 70))
def test_a_loop_of_any_length_and_its_gradient(count):
    same_in_both(lambda: _repeated(0.7, jnp.int32(count)))


def test_a_batch_is_sized_by_what_its_backward_pass_stores():
    def long(x):
        return jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=1000)[0].sum()

    rows = jnp.linspace(0, 1, 12 * 100).reshape(12, 100)
    stored = 1000 * 100 * 8
    with accelerator.pretended_bytes(20 * stored):
        assert accelerator.most_at_once(long, rows[0]) > 1000
        assert 1 < accelerator.most_at_once(jax.grad(long), rows[0]) <= 5
    same_in_both(lambda: accelerator.map_within_memory(jax.grad(long), rows), room=20 * stored)


def test_small_serial_work_goes_to_the_host_and_comes_back_free_to_move():
    host, card = jax.devices()
    with jax.default_device(card), accelerator.pretended_bytes(ROOMY):
        x = jnp.arange(3.0)
        found = compiling.jit_once(jnp.sum)(x)
        assert found.devices() == {host}
        assert (found + jax.device_put(x, card)).devices() == {card}
        assert compiling.jit_loop(jnp.sum)(x).devices() == {card}


@slow
def test_a_trajectory_likelihood_goes_to_the_host():
    host, card = jax.devices()
    data = jaxepi.Data([1, 2], {"y": [1, 2]})
    with jax.default_device(card), accelerator.pretended_bytes(ROOMY):
        found = jaxepi.log_likelihood(
            Linear([[0.5]]), {"x": 1}, data, jaxepi.Poisson("x"), jaxepi.Trajectory()
        )
    assert found.conditional.devices() == {host}


@slow
def test_an_ensemble_with_its_quantiles_and_a_pilot_of_few_paths(monkeypatch):
    widths = []
    run_wave = waves.run_wave
    monkeypatch.setattr(
        waves, "run_wave", lambda job, *rest: widths.append(job.lanes) or run_wave(job, *rest)
    )
    first_columns = waves.first_columns

    def pilot(job):
        columns = first_columns(job)
        widths.append(columns.shape[-1])
        return columns

    monkeypatch.setattr(waves, "first_columns", pilot)
    model = Linear([[-0.5]], noise=jaxepi.Proportional({"x": 0.4}))
    same_in_both(
        lambda: jaxepi.simulate(model, {"x": 1}, [0, 0.3, 2], paths=20_000, step=0.02, key=KEY)
    )
    assert widths[-2:] == [256, 10_000]
    assert len(widths) == 4


@validate
@pytest.mark.parametrize("solver", ["euler", "multinomial", "gillespie"])
def test_an_event_under_each_kind_of_solver_with_a_gradient(solver):
    # Gillespie cannot follow white noise on a rate, so this model's noise is demographic.
    scenario = jaxepi.load_scenario(
        EXAMPLES / "small-outbreak.toml",
        {"event": [{"name": "jab", "at": 2.33, "from": "S", "to": "R", "amount": "0.3 * S"}]},
    )
    setup = scenario.problem.setup()

    def mean(model):
        options = {"paths": 64, "step": 0.1, "key": KEY, "quantiles": (), "solver": solver}
        found = jaxepi.simulate(model, setup.initial, [0, 4], **options)
        return found.mean["I"][-1, 0], (found.sd, found.step_error)

    same_in_both(lambda: eqx.filter_value_and_grad(mean, has_aux=True)(setup.model), rel=1e-6)


@validate
@pytest.mark.parametrize(
    ("command", "overrides"),
    [
        ("forecast", {"fit__method": "particle", "fit__steps": 3, "forecast__horizon": 2}),
        ("fit", {"fit__method": "pmcmc", "fit__steps": 3, "fit__draws": 50, "fit__warmup": 50}),
        ("threshold", {"threshold__tolerance": 0.02, "threshold__method": "simulation"}),
        ("sweep", {"sweep": {"paths": 40, "grid": {"beta": [1, 1.5, 2]}}}),
    ],
    ids=["particle fit and forecast", "chains", "extinction", "sweep"],
)
def test_a_whole_command(command, overrides):
    if command != "threshold":
        overrides = overrides | {"fit__particles": 100, "fit__bands": False, "time__step": 0.1}
    same_in_both(lambda: jaxepi.run(school(**overrides), command, curves=False).summary, rel=1e-5)


@validate
def test_a_moment_threshold_and_its_gradient():
    model = Linear([[-1, 0.3], [0.2, -0.8]], noise=jaxepi.Proportional({"x": [0.5, 0.4]}))
    criterion = jaxepi.Moment(3, about="disease-free", tolerance=0.02)

    def compute():
        found = jaxepi.sensitivities(model, criterion, key=KEY)
        return found.threshold.scale, found.threshold.standard_error, found.gradient

    same_in_both(compute, rel=1e-6)
