import chex
import pytest
from numpy.testing import assert_array_equal

import jaxlimits as jl
from tests.support.files import DATA

TEST = jl.models.on_off(1.0), {"n": 12, "m": 10}, 8.0


def study(path, *toys, batch_size=100, **options):
    return jl.toy_study(*TEST, calculator=jl.Toys(*toys, **options), output=path, batch_size=batch_size)


def outcome(toys):
    return toys.signal, toys.background, toys.hypotest()


def test_a_study_resumes_grows_and_shrinks(tmp_path):
    study(path := tmp_path / "toys.jsonl", 450)
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(lines[3] + lines[1] + lines[2][:500])
    chex.assert_trees_all_equal(
        outcome(study(path, 700, batch_size=170)), outcome(jl.toy_statistics(*TEST, calculator=jl.Toys(700)))
    )
    before = path.read_bytes()
    assert before.startswith(lines[3] + lines[1])
    chex.assert_trees_all_equal(
        outcome(study(path, 120, first=30)),
        outcome(jl.toy_statistics(*TEST, calculator=jl.Toys(120, first=30))),
    )
    assert path.read_bytes() == before


def test_merging_refuses_duplicates_and_other_tests(tmp_path):
    a, b, c, d, merged = (tmp_path / name for name in "abcde")
    study(a, 200), study(b, 100, first=200), study(c, 100, 1)
    chex.assert_trees_all_equal(
        outcome(jl.merge_toys(b, a)), outcome(jl.toy_statistics(*TEST, calculator=jl.Toys(300)))
    )
    chex.assert_trees_all_equal(
        outcome(jl.merge_toys(a, b, c, output=merged)), outcome(jl.merge_toys(merged))
    )
    jl.toy_study(TEST[0], {"n": 13, "m": 10}, 8.0, calculator=jl.Toys(10, 2), output=d)
    for paths, message in [((a, a), "count twice"), ((merged, c), "count twice"), ((a, d), "other data")]:
        with pytest.raises(jl.InputError, match=message):
            jl.merge_toys(*paths)
    with pytest.raises(jl.InputError, match="exists already"):
        jl.merge_toys(a, output=b)
    with pytest.raises(jl.InputError, match="another seed"):
        study(a, 200, 1)
    with pytest.raises(jl.InputError, match="mu was 8"):
        jl.toy_study(*TEST[:2], 9.0, calculator=jl.Toys(200), output=a)


def test_toys_of_other_data_are_drawn_again_and_stay_in_the_file(tmp_path):
    path, other = tmp_path / "toys.jsonl", (TEST[0], {"n": 13, "m": 10}, 8.0)
    study(path, 300)
    before = path.read_bytes()
    with pytest.warns(jl.ReliabilityWarning, match="3 of its 3 batches were computed from other inputs"):
        found = jl.toy_study(*other, calculator=jl.Toys(200), output=path)
    right = jl.toy_statistics(*other, calculator=jl.Toys(200))
    chex.assert_trees_all_equal(outcome(found), outcome(right))
    assert_array_equal(jl.merge_toys(path).signal, right.signal)
    assert path.read_bytes().startswith(before)


def test_toys_of_two_releases_are_not_merged(tmp_path):
    study(tmp_path / "new", 100, 1)
    with pytest.raises(jl.InputError, match="another release"):
        jl.merge_toys(DATA / "formats" / "toys-1.jsonl", tmp_path / "new")
