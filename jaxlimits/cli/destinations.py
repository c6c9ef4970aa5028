"""The files that a command is to write, which are checked before its work."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from jaxlimits.errors import InputError, quoted
from jaxlimits.files.writing import as_path

_INPUTS = ("workspace", "patch", "patchset", "curve", "results", "theory", "files")
_OUTPUTS = ("csv", "latex", "contours", "hepdata", "plot")
# For the other commands, --output is a file that they resume from and add to.
_REPLACING_OUTPUT = ("convert", "merge")


def _given(arguments: Namespace, option: str) -> list[str]:
    value = getattr(arguments, option, None)
    names = [value] if isinstance(value, str) else value or []
    return [name for name in names if name != "-"]


def _inputs(arguments: Namespace) -> Iterator[str]:
    for option in _INPUTS:
        yield from _given(arguments, option)
    # A card may be given as LABEL=CARD.
    yield from (item.partition("=")[2] for item in _given(arguments, "workspace") if "=" in item)


def _is_occupied(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else path.exists()


def require_writable(arguments: Namespace) -> None:
    """Refuse now what could not be written after a long computation, or would leave an export half done."""
    # A workspace may be converted in place.
    taken = set() if arguments.command == "convert" else {as_path(n).resolve() for n in _inputs(arguments)}
    for option in ("output", *_OUTPUTS):
        for name in _given(arguments, option):
            path = as_path(name).resolve()
            if path in taken:
                raise InputError(f"--{option}: {quoted(name)} is an input, or another output.")
            taken.add(path)
            if option == "output" and arguments.command not in _REPLACING_OUTPUT:
                continue
            if _is_occupied(path) and not arguments.overwrite:
                raise InputError(
                    f"--{option}: {quoted(name)} exists already. Pass --overwrite to replace it."
                )
            if option != "hepdata" and not path.parent.is_dir():
                raise InputError(f"--{option}: the folder {quoted(Path(name).parent)} does not exist.")
