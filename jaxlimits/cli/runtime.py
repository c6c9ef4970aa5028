"""Settings of the process, which must be made before NumPy and JAX are imported."""

import atexit
import gc
import os
import sys
from pathlib import Path

import platformdirs


def _cache_folder() -> str | None:
    """A folder for compiled programs. They are run when loaded, so it is private to the user."""
    folder = Path(platformdirs.user_cache_dir("jaxlimits"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return str(folder)


def prepare() -> None:
    if "jax" in sys.modules:
        return
    # Importing and tracing make many objects that stay. Searching them for garbage only costs time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # The matrices are too small for threads, and those of NumPy and of XLA would fight.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
