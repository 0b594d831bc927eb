import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cases import KEY, SIR, Growth, Immigration, approx, differences, simulate, within
from scipy.integrate import solve_ivp
from stated import parts, stated

import jaxepi
from jaxepi import ComputationError, InputError, PoissonEvent, StateEvent, TimedEvent
from jaxepi.models.dynamics import Dynamics
from jaxepi.simulation.engine.stops import Timetable

START = {"S": 990, "I": 10}


def run(model, initial, times, **options):
    options = {"paths": 2, "step": 0.25, "key": KEY, "quantiles": ()} | options
    return simulate(model, initial, times, **options)


def predicted(model, initial, times, likelihood, of="I"):
    data = jaxepi.Data(times, {"y": np.append(np.full(len(times) - 1, np.nan), 1)})
    observation = jaxepi.Normal(of, sd=1e3)
    found = jaxepi.log_likelihood(model, initial, data, observation, likelihood, key=KEY)
    return found.predicted[:, 0]


PULSES = {
    "at the start": TimedEvent(0, source="S", target="R", amount=100),
    "campaign": TimedEvent([0.3, 0.31], every=0.7, source="S", target="R", share=0.1),
    "reset": TimedEvent(2, set={"I": lambda t, state: state["I"] + t, "R": 0}),
}
PULSE_TIMES = np.array([0, 0.3, 1, 1.5, 2])
DOSES = np.array([0, 1, 3, 4, 6])


def test_timed_events_fire_once_each_and_a_saved_time_sees_them():
    model = SIR(0, 0, components=PULSES)
    found = run(model, START, PULSE_TIMES, outcomes={"doses": jaxepi.FinalSize(("campaign",))})
    assert found.mean["S"][:, 0] == approx(890 * 0.9**DOSES)
    assert found.mean["I"][:, 0] == approx(np.array([10, 10, 10, 10, 12]))
    assert found.mean["R"][-1, 0] == 0
    assert found.outcomes["doses"].mean == approx(890 * (1 - 0.9**6))


@pytest.mark.slow
@pytest.mark.parametrize(
    "likelihood",
    [jaxepi.Trajectory(), jaxepi.KalmanFilter(0.25), jaxepi.ParticleFilter(4, 0.25)],
    ids=lambda each: each.name,
)
def test_every_likelihood_sees_timed_events(likelihood):
    found = predicted(SIR(0, 0, components=PULSES), START, PULSE_TIMES, likelihood, of="S")
    assert found == approx(890 * 0.9**DOSES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "tolerance"),
    [
        (jaxepi.Trajectory(), 1e-6),
        (jaxepi.KalmanFilter(0.01), 0.01),
        (jaxepi.ParticleFilter(4, 0.01), 0.01),
    ],
    ids=["trajectory", "kalman", "particle"],
)
def test_the_time_and_the_size_of_an_import_have_gradients(likelihood, tolerance):
    def last(x):
        model = Growth(0.5, 0, components={"import": TimedEvent(x[0], target="I", amount=x[1])})
        return predicted(model, {}, [1.0, 3.0], likelihood)[-1]

    growth = np.exp(0.5 * (3 - 1.234))
    gradient = jax.grad(last)(jnp.array([1.234, 7.0]))
    assert gradient == approx(np.array([-0.5 * 7 * growth, growth]), rel=tolerance)


@pytest.mark.slow
def test_a_sweep_over_the_time_of_an_event():
    model = Growth(0.5, 0, components={"import": TimedEvent(1.0, target="I", amount=1)})
    days = np.array([0, 0.33, 1.0, 2.0])
    options = {"paths": 2, "step": 0.01, "key": KEY, "solver": "splitting"}
    found = jaxepi.sweep(model, {}, [0, 1, 2], {"components.import.at": days}, **options)
    assert found.mean["I"][:, -1, 0] == approx(np.exp(0.5 * (2 - days)), rel=1e-5)


