"""What the report calls conventions of noise and criteria of stability."""

from dataclasses import dataclass

CONVENTIONS = {"ito": "Itô", "stratonovich": "Stratonovich"}


@dataclass(frozen=True)
class CriterionWords:
    """`stable` is a clause that says what holds on the stable side, and `margin` labels an axis."""

    stable: str
    margin: str


def criterion_words(name: str, about: str) -> CriterionWords:
    """Words for the criterion `name` at the equilibrium `about`. A user's own gets plain ones."""
    built_in = {
        "mean-square": CriterionWords(
            stable=f"The {about} state is stable in mean square", margin="growth rate of E|x|²"
        ),
        "moment": CriterionWords(
            stable=f"The chosen moment of a deviation from the {about} state decays",
            margin="growth rate of the moment",
        ),
        "almost-sure": CriterionWords(
            stable=f"Almost every path near the {about} state returns to it",
            margin="top Lyapunov exponent",
        ),
        "extinction": CriterionWords(
            stable="A small outbreak dies out", margin="growth rate of a few infected"
        ),
        "escape": CriterionWords(
            stable=f"Fewer paths escape from the {about} state than the level allows",
            margin="probability of escape",
        ),
    }
    plain = CriterionWords(
        stable=f"The criterion '{name}' holds",
        margin=f"margin of the criterion '{name}'",
    )
    return built_in.get(name, plain)
