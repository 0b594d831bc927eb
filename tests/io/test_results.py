"""Stored results."""

from pathlib import Path

import jaxepi


def test_a_result_of_format_1_opens():
    result = jaxepi.load_result(Path(__file__).parent / "formats" / "result-1.nc")
    assert result.scenario.document.simulate.paths == 16
    assert result.steps["simulate"].tables["ensemble"]["mean"].sel(compartment="I")[0] == 1
    assert result.scenario.series.values["boys_in_bed"].max() == 298
