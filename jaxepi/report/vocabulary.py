"""What the report calls conventions of noise, criteria of stability and kinds of uncertainty."""

CONVENTIONS = {"ito": "Itô", "stratonovich": "Stratonovich"}
_STABLE_SIDES = {
    "mean-square": "The {about} state is stable in mean square",
    "moment": "The chosen moment of a deviation from the {about} state decays",
    "almost-sure": "Almost every path near the {about} state returns to it",
    "extinction": "A small outbreak dies out",
    "escape": "Fewer paths escape from the {about} state than the level allows",
}
_MARGINS = {
    "mean-square": "growth rate of E|x|²",
    "moment": "growth rate of the moment",
    "almost-sure": "top Lyapunov exponent",
    "extinction": "growth rate of a few infected",
    "escape": "probability of escape",
}
_UNCERTAINTIES = {
    "parameters": "the uncertainty of the fit",
    "state": "what is unknown of the present state",
    "noise": "the model's own noise",
}


def stable_side(criterion: str, about: str) -> str:
    """A clause that says what holds on the stable side, at the equilibrium `about`."""
    clause = _STABLE_SIDES.get(criterion, "The criterion '{name}' holds")
    return clause.format(name=criterion, about=about)


def margin_label(criterion: str) -> str:
    return _MARGINS.get(criterion, f"margin of the criterion '{criterion}'")


def uncertainty_words(kinds: list[str]) -> str:
    """What a mean or a band allows for, from the `uncertainties` of a result."""
    *others, last = [_UNCERTAINTIES[kind] for kind in kinds]
    return f"{', '.join(others)} and {last}" if others else last
