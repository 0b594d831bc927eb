"""Optimal control, against published values, closed forms and Pontryagin's principle."""

import tomllib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import EXAMPLES, sir_scenario, within
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxepi
from jaxepi.decisions.control.space import Space
from jaxepi.io.files import Files
from jaxepi.models.model_problem import as_problem

KEY = jax.random.key(0)
MORRIS = """
format = 1
model = { compartments = ["S", "I", "R"], infected = ["I"] }
flow = [
    { from = "S", to = "I", rate = "3 / 14 * contact * S * I", infection = true },
    { from = "I", to = "R", rate = "I / 14" },
]
initial = { S = 0.999999, I = 1e-6 }
time = { end = 300, step = 0.1 }
"""


def morris(pieces, **changes):
    """Morris et al. (2021): 28 days of intervention, in so many pieces."""
    names = [f"strength{at}" for at in range(pieces)]
    times = [f"start + {28 * at / pieces}" for at in range(pieces + 1)]
    tables = {
        "parameters": {"start": 50} | dict.fromkeys(names, 0.5),
        "curve.contact": {"kind": "steps", "at": [0, *times], "values": [1, *names, 1]},
        "control.minimise": "peak_size",
        "control.vary": {"start": [1, 200]} | {name: [0, 1] for name in names},
    }
    scenario = jaxepi.Scenario("morris", tomllib.loads(MORRIS), Files(EXAMPLES), tables | changes)
    return jaxepi.run(scenario, "control", curves=False).summary


@pytest.mark.validate
def test_the_best_intervention_of_a_fixed_strength():
    found = morris(1)
    assert found["objective"] == pytest.approx(0.14972, rel=1e-4)
    assert found["values"] == pytest.approx({"start": 86.44, "strength0": 0.3912}, rel=0.005)
    assert found["converged"] and not found["warnings"]


@pytest.mark.validate
def test_the_best_intervention_of_any_course():
    assert 0.13831 - 1e-5 < morris(28, **{"time.step": 0.25})["objective"] < 0.13831 * 1.005


class Vaccinated(jaxepi.AbstractModel):
    compartments, infected = ("S", "I", "R"), ("I",)

    def flows(self, t, x):
        return [
            jaxepi.Flow("infection", "S", "I", 0.5 * x["S"] * x["I"], infection=True),
            jaxepi.Flow("recovery", "I", "R", 0.2 * x["I"]),
            jaxepi.Flow("vaccination", "S", "R", x["rate"] * x["S"]),
        ]


def forward_backward_sweep(weight, times):
    """The rate, of at most 0.1, that minimises ∫ I + weight·rate², with both those integrals."""
    rate = np.zeros(len(times))
    options = {"rtol": 1e-9, "atol": 1e-12, "dense_output": True}
    for _ in range(200):

        def forward(t, y, rate=rate):
            u, new = np.interp(t, times, rate), 0.5 * y[0] * y[1]
            return [-new - u * y[0], new - 0.2 * y[1], y[1], u**2]

        states = integrate.solve_ivp(forward, times[[0, -1]], [0.99, 0.01, 0, 0], **options).sol

        def backward(t, p, rate=rate, states=states):
            s, i = states(t)[:2]
            gap = 0.5 * (p[0] - p[1])
            return [gap * i + p[0] * np.interp(t, times, rate), gap * s + 0.2 * p[1] - 1]

        prices = integrate.solve_ivp(backward, times[[-1, 0]], [0, 0], **options).sol
        best = np.clip(prices(times)[0] * states(times)[0] / (2 * weight), 0, 0.1)
        if np.abs(best - rate).max() < 1e-6:
            return rate, *states(times[-1])[2:]
        rate = 0.7 * rate + 0.3 * best
    raise AssertionError("the sweep did not converge")


