import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxlimits as jl
from jaxlimits.model.binding import bind
from tests.support.calculus import compilations
from tests.support.files import ROOT, load_case

SIGNAL = {"s": jl.Parameter(1.0, 0.0)}


def test_a_bound_likelihood_has_a_few_arrays_on_the_device():
    for model, data in (load_case("two-bins"), (jl.models.on_off(2.0), {"n": 3, "m": 4})):
        with compilations() as seen:
            leaves = jax.tree.leaves(bind(model, data)[0].likelihood)
        assert not seen
        assert len(leaves) <= 10
        assert all(isinstance(leaf, jax.Array) for leaf in leaves)


def test_a_changed_array_is_transferred_again():
    counts, model = np.array([3.0, 4.0]), jl.models.counting([1.0, 2.0])
    before = bind(model, counts)[0].likelihood
    counts[0] = 5.0
    assert [before.observation.data[0], bind(model, counts)[0].likelihood.observation.data[0]] == [3, 5]


def test_a_count_that_the_model_computes_must_not_be_negative():
    model = jl.Model(lambda p, d: jl.Poisson(p["s"]).log_prob(d["all"] - d["vetoed"]), SIGNAL, "s")
    with pytest.raises(jl.InputError, match="the observed count is -2"):
        bind(model, {"all": 3, "vetoed": 5})


ON_A_SECOND_DEVICE = """
import jax, jaxlimits as jl
from jaxlimits.model.binding import bind
pairs = jl.histfactory.load("tests/data/cases/two-bins.json"), (jl.models.on_off(), {"n": 3, "m": 4})
for device in jax.devices():
    with jax.default_device(device):
        assert {a.device for pair in pairs for a in jax.tree.leaves(bind(*pair)[0].likelihood)} == {device}
"""


@pytest.mark.slow
def test_binding_honours_the_default_device():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", ON_A_SECOND_DEVICE], cwd=ROOT, env=environment, check=True)
