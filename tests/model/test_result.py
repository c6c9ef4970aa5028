import dataclasses
import json

import jax
import pytest

import jaxlimits as jl

MODEL = jl.models.gaussian(1.0)
CALLS = {
    "fit": lambda: jl.fit(MODEL, 1.0),
    "profile": lambda: jl.profile(MODEL, 1.0, [0.0, 2.0]),
    "fisher": lambda: jl.fisher(MODEL, 1.0),
    "hypotest": lambda: jl.hypotest(MODEL, 1.0),
    "limit": lambda: jl.upper_limit(MODEL, 1.0, method=jl.PowerConstrained()),
    "significance": lambda: jl.significance(MODEL, 1.0),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_result_is_an_immutable_pytree_that_prints_and_serialises(call):
    result = call()
    assert json.loads(json.dumps(result.to_dict()))["status"] == "ok"
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
    assert repr(jax.tree.map(lambda leaf: leaf, result)) == repr(result)
    assert "Array" not in repr(result)
    assert result._repr_html_().startswith("<table>")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.status = 1


def test_a_name_stays_text_in_html_and_in_a_terminal():
    name = "<script>\x1b[2J"
    result = jl.fit(
        jl.Model.from_distributions(lambda p: jl.Normal(p[name], 1.0), {name: jl.Parameter(0.0)}), 1
    )
    assert "&lt;script&gt;" in result._repr_html_()
    assert r"<script>\x1b[2J" in repr(result)


def test_a_notebook_shows_values_rounded_to_their_errors():
    assert (
        "<td>s</td><td>9.0</td><td>6.4</td>"
        in jl.fit(jl.models.on_off(1.0), {"n": 25, "m": 16})._repr_html_()
    )
    assert "12346 +20 −20" in jl.interval(jl.models.gaussian(20.0), 12345.6)._repr_html_()
