"""What a column's header says: its name, and its unit."""

import re
import unicodedata
from typing import NamedTuple

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.units import LENGTH, LENGTH_WORDS, TIME, TIME_WORDS

_ALIASES = {
    "node": "node neuron cell sender senders nodes node_id neuron_id node_index cell_id node_ids "
    "neuron_ids neuron_index node_name gid",
    "position": "position pos x distance location",
    "time": "time t times arrival arrival_time spike_time firing_time timestamp timestamps "
    "time_stamp spike_times",
    "trial": "trial wave run sweep repeat trial_id wave_id trial_number",
    "speed": "speed velocity",
}
_ERRORS = ("error", "err", "sd", "std", "stderr", "se", "sem", "sigma", "uncertainty")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
_PLACE = re.compile(
    rf"(?:(?:t|time|arrival|node|n|neuron|cell|x|position)_?)*({_NUMBER})_?({LENGTH_WORDS})?"
)
_BESIDE_AXIS = "pos|position|coord|coordinate|loc|location|electrode|node|cell|soma|centroid|center"
_AXIS = re.compile(rf"(?:(?:{_BESIDE_AXIS})_?)*([xyz])(?:_?(?:{_BESIDE_AXIS}))?")


class Header(NamedTuple):
    text: str
    # In lower case, with underscores, and without the unit.
    name: str
    # In its own case, since nS is not ns.
    unit: str

    @classmethod
    def of(cls, text: str) -> "Header":
        plain = unicodedata.normalize("NFKC", text).strip()
        # Micro in Greek, or misread from another code page.
        plain = re.sub(r"(?:Â?μ|Â?æ|\ufffd)(?=[msMSAVF](?:\b|_))", "u", plain)
        bracketed = re.fullmatch(r"(.+?)[\s_]*[(\[]([^()\[\]]+)[)\]]", plain)
        if bracketed and not bracketed[2].isdecimal():
            return cls(text, _name(bracketed[1]), units.tidied(bracketed[2]))
        if share := re.fullmatch(r"(?i)(.+?)(?:[\s_/]*%|[\s_](?:pct|percent))", plain):
            return cls(text, _name(share[1]), "%")
        name = _name(plain)
        unit = rf"(?:(?:{LENGTH_WORDS}|nodes?)_per_)?(?:{TIME_WORDS})|{LENGTH_WORDS}"
        split = re.fullmatch(rf"(.+?)_(?:in_|per_)?({unit})", name)
        # In t_100_um the length belongs to the place.
        if split is None or (re.fullmatch(LENGTH_WORDS, split[2]) and _PLACE.fullmatch(name)):
            return cls(text, name, "")
        written = plain[-len(split[2]) :]
        return cls(
            text, split[1], units.tidied(written if written.lower() == split[2] else split[2])
        )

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
        if found is None:
            return None
        return float(found[1]) * (units.factor(found[2] or LENGTH, LENGTH) or 1), bool(found[2])

    @property
    def axis(self) -> str:
        """Which coordinate it is, x, y or z; or else ""."""
        found = _AXIS.fullmatch("z" if self.name == "depth" else self.name)
        return found[1] if found else ""

    def factor(self, target: str, kind: str) -> float:
        """From its unit to the `target`, which is that of a `kind` such as a length; 1 if none."""
        found = units.factor(self.unit, target) if self.unit else 1.0
        if found is None:
            raise InputError(
                f"The unit of the column {self.text!r} is not a known {kind}. "
                "Rename the columns with --columns."
            )
        return found


def _name(text: str) -> str:
    # CamelCase parts words too, but a parameter such as V_T keeps its form.
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", text)
    return _snake(text.lower().replace("/", "_per_"))


def _snake(text: str) -> str:
    text = re.sub(r"(?<=[a-z\d])-(?=[a-z\d])", "_", text)
    return re.sub(r"[^\w.\-]+|_+", "_", re.sub(r"[\s_]+", "_", text)).strip("_.")


def time_factor(header: Header, time_unit: str | None) -> float | None:
    """Milliseconds for each unit of a column of times, or None if nothing gives its unit."""
    given = None if time_unit is None else units.factor(Header.of(f"t ({time_unit})").unit, TIME)
    if time_unit is not None and given is None:
        raise InputError(f"The time unit must be s, ms, us, ns or min, not {time_unit!r}.")
    if not header.unit:
        return given
    own = header.factor(TIME, "time")
    if given not in (None, own):
        raise InputError(f"The column {header.text!r} says {header.unit}, not {time_unit}.")
    return own
