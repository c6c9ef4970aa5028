"""Importing the package switches JAX to 64 bits in this process alone, and not against the user's choice."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

import jaxlimits as jl
from tests.support.files import CASES, ROOT

DTYPE = "print(jax.numpy.zeros(1).dtype, os.environ.get('JAX_ENABLE_X64'))"


def python(*arguments, choice=None):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"}
    environment |= {} if choice is None else {"JAX_ENABLE_X64": choice}
    return subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True
    )


@pytest.mark.parametrize(
    "imports",
    [
        "import jax, jaxlimits",
        "import jaxlimits, jax.numpy",
        "import jaxlimits, importlib.util; importlib.util.find_spec('jax'); import jax",
    ],
)
def test_the_environment_stays_as_it_is(imports):
    assert python("-c", f"import os; {imports}; {DTYPE}").stdout == "float64 None\n"


def test_a_choice_of_32_bits_holds_and_no_result_is_computed_in_them():
    done = python("-c", f"import os, jaxlimits as jl, jax; {DTYPE}; jl.models.gaussian()", choice="0")
    assert done.stdout == "float32 0\n"
    assert "InputError: JAX's 64-bit mode is switched off" in done.stderr
    assert python("-m", "jaxlimits", "inspect", CASES / "two-bins.json", choice="0").returncode == 0


@pytest.mark.slow
def test_a_worker_has_64_bits_whatever_its_environment_says(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        scan = jl.scan(lambda sigma: (jl.models.gaussian(sigma), 0.0), [1.0], executor=pool)
    assert scan.table()["limit"] == pytest.approx([1.959963984540054], rel=1e-9)