@pytest.mark.slow
def test_a_schedule_and_its_price_are_those_of_a_forward_backward_sweep():
    times = np.linspace(0, 40, 41)
    rate, ill, effort = forward_backward_sweep(20, np.linspace(0, 40, 161))
    outcomes = {"ill": jaxepi.Integral("I"), "effort": jaxepi.Integral(lambda t, x: x["rate"] ** 2)}
    model = Vaccinated(components={"rate": jaxepi.LinearCurve(times, 0 * times)})
    checkpoint = {}

    def solved(most):
        return jaxepi.optimal_control(
            model,
            {"S": 0.99, "I": 0.01},
            [0, 40],
            {"components.rate.values": (0, 0.1)},
            minimise="ill",
            outcomes=outcomes,
            limits={"effort": most},
            step=0.25,
            starts=2,
            checkpoint=checkpoint,
        )

    found = solved(effort)
    # The weight of the effort in one problem is the price of its limit in the other.
    assert found.limits["effort"].price == pytest.approx(20, rel=0.005)
    assert found.objective == pytest.approx(ill, rel=2e-4)
    assert found.values["components.rate.values"] == pytest.approx(rate[::4], abs=3e-4)
    assert "Each of the 2 starts" in str(found)
    assert (
        found.series["best"]["infected"].mean.max()
        < found.series["baseline"]["infected"].mean.max()
    )
    records = len(checkpoint)
    assert solved(effort).objective == found.objective and len(checkpoint) == records
    slack = solved(1.0).limits["effort"]
    assert (slack.mean, slack.price) == pytest.approx((0.4, 0), abs=0.01)
    impossible = solved(-1.0)
    assert impossible.values is None and "limits.effort is -1" in impossible.reason


class Steered(jaxepi.AbstractDriftDiffusion):
    compartments, infected = ("X",), ()

    def drift(self, t, x):
        return {"X": x["push"]}

    def diffusion(self, t, x):
        return {"noise": {"X": 1.0}}


class Feedback(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, state):
        return self.network(jnp.stack([t, state["X"][0]]))


@pytest.mark.validate
def test_a_policy_beats_a_schedule_as_riccatis_equation_says():
    def solved(push, vary):
        cost = {"cost": jaxepi.Integral(lambda t, x: x["X"] ** 2 + x["push"] ** 2)}
        model = Steered(signed=("X",), components={"push": push})
        options = {"minimise": "cost", "outcomes": cost, "step": 0.02, "paths": 2048, "key": KEY}
        return jaxepi.optimal_control(model, {"X": 1.0}, [0, 2], vary, **options)

    times = np.linspace(0, 2, 5)
    schedule = solved(jaxepi.LinearCurve(times, 0 * times), {"components.push.values": (-2, 2)})
    within(schedule.objective, np.tanh(2) + 2, schedule.standard_error)
    best = -np.sinh(2 - times) / np.cosh(2)
    assert schedule.values["components.push.values"] == pytest.approx(best, abs=0.05)

    network = eqx.nn.MLP(2, "scalar", 16, 1, jnp.tanh, key=KEY)
    policy = solved(jaxepi.Policy(Feedback(network)), {"components.push": None})
    within(policy.objective, np.tanh(2) + np.log(np.cosh(2)), policy.standard_error)
    learnt = policy.model.components["push"].function
    for t, x in [(0.25, 1.0), (0.5, 0.0), (1.0, -0.5), (1.0, 1.0)]:
        assert learnt(t, {"X": jnp.array([x])}) == pytest.approx(-np.tanh(2 - t) * x, abs=0.1)
    assert policy.objective < schedule.objective - 0.5
    assert "push" in policy.series["best"]


class Distanced(jaxepi.AbstractModel):
    compartments, infected = ("S", "I", "R"), ("I",)

    def flows(self, t, x):
        new = 0.5 * (1 - x["cut"]) * x["S"] * x["I"] / 500
        return [
            jaxepi.Flow("infection", "S", "I", new, infection=True),
            jaxepi.Flow("recovery", "I", "R", 0.2 * x["I"]),
        ]


def chance_of_overflow(cuts, step, whole, paths=40_000):
    """In NumPy alone. A diffusion is tested only at its steps, which is why they must be short."""
    generator = np.random.default_rng(1)
    s, i, peak = np.full(paths, 490.0), np.full(paths, 10.0), np.zeros(paths)
    for t in np.arange(0, 60, step):
        force = 0.5 * (1 - cuts[int(t / 15 + 1e-9)]) * i / 500
        if whole:
            new = generator.binomial(s.astype(int), -np.expm1(-force * step))
            gone = generator.binomial(i.astype(int), -np.expm1(-0.2 * step))
        else:
            new = force * s * (step + 0.5 * generator.normal(0, step**0.5, paths))
            gone = 0.2 * i * step
        s, i = s - new, np.maximum(i + new - gone, 0)
        peak = np.maximum(peak, i)
    return np.mean(peak > 60), (0.05 * 0.95 / paths) ** 0.5


