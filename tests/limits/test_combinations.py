"""Every model × statistic × calculator × method, against the table in docs/combinations.md."""

import itertools
import os
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.statistics.definitions import STATISTICS
from tests.support.files import ROOT
from tests.support.workspaces import modifier, sample, signal, workspace

pytestmark = pytest.mark.slow


def bare():
    return jl.Model(lambda p, x: -0.5 * (x - p["s"]) ** 2, {"s": jl.Parameter(1.0, lower=0.0)}, "s"), 0.5


def events():
    return jl.models.mass_peak(3.0, max_events=64), np.array([5320.0, 5365.0, 5372.0, 5410.0])


def histfactory():
    background = sample("background", [4.0], modifier("error", "normsys", {"hi": 1.2, "lo": 0.8}))
    return jl.histfactory.load(workspace(SR=([5.0], signal([2.0]), background)))


MODELS = {
    "normal": lambda: (jl.models.gaussian(), 0.5),
    "count": lambda: (jl.models.counting(3.0), 4.0),
    "counts": lambda: (jl.models.on_off(3.0), {"n": 2.0, "m": 3.0}),
    "events": events,
    "workspace": histfactory,
    "logpdf": bare,
}
CALCULATORS = {
    "Asymptotic": jl.Asymptotic(),
    "Exact": jl.Exact(tolerance=1e-5, max_outcomes=4096),
    "Toys": jl.Toys(200),
}
METHODS = {"CLs", "CLsb", "PowerConstrained", "Bayesian", "Wilks", "Central", "OneSided", "FeldmanCousins"}
VALUES = {"upper_limit": "observed", "hypotest": "cls", "significance": "p_value", "interval": "upper"}
# For each entry of the table, the models that it works for, and the reason that the others are given.
ENTRIES = {
    "all": (MODELS, None),
    "counts": (["count", "counts"], "all Poisson counts"),
    "sampled": (MODELS.keys() - {"logpdf"}, "sample="),
    "no formulae": ([], "no asymptotic formulae"),
    "no limit": ([], "gives no upper limit"),
    "asymptotic": ([], "theorem is asymptotic"),
    "other call": ([], r"jl\.(interval|upper_limit|significance)"),
}
IS_EVERY_CELL = bool(os.environ.get("JAXLIMITS_EVERY_CELL"))
TRACED_EVERY, COMPILED_EVERY = (1, 1) if IS_EVERY_CELL else (5, 23)


def cells():
    """(call, method, statistic) with the table's entry for each calculator."""
    for line in (ROOT / "docs" / "combinations.md").read_text("utf-8").splitlines():
        if line.startswith("| `"):
            *names, asymptotic, exact, toys = (cell.strip() for cell in line.split("|")[1:-1])
            for cell in itertools.product(*(re.findall(r"\w+", name) or [None] for name in names)):
                yield cell, dict(zip(CALCULATORS, (asymptotic, exact, toys), strict=True))


def function_of(model, calculator, call, method, statistic):
    options = {"method": method and getattr(jl, method)(), "statistic": statistic, "calculator": calculator}
    options = {name: value for name, value in options.items() if value is not None}

    def function(data):
        result = getattr(jl, call)(model, data, **options)
        return getattr(result, VALUES[call]), result.ok

    return function


def model_for(cell, calculator, models):
    """The models take turns. Cells of one statistic or method share their programs, and so a model."""
    _, method, statistic = cell
    turn = [*STATISTICS, *sorted(METHODS), None].index(statistic or method) + list(CALCULATORS).index(
        calculator
    )
    return sorted(models)[turn % len(models)]


def test_the_table_leaves_nothing_out():
    listed = [cell for cell, _ in cells()]
    assert len(set(listed)) == len(listed)
    for call in ("upper_limit", "interval"):
        assert {method for name, method, _ in listed if name == call} == METHODS
    for call, method in [("hypotest", None), ("upper_limit", "CLs")]:
        assert {cell[2] for cell in listed if cell[:2] == (call, method)} == STATISTICS.keys()


@pytest.mark.parametrize("calculator", CALCULATORS)
@pytest.mark.parametrize("name", MODELS)
def test_each_cell_works_or_gives_its_reason(name, calculator, subtests):
    model, data = MODELS[name]()
    other = jax.tree.map(lambda leaf: np.asarray(leaf) + 1, data)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), data, other)
    turns = itertools.count(2 * list(MODELS).index(name))
    for cell, entries in cells():
        function = function_of(model, CALCULATORS[calculator], *cell)
        transformed, (models, reason) = jax.jit(jax.vmap(function)), ENTRIES[entries[calculator]]
        with subtests.test(str(cell)):
            if name not in models:
                for call, argument in ((function, data), (transformed.trace, batch)):
                    with pytest.raises(jl.InputError, match=reason):
                        call(argument)
                continue
            if not IS_EVERY_CELL and name != model_for(cell, calculator, models):
                continue
            value, _ = function(data)
            assert 0 < value < np.inf
            turn = next(turns)
            if turn % TRACED_EVERY and turn % COMPILED_EVERY:
                continue
            traced = transformed.trace(batch)
            assert traced.out_info[0].shape == (2,)
            if turn % COMPILED_EVERY == 0:
                values, ok = traced.lower().compile({"xla_backend_optimization_level": 0})(batch)
                assert ok.all()
                assert_allclose(values, [value, function(other)[0]], rtol=1e-5)
    jax.clear_caches()
