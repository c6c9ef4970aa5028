import gzip
import math

import numpy as np
import pytest

import jaxlimits as jl
from jaxlimits.formats.histfactory_xml import elements
from tests.support import root_models
from tests.support.root_models import GAUSSIAN, INVENTED, WITH_CR, change_at, in_measurement, twice_nll_change

pytestmark = pytest.mark.filterwarnings("error::jaxlimits.ReliabilityWarning")


@pytest.fixture(scope="module")
def xml(tmp_path_factory):
    root_models.write_histograms(folder := tmp_path_factory.mktemp("xml"))
    return lambda *changes, **options: root_models.write_xml(folder, *changes, **options)


def term(kind, error=0.25):
    return in_measurement(f'<ConstraintTerm Type="{kind}" RelativeUncertainty="{error}">x</ConstraintTerm>')


def function(expression, dependents):
    return "<Input>", f'<Function Name="f" Expression="{expression}" Dependents="{dependents}"/><Input>'


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("two-channels", [WITH_CR]),
        pytest.param("poisson", [], marks=pytest.mark.slow),
        pytest.param("gaussian", [GAUSSIAN], marks=pytest.mark.slow),
        pytest.param("log-normal", [term("LogNormal")], marks=pytest.mark.slow),
        pytest.param("uniform", [term("Uniform", 1)], marks=pytest.mark.slow),
    ],
)
def test_the_likelihood_is_that_of_root_where_a_bin_is_raised_to_zero(name, changes, xml):
    row = INVENTED[name]
    assert change_at(row, *jl.load(xml(*changes))) == pytest.approx(row["twice_nll_change"], abs=1e-8)


def test_a_gamma_constraint_is_a_count_of_one_over_the_squared_error(xml):
    model, data = jl.load(xml(term("Gamma")))
    counts, before, after = np.array([80, 55, 12]), np.array([80, 58, 16]), np.array([98, 70, 17.2])
    expected = 2 * (after - before - counts * np.log(after / before)).sum() + 32 * (0.25 - math.log(1.25))
    assert twice_nll_change(model, data, {"beta_x": 1.25}) == pytest.approx(expected, rel=1e-12)


def test_the_settings_of_the_chosen_measurement_apply(xml):
    second = """<Measurement Name="second" Lumi="1" LumiRelErr="0"><POI>mu</POI>
        <ParamSetting Const="True" Val="0.5">alpha_j\tmu</ParamSetting>
        <ConstraintTerm Type="NoConstraint">x</ConstraintTerm></Measurement></Combination>"""
    found = jl.Workspace.read(xml(("</Combination>", second)), measurement="second").resolved
    states = [(found[name].init, found[name].fixed) for name in ("Lumi", "alpha_j", "mu")]
    assert states == [(1, True), (0.5, True), (0.5, False)]
    assert "alpha_x" not in found


def test_a_sample_that_is_not_normalised_by_theory_has_the_luminosity_without_its_error(xml):
    workspace = jl.Workspace.read(xml(('Name="q"', 'Name="q" NormalizeByTheory="False"')))
    sample = workspace.channels[0].samples[2]
    assert (sample.nominal.tolist(), "Lumi" in sample.parameters) == ([16, 8, 6], False)
    assert workspace.resolved["gamma_stat_SR_bin_1"].tau == pytest.approx(24**2 / 10)


