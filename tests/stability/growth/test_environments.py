"""Thresholds under drivers, switching, events and shared noise, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg
import scipy.stats
from cases import KEY, Contacts, Endemic, Growth, Immigration, approx, array, differences, within

import jaxepi
from jaxepi import (
    AlmostSure,
    Extinction,
    Flow,
    Follower,
    InputError,
    LogOrnsteinUhlenbeck,
    MeanSquare,
    Moment,
    OrnsteinUhlenbeck,
    PoissonEvent,
    Status,
    Switching,
    TimedEvent,
)

SHARES = {"S": 0.99, "I": 0.01}
FREE = {"about": "disease-free"}


def agrees(value, error, truth):
    """To 1%, and within four stated errors."""
    assert value == approx(truth, rel=0.01)
    within(value, truth, error)


def check_threshold(model, initial, closed_form, values):
    """`closed_form` gives the scale from `values`, whose names are the model's."""
    found = jaxepi.sensitivities(model, Extinction(), initial, key=KEY)
    values = {name: jnp.asarray(value) for name, value in values.items()}
    scale, gradients = jax.value_and_grad(lambda values: closed_form(*values))(
        list(values.values())
    )
    agrees(found.threshold.scale, found.threshold.standard_error, scale)
    for name, gradient in zip(values, gradients, strict=True):
        # Errors come from eight replicates. An entry that has no effect has none.
        error = found.gradient_error[name] + 1e-12
        within(found.gradient[name], gradient, error, errors=5)
        assert np.max(error) < 0.1 * np.abs(gradient).max()
    return found.threshold


@pytest.mark.validate
def test_log_normal_transmission():
    def scale(reversion, median, sigma, gamma):
        return jnp.sqrt(4 * reversion * jnp.log(gamma / median)) / sigma

    model = Contacts(0, 0.5, 0, components={"beta": LogOrnsteinUhlenbeck(1.0, 0.4, 0.5)})
    own = {"reversion": 1.0, "median": 0.4, "sigma": 0.5}
    values = {f"components.beta.{key}": value for key, value in own.items()} | {"gamma": 0.5}
    found = check_threshold(model, SHARES, scale, values)
    assert scale(*values.values()) == approx(1.88952, abs=1e-5)
    assert found.stable_below
    agrees(found.exponent, found.margin.standard_error, 0.4 * np.exp(1 / 16) - 0.5)


@pytest.mark.validate
def test_ornstein_uhlenbeck_transmission_has_no_threshold():
    model = Contacts(0, 0.5, 0, components={"beta": OrnsteinUhlenbeck(1.0, 0.45, 0.2)})
    found = jaxepi.noise_threshold(model, Extinction(), SHARES, key=KEY)
    assert found.status == Status.always_stable
    agrees(found.exponent, found.margin.standard_error, -0.05)


class LeakyVaccine(jaxepi.AbstractModel):
    compartments, infected = ("S", "V", "I"), ("I",)
    beta: jax.Array = array()
    leak: jax.Array = array()
    sigma: jax.Array = array()

    def flows(self, t, state):
        exposed = {"S": state["S"] * state["I"], "V": self.leak * state["V"] * state["I"]}
        return [
            Flow("birth", None, "S", 0.1),
            Flow("vaccination", "S", "V", 0.3 * state["S"]),
            Flow("death_S", "S", None, 0.1 * state["S"]),
            Flow("death_V", "V", None, 0.1 * state["V"]),
            Flow("removal", "I", None, 0.4 * state["I"]),
            *(
                Flow(f"from_{name}", name, "I", self.beta * x, True, self.sigma * x, brownian="b")
                for name, x in exposed.items()
            ),
        ]


@pytest.mark.validate
def test_one_brownian_motion_on_two_flows():
    def scale(beta, leak, sigma):
        exposed = 0.25 + 0.75 * leak
        return jnp.sqrt(2 * (beta * exposed - 0.4)) / (sigma * exposed)

    values = {"beta": 1.0, "leak": 1 / 3, "sigma": 0.5}
    assert scale(**values) == approx(1.78885, abs=1e-5)
    check_threshold(LeakyVaccine(**values), {}, scale, values)


def switching_sis(growth, sigma, rates):
    chain = Switching(jnp.asarray(growth) + 1, rates)
    return Contacts(0, 1, 0, components={"beta": chain, "sigma": Follower("beta", sigma)})


