"""Settings of the process, and the cache of compiled programs."""

import atexit
import gc
import os
import re
import sys
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)':")


def _cache_folder() -> str | None:
    """A folder for compiled programs. They are run when loaded, so it is private to the user."""
    folder = Path(platformdirs.user_cache_dir("jaxlimits"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return str(folder)


def _remove_damaged(program: str) -> None:
    """JAX names the program but not the file, so all its files go that cannot be shown to be whole."""
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    for path in Path(folder).glob("*-cache"):
        if re.fullmatch(rf"{re.escape(program)}-[0-9a-f]+-cache", path.name):
            with suppress(OSError):
                try:
                    zlib.decompress(path.read_bytes())
                except zlib.error:
                    path.unlink()


def mend_cache() -> None:
    """Have damaged files of the cache replaced, and keep quiet about it. Call it in `catch_warnings`.

    JAX warns of such a file and compiles the program again, but never writes over a file that exists.
    """
    show_others = warnings.showwarning

    def show(message: Warning | str, *place: Any, **options: Any) -> None:
        if found := _UNREADABLE.match(str(message)):
            _remove_damaged(found[1])
        else:
            show_others(message, *place, **options)

    warnings.showwarning = show  # type: ignore[assignment]
    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")


def prepare() -> None:
    """These settings must be made before NumPy and JAX are imported."""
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

    import jax

    from jaxlimits.tracing import exports

    settings = jax.config.values
    if settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]:
        exports.folder = Path(settings["jax_compilation_cache_dir"])
