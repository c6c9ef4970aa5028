"""Files of cross sections, as people write them. The numbers are invented."""

import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.batch.theory_tables import read_table
from tests.support.scans import TRIANGLE, falling, scan_of

MASSES = [100, 1500]
CROSS_SECTIONS = [18070, 2.5]


def read(folder, text, **options):
    (folder / "table.txt").write_text(text, "utf-8")
    return read_table(folder / "table.txt", **options)


def check(table, up, down):
    assert_allclose(list(table.cross_section), MASSES)
    assert_allclose(list(table.cross_section.values()), CROSS_SECTIONS)
    assert_allclose([list(side.values()) for side in table.error], [up, down])
    assert table.unit == "fb"


# The errors are 0.9% and 8%.
SYMMETRIC = {
    "percent in words": "mass,xsec (fb),error (percent)\n100,18070,0.9\n1500,2.5,8\n",
    "commas between thousands": 'mass,xsec [fb],unc [%]\n100,"18,070",0.9\n"1,500",2.5,8\n',
    "the same with blanks": "mass  xsec/fb  unc/%\n100  18,070  0.9\n1,500  2.5  8\n",
    "points between thousands": "Masse;sigma in fb;Fehler in %\n100;18.070;0,9\n1.500;2,5;8\n",
    "blanks between thousands": "m;xs_fb;err_pct\n100;18 070;0,9\n1 500;2,5;8\n",
    "decimal commas and blanks": "m xs_fb rel_err\n100 18070,0 0,009\n1500 2,5 0,08\n",
    "another order": "error [%],cross section [fb],mass [GeV]\n0.9,18070,100\n8,2.5,1500\n",
    "the same with blanks and no unit of mass": "xsec_fb mgluino unc%\n18070 100 0.9\n2.5 1500 8\n",
    "a process in the heading": "m,sigma(pp -> x+ x0) [fb],unc [%]\n100,18070,0.9\n1500,2.5,8\n",
    "extra columns": ",process,m,K factor,sigma [fb],BR [%],unc %,note\n0,gg,100,1.3,18070,50,0.9,new\n"
    "1,gg,1500,1.4,2.5,50,8,\n",
    "units in the cells": "# Gluino-squark cross section [fb], 13 TeV\n100 GeV \t1.807E+04 ± 0.9 %\n"
    "1500 GeV \t2.5E+00 ± 8.00 %\n",
    "the same with blanks alone": "100 GeV 18070 fb +- 0.9 %\n1.5 TeV 2500 ab +- 8 %\n",
    "a wiki's table": "| *gluino mass* | *cross section [fb] ± uncertainty [%]* |\n|---|---|\n"
    "| 100 GeV | 18070 ± 0.9 |\n| 1500 GeV | 2.5 ± 8 |\n",
    "an absolute error in the cell": "mass,xsec [fb]\n100,18070 ± 162.63\n1500,2.5 +/- 0.2\n",
    "an absolute error in another unit": "mass,xsec [fb],error [pb]\n100,18070,0.16263\n1500,2.5,0.0002\n",
    "a column of units": "mass,xsec,relative error,unit\n100,18070,0.009,fb\n1500,0.0025,0.08,pb\n",
    "a row of units": "mass\txsec\terror\nGeV\tfb\t%\n100\t18070\t0.9\n1500\t2.5\t8\n",
    "a row of units with blanks": "mass xsec error\n- fb %\n100 18070 0.9\n1500 2.5 8\n",
    "an empty column": "m,xsec [fb],unc [%],note\n100,18070,0.9,\n1500,2.5,8,\n",
    "titles and notes": "Table 3\n13 TeV\n\nmass;xsec [fb];unc [%]\n"
    "100;18070;0.9\n;;\n1500;2.5;8\nFrom a paper\n",
    "headings of several words": "stop mass [GeV]   cross section [fb]   total uncertainty [%]\n"
    "100 18070 0.9\n1500 2.5 8\n",
    "a total beside its parts": "m,xsec [fb],scale [%],pdf [%],total [%]\n"
    "100,18070,0.5,0.5,0.9\n1500,2.5,5,5,8\n",
    "a confidence level in the heading": "m,xsec [fb],error (68% CL)\n100,18070,0.009\n1500,2.5,0.08\n",
}


@pytest.mark.parametrize("form", SYMMETRIC)
def test_a_table_reads_like_the_clean_one(tmp_path, form):
    check(read(tmp_path, SYMMETRIC[form]), [0.009, 0.08], [0.009, 0.08])