@pytest.mark.validate
def test_switching_sis():
    def scale(beta, sigma, rates):
        shares = jnp.stack([rates[1, 0], rates[0, 1]])
        return jnp.sqrt(2 * shares @ (beta - 1) / (shares @ sigma**2))

    rates = [[0, 0.1], [0.2, 0]]
    values = {
        "components.beta.values": [0.9, 1.5],
        "components.sigma.values": [0.2, 0.5],
        "components.beta.rates": rates,
    }
    assert scale(*map(np.array, values.values())) == approx(1.34840, abs=1e-5)
    check_threshold(switching_sis([-0.1, 0.5], [0.2, 0.5], rates), SHARES, scale, values)


class SEIR(jaxepi.AbstractModel):
    compartments, infected = ("S", "E", "I", "R"), ("E", "I")

    def flows(self, t, state):
        return [
            Flow("infection", "S", "E", state["beta"] * state["S"] * state["I"], infection=True),
            Flow("onset", "E", "I", 0.5 * state["E"]),
            Flow("recovery", "I", "R", 0.25 * state["I"]),
        ]


def switching_seir_exponent(cells=4000):
    """From the stationary law of the regime and of z = E/I, by upwind cells and extrapolation."""

    def on_cells(count):
        betas = np.array([0.02, 0.54])
        ends = np.sqrt(0.0625 + 2 * betas) - 0.25
        edges = np.linspace(*ends, count + 1)
        width = edges[1] - edges[0]
        down, up = (np.abs(beta - 0.25 * edges - 0.5 * edges**2) / width for beta in betas)
        moves = [
            scipy.sparse.diags([-down[:-1], down[1:-1]], [0, 1]),
            scipy.sparse.diags([-up[1:], up[1:-1]], [0, -1]),
        ]
        switches = scipy.sparse.kron([[-0.1, 0.1], [0.1, -0.1]], scipy.sparse.eye(count))
        balance = (scipy.sparse.block_diag(moves) + switches).tocsc()
        law = np.append(1, scipy.sparse.linalg.spsolve(balance[1:, 1:], -balance[1:, 0].toarray()))
        return law @ np.tile(0.5 * (edges[:-1] + width / 2) - 0.25, 2) / law.sum()

    return 2 * on_cells(2 * cells) - on_cells(cells)


@pytest.mark.validate
def test_switching_seir_dies_out_though_its_mean_transmission_would_not():
    model = SEIR(components={"beta": Switching([0.02, 0.54], [[0, 0.1], [0.1, 0]])})
    found = jaxepi.noise_threshold(model, Extinction(), {"S": 1}, key=KEY)
    assert switching_seir_exponent() == approx(-0.01522, abs=2e-5)
    agrees(found.exponent, found.margin.standard_error, switching_seir_exponent())
    assert found.status == Status.no_noise
    assert jaxepi.reproduction_number(model, {"S": 1}).status == Status.random_environment


@pytest.mark.validate
def test_poisson_jumps():
    def scale(growth, sigma, rate, share):
        return jnp.sqrt(2 * (growth + rate * jnp.log(1 - share))) / sigma

    model = Growth(0.4, 0.3, components={"cull": PoissonEvent(0.5, source="I", share=0.4)})
    values = {"rate": 0.4, "sigma": 0.3, "components.cull.rate": 0.5, "components.cull.share": 0.4}
    assert scale(*values.values()) == approx(1.79250, abs=1e-5)
    found = check_threshold(model, {}, scale, values)
    agrees(found.exponent, found.margin.standard_error, 0.4 - 0.045 + 0.5 * np.log(0.6))


def pulsed(beta=20.0):
    pulse = TimedEvent(0.5, every=1, source="S", target="R", share=0.3)
    return Endemic(beta, 9.5, 0.5, noise=jaxepi.Proportional({"I": 1}), components={"pulse": pulse})


def mean_susceptible(share):
    return 1 - share * (1 - np.exp(-0.5)) / 0.5 / (1 - (1 - share) * np.exp(-0.5))


@pytest.mark.validate
def test_pulse_vaccination():
    def scale(beta, share, sigma):
        return jnp.sqrt(2 * (beta * mean_susceptible(share) - 10)) / sigma

    values = {"beta": 20.0, "components.pulse.share": 0.3, "noise.sigma.I": 1.0}
    assert scale(*values.values()) == approx(1.89451, abs=1e-5)
    check_threshold(pulsed(), SHARES, scale, values)


