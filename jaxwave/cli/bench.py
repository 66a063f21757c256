"""`jaxwave bench`."""

import dataclasses
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from jaxwave.cli import options
from jaxwave.cli.options import names_in
from jaxwave.cli.saving import Destinations
from jaxwave.errors import InputError

if TYPE_CHECKING:
    from jaxwave.bench.comparison import Row
    from jaxwave.bench.report import Report, Result

EXAMPLES = options.examples(
    "jaxwave bench --quick",
    "jaxwave bench --backend xla,opencl --only lattice",
    "jaxwave bench --device gpu --out gpu.json --plot gpu.png",
    "jaxwave bench --compare cpu.json gpu.json",
)


def command(
    quick: Annotated[bool, Option("--quick", help="Two batch sizes, timed once.")] = False,
    device: options.Device = None,
    only: Annotated[
        str | None, Option(metavar="NAMES", help="Some of lattice,cable,delay,event,gradient.")
    ] = None,
    backend: Annotated[
        str | None,
        Option(metavar="NAMES", help="Some of native,xla,opencl. By default, all that are here."),
    ] = None,
    compare: Annotated[
        tuple[Path, Path] | None,
        Option(metavar="A B", help="Run nothing, and set two saved results side by side."),
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the results (.json).")] = None,
    json: options.Json = False,
    plot: options.Picture = None,
    force: options.Force = False,
) -> None:
    """Time fixed workloads on each backend of this machine, and check their answers."""
    if compare is not None and (quick or device or out or only is not None or backend is not None):
        raise InputError(
            "--compare runs nothing, so it takes no --quick, --device, --backend, --only or --out."
        )
    destinations = Destinations(out, plot, force, (".json",))
    if compare is not None:
        _compare(compare, json, destinations)
        return
    from jaxwave.bench.picture import draw
    from jaxwave.bench.report import Report
    from jaxwave.bench.timing import run
    from jaxwave.cli.printing import print_json

    report = run(names_in(only), device, quick, _tell, names_in(backend))
    try:
        destinations.save_table_with(Report.write, report)
    finally:
        # Even if the disk is full, the work reaches the screen.
        if json:
            print_json(report.document())
        else:
            _print_report(report)
    destinations.save_picture_with(draw, [report])
    if wrong := dict.fromkeys(r.workload for r in report.results if r.outcome == "wrong"):
        print(f"Error: wrong answers in {', '.join(wrong)}.", file=sys.stderr)
        raise typer.Exit(1)


def _tell(result: "Result") -> None:
    print(f"{', '.join(result.series)}, batch {result.batch:,}: {result.outcome}", file=sys.stderr)


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _print_machine(report: "Report", label: str = "") -> None:
    machine, form = report.machine, "quick" if report.quick else "full"
    print(f"{label}{machine.title()}, {machine.system}; workloads v{report.version}, {form}")
    print(" " * len(label) + ", ".join(f"{k} {v}" for k, v in machine.versions.items()))
    for backend, device in report.other_devices().items():
        print(f"{' ' * len(label)}{backend} on {device}")


def _print_report(report: "Report") -> None:
    from jaxwave.cli.printing import print_table

    def row(r: "Result") -> list[str]:
        peak = r.peak_bytes and r.peak_bytes / 1e6
        figures = map(_figure, (r.compile_seconds, r.run_seconds, r.runs_per_second, peak))
        check = f"{r.error:.0e}" if r.outcome == "ok" else r.outcome
        return [*r.series, f"{r.batch:,}", check, *figures]

    _print_machine(report)
    print()
    header = ["workload", "backend", "precision", "batch", "error", "compile s", "run s", "runs/s"]
    print_table([*header, "peak MB"], map(row, report.results), wrap=False)
    print(f"\nPeak memory is the {report.machine.peak_of}'s, since the benchmark began.")
    for series, result in report.untimed().items():
        print(f"{', '.join(series)}: {result.outcome}. {result.reason}")
    for backend, remedy in (report.missing or {}).items():
        print(f"{backend} was not timed. {remedy}")
    _print_fastest(report)


def _print_fastest(report: "Report") -> None:
    from jaxwave.bench.comparison import rankings
    from jaxwave.bench.report import BACKENDS
    from jaxwave.cli.printing import print_table

    ranked = rankings(report)
    timed = {result.backend for results in ranked.values() for result in results}
    backends = [name for name in BACKENDS if name in timed]
    if len(backends) < 2:
        return
    rows = []
    for key, results in ranked.items():
        rates = {result.backend: result.runs_per_second for result in results}
        rows.append([*key, *(_figure(rates.get(name)) for name in backends), results[0].backend])
    print("\nRuns per second, each at its best batch size:\n")
    print_table(["workload", "precision", *backends, "fastest"], rows, wrap=False)
    if report.quick:
        print("\n--quick does not fill a GPU, so leave it out to choose a backend for one.")


def _compare(paths: tuple[Path, Path], json: bool, destinations: Destinations) -> None:
    from jaxwave.bench.comparison import read_pair, side_by_side
    from jaxwave.bench.picture import draw
    from jaxwave.cli.printing import print_json, print_table

    a, b = read_pair(*(path.expanduser() for path in paths))
    rows = side_by_side(a, b)
    if a.quick != b.quick:
        print("Only one of these is --quick, which stops at smaller batches.", file=sys.stderr)
    if json:
        machines = {"a": dataclasses.asdict(a.machine), "b": dataclasses.asdict(b.machine)}
        plain = [dataclasses.asdict(row) for row in rows]
        print_json({"version": a.version, **machines, "rows": plain})
    else:
        _print_machine(a, "A: ")
        _print_machine(b, "B: ")
        print()
        sides = [f"{side} {name}" for side in "AB" for name in ("runs/s", "batch", "compile s")]
        header = ["workload", "backend", "precision", *sides, "B / A"]
        print_table(header, map(_compared, rows), wrap=False)
    destinations.save_picture_with(draw, [a, b])


def _compared(row: "Row") -> list[str]:
    cells = [row.workload, row.backend, row.precision]
    for r in (row.a, row.b):
        if r is None or r.outcome != "ok":
            cells += [r.outcome if r else "-", "-", "-"]
        else:
            cells += [_figure(r.runs_per_second), f"{r.batch:,}", _figure(r.compile_seconds)]
    return [*cells, _figure(row.b_over_a)]
