"""Lines of earlier format versions, with the keys of today's. No other code knows what they lacked."""

from typing import Any


def migrate(record: dict[str, Any]) -> None:
    """Add the missing keys to a parsed line, which has not yet been checked."""
    if record["format_version"] != 1:
        return
    record.setdefault("release", None)
    record.setdefault("warnings", [])
    # Release 0.1 did not name the parameter of interest, and had only one kind of bands.
    match record:
        case {"format": "jaxlimits-toys"}:
            record.setdefault("parameter", "mu")
        case {"format": "jaxlimits-scan", "limit": dict(limit)}:
            limit.setdefault("parameter", "mu")
    match record:
        case {"settings": {"calculator": {"name": "Asymptotic"} as calculator}}:
            calculator.setdefault("bands", "sigma")