def test_a_function_declares_its_parameters(xml):
    path = xml(
        function("mu * k^2 * c", "mu[0,4], k[1,-2,2], c[3]"), ('NormFactor Name="mu"', 'NormFactor Name="f"')
    )
    workspace = jl.Workspace.read(path)
    (formula,), found = workspace.channels[0].samples[0].formulas, workspace.resolved
    assert formula.function(*(found[name].init[0] for name in formula.parameters)) == 6
    assert (found["k"].lower, found["c"].fixed) == (-2, True)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: ("\n\n<?xml version='1.0'?>" + text.replace("\n", "\r\n\t")).encode("utf-8-sig"),
        lambda text: text.replace("\n  <", "<!-- caf\xe9 -- &x; <Sample> -->\n  <").encode("latin-1"),
        lambda text: gzip.compress(text.replace("<Input>", "<Input>\n ").encode("utf-16")),
    ],
)
def test_a_file_as_people_save_it_gives_the_same_workspace(encode, xml, monkeypatch):
    clean = jl.Workspace.read(xml()).to_hs3()
    monkeypatch.chdir(xml(encode=encode).parent)
    assert jl.Workspace.read("top.xml").to_hs3() == clean


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            ('HistoName="q"', 'HistoName="upp"'),
            'SR.xml, line 11: Sample "q": .* no histogram "upp". Did you mean "up"',
        ),
        (('HistoName="q"', 'HistoName="short"'), "line 11: .* has 2 bins, but the channel has 3"),
        (("data/h.root", "h.root"), 'line 3: .* there is no file "h.root"'),
        (("./config/SR.xml", "top.xml"), "top.xml, line 3: Input: must name the file of a Channel"),
        (("<OverallSys", "<HistoFactor"), 'line 8: the element "HistoFactor" is not supported'),
        (('Low=".8"', 'low=".8"'), 'line 8: .* no attribute "low". Did you mean "Low"'),
        (('Low=".8"', 'Low="0,8"'), 'Low must be a finite number, not "0,8"'),
        (('Low=".8"', 'Low="-0.1"'), "High and Low cannot be negative"),
        (("</Sample>", ""), "line 6: .* not supported in a Sample"),
        (("</Channel>", ""), "SR.xml, line 16: broken XML"),
        (('Name="x"', 'Name="x&more;"'), "line 8: XML entities are not expanded"),
        ((".dtd'>", ".dtd' [<!ENTITY a SYSTEM 'SR.xml'>]>"), "line 1: XML entities are not expanded"),
        (("<POI>mu", "<POI>nu"), 'line 4: .* no sample uses its parameter of interest "nu"'),
        (term("Gama"), 'Did you mean "Gamma"'),
        (function("1/2*mu", "mu[0,4]"), "line 3: the formula .* divides two integers"),
        (function("f", "f"), '"f" is not defined before it'),
    ],
)
def test_a_mistake_is_refused_with_its_file_and_line(change, message, xml):
    with pytest.raises(jl.InputError, match=message):
        jl.Workspace.read(xml(change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (in_measurement('<ParamSetting Const="True">x</ParamSetting>'), 'for "x" has no effect'),
        (("<OverallSys", '<NormFactor Name="k" Low="0" High="2" Const="True"/><OverallSys'), '"k" is free'),
    ],
)
def test_what_root_ignores_gets_a_warning(change, message, xml):
    with pytest.warns(jl.ReliabilityWarning, match=message):
        jl.Workspace.read(xml(change))


def test_a_channel_without_data_gets_the_counts_at_the_start_and_counts_as_blinded(xml):
    with pytest.warns(jl.ReliabilityWarning, match='"SR" has no Data'):
        workspace = jl.Workspace.read(xml(('<Data HistoName="d"/>', "")))
    assert workspace.channels[0].observed == pytest.approx([80, 58, 16])
    assert workspace.channels[0].is_blinded


@pytest.mark.parametrize("spelling", ["true", "TRUE"])
def test_a_setting_holds_a_parameter_only_with_the_spelling_of_root(spelling, xml):
    path = xml(in_measurement(f'<ParamSetting Const="{spelling}">alpha_x</ParamSetting>'))
    with pytest.warns(jl.ReliabilityWarning, match=f'Const="{spelling}" holds nothing'):
        assert not jl.Workspace.read(path).resolved["alpha_x"].fixed


def test_a_factor_of_zero_is_interpolated_as_in_root(xml):
    workspace = jl.Workspace.read(xml(('Low=".8" High="1.3"', 'Low="0" High="2"')))
    modifiers = (modifier for sample in workspace.channels[0].samples for modifier in sample.modifiers)
    (factor,) = (modifier for modifier in modifiers if modifier.parameter == "alpha_x")
    table = factor.law.constants(np.array(factor.up), np.array(factor.down))
    found = factor.law.kernel(table, np.array([-2, -1, -0.6, -0.2, 0.5, 1.5]))[0]
    # From the FlexibleInterpVar of ROOT 6.36.
    right = [0, 0, 0.1631698968319769, 0.7111982155946657, 1.4893309892572748, 2.8284271247461903]
    np.testing.assert_allclose(found, right, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("limit", "value"), [("MAX_ELEMENTS", 12), ("MAX_BYTES", 300)])
def test_files_past_a_limit_are_refused(limit, value, xml, monkeypatch):
    monkeypatch.setattr(elements, limit, value)
    with pytest.raises(jl.InputError, match=r"SR.xml.* the limit of"):
        jl.Workspace.read(xml())
