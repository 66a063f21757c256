"""Columns that are named after a model's own outputs, whatever else those names could mean."""

import re
from collections.abc import Callable

from jaxwave.files.headers import Header
from jaxwave.media.model import Model
from jaxwave.observe import readout_of
from jaxwave.observe.own import WithOwn


class OwnHeader(Header):
    """Its name is spelt as the model spells it. `velocity` is then no speed, nor `t50` a place."""

    @property
    def role(self) -> str:
        return self.name

    @property
    def place(self) -> None:
        return None

    @property
    def axis(self) -> str:
        return ""


def own_headers(model: Model) -> Callable[[Header], Header]:
    """A function that leaves all other headers as they are."""
    readout = readout_of(model)
    names = [each.name for each in readout.own] if isinstance(readout, WithOwn) else []
    spelling = {_plain(name): name for name in names}

    def renamed(header: Header) -> Header:
        # In an output such as delay_ms, the end is no unit.
        for text, unit in ((header.text, ""), (header.name, header.unit)):
            stem, dot, entry = text.strip().partition(".")
            if _plain(stem) in spelling:
                return OwnHeader(header.text, spelling[_plain(stem)] + dot + entry, unit)
        if header.role.endswith("_error"):
            stem = header.name.rpartition("_")[0]
            if isinstance(own := renamed(Header(stem, stem, header.unit)), OwnHeader):
                return OwnHeader(header.text, f"{own.name}_error", header.unit)
        return header

    return renamed if names else lambda header: header


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())
