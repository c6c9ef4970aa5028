"""Switch JAX to 64 bits in this process alone, without importing it."""

import importlib.abc
import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType


def switch_on() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


class _AfterJax(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Lets JAX's own loader import it, and then switches 64 bits on."""

    _loader: importlib.abc.Loader | None = None
    _is_searching = False

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name != "jax" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None:
            self._loader = spec.loader
            spec.loader = self
        return spec

    def exec_module(self, module: ModuleType) -> None:
        assert self._loader is not None and module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        switch_on()


def request() -> None:
    """Switch now, or as soon as JAX is imported. JAX itself follows a choice in the environment."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        switch_on()
    else:
        sys.meta_path.insert(0, _AfterJax())
