"""The command line: arguments and printing. JAX is imported only once there is work for it."""

import io
import os
import sys
from collections.abc import Sequence

from jaxlimits.cli.arguments import build_parser, with_options
from jaxlimits.cli.runtime import prepare
from jaxlimits.errors import ComputationError, InputError

FAILED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    try:
        prepare()
        from jaxlimits.cli import commands

        is_complete = commands.run(arguments)
        sys.stdout.flush()
    except (InputError, ComputationError) as error:
        print(f"jaxlimits: {with_options(str(error))}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        print("jaxlimits: out of memory.", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # Python would complain once more when it closes the stream.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    return 0 if is_complete else FAILED
