"""An edited model is the model that was written that way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from jaxlimits.model.selection import matching, new_names
from tests.support.calculus import compilations

Z = stats.norm.isf(0.025)


def shifted():
    """One measurement of mu + a + b[0] + b[1], whose variance is 1 + 4 + 9 + 16."""
    parameters = {
        "mu": jl.Parameter(1.0, lower=0.0),
        "sys_a": jl.Parameter(0.0, prior=jl.Normal(0.0, 2.0)),
        "sys_b": jl.Parameter(np.zeros(2), prior=jl.Normal(0.0, np.array([3.0, 4.0]))),
    }
    return jl.Model.from_distributions(
        lambda p: jl.Normal(p["mu"] + p["sys_a"] + p["sys_b"].sum(), 1.0), parameters, "mu"
    )


@pytest.mark.parametrize(
    ("fixed", "variance"),
    [("sys_a", 26), ("sys_b[1]", 14), ("sys_b[*]", 5), (["sys_a", "sys_b[0]"], 17), ("sys_?", 1), ("*", 1)],
)
def test_a_fixed_parameter_leaves_the_error(fixed, variance):
    assert_allclose(jl.upper_limit(shifted().fix(fixed), 0.0).observed, Z * variance**0.5, rtol=1e-6)


def test_fixing_compiles_nothing():
    jl.upper_limit(shifted(), 0.0)
    with compilations() as seen:
        jl.upper_limit(shifted().fix("sys_b[0]", sys_a=1.0), 0.0)
    assert not seen


def test_further_starts_add_up_and_follow_a_new_name():
    model = shifted().with_starts({"mu": 3.0}).with_starts({"sys_b[1]": 2.0}).rename(mu="r")
    assert_allclose(model.parameter_starts["r"], [3, np.nan])
    assert_allclose(model.parameter_starts["sys_b"], [[np.nan, np.nan], [np.nan, 2]])


@pytest.mark.slow
def test_a_fixed_value_shifts_the_fit_and_has_a_gradient():
    def best(value):
        return jl.fit(shifted().fix({"sys_*": value}), 10.0).params["mu"]

    assert_allclose(jax.value_and_grad(best)(2.0), [4, -3])


def test_an_edit_leaves_its_model_as_it_was():
    model = shifted()
    model.fix("sys_a", sys_b=1.0), model.with_bounds(mu=(2, 3)), model.with_poi("sys_a")
    assert repr(model.parameters) == repr(shifted().parameters)


def test_pulls_leave_out_what_is_fixed_and_follow_new_names():
    result = jl.pulls(shifted().fix({"mu": 0.0}, "sys_b[0]").rename({"sys_*": "theta_*"}), 21.0)
    assert result.names == ("theta_a", "theta_b[1]")
    assert_allclose(result.pull, [2, 4])


def test_a_fixed_parameter_adds_nothing_to_the_deviance():
    result = jl.goodness_of_fit(shifted().fix(mu=0.0, sys_a=3.0), 3 + 26**0.5)
    assert_allclose([result.deviance, result.dof], [1, 1])


def test_new_bounds_are_those_of_a_model_that_states_them():
    edited = shifted().with_bounds({"mu": (2.0, None), "sys_b": ([-1, -2], 5)})
    mu, b = edited.parameters["mu"], edited.parameters["sys_b"]
    assert (mu.init, mu.lower, mu.upper, b.lower.tolist(), b.upper.tolist()) == (
        2,
        2,
        np.inf,
        [-1, -2],
        [5, 5],
    )
    # As in a model that is written so, no signal is now at 2.
    assert_allclose(jl.significance(edited.fix("sys_*"), 5.0, mu=4.0).z, 3)


def test_a_wildcard_chooses_the_parameters_of_interest():
    assert shifted().with_poi("sys_b[*]").poi == ("sys_b[0]", "sys_b[1]")
    assert shifted().with_poi("sys_b[1]").rename(sys_b="b").poi == "b[1]"


def test_a_nested_dict_is_a_group():
    parameters = {"mu": jl.Parameter(1.0), "sys": {"a": jl.Parameter(1.0), "b": jl.Parameter(2.0)}}
    model = jl.Model(lambda p, x: p["mu"] * p["sys"]["a"] + p["sys"]["b"], parameters)
    assert model.fix("sys").parameter_roles.fixed.tolist() == [False, True, True]
    assert model.fix({"sys": {"b": 5.0}}).init["sys"] == {"a": 1, "b": 5}
    assert model.rename({"sys.a": "a"}).logpdf({"mu": 2.0, "a": 3.0, "sys.b": 4.0}, None) == 10


def test_the_profile_of_another_parameter():
    result = jl.profile(shifted().fix("sys_b", mu=0.0), 5.0, [4.0, 6.0], parameter="sys_a")
    assert result.names == ("sys_a",)
    assert_allclose(result.t, [0, 5], atol=1e-9)


def test_renaming_keeps_the_toys():
    model, key = jl.models.on_off(), jax.random.key(1)
    swapped = model.rename({"s": "b", "b": "s"})
    assert swapped.poi == "b"
    assert swapped.sample(key, {"b": 90.0, "s": 5.0}) == model.sample(key, {"s": 90.0, "b": 5.0})


@pytest.mark.parametrize(
    "function",
    [lambda p: {"mu": p["g"] ** 2}, {"mu": lambda p: p["g"] ** 2}, lambda p: p | {"mu": p["g"] ** 2}],
)
def test_a_limit_on_a_coupling_is_the_root_of_that_on_its_rate(function):
    model = shifted().reparameterise(function, {"g": jl.Parameter(1.0, lower=0.0)})
    assert model.poi == "g"
    assert_allclose(jl.upper_limit(model, 0.0).observed ** 2, Z * 30**0.5, rtol=1e-6)


@pytest.mark.slow
def test_a_replaced_name_can_be_used_again():
    model = shifted().reparameterise(lambda p: {"mu": 10 * p["mu"]}, {"mu": jl.Parameter(1.0, 0.0)})
    assert_allclose(jl.pulls(model.fix(mu=1.0), 40.0).pull, [2, 3, 4])


@pytest.mark.slow
def test_parameters_can_be_tied():
    tied = jl.models.on_off(tau=1.0).reparameterise({"b": lambda p: p["s"]})
    assert_allclose(jl.fit(tied, {"n": 25, "m": 5}).params["s"], 10)


class Curved(jl.Model):
    """Its Hessian is four times the true one, which shows where it is used."""

    def __init__(self):
        super().__init__(None, {"a": jl.Parameter(1.0), "b": jl.Parameter(1.0)}, "a")

    def logpdf(self, p, x):
        return -0.5 * ((p["a"] - x) ** 2 + 9 * p["b"] ** 2)

    def logpdf_hessian(self, p, x):
        return -4 * jnp.diag(jnp.array([1.0, 9.0]))


@pytest.mark.slow
def test_a_subclass_keeps_its_own_hessian():
    renamed = Curved().rename(a="z")
    assert_allclose(list(jl.fit(renamed, 1.0).errors.values()), [1 / 6, 1 / 2])
    cubed = renamed.reparameterise(lambda p: {"z": p["t"] ** 3}, {"t": jl.Parameter(1.0)})
    assert_allclose(cubed.logpdf_hessian({"b": 0.0, "t": 2.0}, 1.0), np.diag([-36, -4 * 144 - 7 * 12]))


G = {"g": jl.Parameter(1.0)}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.fix("sys_c"), 'no parameter "sys_c". Did you mean'),
        (lambda m: m.fix("x*"), r'no parameter "x\*"'),
        (lambda m: m.fix(3), "takes names"),
        (lambda m: m.fix(sys_a=np.nan), "must be finite"),
        (lambda m: m.fix(sys_b=[1, 2, 3]), r"shape \(2,\)"),
        (lambda m: jl.upper_limit(m.fix("mu"), 0.0), '"mu" is fixed'),
        (lambda m: m.with_bounds(mu=3), "must be a pair"),
        (lambda m: m.with_bounds(mu=(3, 1)), '"mu" leave it no value'),
        (lambda m: m.with_bounds(mu=(np.nan, 1)), '"mu" leave it no value'),
        (lambda m: m.with_starts({"mu": -1}), '"mu" lies outside its bounds'),
        (lambda m: m.rename(sys_a="mu"), 'would both be named "mu"'),
        (lambda m: m.rename(sys_a=1), "must be some text"),
        (lambda m: m.reparameterise(lambda p: p["g"], G), "must give a dict"),
        (lambda m: m.reparameterise(lambda p: {"nu": p["g"]}, G), '"nu", which the model lacks'),
        (lambda m: m.reparameterise(lambda p: {"mu": p["h"]}, G), 'asks for "h"'),
        (lambda m: m.reparameterise(lambda p: {"mu": p["mu"] * p["g"]}, G), 'reads and replaces "mu"'),
        (lambda m: m.reparameterise(lambda p: {"mu": p["sys_a"]}, G), 'does not use the new parameter "g"'),
        (lambda m: m.reparameterise(lambda p: {"sys_a": p["g"]}, G), '"sys_a" has a prior'),
    ],
)
def test_a_bad_edit_is_explained(edit, message):
    with pytest.raises(jl.InputError, match=message):
        edit(shifted())


def test_a_name_wins_over_a_wildcard_and_brackets_are_text():
    assert matching("a*", ["a*", "ab"], "sample") == ["a*"]
    assert matching("x[1]*", ["x1", "x[1]y"], "sample") == ["x[1]y"]
    assert new_names({"*_*": "*-*"}, ["a_b_c", "d"], "sample") == {"a_b_c": "a-b_c"}
    assert matching(["*a" * 40 + "b", "c"], ["a" * 200, "a" * 40 + "b", "c"], "sample") == [
        "a" * 40 + "b",
        "c",
    ]
