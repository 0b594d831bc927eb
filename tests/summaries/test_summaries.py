"""Typed summaries and their JSON."""

import numpy as np

from jaxepi.report.sections.stability import explore, threshold
from jaxepi.summaries.stability import CriticalSummary, ExploreSummary, ThresholdSummary


def test_a_key_is_absent_until_it_is_given_and_nan_is_null():
    summary = ExploreSummary(criterion="mean-square", convention="ito")
    assert list(summary.to_json([])) == ["format", "criterion", "convention", "warnings"]
    value = np.array([1.0, np.nan])
    summary.critical = {
        "beta": CriticalSummary(value=value, standard_error=None, stable="below", reason=None)
    }
    stored = summary.to_json(["mind"])
    assert stored["critical"]["beta"] == {
        "value": [1.0, None],
        "standard_error": None,
        "stable": "below",
        "reason": None,
    }
    again = ExploreSummary.from_json(stored)
    assert again.to_json(["mind"]) == stored
    assert explore(again).tables[0].rows == [["beta", "[1, none]", "below"]]


def test_a_criterion_of_the_users_own_is_put_in_words():
    known = {"criterion": "capacity", "method": "exact", "convention": "ito", "about": "endemic"}
    known |= {"scale": 2.0, "stable": "below", "ranked": [], "conditions": []}
    summary = ThresholdSummary.from_json(dict.fromkeys(ThresholdSummary.model_fields) | known)
    assert threshold(summary).answer.startswith("The criterion 'capacity' holds below 2 times")
