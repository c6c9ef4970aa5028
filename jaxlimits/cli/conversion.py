"""The command `convert`."""

from argparse import Namespace

import jaxlimits as jl
from jaxlimits.cli.output import show
from jaxlimits.cli.sources import edited
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.saving import as_text


def convert(arguments: Namespace) -> None:
    path = None if arguments.output in (None, "-") else arguments.output
    if isinstance(workspace := edited(arguments), Loaded):
        raise jl.InputError(
            "only HistFactory channels with simple constraints are converted. This model has shapes, "
            "unbinned data, or constraints on functions of parameters."
        )
    write = workspace.to_pyhf if arguments.to == "pyhf" else workspace.to_hs3
    document = write(path, overwrite=arguments.overwrite)
    if path is None:
        show(as_text(document))
