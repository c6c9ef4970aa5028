import os
import warnings

# One thread a worker: the workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings

import jaxlimits as jl

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Workers and subprocesses share compiled programs for one run, and never use the user's cache."""
    base = tmp_path_factory.getbasetemp()
    run = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(run / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def release_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def quiet_doubts():
    """Tests of a doubt ask for it with `pytest.warns`, or read the result's `warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.ReliabilityWarning)
        yield
