"""The three forms in which HEPData offers a table."""

import json

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlimits as jl
from jaxlimits.densities.reading import read_curve
from tests.support.files import CASES

SIGNALS = [0.0, 0.5, 1.0, 2.0, 4.0]
CURVES = {
    "Expected": [1.0, 0.8, 0.5, 0.3, 0.1],
    "Expected +1 sigma": ["-", 0.9, 0.7, 0.4, 0.2],
    "Observed": [1.0, "-", 0.4, 0.2, "-"],
}


def as_csv(curves=CURVES, head="BR,CL$_s$", row="{0},{1}", gap=","):
    text = (
        "#: name: Table 3\n#: description: Observed and expected, at 95% CL\n#: keyword cmenergies: 13000\n"
    )
    for name, levels in curves.items():
        text += f"#: Limit{gap}{name}\n#: SQRT(S) [GeV]{gap}13000\n{head}\n"
        text += "".join(row.format(*point) + "\n" for point in zip(SIGNALS, levels, strict=True)) + "\n"
    return text


def as_submitted():
    def variable(name, values, **more):
        return {"header": {"name": name}, "values": [{"value": value} for value in values], **more}

    curves = [variable("CL$_s$", v, qualifiers=[{"name": "Limit", "value": k}]) for k, v in CURVES.items()]
    return {"independent_variables": [variable("BR", SIGNALS)], "dependent_variables": curves}


def as_download():
    return {
        "headers": [{"name": "BR", "colspan": 1}, {"name": "CL$_s$", "colspan": 3}],
        "x_count": 1,
        "qualifiers": {
            "Limit": [{"value": name, "colspan": 1, "group": k} for k, name in enumerate(CURVES)],
            "SQRT(S)": [{"value": "13000 GeV", "colspan": 3, "group": 0}],
        },
        "values": [
            {"x": [{"value": str(s)}], "y": [{"value": str(v), "group": k} for k, v in enumerate(levels)]}
            for s, *levels in zip(SIGNALS, *CURVES.values(), strict=True)
        ],
    }


FORMS = {
    "CSV": as_csv(),
    "CSV with errors and bins": as_csv(
        head="BR,BR LOW,BR HIGH,CL$_s$,stat +,stat -", row="{0},{0},9,{1},1%,-1%", gap=",,,"
    ),
    "CSV with the level first": as_csv(head="CL$_s$,BR", row="{1},{0}"),
    "CSV with a further column": as_csv(head="BR,CL$_s$,toys", row="{0},{1},5000"),
    "CSV in single quotes": as_csv(head="'BR','CL$_s$'").replace(",-", ",'-'"),
    "CSV from a spreadsheet": "".join(
        ";".join(f'"{cell}"' for cell in line.replace(".", ",").split(";")) + ";\r\n"
        for line in as_csv().replace(",", ";").splitlines()
    ),
    "CSV side by side": "#: Limit,Expected,Expected +1 sigma,Observed\nBR,CLs,CLs,CLs\n"
    + "".join(",".join(map(str, row)) + "\n" for row in zip(SIGNALS, *CURVES.values(), strict=True)),
    "YAML": yaml.safe_dump(as_submitted()),
    "YAML with a nameless signal": yaml.safe_dump(as_submitted()).replace("BR", "''"),
    "YAML as JSON": json.dumps(as_submitted(), indent="\t"),
    "JSON": json.dumps(as_download()),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_curve_is_chosen_alike_in_every_form_and_loses_its_dashes(tmp_path, form):
    (path := tmp_path / "table").write_bytes(FORMS[form].encode())
    choices = {None: "Observed", "expected": "Expected", "+1 sigma": "Expected +1 sigma", 2: "Expected"}
    for column, name in choices.items():
        points = [point for point in zip(SIGNALS, CURVES[name], strict=True) if point[1] != "-"]
        assert_array_equal(np.transpose(read_curve(path, column)[:2]), points)
    with pytest.raises(jl.InputError, match="has no column"):
        read_curve(path, "median")


@pytest.mark.parametrize("name", ["hepdata-two-curves.csv", "hepdata-missing-points.yaml"])
@pytest.mark.parametrize(("column", "sigma"), [(None, 1.2), ("Expected", 1.0)])
def test_the_limit_is_that_of_the_normal_curve_in_the_table(name, column, sigma):
    found = jl.curve_densities(CASES / name, column=column)
    assert_allclose(found.limit, sigma * stats.norm.isf(0.025), rtol=1e-5)


@pytest.mark.parametrize(
    "curves", [{"CLs+b": CURVES["Observed"]}, {"CLs+b": CURVES["Observed"], "CLb": [1] * 5}]
)
def test_a_qualifier_tells_the_kind(tmp_path, curves):
    (path := tmp_path / "table").write_text(as_csv(curves, head="BR,level"))
    assert read_curve(path, None).kind == "clsb"


def test_a_heading_on_each_page_makes_no_new_curve(tmp_path):
    (path := tmp_path / "table").write_text("s,CLs\n0,1\n1,0.5\ns,CLs\n2,0.2\n")
    assert_array_equal(read_curve(path, None).level, [1, 0.5, 0.2])


HALVES = {"A": [1.0, 0.8, "-", "-", "-"], "B": ["-", "-", 0.4, 0.2, 0.1]}


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (as_csv(HALVES), None, r'2 "CL\$_s\$, A, 13000", 3 .* Choose a column'),
        (as_csv(HALVES).replace("Limit,B", "Limit,A"), None, "Choose a column"),
        (as_csv(HALVES, head=""), None, "a dash elsewhere"),
        (as_csv(), "CL$_s$", "Choose a column"),
        (as_csv(), 1, "is the signal"),
        (as_csv().replace("2.0,0.2", "2.0,<0.2"), None, 'line 28: "<0.2" is not a number'),
        (as_csv().replace("2.0,0.2", "-,0.2"), None, 'line 28: "-" is not a number'),
        (json.dumps(as_download() | {"x_count": 2}), None, "one independent variable"),
        (FORMS["JSON"][:-9], None, "broken YAML or JSON"),
    ],
    ids=range(9),
)
def test_an_unclear_table_is_explained(tmp_path, content, column, message):
    (path := tmp_path / "table").write_text(content)
    with pytest.raises(jl.InputError, match=message):
        read_curve(path, column)
