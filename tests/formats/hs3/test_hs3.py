import copy

import cloudpickle
import numpy as np
import pytest
from scipy import stats

import jaxlimits as jl
from tests.support.root_models import FOLDER, INVENTED, change_at, hs3, twice_nll_change

AXES = [{"name": "x", "min": 0, "max": 2, "nbins": 2}]


def document(distributions, data, values, functions=(), **likelihood):
    """As the standard has it. The first distributions go with the data; a value in a tuple is constant."""
    names = [own["name"] for own in distributions[: len(data)]]
    parameters = [
        {"name": k, "value": np.sum(v).item(), "const": isinstance(v, tuple)} for k, v in values.items()
    ]
    return {
        "distributions": list(distributions),
        "functions": list(functions),
        "data": list(data),
        "parameter_points": [{"name": "start", "parameters": parameters}],
        "likelihoods": [
            {"name": "l", "distributions": names, "data": [d["name"] for d in data], **likelihood}
        ],
        "analyses": [{"name": "a", "likelihood": "l", "parameters_of_interest": ["mu"], "init": "start"}],
    }


def channel(*modifiers, distributions=(), values=(), **more):
    signal = {
        "name": "s",
        "data": {"contents": [1, 2]},
        "modifiers": [{"type": "normfactor", "parameters": ["mu"]}],
    }
    background = {"name": "b", "data": {"contents": [10, 20], "errors": [1, 4]}, "modifiers": list(modifiers)}
    main = {"name": "SR", "type": "histfactory_dist", "axes": AXES, "samples": [signal, background]}
    data = {"name": "counts", "type": "binned", "axes": AXES, "contents": [12, 25]}
    return copy.deepcopy(document([main, *distributions], [data], {"mu": 1.0, **dict(values)}, **more))


def normal(name, x, mean, sigma):
    return {"name": name, "type": "gaussian_dist", "x": x, "mean": mean, "sigma": sigma}


def generic(name, expression):
    return {"name": name, "type": "generic_function", "expression": expression}


def normsys(**more):
    return {"type": "normsys", "parameters": ["a"], "data": {"hi": 1.2, "lo": 0.9}, **more}


def deviance(counts, before, after):
    return -2 * (stats.poisson.logpmf(counts, after) - stats.poisson.logpmf(counts, before)).sum()


@pytest.mark.parametrize(
    "name",
    ["categories", "one-count"]
    + [pytest.param(n, marks=pytest.mark.slow) for n in ("every-shape", "two-observables", "two-channels")],
)
def test_what_root_writes_has_its_likelihood(name):
    row, (model, data) = INVENTED[name], jl.load(FOLDER / f"{name}.json")
    assert change_at(row, cloudpickle.loads(cloudpickle.dumps(model)), data) == pytest.approx(
        row["twice_nll_change"], abs=1e-6
    )


@pytest.mark.slow
def test_the_product_of_a_normal_and_an_exponential_is_a_shifted_normal():
    """ROOT integrates it numerically, and errs by 3·10⁻⁶ here."""
    row, (model, data) = INVENTED["product"], jl.load(FOLDER / "product.json")
    (m, k, events), x = (np.array(row["point"][name]) for name in ("m", "k", "mu")), data["obsData"][:, None]
    mean = m + 4 * k
    logs = np.log(events * stats.truncnorm(-mean / 2, (10 - mean) / 2, mean, 2).pdf(x)).sum(axis=0) - events
    assert change_at(row, model, data) == pytest.approx(-2 * (logs[1] - logs[0]), abs=1e-10)


def test_categories_are_found_without_a_likelihood():
    bare = {key: value for key, value in hs3("categories").items() if key not in ("analyses", "likelihoods")}
    model, data = jl.load(bare, poi="mu")
    assert (model.poi, set(data)) == ("mu", {"obsData_one", "obsData_two", "auxiliary"})
    assert [row.names for row in model.auxiliary_constraints()] == [("eff",), ("nb",)]


def test_the_default_analysis_is_the_one_on_observed_data():
    source = hs3("two-channels")
    assert "asimov" in source["analyses"][0]["name"]
    observed, asimov = (jl.Workspace.read(source, measurement=name) for name in (None, "simPdf_asimovData"))
    assert observed.channels[1].observed.tolist() == [80, 55, 12]
    assert asimov.channels[1].observed == pytest.approx([80, 58, 16])
    with pytest.raises(jl.InputError, match='Did you mean "simPdf_obsData"'):
        jl.load(source, measurement="obsData")


def test_of_several_parameters_of_interest_those_that_are_held_stay_so():
    source = channel({"type": "normfactor", "name": "k"}, values={"k": (1.0,)})
    source["analyses"][0]["parameters_of_interest"] = ["k", "mu"]
    own, other = jl.Workspace.read(source), jl.Workspace.read(source, poi="k")
    assert (own.poi, own.resolved["k"].fixed, other.poi, other.resolved["k"].fixed) == (
        "mu",
        True,
        "k",
        False,
    )


