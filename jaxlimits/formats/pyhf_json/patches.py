"""RFC 6902 patches and patch sets."""

import copy
import hashlib
import json
from dataclasses import dataclass
from typing import Any

import jsonpatch
import jsonpointer
import msgspec

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.files import json_text
from jaxlimits.files.text import describe, is_path

# Values that the "copy" operations of one patch may create; each can double the workspace.
MAX_COPIED_VALUES = 1_000_000
_OPERATIONS = ("add", "remove", "replace", "move", "copy", "test")
_PATCH_ERRORS = (
    jsonpatch.JsonPatchException,
    jsonpointer.JsonPointerException,
    LookupError,
    TypeError,
    ValueError,
    RecursionError,
)


def _own_path(document: Any, pointer: str, owned: dict[int, Any]) -> Any:
    """Copy the containers along `pointer`, so that the caller's objects are never changed."""

    def own(value: Any) -> Any:
        if isinstance(value, dict | list | tuple) and id(value) not in owned:
            value = list(value) if isinstance(value, tuple) else copy.copy(value)
            owned[id(value)] = value
        return value

    document = node = own(document)
    for part in jsonpointer.JsonPointer(pointer).parts[:-1]:
        key = int(part) if isinstance(node, list) else part
        node[key] = own(node[key])
        node = node[key]
    return document


def _applied(document: Any, step: dict[str, Any], shares_value: bool) -> Any:
    """jsonpatch copies each value, which is slow. A patch's own needs none, since `_own_path` guards it."""
    if not shares_value or not step["path"]:
        return jsonpatch.apply_patch(document, [step], in_place=True)
    document = jsonpatch.apply_patch(document, [step | {"value": None}], in_place=True)
    parent, key = jsonpointer.JsonPointer(step["path"]).to_last(document)
    parent[-1 if isinstance(parent, list) and key == "-" else key] = step["value"]
    return document


def _count_values(value: Any, most: int) -> int:
    pending, count = [value], 0
    while pending and count <= most:
        item = pending.pop()
        count += 1
        if isinstance(item, dict | list):
            pending.extend(item.values() if isinstance(item, dict) else item)
    return count


def _check_operation(operation: Any, place: str) -> None:
    if not isinstance(operation, dict) or not isinstance(operation.get("path"), str):
        raise InputError(f'{place}: must be an object with "op" and "path".')
    kind = operation.get("op")
    if kind not in _OPERATIONS:
        raise InputError(f"{place}: unknown operation {quoted(kind)}. {suggestion(kind, _OPERATIONS)}")
    needed = {"remove": "path", "move": "from", "copy": "from"}.get(kind, "value")
    if needed not in operation:
        raise InputError(f'{place}: "{kind}" needs "{needed}".')
    if needed == "from" and not isinstance(operation["from"], str):
        raise InputError(f'{place}: "from" must be a path, such as "/channels/0".')
    if kind == "move" and operation["path"].startswith(operation["from"] + "/"):
        raise InputError(
            f"{place}: cannot move {quoted(operation['from'])} into its own child "
            f'{quoted(operation["path"])}. Choose a place outside it, or use "copy".'
        )


def apply_patch(document: Any, patch: Any, label: str) -> Any:
    """The patched document. It shares with `document` all that the patch leaves alone."""
    if isinstance(patch, dict) and "patches" in patch:
        raise InputError(f"{label}: this is a patch set. Pass it as one, with the name of a patch.")
    if not isinstance(patch, list | tuple):
        raise InputError(f"{label}: a patch must be a list of operations.")
    owned: dict[int, Any] = {}
    budget = MAX_COPIED_VALUES
    for number, operation in enumerate(patch):
        place = f"{label}, operation {number}"
        _check_operation(operation, place)
        kind, path = operation["op"], operation["path"]
        steps = [operation]
        try:
            if kind in ("copy", "move"):
                value = jsonpointer.resolve_pointer(document, operation["from"])
            if kind == "copy":
                budget -= _count_values(value, budget)
            elif kind == "move":
                # The removal shifts indices, so the target's path is known only after it.
                steps = [
                    {"op": "remove", "path": operation["from"]},
                    {"op": "add", "path": path, "value": value},
                ]
            for step in steps if budget >= 0 else ():
                document = _applied(
                    _own_path(document, step["path"], owned), step, kind in ("add", "replace")
                )
        except _PATCH_ERRORS as error:
            failed_test = isinstance(error, jsonpatch.JsonPatchTestFailed)
            cause = "the workspace holds another value" if failed_test else "the workspace has no such place"
            origin = f" from {quoted(operation['from'])}" if kind in ("copy", "move") else ""
            raise InputError(
                f"{place}: {kind}{origin} at {quoted(path)} does not apply: {cause}. "
                "Was the patch made for another workspace?"
            ) from None
        if budget < 0:
            raise InputError(f"{place}: copies more than the limit of {MAX_COPIED_VALUES:,} values.")
    return document