@pytest.mark.validate
def test_the_mean_square_about_a_cycle():
    found = jaxepi.stability_margin(pulsed(17), MeanSquare("simulation", **FREE), SHARES, key=KEY)
    within(found.value, 2 * (17 * mean_susceptible(0.3) - 10) + 1, found.standard_error)


def second_moment_rate(growth, sigma, rates, scale):
    """Of dx = growth·x dt + sigma·x dW in each regime."""
    generator = rates - np.diag(np.sum(rates, axis=1))
    return np.linalg.eigvals(generator + np.diag(2 * growth + (scale * sigma) ** 2)).real.max()


RATES = np.array([[0, 0.5], [0.9, 0]])
GROWTH = np.array([-0.6, 0.1])
SIGMA = np.array([0.2, 0.5])


@pytest.mark.slow
def test_the_exact_mean_square_threshold_under_switching():
    def scale(rates):
        rates = rates * (1 - np.eye(2))
        return scipy.optimize.brentq(lambda s: second_moment_rate(GROWTH, SIGMA, rates, s), 0, 9)

    model = switching_sis(GROWTH, SIGMA, RATES)
    found = jaxepi.sensitivities(model, MeanSquare(**FREE), SHARES)
    assert found.threshold.scale == approx(scale(RATES))
    assert found.threshold.exponent == approx(second_moment_rate(GROWTH, SIGMA, RATES, 1))
    assert found.gradient["components.beta.rates"] == approx(differences(scale, RATES), abs=1e-5)
    simulated = jaxepi.stability_margin(
        model, MeanSquare("simulation", tolerance=0.02, **FREE), SHARES, key=KEY
    )
    within(simulated.value, found.threshold.exponent, simulated.standard_error)


@pytest.mark.slow
@pytest.mark.parametrize(("convention", "per_variance"), [("ito", 1), ("stratonovich", 2)])
def test_the_exact_mean_square_threshold_under_poisson_jumps(convention, per_variance):
    cull = PoissonEvent(0.5, source="I", share=0.4)
    model = Growth(0.1, 0.3, convention=convention, components={"cull": cull})
    found = jaxepi.noise_threshold(model, MeanSquare(**FREE))
    assert found.scale == approx(np.sqrt((0.5 * (1 - 0.36) - 0.2) / per_variance) / 0.3)


@pytest.mark.validate
def test_moments_under_a_gaussian_driver():
    # The integral of the rate is normal, with a variance that grows by σ²/θ² in unit time.
    model = Growth(0, 0, components={"rate": OrnsteinUhlenbeck(1.0, -0.2, 0.3)})
    found = jaxepi.noise_threshold(model, Moment(3, tolerance=0.01, **FREE), key=KEY)
    within(found.scale, np.sqrt(2 * 0.2 / 3) / 0.3, found.standard_error)
    typical = jaxepi.stability_margin(model, AlmostSure(**FREE), key=KEY)
    within(typical.value, -0.2, typical.standard_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("components", "criterion", "status"),
    [
        ({"beta": LogOrnsteinUhlenbeck(1, 0.4, 0.05)}, Moment(1, **FREE), Status.heavy_tails),
        ({"beta": OrnsteinUhlenbeck(1, 2, 0.1)}, AlmostSure(), Status.noise_persists),
        ({"beta": jaxepi.Walk(0.1, initial=1)}, Extinction(), Status.wanders),
        ({"beta": jaxepi.StepCurve([0, 5], [1, 2])}, Extinction(), Status.not_periodic),
        ({"beta": Switching([2, 3], RATES)}, MeanSquare(), Status.random_environment),
        ({"e": PoissonEvent(1, target="I", amount=1)}, Extinction(), Status.imported),
        (
            {"e": PoissonEvent(1, source="I", amount=lambda t, state: 2 * state["I"])},
            Extinction(),
            Status.overdrawn,
        ),
        (
            {"e": PoissonEvent(lambda t, state: state["I"], source="S", target="I", amount=0.01)},
            AlmostSure(**FREE),
            Status.random_environment,
        ),
    ],
    ids=["tails", "persists", "walk", "once", "regimes", "import", "overdrawn", "superspreading"],
)
def test_a_margin_that_does_not_exist_says_why(components, criterion, status):
    model = Contacts(1, 0.5, 0, components=components)
    found = jaxepi.stability_margin(model, criterion, SHARES, key=KEY)
    assert found.status == status
    assert np.isnan(found.value)


