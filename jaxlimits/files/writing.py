"""Write files whole or not at all, and say in plain words why that fails."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from jaxlimits.errors import InputError, quoted
from jaxlimits.files.text import FilePath, describe, is_path


def as_path(path: FilePath) -> Path:
    if not is_path(path):
        raise InputError(f"a file must be given by its path, not as {quoted(path)}.")
    return Path(path).expanduser()


@contextmanager
def writing(path: FilePath) -> Iterator[None]:
    """Puts the errors of the system in plain words."""
    try:
        yield
    except FileExistsError:
        raise InputError(
            f"{describe(path, '')}: exists already, and is left as it is. Pass overwrite=True to replace it."
        ) from None
    except OSError as error:
        raise InputError(f"{describe(path, '')}: cannot be written: {error.strerror or error}.") from None


def _draft(target: Path, content: bytes, cleanup: ExitStack) -> Path:
    """Put `content` on the disk beside `target`, in a hidden file with the same permissions."""
    draft = target.with_name(f".jaxlimits-{secrets.token_hex(8)}")
    with draft.open("xb") as stream:
        cleanup.callback(draft.unlink, missing_ok=True)
        if target.exists():
            # A rename would replace even a file that its owner has protected.
            if not os.access(target, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            shutil.copymode(target, draft)
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
    return draft


def write_files(contents: Mapping[FilePath, bytes], overwrite: bool) -> None:
    """Every output is written here. No file changes until all the new contents are on the disk."""
    with ExitStack() as cleanup:
        drafts = {}
        for name, content in contents.items():
            path = as_path(name)
            with writing(name):
                if path.exists() and not overwrite:
                    raise FileExistsError
                if path.exists() and not path.is_file():
                    # A device or a pipe, such as /dev/stdout, holds nothing that could be lost.
                    path.write_bytes(content)
                else:
                    drafts[name] = _draft(path.resolve(), content, cleanup)
        for name, draft in drafts.items():
            with writing(name):
                draft.replace(as_path(name).resolve())


def write_bytes(path: FilePath, content: bytes, overwrite: bool) -> None:
    write_files({as_path(path): content}, overwrite)


def write_text(path: FilePath, text: str, overwrite: bool) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"), overwrite)
