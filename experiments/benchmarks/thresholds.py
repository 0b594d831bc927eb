"""How long a map and a large exponent take.

Each ratio is of two jobs in one run.
"""

import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import jaxepi
from jaxepi import Flow

from ..common import EXAMPLES, Page, start

PATCHES = 50
SIGMA = 0.4
MAP = '{x="noise.sigma.x", y="noise.sigma.y", x_range=[0, 3], y_range=[0, 2.5], points=25}'


def command_seconds(cache, *arguments):
    command = [sys.executable, "-m", "jaxepi", *map(str, arguments), "--json"]
    begun = time.perf_counter()
    subprocess.run(
        command, check=True, capture_output=True, env=os.environ | {"JAXEPI_CACHE": cache}
    )
    return time.perf_counter() - begun


def map_rows():
    """A whole command for a map of 25 × 25, beside one for a single threshold."""
    scenario = EXAMPLES / "ratio-sirs-scaled.toml"
    seconds = []
    for arguments in (
        ["explore", scenario, "--set", f"explore={{ map = {MAP} }}"],
        ["threshold", scenario],
    ):
        with tempfile.TemporaryDirectory() as cache:
            seconds.append([command_seconds(cache, *arguments) for _ in range(2)])
    return [
        [f"An exact map of 25 × 25, with {cache} cache", own, "one exact threshold", other]
        for cache, own, other in zip(("an empty", "a warm"), *seconds, strict=True)
    ]


class Patches(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)
    contacts: jax.Array

    @property
    def groups(self):
        return len(self.contacts)

    def flows(self, t, state):
        force = jaxepi.mix(self.contacts, state["I"])
        return [
            Flow("infection", "S", "I", state["S"] * force, infection=True),
            Flow("recovery", "I", "S", 0.3 * state["I"]),
        ]


def by_numpy(jacobian, step, paths, horizon):
    """The exponent and its error, by a step of order 2 for the drift and the exact noise."""
    generator = np.random.default_rng(0)
    flow = np.eye(PATCHES) + step * jacobian + step**2 / 2 * jacobian @ jacobian
    x = np.ones((PATCHES, paths))
    growth = np.zeros(paths)
    steps = round(horizon / step)
    for number in range(steps):
        noise = SIGMA * step**0.5 * generator.standard_normal(x.shape) - SIGMA**2 * step / 2
        x = (flow @ x) * np.exp(noise)
        size = x.sum(axis=0)
        x /= size
        growth += np.log(size) * (number >= steps // 4)
    rates = growth / (step * (steps - steps // 4))
    return rates.mean(), rates.std(ddof=1) / paths**0.5


def patch_row(tolerance):
    """A ring of patches, each with a noise of its own, to the same standard error."""
    ring = np.roll(np.eye(PATCHES), 1, axis=0)
    contacts = np.diag(np.random.default_rng(0).uniform(0.2, 0.4, PATCHES)) + 0.05 * (ring + ring.T)
    model = Patches(jax.numpy.asarray(contacts), noise=jaxepi.Proportional({"I": SIGMA}))
    criterion = jaxepi.Extinction(tolerance=tolerance)
    for seed in range(2):
        begun = time.perf_counter()
        found = jaxepi.stability_margin(model, criterion, {"S": 1}, key=jax.random.key(seed))
        value, error = float(found.value), float(found.standard_error)
        own = time.perf_counter() - begun
    jacobian = contacts - 0.3 * np.eye(PATCHES)
    pilot = by_numpy(jacobian, 0.25, 64, 1000)[1]
    begun = time.perf_counter()
    plain = by_numpy(jacobian, 0.25, max(round(64 * (pilot / error) ** 2), 8), 1000)
    other = time.perf_counter() - begun
    print(
        f"{value:.5f} ± {error:.5f}, and by NumPy {plain[0]:.5f} ± {plain[1]:.5f}", file=sys.stderr
    )
    job = f"The extinction exponent of {PATCHES} patches to {error / abs(value):.1%}, once compiled"
    return [job, own, "a NumPy loop to the same error", other]


def main():
    options = start(__doc__)
    rows = [patch_row(0.05 if options.quick else 0.01), *([] if options.quick else map_rows())]
    page = Page(options.out, "thresholds", "Maps and large exponents")
    page.table(
        ["job", "seconds", "beside", "its seconds", "ratio"],
        [[job, f"{a:.2g}", name, f"{b:.2g}", f"{a / b:.2f}"] for job, a, name, b in rows],
    )
    page.save()


if __name__ == "__main__":
    main()