class _Entry(msgspec.Struct):
    metadata: Any
    patch: msgspec.Raw


class _Outline(msgspec.Struct):
    """A patch set with its patches left as text: most calls need one of hundreds."""

    metadata: Any
    patches: list[_Entry]


@dataclass(frozen=True)
class PatchSet:
    label: str
    digests: dict[str, Any]
    labels: list[Any]
    values: dict[str, Any]
    _patches: dict[str, Any]

    def patch(self, name: str | None) -> Any:
        if name is None and len(self._patches) == 1:
            (name,) = self._patches
        if name is None:
            raise InputError(f"{self.label}: give the name of a patch. {suggestion('', self._patches)}")
        if name not in self._patches:
            raise InputError(
                f"{self.label}: no patch is named {quoted(name)}. {suggestion(name, self._patches)}"
            )
        patch = self.unparsed(name)
        return json_text.parse(patch, self.label) if isinstance(patch, bytes) else patch

    def unparsed(self, name: str) -> Any:
        """The patch's text, unless it came parsed."""
        patch = self._patches[name]
        return bytes(patch) if isinstance(patch, msgspec.Raw) else patch

    def verify(self, workspace: Any) -> None:
        """Check that this set was made for `workspace`."""
        try:
            text = json.dumps(workspace, sort_keys=True, ensure_ascii=False, default=lambda a: a.tolist())
        except (TypeError, AttributeError):
            raise InputError(
                f"{self.label}: its digest cannot be checked against a workspace with traced or "
                "non-JSON values. Put such values in a patch."
            ) from None
        for algorithm, stated in self.digests.items():
            actual = hashlib.new(
                algorithm, text.encode(errors="surrogatepass"), usedforsecurity=False
            ).hexdigest()
            if str(stated).lower() != actual:
                raise InputError(
                    f"{self.label}: made for another workspace. Its {algorithm} digest is {quoted(stated)}, "
                    f"but the workspace has {quoted(actual)}."
                )


def _read_outline(source: Any, label: str) -> Any:
    if not is_path(source):
        return source
    content = json_text.read_text(source, label)
    try:
        outline = msgspec.json.decode(content, type=_Outline)
    except msgspec.DecodeError:
        return json_text.parse(content, label)
    return {"metadata": outline.metadata, "patches": [msgspec.structs.asdict(e) for e in outline.patches]}


def read_patchset(source: Any) -> PatchSet:
    label = describe(source, "patch set")
    match _read_outline(source, label):
        case {"metadata": {"digests": dict(digests)} as metadata, "patches": list(entries)}:
            pass
        case list():
            raise InputError(f"{label}: this is a single patch, not a patch set. Pass it as a patch.")
        case _:
            raise InputError(f'{label}: a patch set needs "patches", and "metadata" with "digests".')
    if not digests or not set(digests) <= {"sha256", "md5"}:
        raise InputError(f'{label}: "digests" must hold "sha256" or "md5", and nothing else.')
    values, patches = {}, {}
    for number, entry in enumerate(entries):
        match entry:
            case {"metadata": {"name": str(name)} as about, "patch": patch}:
                if name in patches:
                    raise InputError(f"{label}: two patches are named {quoted(name)}.")
                values[name], patches[name] = about.get("values", []), patch
            case _:
                raise InputError(f'{label}, patch {number}: needs "patch", and "metadata" with "name".')
    return PatchSet(label, digests, metadata.get("labels", []), values, patches)
