"""On random epidemics, the full model does on each side of a threshold what its verdict says."""

import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY

import jaxepi
from jaxepi import Flow

DRAWS = 2
HORIZON = 200.0
SEEDS = range(min(int(os.environ.get("JAXEPI_SHAPES", "1")), 4))


class Epidemic(jaxepi.AbstractModel):
    """Susceptibles, and stages of infection that each infect and lead to the next."""

    compartments: tuple = eqx.field(static=True)
    infected: tuple = eqx.field(static=True)
    contact: jax.Array
    infectivity: jax.Array
    exits: jax.Array
    saturation: jax.Array

    def flows(self, t, state):
        stages = list(enumerate(self.infected))
        force = self.contact * sum(self.infectivity[n] * state[name] for n, name in stages)
        incidence = force * state["S"] / (1 + self.saturation * state["S"])
        onward = [*self.infected[1:], "S"]
        return [
            Flow("birth", None, "S", 0.5),
            Flow("death", "S", None, 0.5 * state["S"]),
            Flow("infection", "S", self.infected[0], incidence, infection=True),
            *(
                Flow(f"exit {n}", name, onward[n], self.exits[n] * state[name])
                for n, name in stages
            ),
        ]


def random_epidemic(seed, rng):
    """Its criterion, and a model whose R0 is 1.2 to 1.6 without its components."""
    infected = tuple("ABC"[: 1 + seed % 3])
    exits = rng.uniform(0.3, 1, len(infected))
    infectivity = rng.uniform(0.2, 1, len(infected))
    saturation = rng.uniform(0, 0.5)
    contact = rng.uniform(1.2, 1.6) * (1 + saturation) / (infectivity / exits).sum()
    sigma = {name: rng.uniform(0.3, 0.6) for name in infected}
    components = {}
    if seed % 4 == 0:
        sigma["S"] = rng.uniform(0.05, 0.2)
    if seed % 4 == 1:
        components["contact"] = jaxepi.Switching(contact * np.array([0.7, 1.3]), [[0, 1], [1, 0]])
    if seed % 4 == 2:
        components["pulse"] = jaxepi.TimedEvent(1.0, every=4, source="S", share=rng.uniform(0, 0.1))
    values = map(jnp.asarray, (contact, infectivity, exits, saturation))
    model = Epidemic(
        ("S", *infected), infected, *values, noise=jaxepi.Proportional(sigma), components=components
    )
    if seed % 4 == 3:
        return jaxepi.AlmostSure(about="disease-free", tolerance=0.05), model
    return jaxepi.Extinction(tolerance=0.05), model


def growth(times, path):
    infected = sum(value[:, 0] for name, value in path.items() if name in "ABC")
    return jnp.log(infected[2] / infected[1]) / (times[2] - times[1])


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:A few paths")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_few_infected_grow_below_the_threshold_and_die_out_above_it(seed):
    rng = np.random.default_rng(seed)
    for _ in range(DRAWS):
        criterion, model = random_epidemic(seed, rng)
        found = jaxepi.noise_threshold(model, criterion, {"S": 1.0}, key=KEY)
        assert found.status == jaxepi.Status.found
        for factor, sign in ((0.75, 1), (1.25, -1)):
            rate = jaxepi.simulate(
                model.with_noise_scale(factor * found.scale),
                {"S": 1.0, "A": 1e-60},
                [0, HORIZON / 10, HORIZON],
                paths=400,
                step=0.02,
                key=KEY,
                solver="splitting",
                quantiles=(),
                outcomes={"growth": growth},
                step_error=False,
            ).outcomes["growth"]
            assert sign * rate.mean > 4 * rate.standard_error
