"""Every public function and class has a docstring that can stand as its page of the reference."""

import dataclasses
import enum
import inspect
import re
from types import ModuleType

import pytest

import jaxlimits as jl
from jaxlimits.results.result import Bands, Result


def public_names(module=jl, prefix="jl"):
    for name in module.__all__:
        if isinstance(found := getattr(module, name), ModuleType):
            yield from public_names(found, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", found


PUBLIC = dict(public_names())
RETURNED = [inspect.get_annotations(found).get("return") for found in PUBLIC.values()]
RESULTS = {kind.__name__: kind for kind in (Result, *RETURNED) if hasattr(kind, "to_dict")} | {"Bands": Bands}


def section(found, title):
    match = re.search(rf"(?m)^{title}:\n((?: .*\n|\n)+)", inspect.cleandoc(found.__doc__ or "") + "\n")
    return match[1] if match else ""


def entries(found, title):
    return set(re.findall(r"(?m)^    \**(\w+):", section(found, title)))


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self"}


def fields(kind):
    if issubclass(kind, enum.Enum):
        return set(kind.__members__)
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    return {name for name in names if name[0] != "_"}


def assert_explains_call(function):
    assert function.__doc__
    assert entries(function, "Args") == arguments(function)
    assert section(function, "Returns") or inspect.get_annotations(function).get("return", True) is None


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_its_arguments_and_has_an_example(name):
    found = PUBLIC[name]
    assert ">>>" in section(found, "Example")
    if not inspect.isclass(found):
        assert_explains_call(found)
    elif issubclass(found, enum.Enum):
        assert entries(found, "Attributes") == fields(found)
    elif not issubclass(found, Exception):
        assert entries(found, "Args") == arguments(found)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_explains_its_fields_and_methods(name):
    kind = RESULTS[name]
    inherited = fields(Result) if issubclass(kind, Result) and kind is not Result else set()
    assert fields(kind) - inherited <= entries(kind, "Attributes")
    for key, member in vars(kind).items():
        if key[0] != "_" and inspect.isfunction(member):
            assert_explains_call(member)
        elif key[0] != "_" and isinstance(member, property):
            assert member.__doc__ or key in entries(kind, "Attributes"), key
