"""Throughput against batch size, with a panel for each workload."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator

from jaxwave.bench.report import Report
from jaxwave.plots.style import COLOURS, DPI

_COLUMNS = 3
_KEY_WIDTH = 42
_DASHES = ("-o", "--s")


def draw(reports: Sequence[Report], file: Path) -> Figure:
    """One machine, or two with the second dashed."""
    results = [result for report in reports for result in report.results]
    workloads = list(dict.fromkeys(result.workload for result in results))
    ways = sorted({result.series[1:] for result in results if result.outcome == "ok"})
    colours = dict(zip(ways, COLOURS, strict=False))
    columns = min(_COLUMNS, len(workloads) + 1)
    rows = len(workloads) // columns + 1
    figure = Figure(figsize=(3.6 * columns, 3.0 * rows), layout="constrained")
    for k, workload in enumerate(workloads):
        _panel(figure.add_subplot(rows, columns, k + 1), workload, reports, colours)

    key = figure.add_subplot(rows, columns, len(workloads) + 1)
    key.axis("off")
    handles = [Line2D([], [], color=c, label=", ".join(way)) for way, c in colours.items()]
    for k, report in enumerate(reports):
        others = [f"{backend} on {device}" for backend, device in report.other_devices().items()]
        lines = [f"{_letter(k, reports)}{report.machine.title()}", *others]
        label = "\n".join(textwrap.fill(line, _KEY_WIDTH) for line in lines).replace("$", r"\$")
        handles += key.plot([], [], _DASHES[k], color="0.4", label=label)
    key.legend(handles=handles, loc="center", frameon=False, handlelength=3, fontsize=9)
    figure.savefig(file, dpi=DPI)
    return figure


def _letter(k: int, reports: Sequence[Report]) -> str:
    return f"{'AB'[k]}: " if len(reports) > 1 else ""


def _panel(
    ax: Axes, workload: str, reports: Sequence[Report], colours: dict[tuple[str, str], str]
) -> None:
    notes, sizes = [], set()
    for k, report in enumerate(reports):
        for series, results in report.by_series().items():
            if series[0] != workload:
                continue
            timed = [(r.batch, r.runs_per_second) for r in results if r.outcome == "ok"]
            if timed:
                ax.loglog(*zip(*timed, strict=True), _DASHES[k], color=colours[series[1:]])
            sizes |= {batch for batch, _ in timed}
        for outcome in ("wrong", "refused"):
            untimed = report.untimed().items()
            ways = [" ".join(s[1:]) for s, r in untimed if (s[0], r.outcome) == (workload, outcome)]
            notes += [f"{_letter(k, reports)}{', '.join(ways)}: {outcome}"] * bool(ways)
    ticks = sorted(sizes)[:: 1 + len(sizes) // 6]
    ax.set_xticks(ticks, [f"{size:,}" for size in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    low, high = ax.get_ylim() if sizes else (1, 10)
    ax.set(yscale="log", ylim=(low / 1.5, high * 1.5))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.set(xlabel="batch size", ylabel="runs per second")
    ax.set_title(workload, loc="left")
    ax.set_title("\n".join(notes), loc="right", fontsize=8)
