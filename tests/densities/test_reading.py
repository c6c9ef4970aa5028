import chex
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.densities.reading import read_curve

ROWS = [(0.0, 1.0), (0.5, 0.75), (1.5, 0.25), (2.5, 0.125)]


def text(row="{},{}", head="s,CLs\n", scale=1):
    return head + "".join(row.format(s, level * scale) + "\n" for s, level in ROWS)


def hepdata():
    def variable(name, values, more=""):
        return f"- header: {{name: '{name}'}}\n{more}  values:\n" + "".join(
            f"  - {{value: {v}}}\n" for v in values
        )

    s, levels = zip(*ROWS, strict=True)
    return (
        f"independent_variables:\n{variable('BR', s)}dependent_variables:\n"
        + variable("$CL_s$", [0.5] * 4, "  qualifiers:\n  - {name: Limit, value: Expected}\n")
        + variable("$CL_s$", levels, "  qualifiers:\n  - {name: Limit, value: Observed}\n")
    )


FORMS = {
    "plain": text(),
    "no heading": text(head=""),
    "semicolons and decimal commas": text("{};{}", "s;CLs\n").replace(".", ","),
    "quoted decimal commas": text('"{}","{}"').replace(".", ","),
    "tabs": text("{}\t{}", "s\tCLs\n"),
    "spaces": text("  {}   {}", "# s CLs\n"),
    "title and blank rows": text("{},{}\n,\n", "Search for a decay, 2017\n\ns,CLs\n") + "Source: a paper\n",
    "percent signs": text("{},{} %", scale=100),
    "percent in the heading": text(head="s,CLs [%]\n", scale=100),
    "percent in words": text(head="s,CLs (percent)\n", scale=100),
    "a confidence level in the heading": text(head="s,CLs (95% CL)\n"),
    "decimal commas and spaces": text("{} {}", "s CLs\n").replace(".", ","),
    "a unit that blanks set off": text("{1} {0}", "CLs s [events]\n"),
    "the signal after another level": text("0.5,{},{}", "CLs_exp,BR,CLs_obs\n"),
    "the signal after a mass": text("125,{},{},0.01", "mass,mu,CLs,CLs error\n"),
    "a row of units": text("{1},{0}", "CLs,s\n%,-\n", scale=100),
    "swapped": text("{1},{0}", "CLs,s\n"),
    "numbered rows": text("7,{},{}", ",s,CLs\n"),
    "observed and expected": text("{},0.5,{}", "s,CLs_exp,CLs_obs\n"),
    "old line ends": text().replace("\n", "\r"),
    "HEPData": hepdata(),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_like_the_clean_one(tmp_path, form, encoding):
    (tmp_path / "curve").write_bytes(FORMS[form].encode(encoding))
    assert_allclose(list(zip(*read_curve(tmp_path / "curve", None)[:2], strict=True)), ROWS)


@pytest.mark.parametrize(
    "row",
    [
        '"1,250.5",0.5',
        "1 250,5;0,5",
        "1.250,5;0,5",
        "1\xa0250,5;0,5",
        "1\u202f250,5\t0,5",
        "1'250.5,0.5",
        "\uff11250.5,0.5",
    ],
)
def test_thousands_may_be_grouped(tmp_path, row):
    (tmp_path / "curve").write_text(f"{row}\n" * 3, "utf-8")
    assert_allclose(read_curve(tmp_path / "curve", None)[:2], [[1250.5] * 3, [0.5] * 3])


def test_a_placeholder_among_the_signals_is_refused():
    with pytest.raises(jl.InputError, match=r"jumps from 4 to 1e\+30"):
        jl.curve_densities(([0, 1, 2, 3, 4, 1e30], [1, 0.4, 0.1, 0.05, 0.02, 0.01]))


def test_the_heading_tells_the_kind_and_a_column_can_be_chosen(tmp_path):
    (tmp_path / "curve").write_text(text("{},0.5,{}", "s,CLs,CL_{s+b}\n"))
    assert [read_curve(tmp_path / "curve", column).kind for column in ("CLs", 3)] == ["cls", "clsb"]


def test_the_order_of_the_rows_does_not_matter(tmp_path):
    rows = [f"{s / 2},{0.6**s}\n" for s in range(15)]
    (tmp_path / "sorted").write_text("".join(rows))
    (tmp_path / "mixed").write_text("".join(rows[1::2] + rows[::-2]))
    chex.assert_trees_all_equal(*(jl.curve_densities(tmp_path / name) for name in ("sorted", "mixed")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace(".", ","), "both the delimiter and the decimal mark"),
        (text("{},0.5,{}", ""), "Choose a column"),
        (text().replace("0.75", "n/a"), 'line 3: "n/a" is not a number'),
        (text().replace("0.0,", "about 0,"), 'line 2: "about 0" is not a number'),
        (text().replace("0.125", "<0.2"), 'line 5: "<0.2" is not a number'),
        (text().replace("1.5,", "#DIV/0!,"), 'line 4: "#DIV/0!" is not a number'),
        (text().replace("0.75", ""), "line 3: a value is missing"),
        (text("{};{}").replace("0.75", "0,75"), "decimal mark is unclear"),
        ('"1,250",1\n"2,500",0\n', 'line 1: "1,250" may mean 1250 or 1.25'),
        (text(head="s,CLs [%]\n"), 'line 2: the heading .* says percent, but the largest level is "1.0"'),
        (text(head="s,1-CLs\n"), "one minus"),
        ("", "no rows"),
        ("1,0.5\n" * 10_001, "more rows than the limit"),
        ("independent_variables: " + "[" * 999, "nested deeper"),
        ("independent_variables: !!python/object/apply:os.getcwd []", "a HEPData table needs"),
    ],
    ids=lambda value: value[:25],
)
def test_an_unclear_table_is_explained(tmp_path, content, message):
    (tmp_path / "curve").write_text(content)
    with pytest.raises(jl.InputError, match=message):
        read_curve(tmp_path / "curve", None)