def test_constraints_of_the_standard_count_once_and_stay_in_the_workspace():
    gammas = {"type": "staterror", "parameters": ["g0", "g1"], "constraints": ["row", None]}
    row = {"name": "row", "type": "array_dist", "component_type": "poisson_dist"}
    source = channel(
        normsys(constraints=["c"], interpolation={"type": "mult", "in": "exp", "out": None}),
        gammas,
        distributions=[normal("c", "a0", "a", 2.0), row | {"components": [{"x": 90, "mean": "rate"}]}],
        functions=[{"name": "rate", "type": "product", "factors": [100, "g0"]}],
        values={"a": 0.0, "a0": (0.5,), "g0": 1.0, "g1": 1.0},
        aux_distributions=["c", "row"],
    )
    after = np.array([1, 2]) + 0.9**0.5 * np.array([11, 16])
    expected = deviance([12, 25, 90], [11, 22, 100], [*after, 110]) + (1 - 0.25) / 4
    found = twice_nll_change(*jl.Workspace.read(source).model(), {"a": -0.5, "g0": 1.1, "g1": 0.8})
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_a_constraint_on_a_function_joins_the_channels():
    source = channel(
        {"type": "custom", "name": "f"},
        distributions=[normal("c", 1.0, "f", 0.1)],
        functions=[generic("f", "ifelse(k === k, k^2, 0) * (2/4)")],
        values={"k": 2.0},
        aux_distributions=["c"],
    )
    expected = deviance([12, 25], [21, 42], [6, 12]) + 25 - 100
    assert twice_nll_change(*jl.load(source), {"k": 1.0}) == pytest.approx(expected, rel=1e-12)
    with pytest.raises(jl.InputError, match="is no workspace"):
        jl.Workspace.read(source)


@pytest.mark.slow
def test_a_binned_shape_is_integrated_and_the_standard_crystal_ball_has_two_tails():
    peak = {"name": "peak", "type": "crystalball_dist", "m": "x", "m0": 0, "sigma": "w", "alpha": 1, "n": 3}
    extended = {"name": "model", "type": "rate_extended_dist", "rate": "mu", "dist": "peak"}
    data = {
        "name": "d",
        "type": "binned",
        "axes": [{"name": "x", "edges": [-4, -1, 0, 4]}],
        "contents": [3, 8, 9],
    }
    model, data = jl.load(document([extended, peak], [data], {"mu": 20.0, "w": 1.5}))
    below = np.diff(stats.crystalball(1, 3, scale=1.5).cdf([-4, -1, 0]))
    assert model.expected(model.init)["d"] == pytest.approx(10 * np.append(below / below.sum(), 1), rel=1e-9)


def chain(length, terms=1):
    steps = [{"name": f"f{k}", "type": "sum", "summands": [f"f{k + 1}"] * terms} for k in range(length)]
    return channel({"type": "custom", "name": "f0"}, functions=steps, values={f"f{length}": 1.0})


def events(main, *others, entries=([0.5], [1.5]), **more):
    data = {"name": "d", "type": "unbinned", "axes": AXES, "entries": list(entries), **more}
    return document([main, *others], [data], {"mu": 1.0})


def doubling(levels):
    mixtures = [
        {"name": f"m{k}", "type": "mixture_dist", "summands": [f"m{k + 1}"] * 2, "coefficients": [0.5]}
        for k in range(levels)
    ]
    return events(*mixtures, normal(f"m{levels}", "x", "mu", 1))


def test_references_up_to_the_limit_are_followed():
    assert jl.Workspace.read(chain(63)).channels[0].samples[1].parameters == ("f63",)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (chain(64), "deeper than the limit of 64"),
        (chain(3000), "deeper than the limit of 64"),
        (chain(40, terms=2), "longer than the limit of 20,000"),
        (doubling(40), "more terms than the limit of 500"),
        (
            channel({"type": "custom", "name": "f"}, functions=[generic("f", "2 * f")]),
            'refers to itself: "f" → "f"',
        ),
        (
            channel({"type": "custom", "name": "f"}, functions=[generic("f", "x")]),
            "function of the observable",
        ),
        (channel({"type": "custom", "name": "nu"}), '"nu" has no value. Did you mean "mu"'),
        (
            channel({"type": "normsis"}),
            'sample "b", modifier 0: there is no type "normsis". Did you mean "normsys"',
        ),
        (channel(normsys(constraints=["c"])), 'there is no distribution "c"'),
        (channel(normsys(interpolation=6)), 'the interpolation "6" is not supported'),
        (channel(normsys(interpolation=0), normsys(parameters=["b"])), "several additive normsys"),
        (channel({"type": "shapesys", "name": "g", "data": {"vals": [0.1]}}), "a row of 2 numbers"),
        (
            events({"name": "m", "type": "bukin_dist", "x": "x"}),
            '"bukin_dist" is not supported here. Write it',
        ),
        (events(normal("m", "x", "mu", 1), entries=[[0.5], [3]]), 'entry 1 has "x" = 3, outside 0 to 2'),
        (events(normal("m", "x", "mu", 1), weights=[1e7, 1]), "more events than the limit of 10,000,000"),
        (events(normal("m", "x", "mu", "x")), 'depend on the observable "x"'),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_what_is_wrong_or_not_supported_is_refused_by_name(source, message):
    with pytest.raises(jl.InputError, match=message):
        jl.load(source)
