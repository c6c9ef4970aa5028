import gzip
import json

import pytest

import jaxlimits as jl
from tests.support.workspaces import two_bins

HS3 = json.dumps({"metadata": {"hs3_version": "0.2"}, "distributions": []})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<!DOCTYPE Combination SYSTEM 'schema.dtd'>\n<Combination/>", "needs at least one Input"),
        (HS3, "HS3 needs a list"),
    ],
)
def test_a_file_goes_to_the_reader_of_its_content(text, message, encoding, tmp_path):
    (path := tmp_path / "model.json").write_bytes(gzip.compress(text.encode(encoding)))
    with pytest.raises(jl.InputError, match=f"model.json.*: {message}"):
        jl.load(path)


def test_names_in_a_workspace_do_not_make_it_another_format(tmp_path):
    document = two_bins()
    document["channels"][0]["samples"][1]["name"] = "distributions"
    (path := tmp_path / "card.txt").write_text(json.dumps(document, indent=1))
    assert jl.load(path, poi="background_error[1]")[0].poi == "background_error[1]"


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (json.loads(HS3), {}, "HS3 needs a list"),
        (two_bins(), {"format": "datacard"}, "a datacard is read from a file"),
        (two_bins(), {"format": "pyfh"}, 'Did you mean "pyhf"'),
        (two_bins(), {"mass": 125}, "mass does not apply to pyhf JSON"),
        (two_bins(), {"poi": "nu"}, 'no parameter "nu"'),
    ],
)
def test_a_bad_option_is_explained(source, options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.load(source, **options)