@pytest.mark.slow
def test_poisson_events_have_their_law_and_its_gradient():
    def counts(rate, key):
        arrivals = {
            "shared": PoissonEvent(rate, target="x", amount=1),
            "own": PoissonEvent(jnp.stack([0.0, rate]), target="x", amount=1),
        }
        found = run(Immigration(0, 0, 0, components=arrivals), {}, [0, 3], paths=4096, key=key)
        return jnp.stack([found.mean["x"][-1], found.sd["x"][-1] ** 2])

    each = jax.jit(lambda key: (counts(1.2, key), jax.jacrev(counts)(1.2, key)))
    rows = np.array([each(key) for key in jax.random.split(KEY, 32)])
    per_rate = np.array([[3, 6], [3, 6]])
    within(rows.mean(axis=0), [1.2 * per_rate, per_rate], scipy.stats.sem(rows), errors=4.5)


def lockdown(level, share):
    return StateEvent(lambda t, state: state["I"] - level, source="S", target="R", share=share)


def reference(beta, level, share):
    """I at day 12, by SciPy's event detection."""

    def drift(t, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - 0.3 * y[1]]

    def crossing(t, y):
        return y[1] - level

    crossing.terminal = True
    options = {"rtol": 1e-12, "atol": 1e-12}
    first = solve_ivp(drift, (0, 12), [990, 10], events=crossing, **options)
    after = first.y[:, -1] * [1 - share, 1]
    return solve_ivp(drift, (first.t[-1], 12), after, **options).y[1, -1]


@pytest.mark.slow
@pytest.mark.parametrize("forward", [True, False])
def test_an_adaptive_solve_finds_a_crossing_with_its_gradient(forward):
    class Above(eqx.Module):
        level: jax.Array

        def __call__(self, t, state):
            return state["I"] - self.level

    def last(x):
        event = StateEvent(Above(x[1]), source="S", target="R", share=x[2])
        model = SIR(x[0], 0.3, components={"lockdown": event})
        return predicted(model, START, [3.0, 12.0], jaxepi.Trajectory(forward=forward))[-1]

    x = np.array([0.9, 120.0, 0.4])
    assert last(x) == approx(reference(*x), rel=1e-7)
    gradient = (jax.jacfwd if forward else jax.grad)(last)(jnp.array(x))
    assert gradient == approx(differences(lambda x: reference(*x), x, 1e-4), rel=1e-5)


@pytest.mark.slow
def test_a_condition_fires_each_time_it_becomes_true():
    # x rises at rate 1 and loses 1 whenever it passes 2.
    saw = StateEvent(lambda t, state: state["x"] - 2, source="x", amount=1)
    model = Immigration(1, 0, 0, components={"saw": saw})
    assert predicted(model, {}, [1.5, 6.25], jaxepi.Trajectory(), of="x") == approx([1.5, 1.25])
    assert run(model, {}, [0, 6.25]).mean["x"][-1, 0] == approx(1.25)
    assert run(model, {"x": 3}, [0, 6.25]).mean["x"][-1, 0] == approx(9.25)


@pytest.mark.slow
def test_a_fixed_step_acts_on_a_condition_and_refuses_its_gradient():
    def last(beta):
        model = SIR(beta, 0.3, components={"lockdown": lockdown(120, 0.4)})
        return run(model, START, [0, 12], step=0.002).mean["I"][-1, 0]

    assert last(0.9) == approx(reference(0.9, 120, 0.4), rel=0.003)
    with pytest.raises(InputError, match="'lockdown' fires on a condition"):
        jax.grad(last)(0.9)


@pytest.mark.slow
def test_events_that_fire_without_end_are_stopped_and_reported():
    chatter = StateEvent(lambda t, state: state["x"] - 1, set={"x": 0.9999})
    model = Immigration(1, 0, 0, components={"cap": chatter})
    with pytest.raises(ComputationError, match=r"event\.cap\.when becomes true again"):
        run(model, {}, [0, 5], step=0.01)
    with pytest.raises(ComputationError, match="fires without end"):
        predicted(model, {}, [5.0], jaxepi.Trajectory(), of="x")
    explosion = PoissonEvent(lambda t, state: state["x"] ** 2, target="x", amount=1)
    with pytest.raises(ComputationError, match=r"event\.burst\.rate"):
        run(Immigration(0, 0, 0, components={"burst": explosion}), {"x": 2}, [0, 50], step=0.01)


