"""The command line: arguments and printing. JAX is imported only once there is work for it."""

import io
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout

from jaxlimits import _double_precision
from jaxlimits.cli.arguments import build_parser, with_options
from jaxlimits.cli.output import OutputError, show
from jaxlimits.cli.runtime import prepare
from jaxlimits.errors import ComputationError, InputError, printable

FAILED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141


def _parse(argv: Sequence[str] | None) -> Namespace:
    """argparse would ignore a failure to print the help or the version."""
    printed = io.StringIO()
    try:
        with redirect_stdout(printed):
            return build_parser().parse_args(argv)
    finally:
        if printed.getvalue():
            show(printed.getvalue().removesuffix("\n"))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = _parse(argv)
        prepare()
        # No code of the user's runs in this process, so a choice of 32 bits was not meant for it.
        _double_precision.switch_on()
        from jaxlimits.cli import commands

        is_complete = commands.run(arguments)
    except (InputError, ComputationError, OutputError) as error:
        lines = f"jaxlimits: {with_options(str(error))}".split("\n")
        print(*map(printable, lines), sep="\n", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        print("jaxlimits: out of memory.", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        return BROKEN_PIPE
    return 0 if is_complete else FAILED