@pytest.mark.validate
@pytest.mark.parametrize("solver", ["euler", "multinomial"])
def test_a_limit_on_a_chance_holds_at_a_tenth_of_the_step(solver):
    whole = solver == "multinomial"
    model = Distanced(
        components={"cut": jaxepi.StepCurve(np.arange(4) * 15.0, np.zeros(4))},
        noise=None if whole else jaxepi.OnFlow({"infection": 0.5}),
    )
    outcomes = {
        "effort": jaxepi.Integral(lambda t, x: x["cut"] ** 2),
        "overflow": jaxepi.Exceeds("I", level=60),
    }
    found = jaxepi.optimal_control(
        model,
        {"S": 490, "I": 10},
        [0, 60],
        {"components.cut.values": (0, 0.9)},
        minimise="effort",
        outcomes=outcomes,
        limits={"overflow": 0.05},
        solver=solver,
        step=0.1,
        key=KEY,
    )
    limit = found.limits["overflow"]
    chance, error = chance_of_overflow(found.values["components.cut.values"], 0.01, whole)
    both = np.linalg.norm([error, limit.standard_error, limit.step_error])
    assert chance < 0.05 + 2 * both
    within(chance, limit.mean, both, largest=0.003)
    assert limit.price > 5 * limit.price_error and limit.mean > 0.04


class Cleared(jaxepi.AbstractModel):
    compartments, infected = ("I",), ("I",)
    rate: jax.Array

    def flows(self, t, x):
        return [jaxepi.Flow("cure", "I", None, self.rate * x["I"])]


@pytest.mark.validate
@pytest.mark.parametrize("solver", ["auto", "multinomial", "gillespie"])
def test_a_budget_is_shared_out_until_each_group_gains_alike(solver):
    people = np.array([400.0, 100.0, 10.0])
    found = jaxepi.optimal_control(
        Cleared(jnp.zeros(3), group_names=["many", "some", "few"]),
        {"I": people},
        [0, 1],
        {"rate": (0, 3)},
        minimise="left",
        outcomes={"left": jaxepi.AtEnd(lambda t, x, total: x["I"])},
        budgets={"rate": 2},
        solver=solver,
        step=0.05 if solver == "auto" else 0.25,
        key=KEY,
    )
    # Each group that gets any is brought down to the same number, which is also the price.
    level = 200 / np.e
    tolerance = 1e-4 if solver == "auto" else 0.04
    best = np.maximum(np.log(people / level), 0)
    assert found.values["rate"] == pytest.approx(best, abs=tolerance)
    assert found.budgets["rate"].price == pytest.approx(level, rel=2 * tolerance)
    assert found.objective == pytest.approx(2 * level + 10, abs=4 * found.standard_error + 0.05)
    assert "rate[few]" in str(found)


@pytest.mark.validate
def test_a_chance_over_the_draws_of_a_fit_from_its_last_row():
    class Growing(jaxepi.AbstractModel):
        compartments, infected = ("I",), ("I",)
        growth: float
        cure: float

        def flows(self, t, x):
            return [
                jaxepi.Flow("infection", None, "I", self.growth * x["I"], infection=True),
                jaxepi.Flow("cure", "I", None, self.cure * x["I"]),
            ]

    data = jaxepi.Data([1, 2, 3], {"ill": [14, 17, 26]})
    fit = jaxepi.fit(
        Growing(0.2, 0.0), {"I": 10}, data, jaxepi.Poisson("I"), estimate=["growth"], key=KEY
    )
    found = jaxepi.optimal_control(
        fit,
        None,
        [3, 13],
        {"cure": (0, 0.5)},
        minimise="nothing",
        outcomes={
            "nothing": jaxepi.AtEnd(lambda t, x, total: 0 * x["I"]),
            "over": jaxepi.Exceeds(level=100),
        },
        cost=lambda values: values["cure"],
        limits={"over": 0.1},
        draws=len(fit.fitted.draws),
        step=0.25,
    )
    growth = np.quantile(fit.fitted.draws[:, 0], 0.9)
    assert found.values["cure"] == pytest.approx((13 * growth - np.log(10)) / 10, abs=2e-3)
    assert found.uncertainties == ["parameters"]
    assert found.limits["over"].standard_error == pytest.approx(
        stats.bernoulli(0.1).std() / len(fit.fitted.draws) ** 0.5, rel=0.05
    )


