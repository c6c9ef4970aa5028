"""Compare what the package offers and gives with what a release did."""

import csv
import functools
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import yaml

import jaxlimits as jl

# Wording and numerical errors may improve, and points of the program's own choice may move.
FREE = {"warnings", "calculator", "source", "error", "contour", "smoothing", "largest_smoothing", "r_hat"}
# A new line has today's format, and today's fingerprint.
OF_FORMAT = {"format_version", "inputs"}


def public(name):
    return functools.reduce(getattr, name.split("."), jl)


def plain(value):
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "dtype") else value


def assert_keeps(new, old, place="", rtol=1e-4):
    """`new` has every key of `old`, with the same value."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys(), place
        for key, value in old.items():
            if key in FREE or key.endswith("_error"):
                assert type(new[key]) is type(value), f"{place}.{key}"
            else:
                assert_keeps(new[key], value, f"{place}.{key}", rtol)
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_keeps(*pair, f"{place}[{index}]", rtol)
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=rtol, abs=rtol / 10, nan_ok=True), place
    else:
        assert new == old, place


def arguments(function):
    """Name, kind and default, as in "cl POSITIONAL_OR_KEYWORD 0.95"."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(plain(p.default))}"
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def assert_takes(function, old):
    new, old = ([tuple(entry.split(" ", 2)) for entry in found] for found in (arguments(function), old))
    for position, (name, kind, default) in enumerate(old):
        if kind == "KEYWORD_ONLY":
            assert {(name, kind, default), (name, "POSITIONAL_OR_KEYWORD", default)} & set(new), name
        else:
            assert new[position][:2] == (name, kind)
            assert default in ("required", new[position][2]), name
    needed = {name for name, kind, default in new if default == "required" and not kind.startswith("VAR")}
    assert needed <= {name for name, _, default in old if default == "required"}


def results_of(points):
    """Of a scan, by name."""
    return {p["name"]: {key: p[key] for key in p.keys() - OF_FORMAT} for p in points}


def lines_of(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def by_name(points):
    return {point["name"]: point for point in points}


def exported(stem):
    def cell(text):
        try:
            return float(text)
        except ValueError:
            return text

    with Path(f"{stem}.csv").open(encoding="utf-8") as stream:
        rows = [{key: cell(text) for key, text in row.items()} for row in csv.DictReader(stream)]
    tables = {path.name: list(yaml.safe_load_all(path.read_text("utf-8"))) for path in Path(stem).iterdir()}
    return {"csv": rows, "contours": json.loads(Path(f"{stem}.json").read_text("utf-8")), "hepdata": tables}
