"""Write files, and say in plain words why that fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxlimits.errors import InputError, quoted
from jaxlimits.files.text import describe, is_path


def as_path(path: Any) -> Path:
    if not is_path(path):
        raise InputError(f"a file must be given by its path, not as {quoted(path)}.")
    return Path(path).expanduser()


@contextmanager
def writing(path: Any) -> Iterator[None]:
    """Puts the errors of the system in plain words."""
    try:
        yield
    except FileExistsError:
        raise InputError(f"{describe(path, '')}: exists already, and is left as it is.") from None
    except OSError as error:
        raise InputError(f"{describe(path, '')}: cannot be written: {error.strerror}.") from None


def write_text(path: Any, text: str, overwrite: bool) -> None:
    with writing(path), as_path(path).open("wb" if overwrite else "xb") as stream:
        stream.write(text.encode(errors="backslashreplace"))
