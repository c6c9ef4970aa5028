"""A parameter as `jaxlimits inspect` shows it."""

from typing import Any

ParameterSet = Any
