import os
import subprocess
import sys
import warnings
from pathlib import Path

# One thread a worker: the workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")
# No test reads the source lines of a compiled program.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

# Most of the time goes into compiling, which this shortens. An XLA that lacks the flag would abort.
SKIPPED = (
    "--xla_disable_hlo_passes=tree_reduction_rewriter,while-loop-invariant-code-motion,simplify-while-loops"
)
QUICK = {"XLA_FLAGS": f"{SKIPPED} --xla_cpu_use_fusion_emitters=false"}
if "XLA_FLAGS" not in os.environ:
    probe = subprocess.run(
        [sys.executable, "-c", "import jax; jax.devices()"], env=os.environ | QUICK, capture_output=True
    )
    os.environ["XLA_FLAGS"] = SKIPPED if probe.returncode else QUICK["XLA_FLAGS"]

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
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(scope="module", autouse=True)
def release_programs(request):
    """Modules share compiled programs, until these hold many of the memory maps that a process may have.

    One that counts compilations starts without any.
    """
    maps = Path("/proc/self/maps")
    is_crowded = not maps.exists() or maps.read_bytes().count(b"\n") > 15_000
    if is_crowded or hasattr(request.module, "compilations"):
        jax.clear_caches()


@pytest.fixture(autouse=True)
def quiet_warnings():
    """Tests of a warning ask for it with `pytest.warns`, or read the result's `warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.ReliabilityWarning)
        yield