# The errors are +5% −13% and +10% −26%.
ASYMMETRIC = {
    "up and down": "m,xsec [fb],up [%],down [%]\n100,18070,5,13\n1500,2.5,10,26\n",
    "down and up": "m,xsecFb,errDown [%],errUp [%]\n100,18070,13,5\n1500,2.5,26,10\n",
    "signs in the headings": "m,xsec [fb],unc- [%],unc+ [%]\n100,18070,13,5\n1500,2.5,26,10\n",
    "signs in the cells": "# in fb\n100 18070 -13% +5%\n1500 2.5 -26% +10%\n",
    "no headings": "# in fb\n100 18070 0.05 0.13\n1500 2.5 0.1 0.26\n",
    "both in one cell": "m;xsec [fb];error [%]\n100;18070;+5 -13\n1500;2,5;+10 / -26\n",
    "in the cell of the value": "m,xsec [fb]\n100,18070 +5% -13%\n1500,2.5 +10% -26%\n",
    "the ends of the band": "m,xsec [fb],xsec_low [fb],xsec_high [fb]\n100,18070,15720.9,18973.5\n"
    "1500,2.5,1.85,2.75\n",
    "scale and PDFs": "m χ [GeV], xsec [fb], -scale unc [%], -pdf unc [%], +scale unc [%], +pdf unc [%]\n"
    "100.0, 18070, -5, -12, 3, 4\n1500.0, 2.5, -10, -24, 6, 8\n",
}


@pytest.mark.parametrize("form", ASYMMETRIC)
def test_errors_up_and_down_keep_their_sides(tmp_path, form):
    check(read(tmp_path, ASYMMETRIC[form]), [0.05, 0.1], [0.13, 0.26])


def test_another_number_shows_that_a_comma_is_the_decimal_mark(tmp_path):
    assert read(tmp_path, "100;18,070\n200;0,512\n").cross_section == {100: 18.07, 200: 0.512}
    assert read(tmp_path, "100 18.070\n200 1.512\n").cross_section == {100: 18.07, 200: 1.512}


def test_the_heading_names_the_label_that_the_table_goes_by(tmp_path):
    (tmp_path / "table.csv").write_text("xsec [pb],M2 [GeV]\n3,0\n3e-4,4000\n")
    table = scan_of(falling, TRIANGLE).with_theory(tmp_path / "table.csv").table()
    assert_allclose(table["theory"], [3 * 10 ** (-m2 / 1000) for _, m2 in TRIANGLE])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'm,xsec\n100,"18,070"\n200,950\n',
            'line 2: "18,070" may mean 18070 or 18.07.*Write 18070 or 18.0700',
        ),
        ("m;xsec\n100;950\n200;1.250\n", 'line 3: "1.250" may mean 1250 or 1.25'),
        ("m;xsec\n100;9.5\n200;1,25\n", 'line 3: the decimal mark is unclear, since "1,25"'),
        ("m,xsec,error [%]\n100,18,070,5\n200,950,6\n", "line 1: .* one name for each of the 4 columns"),
        ("m,xsec,error\n100,80,0.9\n200,9,0.9\n", 'line 2: "0.9" in the column "error" may be a percentage'),
        ("m,xsec,error\n100,0.8,0.04\n200,0.01,0.001\n", "line 2: .* an absolute or a relative error"),
        ("Errors are in percent\n100,80,0.3\n200,9,0.4\n", "line 3: .* may be a percentage"),
        ("m,xsec,error\n100,80,5%\n200,9,6\n", 'line 3: "6" .* has no unit'),
        ("m,xsec,error [pb]\n100,80,5%\n200,9,6%\n", "line 2: .* another kind of unit"),
        ("m,xsec [pb],error [pb]\n100,80,5\n200,9,12\n", 'line 3: "12" .* 100% or more'),
        ("m,xsec [pb],up [%]\n100,80,5\n200,9,6\n", "one way only"),
        ("m,xsec [pb],unc [pb],unc [%]\n100,80,4,5\n200,10,1,10\n", "may add to the error .* or repeat it"),
        ("m,xsec [pb],theory [%]\n100,80,5\n200,9,6\n", r'"theory \[%\]" may hold errors'),
        ("m,LO [pb],NLO [pb]\n100,80,90\n200,9,11\n", 'line 1: the cross section could be the column "LO'),
        ("a,b,c\n100,80,0.1\n200,9,0.1\n", 'line 1: the cross section could be the column "b" or'),
        ("m1,m2,xsec\n100,50,80\n200,50,9\n", "the mass could be"),
        ("m,xsec [10^-3 pb]\n100,80\n200,9\n", "a logarithm or a multiple"),
        ("m,xsec\n100,80 ± 4\n200,9\n", 'line 3: "9" has fewer errors'),
        ("m,xsec\n100,80\n150,n/a\n200,9\n", 'line 3: "n/a" is not a number'),
        ("m,xsec\n100,80\n200,0\n", 'line 3: the cross section "0" is not positive'),
        ("100,80,1,2,3\n200,9,1,2,3\n", "line 1: it is unclear what the 5 columns hold"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(jl.InputError, match=message):
        read(tmp_path, text)
