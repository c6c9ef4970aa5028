"""Which things a user's names, wildcards and groups stand for."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.model.parameter import Layout

Groups = Mapping[str, Iterable[str]]
Renaming = Mapping[str, str] | Callable[[str], str]


def as_names(given: Any, what: str) -> list[str]:
    """From one name, or from any collection of them."""
    is_collection = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    names = list(given) if is_collection else [given]
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"{what} takes names, not {quoted(name)}.")
    return names


def _stars(pattern: str, name: str) -> list[str] | None:
    """What each * of `pattern` stands for in `name`, or None for no match. Brackets are plain text."""
    # A piece is taken where it first fits and never given back, so many stars cost no more than few.
    pieces = [re.escape(piece).replace(r"\?", ".") for piece in pattern.split("*")]
    middle = "".join(f"(?>(.*?){piece})" for piece in pieces[1:-1])
    found = re.fullmatch(pieces[0] + middle + f"(.*){pieces[-1]}" * (len(pieces) > 1), name, re.DOTALL)
    return list(found.groups()) if found else None


def _matches(pattern: str, known: Collection[str], groups: Groups) -> list[str]:
    if pattern in known:
        return [pattern]
    if pattern in groups:
        return list(groups[pattern])
    if "*" in pattern or "?" in pattern:
        return [name for name in known if _stars(pattern, name) is not None]
    return [name for name in known if name.startswith(f"{pattern}.")]


def matching(patterns: Any, known: Collection[str], kind: str, groups: Groups | None = None) -> list[str]:
    """The `known` names that these stand for: a name, or else a group, a wildcard, or all below "name."."""
    found: list[str] = []
    for pattern in as_names(patterns, f"a choice of {kind}s"):
        if not (names := _matches(pattern, known, groups or {})):
            nearest = suggestion(pattern, [*known, *(groups or {})])
            raise InputError(f"there is no {kind} {quoted(pattern)}. {nearest}")
        found += names
    return list(dict.fromkeys(found))


def matching_parameters(layout: Layout, groups: Groups, pattern: Any) -> list[str]:
    """Whole parameters, or else elements such as "gamma[2]"."""
    if isinstance(pattern, str):
        if pattern not in layout.places and pattern.endswith("]") and pattern in layout.labels:
            return [pattern]
        if names := _matches(pattern, layout.places, groups) or _matches(pattern, layout.labels, {}):
            return names
    raise InputError(
        f"the model has no parameter {quoted(pattern)}. {suggestion(pattern, [*layout.names, *groups])}"
    )


def new_names(
    renaming: Any, known: Collection[str], kind: str, groups: Groups | None = None
) -> dict[str, str]:
    """For those `known` names that change. A * in a new name is what that of the old one stood for."""
    if callable(renaming):
        found = {name: renaming(name) for name in known}
    elif isinstance(renaming, Mapping):
        found = {}
        for pattern, new in renaming.items():
            for name in matching(pattern, known, kind, groups):
                is_template = isinstance(new, str) and name != pattern
                found[name] = _filled(new, _stars(pattern, name) or [name]) if is_template else new
    else:
        raise InputError(f'{kind}s are renamed by a dict such as {{"old": "new"}}, or by a function.')
    for name, new in found.items():
        if not isinstance(new, str) or not new:
            raise InputError(
                f"the new name of the {kind} {quoted(name)} must be some text, not {quoted(new)}."
            )
    return {name: new for name, new in found.items() if new != name}


def _filled(template: str, stars: list[str]) -> str:
    head, *pieces = template.split("*")
    if len(pieces) > len(stars):
        raise InputError(f"the new name {quoted(template)} has more wildcards than the old one.")
    return head + "".join(star + piece for star, piece in zip(stars, pieces, strict=False))


def require_distinct(known: Iterable[str], names: Mapping[str, str], kind: str) -> None:
    seen: dict[str, str] = {}
    for name in known:
        if (other := seen.setdefault(new := names.get(name, name), name)) != name:
            raise InputError(
                f"the {kind}s {quoted(other)} and {quoted(name)} would both be named {quoted(new)}. "
                "Choose another name."
            )


def renamed_poi(poi: Any, names: Mapping[str, str]) -> Any:
    """It may be an element, such as "mu[1]"."""
    if isinstance(poi, tuple):
        return tuple(renamed_poi(name, names) for name in poi)
    if poi is None or poi in names:
        return names.get(poi)
    stem, bracket, index = poi.rpartition("[")
    return names.get(stem, stem) + bracket + index