@pytest.mark.slow
def test_an_event_never_takes_more_than_there_is():
    def doses(at):
        return SIR(0, 0, components={"doses": at})

    with pytest.raises(InputError, match=r"event\.doses\.amount would take more .* min\(…, S\)"):
        run(doses(TimedEvent(1, source="S", target="R", amount=5000)), START, [0, 2])
    model = doses(PoissonEvent(0.3, source="S", target="R", amount=5000))
    with pytest.warns(jaxepi.AccuracyWarning, match="% of paths, where it was limited"):
        found = run(model, START, [0, 2], paths=64, keep_paths=True)
    assert set(np.ravel(found.paths["R"])) == {0, 990}
    assert set(np.ravel(sum(found.paths.values()))) == {1000}


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda: TimedEvent(5, target="I", amount=1), "components.e: at is 5, outside the run"),
        (lambda: TimedEvent(-1, target="I", amount=1), "at is -1, outside the run"),
        (lambda: TimedEvent(0, 1e-9, target="I", amount=1), "firing without end"),
        (lambda: TimedEvent(1, target="X", amount=1), "unknown compartment in event 'e'"),
        (lambda: TimedEvent(1, target="I"), "needs one of amount, share and set"),
        (lambda: TimedEvent(1, source="S", share=1.5), "more than there is"),
        (lambda: PoissonEvent(-1, target="I", amount=1), "rate has the value -1"),
        (lambda: StateEvent(lambda t, y: y["I"] > 1, set={"I": 0}), "Return a difference"),
    ],
)
def test_bad_events(event, words):
    with pytest.raises(InputError, match=words):
        run(SIR(0, 0, components={"e": event()}), START, [0, 2])


@pytest.mark.parametrize(
    ("component", "likelihood", "words"),
    [
        (PoissonEvent(1, target="I", amount=1), jaxepi.Trajectory(), "no one trajectory"),
        (jaxepi.Switching([1, 2], [[0, 1], [1, 0]]), jaxepi.KalmanFilter(1), "cannot linearise"),
        (lockdown(1, 0.5), jaxepi.KalmanFilter(1), "Use the particle filter"),
    ],
)
def test_likelihoods_refuse_jumps_that_they_cannot_follow(component, likelihood, words):
    with pytest.raises(InputError, match=words):
        predicted(SIR(0, 0, components={"e": component}), START, [1.0], likelihood)


def test_an_event_reads_a_curve_that_steps_at_the_same_time():
    # By name the event would come first, and by rounding too.
    coverage = jaxepi.StepCurve([0, 0.1 + 0.2], [0, 0.8])
    campaign = TimedEvent(0.3, source="S", target="R", amount=lambda t, y: y["coverage"] * y["S"])
    found = run(SIR(0, 0, components={"campaign": campaign, "coverage": coverage}), START, [0, 1])
    assert found.mean["R"][-1, 0] == approx(792)


@pytest.mark.slow
@pytest.mark.parametrize("day", [1.0, 1.03])
def test_a_peak_at_a_stop_moves_with_it(day):
    def peak(day):
        model = Growth(0.5, 0, components={"cull": TimedEvent(day, source="I", share=0.9)})
        options = {"step": 0.01, "solver": "splitting", "outcomes": {"peak": jaxepi.PeakSize()}}
        return run(model, {"I": 1}, [0, 2], **options).outcomes["peak"].mean

    assert jax.value_and_grad(peak)(day) == approx((np.exp(day / 2), np.exp(day / 2) / 2), rel=1e-4)


@pytest.mark.validate
def test_the_day_on_which_imports_fall_has_a_gradient():
    def imported(day, key):
        components = {
            "border": jaxepi.StepCurve(jnp.stack([0.0, day]), [1, 0.2]),
            "import": PoissonEvent(lambda t, y: y["border"], target="x", amount=1),
        }
        found = run(Immigration(0, 0, 0, components=components), {}, [0, 2], paths=4096, key=key)
        return found.mean["x"][-1, 0]

    each = jax.jit(jax.value_and_grad(imported))
    rows = np.array([each(1.1, key) for key in jax.random.split(KEY, 32)])
    within(rows.mean(axis=0), [1.1 + 0.2 * 0.9, 0.8], scipy.stats.sem(rows), errors=4.5)


