"""Converting units with Pint, which is loaded only when there is something to convert.

Times are read in milliseconds and lengths in millimetres, so that speeds are in metres per second.
"""

import functools
import re
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pint

TIME, LENGTH = "ms", "mm"
# How a time or a length may end a name, as in `time_ms`. Headers spell these in any case.
TIME_WORDS = r"(?:[mun]|milli|micro|nano)?(?:seconds?|secs?|s)|minutes?|min|hours?|hrs?"
LENGTH_WORDS = r"[cmun]?m|microns?|(?:centi|milli|micro)?met(?:re|er)s"
# The symbols of a laboratory's other units, whose case matters.
OTHER_SYMBOLS = r"[fpnumkMG]?(?:S|V|A|F|M|Hz|[Oo]hms?|Ω)"
# Pint evaluates what it is given, so it gets only products of small powers.
_FACTOR = r"(?:[^\W\d]+|1|%|°[CF])(?:\^-?\d)?"
_PRODUCT = re.compile(rf"{_FACTOR}(?:[*/]{_FACTOR}){{0,5}}")


def tidied(unit: str) -> str:
    """As in `mS/cm^2`, from `mS cm-2` or `mS_per_cm2`."""
    unit = re.sub(r"(?i)(?:^|[\s_]+)per[\s_]+|\s*/\s*", "/", unit.strip(" ._")).replace(
        "\u2212", "-"
    )
    unit = re.sub(r"(?<=[^\W\d_])(?:\^|\*\*)?(-?\d)(?!\d)", r"^\1", unit)
    unit = re.sub(r"[\s_·⋅.*]+", "*", unit)
    return f"1{unit}" if unit.startswith("/") else unit


def converted(values: np.ndarray | float, unit: str, target: str) -> np.ndarray | float | None:
    """`values` in the `target` unit, or None if `unit` is unknown or of another dimension."""
    if unit == target:
        return values
    # "Time (MS)" is not in megasiemens, nor "X (Mm)" in megametres.
    words = re.findall(r"[^\W\d]+", unit.lower())
    lowered = all(re.fullmatch(f"{TIME_WORDS}|{LENGTH_WORDS}|nodes?", word) for word in words)
    for spelling in [unit.lower()] * lowered + [unit]:
        given, wanted = _parsed(spelling), _parsed(tidied(target))
        if given is not None and wanted is not None and given.is_compatible_with(wanted):
            convert = functools.partial(_registry().convert, src=given, dst=wanted)
            # Pint's factors are a few roundings from the powers of ten that they stand for.
            zero = float(convert(0.0))
            return values * float(f"{convert(1.0) - zero:.13g}") + zero
    return None


def factor(unit: str, target: str) -> float | None:
    size = converted(1.0, unit, target)
    return None if size is None else float(size)


def is_unit(word: str) -> bool:
    """Whether a word by itself is a usual unit, or a quotient or product of them."""
    words = re.findall(r"[^\W\d]+|%", tidied(word))
    usual = f"(?i:{TIME_WORDS}|{LENGTH_WORDS})|{OTHER_SYMBOLS}|%"
    alone = [word for word in words if word not in ("node", "nodes")]
    return (
        bool(alone)
        and "^1" not in tidied(word)
        and all(re.fullmatch(usual, word) for word in alone)
    )


@functools.cache
def _parsed(unit: str) -> "pint.Unit | None":
    import pint

    if not _PRODUCT.fullmatch(unit):
        return None
    try:
        return _registry().parse_units(unit)
    except (pint.PintError, ValueError, TypeError, AssertionError):
        return None


@functools.cache
def _registry() -> "pint.UnitRegistry":
    import pint

    registry: pint.UnitRegistry = pint.UnitRegistry()
    registry.define("node = [node] = _ = cell = neuron")
    registry.define("@alias ohm = Ohm")
    return registry