@pytest.mark.validate
def test_two_valleys_are_reported_and_the_deeper_is_taken():
    def cost(values):
        x = values["rate"][0]
        return (x**2 - 1) ** 2 * 10 + x

    model = Cleared(jnp.array([1.0]), signed=())
    found = jaxepi.optimal_control(
        model,
        {"I": 1.0},
        [0, 1],
        {"rate": (0, 3)},
        minimise="nothing",
        outcomes={"nothing": jaxepi.AtEnd(lambda t, x, total: 0 * x["I"])},
        cost=lambda values: 10 * jnp.tanh(cost({"rate": 1.5 - values["rate"]}) / 10),
        step=0.5,
    )
    deeper = optimize.minimize_scalar(lambda x: cost({"rate": [x]}), bounds=(-2, 0)).x
    assert found.values["rate"] == pytest.approx(1.5 - deeper, abs=1e-4)
    assert found.agreeing == 3 and "only a local one" in str(found)


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_the_times_of_a_curve_stay_in_order_and_within_their_bounds(z):
    curve = jaxepi.StepCurve([0.0, 10, 20, 30], np.zeros(4))
    problem = as_problem(Vaccinated(components={"rate": curve}))
    space = Space(problem, {"components.rate.at": (0, [5, 40, 40, 35])})
    times = space.values(space.box.nearest(np.array(z)))
    assert (np.diff(times) > 0).all() and times[0] >= 0 and (times <= [5, 40, 40, 35 + 1e-9]).all()


def control(table, *settings):
    return jaxepi.run(
        sir_scenario("parameters.beta=0.5", f"control={table}", *settings), "control", curves=False
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("{minimise='peak_size', vary={beta=[0, 0.4]}}", "vary.beta is .* excludes the start"),
        ("{minimise='peak_size', vary={beta=[1, 0]}}", "control.vary.beta .* lower bound first"),
        ("{minimise='peak_size', vary={beta=[0, [1, 2]]}}", "control.vary.beta is .* shape"),
        ("{minimise='peak_size', vary={beta=[-1, 1]}}", "control.vary.beta makes the rate"),
        ("{minimise='peak', vary={beta=[0, 1]}}", "control.minimise: 'peak'. Did you mean"),
        ("{minimise='peak_time', vary={beta=[0, 1]}}", "control.minimise: .* has no gradient"),
        ("{minimise='peak_size', vary={beta=[0.2, 1]}, budgets={beta=0.1}}", "budgets.beta is 0.1"),
        ("{minimise='peak_size', vary={beta=[0, 1]}, limits={exceeds=0.1}}", "only be 0 or 1"),
        ("{minimise='peak_size', vary={beta=0.3}}", r"control.vary.beta .*\[low, high\]"),
    ],
)
def test_bad_input_names_its_key(table, words):
    with pytest.raises(jaxepi.InputError, match=words):
        control(table, "outcome=[{kind='exceeds', level=5}]")


@pytest.mark.validate
@pytest.mark.parametrize(
    ("table", "setting", "words"),
    [
        ("{minimise='peak_size', vary={price=[0, 2]}}", "", "vary.price: .* does not depend on it"),
        (
            "{minimise='spent', vary={beta=[0, 1]}, limits={peak_size=50}}",
            "",
            "minimise: .* does not depend",
        ),
        ("{minimise='whole', vary={price=[0, 9]}}", "", "vary.price: .* only by jumps"),
        ("{minimise='whole', vary={price=[0, 9]}, limits={spent=5}}", "", "minimise: .* by jumps"),
        (
            "{minimise='final_size', vary={initial.I=[1, 20]}}",
            "simulate.solver='multinomial'",
            "vary.initial.I: the outcomes have no gradient",
        ),
        (
            "{minimise='final_size', vary={beta=[0, 1]}}",
            "event=[{when='I > 50', from='S', to='R', amount='S / 2'}]",
            "control.minimise has no gradient: .* fires on a condition",
        ),
    ],
)
def test_an_objective_that_cannot_be_lowered_is_refused(table, setting, words):
    outcomes = (
        "outcome=[{name='spent', kind='total', of='price'},"
        " {name='whole', kind='total', of='where(price > 2, 1, 2)'}]"
    )
    with pytest.raises(jaxepi.InputError, match=words):
        control(table, "parameters.price=1", outcomes, *filter(None, [setting]))


@pytest.mark.slow
def test_limits_that_contradict_each_other_are_named():
    table = (
        "{minimise='final_size', vary={beta=[0, 1]}, limits={peak_size=50, spared=400}, starts=1}"
    )
    result = control(table, "outcome=[{name='spared', kind='total', of='S'}]", "time.step=1")
    assert result.summary["values"] is None
    for words in (
        "contradict",
        "control.limits.peak_size",
        "control.limits.spared",
        "control.vary",
    ):
        assert words in result.failure
