"""Feed damaged files to a reader, under caps on time and memory.

Usage: python -m tests.support.fuzzing READER COUNT [FIRST_SEED]. It prints the outcomes as JSON.
"""

import copy
import functools
import gzip
import json
import random
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import uproot
import yaml

import jaxlimits as jl
from tests.support import grids, root_models
from tests.support.files import DATA, ROOT
from tests.support.workspaces import random_workspace

CPU_SECONDS, BYTES = 60, 4 << 30
NUMBERS = [0, -0.0, -1, 0.5, 7, 1e-320, 1e-200, 1e-30, 1e15, 1e30, 1e200, 1.7e308, -1e308, 2**32, 2**64]
ODD = [*NUMBERS, 10**400, float("nan"), float("inf"), None, True, "", "1", "-", "mu", "/", "/channels/0"]
ODD += ["\ud800", "\x1b[2J", "x" * 5000, "copy", "move", "normsys", "shapesys", "staterror", "lumi"]
ODD += [[], {}, [[]], [None], [0], [1, 0], [[0, 0]], [[5, -5]], {"name": "mu"}, [1.0] * 30_000]
SCRAPS = [b"\0", b"\xff", b'"', b"\\", b",", b";", b"\t", b"\n", b"\r", b"#", b"%", b"-", b".", b"e", b"e999"]
SCRAPS += [b"[" * 5000, b"9" * 5000, b"\\ud800", b"&a ", b"*a ", b"!!python/name:os.getcwd ", b"? ", b"---\n"]


def _places(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from _places(node[key])


def with_odd_values(document, rng):
    document = copy.deepcopy(document)
    places = list(_places(document))
    # Back to front, so that no change moves a later one's place.
    for index in sorted(rng.sample(range(len(places)), rng.choice([1, 1, 2, 3])), reverse=True):
        (node, key), (other, other_key), action = places[index], rng.choice(places[: index + 1]), rng.random()
        if action < 0.15:
            del node[key]
        elif action < 0.25 and isinstance(node, list):
            node.insert(key, copy.deepcopy(node[key]))
        elif action < 0.4:
            node[key] = copy.deepcopy(other[other_key])
        else:
            node[key] = rng.choice(NUMBERS if action < 0.7 and isinstance(node[key], float) else ODD)
    return document


def with_odd_bytes(content, rng):
    if rng.random() < 0.1:
        content = gzip.compress(content, mtime=0)
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 5, 50, len(content)])
        middle = rng.choice([b"", rng.randbytes(1), content[start:stop] * 3, *rng.sample(SCRAPS, 4)])
        content = content[:start] + middle + content[stop:]
    return content


def _used(result):
    repr(result), result._repr_html_(), result.to_dict()
    return result


def _shapes(model, data):
    return {name: np.shape(value) for name, value in (model.init | data).items()}


def _workspace(path):
    model, data = jl.histfactory.load(path)
    # Other shapes would spend the run on compiling.
    if _shapes(model, data) == _shapes(*jl.histfactory.load(WORKSPACE)):
        result = _used(jl.upper_limit(model, data))
        assert not np.isnan([result.observed, *result.expected]).any()


def _patchset(path):
    jl.histfactory.family(grids.BACKGROUND, patchset=path)
    jl.histfactory.load(grids.BACKGROUND, patchset=path, name="p_100_0")


def _scan(path):
    result = _used(jl.read_scan(path))
    result.to_csv(path.with_suffix(".csv"), overwrite=True)
    result.to_hepdata(path.with_suffix(".hepdata"), overwrite=True)


def _toys(path):
    assert not np.isnan(_used(_used(jl.merge_toys(path)).hypotest()).cls)


def _curve(path):
    _used(jl.curve_densities(path))


def _datacard(path):
    """A fit would spend the run on compiling, so only its tables are checked."""
    tables = jax.tree.leaves(jl.load(path, mass=600)[0]._content.likelihood)
    assert not any(np.isnan(table).any() for table in tables)


def _root_file(path):
    card = path.with_name("card.txt")
    card.write_text(_as_card(CARD).replace(str(CARDS / "resonance.root"), path.name))
    _datacard(card)


def _as_card(rows):
    return "".join(" ".join(map(str, row if isinstance(row, list) else [row])) + "\n" for row in rows)


def _damaged_root_file(rng, plain, reach=None):
    """Its objects are not compressed, so that damage within `reach` bytes gets at their records."""
    content = bytearray(plain)
    for _ in range(rng.choice([1, 5, 30])):
        at, scrap = (
            rng.randrange(reach or len(content)),
            rng.choice([rng.randbytes(1), b"\x7f\xff\xff\xff", bytes(4)]),
        )
        content[at : at + len(scrap)] = scrap
    return bytes(content[: rng.randrange(len(content)) if rng.random() < 0.1 else None])


@functools.cache
def _plain_root_file():
    with tempfile.TemporaryDirectory() as folder, uproot.open(CARDS / "resonance.root") as source:
        names = source.keys(cycle=False, filter_classname="TH1*")
        with uproot.recreate(path := Path(folder) / "plain.root", compression=None) as file:
            file.update({name: source[name] for name in names if "00" not in name or "600" in name})
        return path.read_bytes()


def _xml(path, top=None):
    """`path` is the top file, or else a channel of `top`."""
    if not (path.parent / "data").exists():
        root_models.write_histograms(path.parent)
    written = root_models.write_xml(path.parent, ("./config/SR.xml", path.name) if top else ("", ""))
    _hs3(written if top else path)


def _hs3(path):
    model, _ = jl.load(path)
    assert np.isfinite(model.parameter_roles.init).all()


