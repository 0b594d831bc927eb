"""The usual Lyapunov conditions against the true thresholds: Lévy jumps, two strains and CIR.

No condition here is taken from a paper. Each is derived below, by the argument that papers on such
models commonly use.
"""

import equinox as eqx
import jax
import numpy as np

import jaxepi
from jaxepi import Flow

from ..common import Page, start

BIRTHS = 0.1
REMOVAL = 0.3
BETA = 0.9
JUMP_RATE = 0.5


class Strains(jaxepi.AbstractModel):
    """Births and deaths, and a strain for each transmission rate."""

    compartments: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    transmission: dict[str, float]

    @classmethod
    def of(cls, transmission, **options):
        return cls(("S", *transmission), tuple(transmission), transmission, **options)

    def flows(self, t, state):
        flows = [Flow("birth", None, "S", BIRTHS), Flow("death", "S", None, BIRTHS * state["S"])]
        for name, beta in self.transmission.items():
            beta = state.get("beta", beta)
            flows.append(Flow(f"to_{name}", "S", name, beta * state["S"] * state[name], True))
            flows.append(Flow(f"from_{name}", name, None, REMOVAL * state[name]))
        return flows


def levy_rows(widths):
    """Mean-square stability of the endemic state, with all noise in proportion to the deviation.

    With deviations u and v, take V = (u + v)² + cv². Jumps add q = λE m² to each variance and to
    the covariance, and c = (μ + κ − q)/(βI*) removes the cross term of LV. Then LV < 0 if
    σ² + q < 2μ and (σ² + q)(1 + c) < 2κ.
    """
    rest = {"S": REMOVAL / BETA, "I": BIRTHS / REMOVAL - BIRTHS / BETA}

    def shocked(name):
        return lambda t, state: state[name] + state["mark"] * (state[name] - rest[name])

    jumps = {name: shocked(name) for name in rest}
    rows = []
    for width in widths:
        mark = f"uniform({-width}, {width})"
        event = jaxepi.PoissonEvent(JUMP_RATE, mark=mark, compensate=True, set=jumps)
        noise = jaxepi.AroundEquilibrium({"S": 1.0, "I": 1.0})
        model = Strains.of({"I": BETA}, noise=noise, components={"shock": event})
        true = float(jaxepi.noise_threshold(model, jaxepi.MeanSquare(), rest).scale)
        q = JUMP_RATE * width**2 / 3
        c = (BIRTHS + REMOVAL - q) / (BETA * rest["I"])
        limit = np.sqrt(min(2 * BIRTHS, 2 * REMOVAL / (1 + c)) - q)
        assert limit < true
        rows.append([width, f"{limit:.3f}", f"{true:.3f}", f"{true / limit:.2f}"])
    return rows


def strain_rows(rates):
    """Strain B dies out. V = log B and E S ≤ 1 give the condition σ²/2 > β₂ − κ."""
    rows = []
    for second in rates:
        noise = jaxepi.Proportional({"S": 0.1, "A": 0.1, "B": 1.0})
        model = Strains.of({"A": BETA, "B": second}, noise=noise)
        true = float(jaxepi.noise_threshold(model, jaxepi.Extinction(invader="B")).scale)
        limit = np.sqrt(2 * (second - REMOVAL))
        assert true < limit
        rows.append([second, f"{limit:.3f}", f"{true:.3f}", f"{limit / true:.2f}"])
    return rows


def square_root_rows(multiples, tolerance):
    """The infection dies out, when transmission is a CIR process of mean m and reversion θ.

    V = log I gives the growth rate m + (β − m) − κ. Bounding β − m by its positive part, whose mean
    is at most half an sd, gives the condition m + σ√(m/(8θ)) < κ.
    """
    mean, reversion = 0.25, 1.0
    limit = (REMOVAL - mean) / np.sqrt(mean / (8 * reversion))
    rows = []
    for multiple in multiples:
        driver = jaxepi.CoxIngersollRoss(reversion, mean, multiple * limit)
        model = Strains.of({"I": mean}, components={"beta": driver})
        found = jaxepi.stability_margin(
            model, jaxepi.Extinction(tolerance=tolerance), key=jax.random.key(0)
        )
        feller = "holds" if (multiple * limit) ** 2 <= 2 * reversion * mean else "fails"
        exponent = f"{found.value:.5f} ± {found.standard_error:.5f}"
        rows.append(
            [f"{multiple * limit:.3f}", "holds" if multiple < 1 else "fails", feller, exponent]
        )
    return rows


def main():
    options = start(__doc__)
    few = slice(1 if options.quick else None)
    page = Page(options.out, "lyapunov", "Lyapunov conditions against true thresholds")
    header = ["the condition's limit on σ", "true threshold", "factor between them"]
    page.table(["largest jump", *header], levy_rows([0.1, 0.5, 0.9][few]))
    page.table(["β of the invader", *header], strain_rows([1.0, 1.5, 3.0][few]))
    page.table(
        ["σ", "the condition", "Feller's condition", "true exponent"],
        square_root_rows([0.5, 2, 5][few], 0.05 if options.quick else 0.01),
    )
    page.save()


if __name__ == "__main__":
    main()
