"""A binned analysis in no format's terms."""

from jaxlimits.binned.description import Description


class Workspace(Description):
    """An immutable binned analysis: channels of samples, and the parameters that act on them."""