def test_a_criterion_that_cannot_work_says_so_at_once():
    driven = Contacts(1, 0.5, 0, components={"beta": OrnsteinUhlenbeck(1, 2, 0.1)})
    with pytest.raises(InputError, match="'beta' has no exact mean-square threshold"):
        jaxepi.noise_threshold(driven, MeanSquare(), SHARES)
    event = jaxepi.StateEvent(lambda t, state: state["I"] - 0.5, set={"I": 0})
    with pytest.raises(InputError, match="'cull' fires on a condition"):
        jaxepi.noise_threshold(
            driven.with_components(cull=event), jaxepi.Escape(1, 1, 0.5), key=KEY
        )


@pytest.mark.validate
def test_a_condition_on_the_infected_does_not_matter_to_a_few():
    event = jaxepi.StateEvent(lambda t, state: state["I"] - 0.5, set={"I": 0})
    model = Contacts(0, 0.5, 0, components={"beta": OrnsteinUhlenbeck(1, 0.7, 0.1), "cull": event})
    found = jaxepi.stability_margin(model, Extinction(), SHARES, key=KEY)
    within(found.value, 0.2, found.standard_error)
    assert jaxepi.reproduction_number(model, SHARES).value == approx(1.4)


@pytest.mark.slow
def test_fluctuations_include_a_driver():
    model = Immigration(0, 2.0, 0.3, components={"inflow": OrnsteinUhlenbeck(0.5, 4.0, 0.7)})
    found = jaxepi.stationary_fluctuations(model, about="disease-free")
    joint = scipy.linalg.solve_continuous_lyapunov([[-2, 1], [0, -0.5]], -np.diag([0.09, 0.49]))
    assert found.covariance[0, 0] == approx(joint[0, 0])
    adrift = Growth(0, 0, components={"rate": OrnsteinUhlenbeck(1, 0, 0.1)})
    assert jaxepi.stationary_fluctuations(adrift, {"I": 1}).status != Status.found


@pytest.mark.slow
def test_escape_under_a_driver():
    # The driver barely moves, so x relaxes to 10 + Z·sd and escapes if |Z|·sd·(1 − e⁻¹) > 1.
    driver = OrnsteinUhlenbeck(1e-4, 10.0, 0.01)
    model = Immigration(0, 1, 0, components={"inflow": driver})
    criterion = jaxepi.Escape(1, 1, 0.3, tolerance=0.01, **FREE)
    found = jaxepi.sensitivities(model, criterion, {"x": 10}, key=KEY)
    scale = np.sqrt(2e-4) / (0.01 * scipy.stats.norm.isf(0.15) * (1 - np.exp(-1)))
    within(found.threshold.scale, scale, found.threshold.standard_error)
    assert found.gradient["components.inflow.sigma"] == approx(-scale / 0.01, rel=0.03)


@pytest.mark.validate
@pytest.mark.parametrize("signed", [(), ("X",)], ids=["not signed", "signed"])
def test_a_driver_written_as_a_compartment_must_be_signed(signed):
    class Driven(jaxepi.AbstractModel):
        compartments, infected = ("I", "X"), ("I",)

        def flows(self, t, state):
            return [
                Flow("growth", None, "I", (0.4 * jnp.exp(state["X"]) - 0.5) * state["I"]),
                Flow("weather", None, "X", -state["X"], noise=0.5),
            ]

    if signed:
        found = jaxepi.stability_margin(Driven(signed=signed), Extinction(), key=KEY)
        within(found.value, 0.4 * np.exp(1 / 16) - 0.5, found.standard_error)
    else:
        with pytest.warns(jaxepi.AccuracyWarning, match="list X as signed"):
            found = jaxepi.stability_margin(Driven(), Extinction(), key=KEY)
        assert "signed" in Status[found.status]


@pytest.mark.validate
def test_chains_by_group_switch_independently():
    # One deviation grows at the mean of the two groups' rates, which take three values together.
    class Pooled(jaxepi.AbstractModel):
        compartments, infected, groups = ("x",), ("x",), 2

        def flows(self, t, state):
            return [Flow("growth", None, "x", state["rate"].mean() * state["x"])]

    model = Pooled(components={"rate": Switching(GROWTH, RATES, by_group=True)})
    together = np.array([[0, 1.0, 0], [0.9, 0, 0.5], [0, 1.8, 0]])
    rate = second_moment_rate(np.linspace(*GROWTH, 3), 0, together, 0)
    assert jaxepi.stability_margin(model, MeanSquare(**FREE)).value == approx(rate)
