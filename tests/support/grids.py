"""A small search with a grid of signal points."""

import hashlib
import json

from tests.support.workspaces import modifier, sample, signal, workspace

BACKGROUND = workspace(
    SR=([51.0, 48.0], sample("background", [50.0, 52.0], modifier("error", "shapesys", [3.0, 7.0])))
)


def patch(yields):
    return [{"op": "add", "path": "/channels/0/samples/0", "value": signal(yields)}]


def patchset(size=3, scale=1.0):
    digest = hashlib.sha256(json.dumps(BACKGROUND, sort_keys=True).encode()).hexdigest()
    points = [(100 * i, 50 * j) for i in range(1, size + 1) for j in range(size)]
    return {
        "metadata": {"digests": {"sha256": digest}, "labels": ["m1", "m2"]},
        "patches": [
            {
                "metadata": {"name": f"p_{a}_{b}", "values": [a, b]},
                "patch": patch([scale * 3000 / (a + b), 4.0]),
            }
            for a, b in points
        ],
    }


def write_search(folder, size=3):
    """The arguments of `jaxlimits scan`."""
    (folder / "background.json").write_text(json.dumps(BACKGROUND))
    (folder / "patchset.json").write_text(json.dumps(patchset(size)))
    return [folder / "background.json", "--patchset", folder / "patchset.json"]
