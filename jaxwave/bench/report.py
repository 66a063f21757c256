"""The benchmark's results, and their form as JSON."""

import dataclasses
import json
import math
import typing
from pathlib import Path
from typing import Any, Literal

from jaxwave.errors import InputError
from jaxwave.files.text import require_readable

FORMAT = "jaxwave-bench"

Backend = Literal["native", "xla", "opencl"]
BACKENDS: tuple[Backend, ...] = typing.get_args(Backend)
Precision = Literal["double", "single"]
PRECISIONS: tuple[Precision, ...] = typing.get_args(Precision)
# A workload, a backend and a precision.
Series = tuple[str, str, str]


@dataclasses.dataclass(frozen=True)
class Machine:
    """The device on which XLA runs, and the computer around it."""

    platform: str
    device: str
    count: int  # of accelerators, or of a CPU's usable cores
    processor: str
    system: str
    peak_of: Literal["process", "device"]
    versions: dict[str, str]

    def title(self) -> str:
        unit = "core" if self.platform == "cpu" else "device"
        return f"{self.device}, {self.count} {unit}{'s' * (self.count != 1)}"


@dataclasses.dataclass(frozen=True)
class Result:
    """One batch size of one series. Only a right answer has figures."""

    workload: str
    backend: Backend
    precision: Precision
    batch: int
    runs: int
    outcome: Literal["ok", "wrong", "refused"]
    reason: str | None = None
    error: float | None = None
    compile_seconds: float | None = None
    run_seconds: float | None = None
    runs_per_second: float | None = None
    peak_bytes: int | None = None
    device: str | None = None  # OpenCL's, or any other that is not the machine's

    @property
    def series(self) -> Series:
        return self.workload, self.backend, self.precision


@dataclasses.dataclass(frozen=True)
class Report:
    version: int
    quick: bool
    machine: Machine
    results: list[Result]
    # For each backend that is not here, what to install or change.
    missing: dict[str, str] | None = None

    def document(self) -> dict[str, object]:
        return {"format": FORMAT, **dataclasses.asdict(self)}

    def write(self, path: Path) -> None:
        path.write_text(json.dumps(self.document(), indent=1, allow_nan=False) + "\n")

    def by_series(self) -> dict[Series, list[Result]]:
        keys = dict.fromkeys(result.series for result in self.results)
        return {key: [result for result in self.results if result.series == key] for key in keys}

    def other_devices(self) -> dict[str, str]:
        """Of the backends that did not run on the machine's own."""
        return {result.backend: result.device for result in self.results if result.device}

    def untimed(self) -> dict[tuple[str, ...], Result]:
        """By series. The precision is left out if it makes no difference."""
        found = {}
        for result in (result for result in self.results if result.outcome != "ok"):
            alike = (r for r in self.results if r.series[:2] == result.series[:2])
            whole = all(r.reason == result.reason for r in alike)
            found[result.series[: 2 if whole else 3]] = result
        return found


def read(path: Path) -> Report:
    require_readable(path)
    try:
        # From bytes, json finds the encoding, which a shell's redirection may have changed.
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not JSON: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a result of `jaxwave bench --out`.")
    try:
        report = _built(Report, document, "")
        for k, result in enumerate(report.results):
            _require_consistent(result, f"results.{k}")
    except InputError as fault:
        raise InputError(f"{path} is damaged: {fault}") from None
    if not report.results:
        raise InputError(f"{path} has no results.")
    return report


def _built(kind: Any, value: Any, place: str) -> Any:
    """`value` as the annotation `kind` describes it."""
    parts = typing.get_args(kind)
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        fields = {}
        for field in dataclasses.fields(kind):
            inner = f"{place}.{field.name}".lstrip(".")
            if field.name not in value and field.default is not None:
                raise InputError(f"{inner} is missing.")
            fields[field.name] = _built(field.type, value.get(field.name), inner)
        return typing.cast(type, kind)(**fields)
    if typing.get_origin(kind) is list and isinstance(value, list):
        return [_built(parts[0], item, f"{place}.{k}") for k, item in enumerate(value)]
    if typing.get_origin(kind) is dict and isinstance(value, dict):
        return {key: _built(parts[1], item, f"{place}.{key}") for key, item in value.items()}
    if type(None) in parts:
        return None if value is None else _built(parts[0], value, place)
    if kind in (int, float):
        if type(value) in (int, float) and 0 <= value < 1e30 and kind(value) == value:
            return kind(value)
    elif type(value) is kind or (typing.get_origin(kind) is Literal and value in parts):
        return value
    raise InputError(f"{place} cannot be {json.dumps(value):.40}.")


def _require_consistent(result: Result, place: str) -> None:
    seconds, rate = result.run_seconds, result.runs_per_second
    if result.outcome != "ok":
        if seconds is not None or rate is not None:
            raise InputError(f"{place} has a time, though its outcome is {result.outcome}.")
    elif not (seconds and rate and result.batch) or result.compile_seconds is None:
        raise InputError(f"{place} lacks its batch or one of its times.")
    elif not math.isclose(seconds * rate, result.runs, rel_tol=1e-3):
        raise InputError(f"in {place}, runs_per_second is not runs / run_seconds.")
