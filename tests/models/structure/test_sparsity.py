import jax.numpy as jnp
import pytest
from cases import Linear
from jax.experimental import sparse

import jaxepi
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.structure.sparsity import warn_if_dense


class Ring(jaxepi.AbstractModel):
    compartments, infected = ("I",), ("I",)
    contacts: sparse.BCOO

    def flows(self, t, state):
        return [jaxepi.Flow("infection", None, "I", self.contacts @ state["I"], infection=True)]


def test_only_a_large_sparse_model_is_told_that_analyses_are_dense():
    warn_if_dense(Dynamics(Linear(jnp.eye(500))))
    warn_if_dense(Dynamics(Ring(sparse.eye(5)), {"I": jnp.ones(5)}))
    with pytest.warns(jaxepi.AccuracyWarning, match="500 groups as dense"):
        warn_if_dense(Dynamics(Ring(sparse.eye(500)), {"I": jnp.ones(500)}))
