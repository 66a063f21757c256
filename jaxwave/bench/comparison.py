"""Backends, or two machines, side by side: each at its best batch size."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

from jaxwave.bench.report import Report, Result, read
from jaxwave.bench.workloads import VERSION, WORKLOADS
from jaxwave.errors import InputError, unknown


@dataclasses.dataclass(frozen=True)
class Row:
    """The best result of each of two machines, if it has one, and the ratio of their speeds."""

    workload: str
    backend: str
    precision: str
    a: Result | None
    b: Result | None
    b_over_a: float | None


def read_pair(first: Path, second: Path) -> tuple[Report, Report]:
    a, b = read(first), read(second)
    if a.version != b.version:
        raise InputError(
            f"{first} ran version {a.version} of the workloads and {second} version {b.version}, "
            "so they did different work. Run both with the same jaxwave."
        )
    for path, report in ((first, a), (second, b)):
        for result in report.results:
            if report.version == VERSION and result.workload not in WORKLOADS:
                raise unknown("workload", result.workload, WORKLOADS, str(path))
    if not {r.workload for r in a.results} & {r.workload for r in b.results}:
        raise InputError(f"{first} and {second} have no workload in common.")
    return a, b


def rankings(report: Report) -> dict[tuple[str, str], list[Result]]:
    """For each workload and precision, the backends that were timed, the fastest first."""
    found: dict[tuple[str, str], list[Result]] = {}
    for (workload, _, precision), results in report.by_series().items():
        best = _best(results)
        if best is not None and best.outcome == "ok":
            found.setdefault((workload, precision), []).append(best)
    return {key: sorted(found[key], key=_rate, reverse=True) for key in found}


def side_by_side(a: Report, b: Report) -> list[Row]:
    """A row for each series, and for a workload's fastest backend if there is more than one."""
    sides = a.by_series(), b.by_series()
    keys = list(dict.fromkeys([*sides[0], *sides[1]]))
    rows = []
    for workload, precision in dict.fromkeys((key[0], key[2]) for key in keys):
        own = [key for key in keys if key[::2] == (workload, precision)]
        pairs = {key[1]: [_best(side.get(key, [])) for side in sides] for key in own}
        if len(pairs) > 1:
            pairs["fastest"] = [_fastest(side) for side in zip(*pairs.values(), strict=True)]
        for backend, (one, other) in pairs.items():
            rates = [result and result.runs_per_second for result in (one, other)]
            ratio = rates[1] / rates[0] if rates[0] and rates[1] else None
            rows.append(Row(workload, backend, precision, one, other, ratio))
    return rows


def _best(results: list[Result]) -> Result | None:
    """A series with one wrong answer has no speed, whatever its other batches gave."""
    return next((r for r in results if r.outcome == "wrong"), None) or _fastest(results)


def _fastest(results: Iterable[Result | None]) -> Result | None:
    return max(filter(None, results), key=_rate, default=None)


def _rate(result: Result) -> float:
    return result.runs_per_second or 0.0
