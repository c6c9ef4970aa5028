"""What we write must not rest on keys that only some programs read.

ROOT itself reads converted files in benchmarks/hs3_in_root.py.
"""

import re

import numpy as np
import pytest
from scipy import stats

import jaxlimits as jl
from tests.support.root_models import twice_nll_change


def modifiers_of(document):
    channels = [own for own in document["distributions"] if own["type"] == "histfactory_dist"]
    return [modifier for own in channels for sample in own["samples"] for modifier in sample["modifiers"]]


def of_pyhf(*modifiers):
    signal = {
        "name": "s",
        "data": [3.0, 2.0],
        "modifiers": [{"name": "mu", "type": "normfactor", "data": None}],
    }
    background = {"name": "b", "data": [40.0, 9.0], "modifiers": list(modifiers)}
    lumi = {"name": "lumi", "inits": [1.0], "bounds": [[0.5, 1.5]], "auxdata": [1.0], "sigmas": [0.03]}
    return jl.Workspace.read(
        {
            "version": "1.0.0",
            "channels": [{"name": "c", "samples": [signal, background]}],
            "observations": [{"name": "c", "data": [45, 12]}],
            "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": [lumi]}}],
        }
    )


def of_card(folder, *lines):
    head = ["bin a", "observation 9", "bin a a", "process s b", "process 0 1", "rate 3 2"]
    (card := folder / "card.txt").write_text("\n".join([*head, *lines]))
    return jl.Workspace.read(card)


@pytest.mark.parametrize(
    ("writer", "unknown_keys"),
    [
        ({"name": "pyhs3"}, ("constraint_name", "constraint_type", "constraints")),
        ({"name": "ROOT", "version": "6.32"}, ("constraint_type", "constraints")),
    ],
    ids=["pyhs3", "ROOT"],
)
def test_the_constraints_hold_without_the_keys_that_a_program_does_not_know(writer, unknown_keys):
    document = of_pyhf(
        {"name": "lumi", "type": "lumi", "data": None},
        {"name": "u", "type": "shapesys", "data": [7.0, 3.0]},
        {"name": "stat", "type": "staterror", "data": [4.0, 1.8]},
    ).to_hs3()
    for modifier in modifiers_of(document):
        for key in unknown_keys:
            modifier.pop(key, None)
    document |= {"metadata": {"hs3_version": "0.2", "packages": [writer]}, "misc": {}}

    def twice_nll(lumi, u, stat):
        tau = (40 / 7) ** 2
        counts = stats.poisson.logpmf([45, 12], [3 + 40 * lumi * u, 2 + 9 * lumi * stat]).sum()
        return -2 * (counts + tau * (np.log(u) - u)) + ((lumi - 1) / 0.03) ** 2 + ((stat - 1) / 0.2) ** 2

    found = twice_nll_change(
        *jl.load(document), {"lumi": 1.05, "gamma_u_bin_0": 1.3, "gamma_stat_bin_1": 0.7}
    )
    assert found == pytest.approx(twice_nll(1.05, 1.3, 0.7) - twice_nll(1, 1, 1), abs=1e-10)


def test_another_constraint_of_a_systematic_is_listed_and_has_the_name_that_root_seeks(tmp_path):
    document = of_card(tmp_path, "side gmN 4 - 0.5").to_hs3()
    assert document["likelihoods"][0]["aux_distributions"] == ["sideConstraint"]
    assert [own["type"] for own in document["distributions"]] == ["poisson_dist", "histfactory_dist"]
    # pyhs3 refuses this, where it would add a normal constraint if the key were missing.
    assert [own["constraint"] for own in modifiers_of(document) if own["type"] == "normsys"] == [None]


def test_only_an_interpolation_that_root_6_32_has_is_left_to_a_normsys(tmp_path):
    document = of_card(tmp_path, "small lnN 1.2 -", "large lnN - 3", "flat lnU - 1.5").to_hs3()
    acting = [own for own in modifiers_of(document) if own["type"] == "normsys" and own["data"]["hi"] != 1]
    assert [(own["name"], own["interpolation"], own["data"]["interpolation"]) for own in acting] == [
        ("small", 1, "code1")
    ]
    assert len(document["functions"]) == 2
    assert not any(re.search(r"\de", own["expression"]) for own in document["functions"])


@pytest.mark.parametrize(
    ("edges", "bins"), [([2.0, 3.0, 4.0], {"nbins": 2}), ([2.0, 2.5, 4.0], {"edges": [2.0, 2.5, 4.0]})]
)
def test_every_axis_has_its_ends(edges, bins):
    source = jl.Workspace({"signal": [3.0, 1.0], "top": [9.0, 4.0]}, [10, 5]).to_hs3()
    for own in (source["distributions"][0], source["data"][0]):
        own["axes"] = [{"name": "x", "edges": edges}]
    document = jl.Workspace.read(source).to_hs3()
    for own in (document["distributions"][0], document["data"][0]):
        assert own["axes"] == [{"name": "obs_x_channel", "min": 2.0, "max": 4.0, **bins}]
