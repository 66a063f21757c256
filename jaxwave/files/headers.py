"""What a column's header says: its name, and its unit.

Times are read in milliseconds and lengths in millimetres, so that speeds are in metres per second.
"""

import re
import unicodedata
from typing import NamedTuple

from jaxwave.errors import InputError


def _spellings(*rows: tuple[float, str]) -> dict[str, float]:
    return {word: size for size, words in rows for word in words.split()}


TIMES = _spellings(
    (1e3, "s sec secs second seconds"),
    (1.0, "ms msec millisecond milliseconds"),
    (1e-3, "us usec microsecond microseconds"),
    (1e-6, "ns"),
    (6e4, "min minute minutes"),
)
LENGTHS = _spellings(
    (1e3, "m metres meters"),
    (10.0, "cm"),
    (1.0, "mm"),
    (1e-3, "um micron microns micrometres micrometers"),
    (1e-6, "nm"),
)
_ALIASES = {
    "node": "node neuron cell sender senders nodes node_id neuron_id node_index cell_id",
    "position": "position pos x distance location",
    "time": "time t times arrival arrival_time spike_time firing_time timestamp",
    "trial": "trial wave run sweep repeat trial_id wave_id trial_number",
    "speed": "speed velocity",
}
_ERRORS = ("error", "err", "sd", "std", "stderr", "se", "sem", "sigma", "uncertainty")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
_PLACE = re.compile(
    rf"(?:(?:t|time|arrival|node|n|neuron|cell|x|position)_?)*({_NUMBER})_?({'|'.join(LENGTHS)})?"
)


class Header(NamedTuple):
    text: str
    # In lower case, with underscores, and without the unit.
    name: str
    unit: str

    @classmethod
    def of(cls, text: str) -> "Header":
        plain = unicodedata.normalize("NFKC", text).strip()
        # Micro in Greek, or misread from another code page.
        plain = re.sub(r"(?:Â?μ|Â?æ|\ufffd)(?=[msMS]\b|[msMS]_)", "u", plain)
        # CamelCase parts words too, but a parameter such as V_T keeps its form.
        plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", plain).lower().replace("/", "_per_")
        bracketed = re.fullmatch(r"(.+?)[\s_]*[(\[]([^()\[\]]+)[)\]]", plain)
        if bracketed and not bracketed[2].isdecimal():
            return cls(text, _snake(bracketed[1]), _snake(bracketed[2]))
        name = _snake(plain)
        times, lengths = "|".join(TIMES), "|".join(LENGTHS)
        unit = rf"(?:(?:{lengths}|nodes?)_per_)?(?:{times})|{lengths}"
        split = re.fullmatch(rf"(.+?)_(?:in_|per_)?({unit})", name)
        # In t_100_um the length belongs to the place.
        if split is None or (split[2] in LENGTHS and _PLACE.fullmatch(name)):
            return cls(text, name, "")
        return cls(text, split[1], split[2])

    @property
    def role(self) -> str:
        """The usual name for what the column holds."""
        stem, _, last = self.name.rpartition("_")
        if stem and last in _ERRORS:
            return f"{self._replace(name=stem).role}_error"
        return next(
            (role for role, names in _ALIASES.items() if self.name in names.split()), self.name
        )

    @property
    def place(self) -> tuple[float, bool] | None:
        """Where a wide table's column of times was recorded, and whether that has a length unit."""
        found = _PLACE.fullmatch(self.name)
        return (
            None if found is None else (float(found[1]) * LENGTHS.get(found[2], 1), bool(found[2]))
        )

    def factor(self, units: dict[str, float], kind: str) -> float:
        if self.unit and self.unit not in units:
            raise InputError(
                f"The unit of the column {self.text!r} is not a known {kind}. "
                "Rename the columns with --columns."
            )
        return units.get(self.unit, 1.0)


def _snake(text: str) -> str:
    text = re.sub(r"(?<=[a-z\d])-(?=[a-z\d])", "_", text)
    return re.sub(r"[^\w.\-]+|_+", "_", re.sub(r"[\s_]+", "_", text)).strip("_.")


def time_factor(header: Header, time_unit: str | None) -> float | None:
    """Milliseconds for each unit of a column of times, or None if nothing gives its unit."""
    given = None if time_unit is None else TIMES.get(Header.of(f"time ({time_unit})").unit)
    if time_unit is not None and given is None:
        raise InputError(f"The time unit must be s, ms, us, ns or min, not {time_unit!r}.")
    if not header.unit:
        return given
    own = header.factor(TIMES, "time")
    if given not in (None, own):
        raise InputError(f"The column {header.text!r} says {header.unit}, not {time_unit}.")
    return own
