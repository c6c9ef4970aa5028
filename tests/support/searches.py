"""A small search as files, for the commands."""

import json

from tests.support.workspaces import modifier, sample, signal, workspace

FACTOR = modifier("k", "normfactor")


def written(folder, count=30.0, has_more=False):
    """`has_more` adds a second signal region, and a systematic of the control region."""
    folder.mkdir(exist_ok=True)
    theory = [modifier("theory", "normsys", {"hi": 1.1, "lo": 0.9})] * has_more
    channels = {
        "CR": ([150.0], sample("top", [100.0], FACTOR, *theory)),
        "SR": ([count], signal([4.0]), sample("top", [10.0], FACTOR)),
    }
    if has_more:
        channels["SR2"] = ([2 * count], signal([9.0]), sample("top", [20.0], FACTOR))
    (folder / "search.json").write_text(json.dumps(workspace(**channels)))
    (folder / "point.json").write_text(
        json.dumps([{"op": "replace", "path": "/channels/1/samples/0/data/0", "value": 5}])
    )
    return folder / "search.json"
