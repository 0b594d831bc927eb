"""Where noise does not vanish there is no threshold, and the command gives fluctuations instead."""

import numpy as np
import pytest
from cases import approx
from stated import parts, stated

import jaxepi

FLOWS = [">S: 100", "S>>I: 0.01 * S * I", "S>: 0.1 * S", "I>: I"]


@pytest.mark.slow
def test_demographic_noise_gives_the_linear_noise_approximation(tmp_path):
    scenario = stated("SI", FLOWS, {"S": 100, "I": 90}, noise={"kind": "demographic"})
    result = jaxepi.run(scenario, "threshold")
    assert result.summary["scale"] is None
    # At S = 100 and I = 90 the flows are 100, 90, 10 and 90.
    drift = np.array([[-1, -1], [0.9, 0]])
    noise = np.array([[200, -90], [-90, 180]])
    operator = np.kron(drift, np.eye(2)) + np.kron(np.eye(2), drift)
    variances = np.linalg.solve(operator, -noise.ravel())[[0, 3]]
    sd = result.summary["fluctuations"]["sd"]
    assert [sd["S"], sd["I"]] == approx(np.sqrt(variances))
    assert tmp_path / "threshold-spectrum.png" in jaxepi.save_result(result, tmp_path)
    model, initial = parts(scenario)
    assert "Fluctuations: " in repr(jaxepi.stationary_fluctuations(model, initial))
