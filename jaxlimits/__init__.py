"""Limits, intervals and significances from a likelihood, in JAX.

Importing this package switches JAX to 64 bits, unless JAX_ENABLE_X64 is set. JAX itself is imported when a
name is first used, so that the command can answer `--help` at once. `__init__.pyi` lists the public names.
"""

import copyreg
import importlib
import sys

import lazy_loader

from jaxlimits import _double_precision

__version__ = "0.3.0.dev2"

_double_precision.request()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `densities` names a function and a subpackage, and lazy_loader keeps the function in front by giving this
# module a class of its own. cloudpickle must still send it by name, for a user's function that refers to it.
copyreg.pickle(type(sys.modules[__name__]), lambda module: (importlib.import_module, (module.__name__,)))
