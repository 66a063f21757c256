"""From `pulses:period=500:width=2:nodes=0-9` to a `PulseTrain`."""

import re
from typing import Any

from jaxwave.errors import InputError, unknown
from jaxwave.limits import MAX_NODES
from jaxwave.media.stimuli import PulseTrain

_EXAMPLE = "stimulus=pulses:period=500:width=2:amplitude=50:nodes=0-9"


def are_pulses(text: str) -> bool:
    return text.partition(":")[0] == "pulses"


def trains_in(text: str) -> list[PulseTrain]:
    """Several are joined by `+`."""
    return [_train(part) for part in re.split(r"\+(?=pulses\b)", text)]


def _train(text: str) -> PulseTrain:
    values: dict[str, Any] = {}
    for part in text.split(":")[1:]:
        name, _, value = (word.strip() for word in part.partition("="))
        if name not in PulseTrain.specs():
            raise unknown("parameter", name, PulseTrain.specs(), "pulses")
        if name in values:
            raise InputError(f"In {text}, {name} is given twice.")
        try:
            values[name] = _nodes(value) if name == "nodes" else float(value)
        except ValueError:
            raise InputError(f"Cannot read {part!r}. Write it as in {_EXAMPLE}.") from None
    return PulseTrain(**values)


def _nodes(text: str) -> list[int]:
    """From `0-4,7`. A range includes both its ends."""
    nodes: list[int] = []
    for word in text.split(","):
        low, dash, high = word.partition("-")
        first, last = int(low), int(high if dash else low)
        if not first <= last < MAX_NODES:
            raise ValueError
        nodes += range(first, last + 1)
    return nodes