@pytest.mark.validate
def test_an_event_that_another_sets_off_has_that_ones_time():
    class Two(jaxepi.AbstractModel):
        compartments, infected = ("x", "q", "z"), ()
        speed: jax.Array

        def flows(self, t, state):
            rates = {"x": self.speed, "q": 0.01, "z": state["z"]}
            return [jaxepi.Flow(name, None, name, rate) for name, rate in rates.items()]

    events = {
        "a": StateEvent(lambda t, y: y["q"] - 0.5, target="z", amount=1),
        "b": StateEvent(lambda t, y: y["x"] - 1, set={"q": 1}),
    }

    def last(speed):
        model = Two(speed, components=events)
        return predicted(model, {}, [2.0], jaxepi.Trajectory(forward=True), of="z")[-1]

    assert jax.jvp(last, (2.0,), (1.0,)) == approx((np.exp(1.5), np.exp(1.5) / 4), rel=1e-6)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:The model has no process noise")
def test_a_forecast_says_when_an_event_runs_out_of_people():
    doses = TimedEvent(1, every=1, source="S", target="R", amount=200)
    data = jaxepi.Data([1, 2], {"y": [200, 400]})
    model = SIR(0, 0, components={"doses": doses})
    fit = jaxepi.fit(model, START, data, jaxepi.Poisson("R"), estimate=[], key=KEY)
    with pytest.warns(jaxepi.AccuracyWarning, match="more than there is in S"):
        jaxepi.forecast(fit, 5, key=KEY)


@pytest.mark.parametrize(
    ("when", "moved"),
    [
        ("10.05 < t < 10.2", 500),
        ("(10.05 < t) * (t < 10.2) * (S > 2000)", 0),
        pytest.param("(10.05 < t) * (t < 10.2) * (S > 20)", 500, marks=pytest.mark.slow),
        pytest.param("abs(t - 10.1) < 0.01", 500, marks=pytest.mark.slow),
    ],
)
def test_a_condition_on_the_clock_is_met_between_two_steps(when, moved):
    event = {"when": when, "from": "S", "to": "V", "amount": "0.5 * S"}
    model, initial = parts(stated("SV", ["S>V: 0 * S"], {"S": 1000}, infected="", event=[event]))
    assert run(model, initial, [0, 10, 20], step=0.5).mean["V"][:, 0] == approx([0, 0, moved])


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [jaxepi.Trajectory(), jaxepi.ParticleFilter(4, 0.5)])
def test_a_condition_on_the_clock_acts_at_its_own_time(likelihood):
    window = StateEvent(lambda t, _: jnp.minimum(t - 1.01, 1.011 - t), set={"x": 0})
    model = Immigration(1, 0, 0, components={"reset": window})
    assert predicted(model, {"x": 5}, np.array([0.5, 3]), likelihood, "x") == approx([5.5, 1.99])


def test_events_with_the_same_ends_share_a_jump_and_keep_their_own_records():
    events = {
        "a": TimedEvent(1, source="S", target="R", amount=100),
        "b": TimedEvent(2, set={"S": lambda t, state: state["S"] + t}),
        "c": TimedEvent([2, 3], source="S", target="R", share=0.5),
        "d": TimedEvent(4, source="S", target="R", amount=lambda t, state: t),
    }
    model = SIR(0, 0, components=events)
    assert len(Timetable(Dynamics(model, START), knots=False).pools) == 2
    found = run(model, START, [0, 1, 2, 3, 4], outcomes={"c": jaxepi.FinalSize(["c"])})
    assert found.mean["S"][:, 0] == approx([990, 890, 446, 223, 219])
    assert found.outcomes["c"].mean == approx(446 + 223)
    greedy = events | {"d": TimedEvent(4, source="S", target="R", amount=300)}
    with pytest.raises(InputError, match=r"event\.d\.amount would take more"):
        run(SIR(0, 0, components=greedy), START, [0, 4])
