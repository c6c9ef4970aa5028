"""Standard output, which may be a full disk or a closed pipe."""

import os
import sys
from contextlib import suppress


class OutputError(Exception):
    """The result could not be printed."""


def show(text: str) -> None:
    """Print at once, so that a failure is met here, and warnings follow the result."""
    if sys.stdout is None:
        raise OutputError("standard output is closed.")
    try:
        print(text, flush=True)
    except OSError as error:
        # Python would complain once more when it closes the stream.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise OutputError(f"standard output cannot be written: {error.strerror or error}.") from None
