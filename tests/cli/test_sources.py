"""The options that edit WORKSPACE."""

import pytest
from numpy.testing import assert_allclose

from tests.support.searches import written


@pytest.mark.parametrize(
    ("options", "k", "mu"),
    [
        ("--fix k=2", 2, 2.5),
        ("--fix k --channels S*", 1, 5),
        ("--poi k --fix mu=0 --channels SR,CR", 18 / 11, 0),
        ("--blind --format pyhf", 1, 0),
        ("--inject 3 --unblind CR", 1.5, 3),
    ],
)
def test_the_options_change_the_fit(options, k, mu, fields, tmp_path):
    params = fields("fit", written(tmp_path), *options.split())["params"]
    assert_allclose([params["k"], params["mu"]], [k, mu], atol=1e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit --fix k=x", "is no number"),
        ("fit --fix kk", 'no parameter "kk"'),
        ("fit --unblind CR", "needs --blind"),
        ("fit --inject nan", "must be finite"),
        ("inspect --mass 125", "mass does not apply"),
        ("limit --format xml", "broken XML"),
        ("scan -p point.json --channels VR", 'no channel "VR"'),
        ("scan -p point.json --blind --unblind VR", 'no channel "VR"'),
    ],
)
def test_a_bad_option_is_one_error(command, message, run, tmp_path, monkeypatch):
    monkeypatch.chdir(written(tmp_path).parent)
    name, *options = command.split()
    status, out, error = run(name, "search.json", *options)
    assert (status, out, message in error) == (2, "", True)