def _between_quotes(text):
    rows = [line.split('"') for line in text.splitlines()]
    return [[float(piece) if piece.replace(".", "").isdigit() else piece for piece in row] for row in rows]


def _as_xml(rows):
    return "".join('"'.join(map(str, row if isinstance(row, list) else [row])) + "\n" for row in rows)


def _lines(name):
    return [json.loads(line) for line in (DATA / "formats" / name).read_text().splitlines()]


def _as_lines(records):
    return "".join(f"{json.dumps(record)}\n" for record in records)


def _as_csv(rows):
    return "".join(",".join(map(str, row if isinstance(row, list) else [row])) + "\n" for row in rows)


WORKSPACE = random_workspace(3, bins=[2, 1], chance=0.8)
PATCHSET = grids.patchset(1)
PATCHSET["patches"][0]["patch"] += [
    {"op": "copy", "from": "/channels/0/samples/0/data", "path": "/channels/0/samples/1/data"},
    {"op": "move", "from": "/channels/0/samples/0", "path": "/channels/0/samples/-"},
    {"op": "test", "path": "/version", "value": "1.0.0"},
]
ROWS = [["mu", "CLs"], *([0.5 * k, round(float(np.exp(-0.5 * k)), 5)] for k in range(12))]
HEPDATA = {
    key: [{"header": {"name": ROWS[0][k]}, "values": [{"value": row[k]} for row in ROWS[1:]]}]
    for k, key in enumerate(["independent_variables", "dependent_variables"])
}
CARDS = ROOT / "examples" / "datacards"
MORE_LINES = """
n gmN 0 - - - - - - - 100
m gmM 0.1 - 0.1 - - - - -
u unif 1 3 - 0.1 - - - - - -
t trG -0.2 - - - - - - -
q shape? 0.9/1.1 1.2 - - - - - -
e extArg 3 [1,5]
f rateParam dijet qqX sqrt(@0)/@1 e,k_top
k_top param 1 -0.1/+0.2
nuisance edit add top * lumi lnN 1.1 addq
nuisance edit rename top dijet scale jes
nuisance edit split ggX * dijet_tag a b 1.1 1.2
nuisance edit merge * * lumi xs_VV
nuisance edit flip .*X * lumi p2n
nuisance edit changepdf a lnU
nuisance edit freeze e
"""
CARD = [
    [float(word) if word[:2] in ("1.", "0.") and "/" not in word else word for word in line.split()]
    for line in ((CARDS / "resonance.txt").read_text() + MORE_LINES).splitlines()
    if line[:1] not in "#-"
]
CARD = [[str(CARDS / word) if word == "resonance.root" else word for word in row] for row in CARD]
TOP = root_models.TOP.replace(
    "</POI>",
    """</POI>
    <ParamSetting Val="0.5" Const="True">alpha_j</ParamSetting>
    <ConstraintTerm Type="LogNormal" RelativeUncertainty="0.3">x</ConstraintTerm>""",
).replace("<Input>", '<Function Name="f" Expression="sqrt(mu)" Dependents="mu[0,3]"/>\n<Input>')
READERS = {
    "xml": (_xml, _between_quotes(TOP), _as_xml),
    "xml-channel": (functools.partial(_xml, top=True), _between_quotes(root_models.SR), _as_xml),
    "hs3": (_hs3, root_models.hs3("two-channels"), json.dumps),
    "hs3-shapes": (_hs3, root_models.hs3("categories"), json.dumps),
    "datacard": (_datacard, CARD, _as_card),
    "root": (_root_file, None, None),
    "rooworkspace": (jl.load, None, None),
    "workspace": (_workspace, WORKSPACE, json.dumps),
    "patchset": (_patchset, PATCHSET, json.dumps),
    "csv": (_curve, ROWS, _as_csv),
    "hepdata": (_curve, HEPDATA, yaml.safe_dump),
    "scan": (_scan, _lines("scan-1.jsonl"), _as_lines),
    "toys": (_toys, _lines("toys-1.jsonl"), _as_lines),
}


def damaged(reader, seed):
    (_, document, write), rng = READERS[reader], random.Random(seed)
    if reader == "root":
        return _damaged_root_file(rng, _plain_root_file())
    if reader == "rooworkspace":
        path = ROOT / "tests" / "data" / "rooworkspaces" / "plain.root"
        with uproot.open(path) as file:
            return _damaged_root_file(rng, path.read_bytes(), file.file.fSeekInfo)
    if rng.random() < 0.3:
        return with_odd_bytes(write(document).encode(), rng)
    return write(with_odd_values(document, rng)).encode(errors="surrogatepass")


def _outcome(read, path):
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    try:
        read(path)
    except (jl.InputError, jl.ComputationError) as error:
        return "refusal" if 10 < len(str(error)) < 1500 and str(error).isprintable() else ascii(error)[:300]
    except Exception:
        return traceback.format_exc(-3)[-900:]
    return "result"


def main(reader, count, first=0):
    resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    warnings.simplefilter("ignore", jl.ReliabilityWarning)
    warnings.simplefilter("error", RuntimeWarning)
    tally, faults = Counter(), {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input"
        for seed in range(int(first), int(first) + int(count)):
            print(seed, file=sys.stderr)
            path.write_bytes(damaged(reader, seed))
            if (outcome := _outcome(READERS[reader][0], path)) in ("result", "refusal"):
                tally[outcome] += 1
            else:
                faults[seed] = outcome
    print(json.dumps({**tally, "faults": faults}))


if __name__ == "__main__":
    main(*sys.argv[1:])
