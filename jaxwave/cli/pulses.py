"""From `pulses:period=500:width=2:nodes=0-9` to a `PulseTrain`, perhaps `At` a place."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxwave.errors import InputError, unknown
from jaxwave.limits import MAX_NODES
from jaxwave.media.placing import At
from jaxwave.media.stimuli import PulseTrain

_EXAMPLE = "stimulus=pulses:period=500:width=2:amplitude=50:nodes=0-9"
_PLACES = ("x", "y", "radius", "edge", "depth", "mask")


def are_pulses(text: str) -> bool:
    return text.partition(":")[0] == "pulses"


def trains_in(text: str) -> list[PulseTrain | At]:
    """Several are joined by `+`."""
    return [_train(part) for part in re.split(r"\+(?=pulses\b)", text)]


def _train(text: str) -> PulseTrain | At:
    known = [*PulseTrain.specs(), *_PLACES]
    values: dict[str, Any] = {}
    for part in text.split(":")[1:]:
        name, _, value = (word.strip() for word in part.partition("="))
        if name not in known:
            raise unknown("parameter", name, known, "pulses")
        if name in values:
            raise InputError(f"In {text}, {name} is given twice.")
        try:
            values[name] = _READERS.get(name, float)(value)
        except InputError:
            raise
        except ValueError:
            raise InputError(f"Cannot read {part!r}. Write it as in {_EXAMPLE}.") from None
    place = {name: values.pop(name) for name in _PLACES if name in values}
    return At(PulseTrain(**values), **place) if place else PulseTrain(**values)


def _mask(file: str) -> object:
    from jaxwave.files.maps import explained_map

    mask, account = explained_map(Path(file).expanduser())
    account.warn()
    return mask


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


_READERS: dict[str, Callable[[str], object]] = {"nodes": _nodes, "edge": str, "mask": _mask}
