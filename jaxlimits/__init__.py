"""Limits, intervals and significances from a likelihood, in JAX.

Importing this package switches JAX to 64 bits. JAX itself is imported when a name is first used,
so that the command line can answer `--help` at once. The public names are listed in `__init__.pyi`.
"""

import copyreg
import importlib
import os
import sys

import lazy_loader

__version__ = "0.2.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `densities` names a function and a subpackage, and lazy_loader keeps the function in front by giving this
# module a class of its own. cloudpickle must still send it by name, for a user's function that refers to it.
copyreg.pickle(type(sys.modules[__name__]), lambda module: (importlib.import_module, (module.__name__,)))
