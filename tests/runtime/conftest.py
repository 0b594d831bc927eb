import os

import pytest


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    """Sets variables, in an environment without those of a real scheduler or GPU."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMPI_", "CUDA_", "ROCR_", "PJRT_", "JAX_LOCAL_")):
            monkeypatch.delenv(name)

    def set_variables(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_variables
