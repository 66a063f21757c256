"""Columns that are named after a model's parameters."""

from jaxwave.files.headers import LENGTHS, TIMES, Header
from jaxwave.media.model import Model


def parameter_in(model: Model, header: Header) -> str:
    """The parameter that a column is named after, or ""."""
    specs = {name: spec for name, spec in model.specs().items() if name != "start_state"}
    for text in (header.text.strip(), header.name):
        head, dot, rest = text.partition(".")
        matches = [head] if head in specs else [n for n in specs if n.lower() == head.lower()]
        if len(matches) == 1 and (dot or specs[matches[0]].convert is None):
            # A column of nodes is where firings were seen, and not the lattice's size.
            return (
                "" if header.role == "node" and header.name != "nodes" else matches[0] + dot + rest
            )
    return ""


def unit_of(header: Header, name: str) -> float:
    """The factor that turns a parameter's column into milliseconds or millimetres."""
    # The end of a name such as tau_s is no unit.
    unit = "" if header.text.strip().lower() == name.lower() else header.unit
    return TIMES.get(unit) or LENGTHS.get(unit) or 1.0
