import pytest

import jaxlimits as jl
from tests.support.workspaces import two_bins


@pytest.mark.parametrize(
    ("source", "child"),
    [("/channels/0/samples/0", "/modifiers/0"), ("/channels", "/0/name"), ("", "/version")],
)
def test_a_move_into_its_own_child_is_refused_and_changes_nothing(source, child):
    given = two_bins()
    with pytest.raises(jl.InputError, match=r"operation 0: cannot move .* into its own child"):
        jl.histfactory.load(given, patches=[[{"op": "move", "from": source, "path": source + child}]])
    assert given == two_bins()


def test_a_name_that_starts_with_another_is_no_child():
    given = two_bins()
    patch = [
        {"op": "move", "from": "/channels", "path": "/channels2"},
        {"op": "move", "from": "/channels2", "path": "/channels"},
    ]
    assert jl.histfactory.load(given, patches=[patch])[0].poi == "mu"
    assert given == two_bins()
