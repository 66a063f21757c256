"""From `J=0.5` and `J=0.05:0.6:64` to a model and its axes."""

import contextlib
import math
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict, cast

import numpy as np

from jaxwave.cli.pulses import are_pulses, trains_in
from jaxwave.errors import InputError, unknown
from jaxwave.limits import MAX_POINTS, require_memory
from jaxwave.media.declaring import no_such_parameter
from jaxwave.media.labels import End
from jaxwave.media.model import Model
from jaxwave.media.paths import resolve
from jaxwave.media.sheet import Sheet
from jaxwave.models import model_class

_TIDIED_VALUES = 100_000
# The column of a list of links that a parameter takes, in place of the weights.
_COLUMNS = {"lengths": "length", "delays": "delay"}


class FileOptions(TypedDict, total=False):
    """Those of `read_array`."""

    sheet: str
    undirected: bool
    rows: End
    columns: str
    first_node: int
    named: bool
    values: str


def pairs(texts: list[str] | None, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"Expected a name and a value, as in {example}, not {text!r}.")
        if name in found:
            raise InputError(f"{name} is given twice.")
        found[name] = value
    return found


def build_model(name: str, texts: dict[str, str]) -> Model:
    with _warnings_as_notes():
        kind, texts = model_class(name)._understood(texts)
    for parameter in texts:
        if parameter.partition(".")[0] not in kind.specs():
            raise no_such_parameter(kind, parameter, kind.specs(), name)
    # A word that is the default's kind of value, such as a pulse's shape, is taken as it is.
    words = {name for name, default in kind.defaults().items() if isinstance(default, str)}
    values: dict[str, object] = {}
    with _warnings_as_notes():
        if _COLUMNS.keys() & texts.keys():
            from jaxwave.files.link_columns import HOW_TO_DELAY

            warnings.filterwarnings("ignore", f".*{HOW_TO_DELAY}")
        for parameter, text in texts.items():
            if parameter in getattr(kind, "_takes_names", ()):
                values[parameter] = _node(text)
            elif parameter in words or (parameter == "periodic" and text in ("x", "y")):
                values[parameter] = text
            else:
                values[parameter] = _value(parameter, text, _is_map(kind, parameter))
        model = kind(
            **{parameter: value for parameter, value in values.items() if "." not in parameter}
        )
    for parameter, value in values.items():
        if "." in parameter:
            if not isinstance(value, float):
                raise InputError(f"{parameter} must be one number, not {texts[parameter]!r}.")
            model = resolve(model, parameter).put(model, value, checked=True)
    return model


def _is_map(kind: type[Model], name: str) -> bool:
    spec = kind.specs()[name.partition(".")[0]]
    return issubclass(kind, Sheet) and spec.shape == "node" and name != "stimulus"


@contextlib.contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """Without the line of source that Python would print with each."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Note: {message}", file=sys.stderr)
        yield


def _node(text: str) -> float | str:
    """A node's number, or its name: `V1`, or `name:2` for one that looks like a number."""
    try:
        return float(text)
    except ValueError:
        return text.removeprefix("name:")


def file_and_options(text: str) -> tuple[Path, FileOptions] | None:
    """From `links.csv:undirected:first_node=1`. None if it does not start with a file."""
    parts = text.split(":")
    # A path may have colons of its own.
    paths = {k: os.path.expanduser(":".join(parts[:k])) for k in range(len(parts), 0, -1)}
    count = next((k for k, path in paths.items() if os.path.isfile(path)), None)
    if count is None:
        return None
    options: dict[str, object] = {}
    for part in parts[count:]:
        name, equals, value = part.partition("=")
        name, value = name.strip().replace("-", "_"), value.strip(" '\"")
        kind = FileOptions.__annotations__.get(name)
        if kind is None:
            raise unknown("option", name, FileOptions.__annotations__, paths[count])
        if name in options or not (value or (kind is bool and not equals)):
            raise InputError(f"In {text}, give {name} once, and with a value.")
        if kind is bool:
            options[name] = {"": True, "true": True, "false": False}.get(value.lower(), value)
        else:
            options[name] = int(value) if kind is int and value.isdecimal() else value
    # `read_array` checks the values.
    return Path(paths[count]), cast(FileOptions, options)


def _value(name: str, text: str, is_map: bool = False) -> object:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if name == "stimulus" and are_pulses(text) and not os.path.isfile(text):
        return trains_in(text)
    try:
        numbers = _numbers(text)
    except ValueError:
        if found := file_and_options(text):
            from jaxwave import read_stimulus
            from jaxwave.files.arrays import explained_array
            from jaxwave.files.maps import explained_map

            path, options = found
            if name == "stimulus" and options:
                raise InputError(f"stimulus={text}: a stimulus's file takes no options.") from None
            if name == "stimulus":
                return read_stimulus(path)
            if is_map and options.keys() - {"sheet"}:
                raise InputError(
                    f"{name}={text}: a map's file has only the option sheet."
                ) from None
            value, account = (
                explained_map(path, options.get("sheet"))
                if is_map
                else explained_array(path, **options, preferred=_COLUMNS.get(name))
            )
            account.warn()
            return value
        is_range = ":" in text and not isinstance(_node(text.partition(":")[0]), str)
        hint = " To sweep a range, use `jaxwave sweep` with --over." if is_range else ""
        raise InputError(
            f"{name}={text} is not a number, a list of them or a file.{hint}"
        ) from None
    return numbers if "," in text or "[" in text else numbers[0]


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.strip("[]").removesuffix(",").split(",")]


def bounded(text: str, example: str) -> tuple[str, tuple[float, float]]:
    """The name and ends in `name=low:high`."""
    ((name, ends),) = pairs([text], example).items()
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise InputError(
            f"Expected a name and two bounds, as in {example}, not {text!r}."
        ) from None
    return name, (low, high)


def axis_values(name: str, text: str) -> np.ndarray:
    """The values of `start:stop:count`, `start:stop:count:log` or `a,b,c`."""
    parts = text.split(":")
    geometric = parts[3:] == ["log"]
    try:
        if len(parts) == 1:
            ends, count = _numbers(text), None
        else:
            *ends, count = map(float, parts[:3])
        if count is not None and len(parts) != 3 + geometric:
            raise ValueError
    except ValueError:
        raise InputError(
            f"Cannot read the range {name}={text}. "
            "Write start:stop:count, start:stop:count:log, or values with commas."
        ) from None
    if not all(map(math.isfinite, ends)):
        raise InputError(f"The range {name}={text} must be finite.")
    if count is None:
        return np.array(ends)
    start, stop = ends
    if not (count.is_integer() and 1 <= count <= MAX_POINTS):
        raise InputError(f"In {name}={text}, the count must be whole, from 1 to {MAX_POINTS:,}.")
    if geometric and not (min(ends) > 0 or max(ends) < 0):
        raise InputError(f"In {name}={text}, a log range cannot touch or cross 0.")
    require_memory(64 * count, f"The range {name}={text}", "Use fewer values.")
    values = (np.geomspace if geometric else np.linspace)(start, stop, int(count))
    if count <= _TIDIED_VALUES:
        # 0.30000000000000004 was meant to be 0.3, and 99.99999999999997 a whole number.
        return np.array([float(f"{value:.14g}") for value in values])
    return values
