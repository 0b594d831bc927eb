"""A model that is stated by its drift and diffusion agrees with its twin in flows."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, approx, within

import jaxepi

START = {"S": 0.9, "I": 0.1}
RUN = {"paths": 64, "step": 0.05, "key": KEY, "quantiles": (), "step_error": False}


class SIS(jaxepi.AbstractDriftDiffusion):
    compartments, infected = ("S", "I"), ("I",)
    beta: float
    sigma: float

    def drift(self, t, x):
        change = self.beta * x["S"] * x["I"] - 0.25 * x["I"]
        return {"S": -change, "I": change}

    def diffusion(self, t, x):
        amplitude = self.sigma * x["S"] * x["I"]
        return {"W": {"S": -amplitude, "I": amplitude}}


class CountedSIS(SIS):
    def infections(self, t, x):
        return {"I": self.beta * x["S"] * x["I"]}


class Twin(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)

    def flows(self, t, x):
        contacts = x["S"] * x["I"]
        infection = jaxepi.Flow("infection", "S", "I", 0.5 * contacts, True, 0.3 * contacts)
        return [infection, jaxepi.Flow("recovery", "I", "S", 0.25 * x["I"])]


@pytest.mark.parametrize("convention", ["ito", "stratonovich"])
def test_its_paths_are_those_of_its_twin(convention):
    found, expected = (
        jaxepi.simulate(model, START, [0, 5], keep_paths=True, **RUN).paths
        for model in (SIS(0.5, 0.3, convention=convention), Twin(convention=convention))
    )
    assert found["I"] == approx(expected["I"], rel=1e-9)
    assert found["S"] + found["I"] == approx(np.ones((64, 2, 1)))


@pytest.mark.parametrize("infected", [0.1, 0.9])
def test_a_closed_population_keeps_its_infected_among_the_hosts(infected):
    start = {"S": 1 - infected, "I": infected}
    assert jaxepi.reproduction_number(CountedSIS(0.5, 0.3), start).value == approx(2)


def test_without_infections_there_is_no_r0_but_a_threshold():
    model = SIS(0.5, 0.3)
    status = jaxepi.reproduction_number(model, START).status
    assert "give infections" in jaxepi.explain(status, model, START)
    found = jaxepi.noise_threshold(model, jaxepi.Extinction(), START, key=KEY)
    assert found.scale == approx((2 * 0.25) ** 0.5 / 0.3)


class Settled(SIS):
    def diffusion(self, t, x):
        amplitude = self.sigma * (x["I"] - 0.5)
        return {"W": {"S": -amplitude, "I": amplitude}}


@pytest.mark.slow
def test_a_shared_motion_keeps_the_total_that_each_of_its_terms_would_change():
    # The deviation of I decays at the rate 0.25, so its square does until σ² = 0.5.
    found = jaxepi.noise_threshold(Settled(0.5, 0.3), jaxepi.MeanSquare(), START)
    assert found.scale == approx(0.5**0.5 / 0.3)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: jaxepi.simulate(model, {"S": 9, "I": 1}, [0, 1], solver="gillespie", **RUN),
        lambda model: jaxepi.outbreak_probability(model, {"S": 9, "I": 1}),
        lambda model: jaxepi.stochastic_equation(model.with_noise(jaxepi.Demographic())),
        lambda model: jaxepi.stochastic_equation(model.with_noise(jaxepi.OnFlow({"drift.I": 1}))),
        lambda model: jaxepi.simulate(
            model, START, [0, 1], outcomes={"x": jaxepi.FinalSize(flows=("drift.I",))}, **RUN
        ),
    ],
    ids=["whole counts", "outbreak", "demographic", "on a flow", "a total"],
)
def test_what_needs_flows_refuses_it(call):
    with pytest.raises(jaxepi.InputError, match="needs flows, which say who moves where"):
        call(CountedSIS(0.5, 0.3))


def test_a_misspelt_compartment_is_named():
    class Misspelt(SIS):
        def diffusion(self, t, x):
            return {"W": {"i": 1.0}}

    with pytest.raises(jaxepi.InputError, match=r"diffusion\.W: 'i'. Did you mean 'I'"):
        jaxepi.stochastic_equation(Misspelt(0.5, 0.3))


@pytest.mark.slow
def test_it_is_fitted_to_its_new_infections():
    times = np.arange(1.0, 16)
    outcomes = {"cases": jaxepi.FinalSize()}
    start = {"S": 0.999, "I": 0.001}
    calm = CountedSIS(0.5, 0.0)
    total = jaxepi.simulate(calm, start, [0, 15], outcomes=outcomes, **RUN | {"step": 0.001})
    # Logistic growth to 1/2 at the rate 1/4. The new infected are its rise, and those who recover.
    edges = np.exp(0.25 * np.arange(16.0)) + 499
    new = np.diff(0.5 * (edges - 499) / edges + 0.5 * np.log(edges))
    assert total.outcomes["cases"].mean == approx(new.sum(), rel=2e-3)
    data = jaxepi.Data(times, {"cases": new})
    seen = jaxepi.Normal(jaxepi.Total("infections.I"), sd=1e-5)
    found = jaxepi.fit(
        CountedSIS(0.4, 0.0), start, data, seen, estimate=["beta"], key=KEY, starts=1
    )
    assert found.estimate["beta"] == approx(0.5, rel=1e-5)


class Cai(jaxepi.AbstractDriftDiffusion):
    """System (3) of Cai, Wang, Wang and Zhao (2013), with l = h = 1."""

    compartments, infected = ("S", "I", "R"), ("I",)
    recruitment: float
    death: float
    transmission: float
    saturation: float
    recovery: float
    waning: float

    def drift(self, t, x):
        S, I, R = x["S"], x["I"], x["R"]
        incidence = self.transmission * S * I / (S + self.saturation * I)
        return {
            "S": self.recruitment - self.death * S - incidence + self.waning * R,
            "I": incidence - (self.death + self.recovery) * I,
            "R": self.recovery * I - (self.death + self.waning) * R,
        }


class Zhao(jaxepi.AbstractDriftDiffusion):
    """The SI model on a network of Zhao, Liu, Wang and Yang (2014), with noise on the infected."""

    compartments, infected = ("S", "I"), ("I",)
    recruitment: float
    transmission: float
    death: float
    disease_death: float
    sigma: float
    weights: tuple = eqx.field(static=True, default=(0.5, 0.3, 0.2))

    @property
    def groups(self):
        return len(self.weights)

    def drift(self, t, x):
        degrees = jnp.arange(1.0, 4)
        edges = degrees * jnp.array(self.weights)
        incidence = self.transmission * degrees * x["S"] * (edges @ x["I"]) / edges.sum()
        return {
            "S": self.recruitment - incidence - self.death * x["S"],
            "I": incidence - (self.death + self.disease_death) * x["I"],
        }

    def diffusion(self, t, x):
        return {"B": {"I": self.sigma * x["I"]}}


def network(transmission):
    values = {"recruitment": 0.1, "transmission": transmission, "death": 0.1, "disease_death": 0.2}
    degrees = jaxepi.Degrees([0.5, 0.3, 0.2])
    family = jaxepi.NetworkSI(**values, network=degrees, noise=jaxepi.Proportional({"I": 0.3}))
    return Zhao(**values, sigma=0.3), family


def agree(restated, family, criterion, names, **options):
    found, expected = (
        jaxepi.sensitivities(model, criterion, {"S": 1.0, "I": 0.1}, **options)
        for model in (restated, family)
    )
    assert found.threshold.found
    assert found.threshold.scale == approx(expected.threshold.scale, rel=1e-8)
    for ours, theirs in names.items():
        assert found.gradient[ours] == approx(expected.gradient[theirs], rel=1e-6)
        assert found.gradient[ours] != 0


@pytest.mark.slow
def test_the_model_of_cai_and_others_has_its_familys_threshold_and_gradient():
    values = {"recruitment": 1.0, "death": 0.2, "transmission": 1.5, "saturation": 0.5}
    values |= {"recovery": 0.3, "waning": 0.25}
    noise = jaxepi.AroundEquilibrium({"S": 0.2, "I": 0.4, "R": 0.1})
    models = Cai(**values, noise=noise), jaxepi.RatioSIRS(**values, noise=noise)
    names = ("transmission", "saturation", "recovery", "waning", "noise.sigma.I")
    agree(*models, jaxepi.MeanSquare(), {name: name for name in names})


@pytest.mark.slow
def test_the_model_of_zhao_and_others_has_its_familys_threshold_and_gradient():
    names = {name: name for name in ("recruitment", "transmission", "death", "disease_death")}
    criterion = jaxepi.MeanSquare(about="disease-free")
    agree(*network(0.1), criterion, names | {"sigma": "noise.sigma.I"})


@pytest.mark.validate
def test_and_its_familys_exponent_of_extinction():
    criterion = jaxepi.Extinction(tolerance=0.02)
    keys = jax.random.split(KEY)
    found, expected = (
        jaxepi.stability_margin(model, criterion, key=key)
        for model, key in zip(network(0.3), keys, strict=True)
    )
    error = np.hypot(found.standard_error, expected.standard_error)
    assert error < 0.02 * abs(expected.value)
    within(found.value, expected.value, error)
