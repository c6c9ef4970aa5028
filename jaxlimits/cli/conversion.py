"""The command `convert`."""

from argparse import Namespace

import jaxlimits as jl
from jaxlimits.cli.output import show
from jaxlimits.cli.sources import edited, warnings_shown
from jaxlimits.errors import quoted
from jaxlimits.files.writing import as_path
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.saving import as_text


def convert(arguments: Namespace) -> None:
    path = None if arguments.output in (None, "-") else arguments.output
    if path is not None and as_path(path).exists() and not arguments.overwrite:
        raise jl.InputError(f"{quoted(path)} exists already. Pass --overwrite to replace it.")
    if isinstance(workspace := edited(arguments), Loaded):
        raise jl.InputError(
            "only HistFactory channels with simple constraints are converted. This model has shapes, "
            "unbinned data, or constraints on functions of parameters."
        )
    write = workspace.to_pyhf if arguments.to == "pyhf" else workspace.to_hs3
    with warnings_shown():
        document = write(path, overwrite=arguments.overwrite)
    if path is None:
        show(as_text(document))
