"""Models on both engines."""

import signal
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import EXAMPLES, KEY, Linear, approx, array, simulate

import jaxepi
from jaxepi.cli import doctor, engines
from jaxepi.numerics import accelerator
from jaxepi.numerics.kernels import choice, targets
from jaxepi.numerics.kernels.choice import engine
from jaxepi.runtime import cards


class Saturating(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)
    contacts: jax.Array = array()

    def flows(self, t, state):
        force = jnp.tanh(jaxepi.mix(self.contacts, state["I"])) * jnp.interp(t, *SEASON)
        return [
            jaxepi.Flow("infection", "S", "I", force * state["S"] ** 0.9, infection=True),
            jaxepi.Flow("recovery", "I", "S", 0.3 * state["I"]),
        ]


SEASON = np.array([0.0, 1, 3]), np.array([1.0, 2, 0.5])


class Burden(jaxepi.AbstractOutcome):
    def init(self):
        return 0.0

    def update(self, seen, dynamics, t, y):
        return jnp.logaddexp(seen, y["I"].sum())

    def finish(self, seen, times, path):
        return seen


MODEL = Saturating([[1.0, 0.2], [0.4, 0.7]], noise=jaxepi.OnFlow({"infection": 0.2}))


def burden(model, **options):
    settings = {"paths": 50, "step": 0.1, "key": KEY, "outcomes": {"it": Burden()}, "quantiles": ()}
    return simulate(model, {"S": 0.9, "I": [0.1, 0.05]}, [0, 1, 2], **settings, **options).outcomes[
        "it"
    ]


def test_a_model_and_an_outcome_of_the_users_own_get_the_kernel():
    with engine("xla"):
        expected = burden(MODEL).values
    with engine("kernel"):
        found = burden(MODEL).values
    assert found == approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_kernels_paths_do_not_depend_on_their_blocks():
    with engine("kernel"):
        np.testing.assert_array_equal(burden(MODEL, block_size=7).values, burden(MODEL).values)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kernel", "xla"])
def test_an_ensemble_has_both_modes_of_differentiation(name):
    def mean(factor):
        return burden(eqx.tree_at(lambda m: m.contacts, MODEL, factor * MODEL.contacts)).mean

    with engine(name):
        value = jax.jit(mean)
        slope = (value(1 + 1e-6) - value(1 - 1e-6)) / 2e-6
        assert jax.jit(jax.jacfwd(mean))(1.0) == approx(slope, rel=1e-6)
        assert jax.jit(jax.grad(mean))(1.0) == approx(slope, rel=1e-6)


@pytest.mark.slow
def test_a_step_says_which_engine_ran_it_each_time():
    scenario = jaxepi.load_scenario(EXAMPLES / "ratio-sirs.toml", {"simulate.paths": 8})

    def said(command):
        summary = jaxepi.run(scenario, command, curves=False).summary
        return {key: summary[key] for key in summary if key.startswith("engine")}

    assert said("simulate") == said("simulate") == {"engine": "kernel", "engine_reason": None}
    assert said("analyze") == {}


def test_a_longer_horizon_compiles_nothing():
    def infected(end):
        options = {"paths": 16, "step": 0.1, "key": KEY, "quantiles": (), "solver": "euler"}
        return simulate(Linear([[-1.0]]), {"x": 1}, [0, end], **options).mean["x"][-1, 0]

    assert infected(1) == approx(0.9**10)
    with jax.no_tracing(True):
        assert infected(3) == approx(0.9**30)


def test_an_unknown_engine_is_refused():
    with pytest.raises(jaxepi.InputError, match="kernel"):
        jaxepi.configure(engine="kernels")


@pytest.mark.slow
def test_the_doctors_jobs_agree_as_a_card_would_run_them():
    with accelerator.pretended_bytes(2**30):
        found = engines.compare_engines()
    assert [each for each in found if not each.ok] == []


@pytest.mark.slow
def test_a_long_step_that_is_reordered_for_a_card_gives_the_same_paths():
    contacts = np.random.default_rng(0).uniform(0, 0.2, (16, 16))
    model = Saturating(contacts, noise=MODEL.noise)

    def infected(name):
        options = {"paths": 8, "step": 0.1, "key": KEY, "quantiles": (), "keep_paths": True}
        with engine(name), accelerator.pretended_bytes(2**30):
            return simulate(model, {"S": 0.9, "I": [0.1] * 16}, [0, 2], **options).paths["I"]

    assert infected("kernel") == approx(infected("xla"), rel=1e-6)


def test_the_doctor_trusts_a_card_only_while_it_agrees(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXEPI_CACHE", str(tmp_path))
    monkeypatch.setattr(targets, "takes_ptx", lambda device: True)
    kind = jax.devices()[0].device_kind

    def trusted_after(error):
        job = {"one": lambda: 1 + error * (engine.value == "kernel")}
        monkeypatch.setattr(engines, "_JOBS", job)
        doctor._try_kernels()
        assert choice.trusted_cards.value == cards.trusted()
        return cards.trusted()

    assert trusted_after(1e-9) == (kind,)
    record = tmp_path / "trusted-cards.json"
    sound = record.read_text("utf-8")
    for spoilt in (sound.replace('"jaxlib": "', '"jaxlib": "1'), sound[:-5], "[]"):
        record.write_text(spoilt, "utf-8")
        assert cards.trusted() == ()
    record.write_text(sound, "utf-8")
    assert trusted_after(1e-3) == trusted_after(np.nan) == ()


@pytest.mark.slow
def test_a_long_run_on_the_kernel_can_be_interrupted(tmp_path):
    command = [sys.executable, "-m", "jaxepi", "simulate", EXAMPLES / "ratio-sirs.toml"]
    command += ["--engine=kernel", "--set=simulate.paths=1500000", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (tmp_path / "simulate.checkpoint").exists():
            assert process.poll() is None, process.stderr.read()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.2)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    assert not (tmp_path / "simulate.json").exists()


@pytest.mark.slow
def test_the_gradient_in_the_level_of_an_event_is_refused():
    def chance(level):
        outcomes = {"it": jaxepi.Exceeds("x", level=level)}
        options = {"paths": 4, "step": 0.5, "key": KEY, "quantiles": (), "outcomes": outcomes}
        return simulate(Linear([[1.0]]), {"x": 1}, [0, 1], **options).outcomes["it"].mean

    with pytest.raises(RuntimeError, match="piecewise constant"):
        jax.grad(chance)(2.0)
