"""`jaxwave speeds`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxwave.cli import options
from jaxwave.cli.saving import Destinations

if TYPE_CHECKING:
    import pandas as pd

EXAMPLES = options.examples(
    "jaxwave speeds spikes.csv --out waves.csv",
    "jaxwave speeds spikes.txt --columns position_um,time --time-unit s --max-step 2",
    "jaxwave speeds spike_list.csv --positions electrodes.csv",
    "jaxwave speeds tracked_cells.csv --signal ratio --plot waves.png",
)

_PRINTED_WAVES = 60


def command(
    file: Annotated[
        Path,
        Argument(help="Spikes with their places, tracked cells' signals, or an image of times."),
    ],
    max_step: Annotated[float, Option(help="Longest time from place to place, in ms.")] = 1.0,
    isolation: Annotated[
        float, Option(help="Least time to another spike at the same place, in ms.")
    ] = 3.0,
    positions: options.Positions = None,
    mid_line: Annotated[
        bool | None,
        Option(help="Keep waves that start mid-line. By default, unless most spikes are in none."),
    ] = None,
    columns: options.Columns = None,
    time_unit: options.TimeUnit = None,
    sheet: options.SheetName = None,
    signal: options.Signal = None,
    spacing: options.Spacing = None,
    shape: Annotated[
        str | None, Option(help="In two dimensions: plane or ring. By default, as each wave is.")
    ] = None,
    out: options.Csv = None,
    json: options.Json = False,
    plot: options.Picture = None,
    force: options.Force = False,
) -> None:
    """Group recorded spikes into waves, with their speeds. `fit` reads what --out writes."""
    destinations = Destinations(out, plot, force)
    from jaxwave import speeds
    from jaxwave.cli.printing import cell, print_json, print_table
    from jaxwave.infer.planar.fronts import SHAPES

    waves = speeds(
        file,
        max_step=max_step,
        isolation=isolation,
        positions=positions,
        mid_line=mid_line,
        columns=columns,
        time_unit=time_unit,
        sheet=sheet,
        signal=signal,
        spacing=spacing,
        shape=shape,
    )
    notes, in_plane = waves.attrs["notes"], "shape" in waves
    speed = next(name for name in waves if name.startswith("speed"))
    kind, kinds = ("shape", SHAPES) if in_plane else ("direction", ("forward", "backward"))
    parts = {way: waves[speed][waves[kind] == way] for way in kinds}
    summary = {
        way: {"count": len(part), f"median_{speed}": float(part.median())}
        for way, part in parts.items()
    }
    if json:
        print_json(summary | {"notes": notes, "waves": waves.to_dict("records")})
    else:
        shown = waves.iloc[:_PRINTED_WAVES]
        # Of the arrival times, only the first.
        shown = _with_errors(shown) if in_plane else shown.iloc[:, : list(waves).index(speed) + 3]
        if len(shown):
            print_table(
                list(shown), ([cell("", x) for x in row] for row in shown.itertuples(False)), False
            )
            print(f"... and {len(waves) - len(shown)} more\n" * (len(waves) > len(shown)))
        rows = ([way, *(cell("", x) for x in entry.values())] for way, entry in summary.items())
        print_table([kind, "waves", f"median {speed}"], rows)
        print(end="\n" * bool(notes))
        for note in notes:
            print(f"- {note}")
    destinations.save_table(waves)
    destinations.save_picture(waves)


def _with_errors(waves: "pd.DataFrame") -> "pd.DataFrame":
    """Each value and its error in one column, without those that no wave has."""
    shown = waves.dropna(axis=1, how="all")
    for error in [name for name in shown if "_error" in name]:
        name = error.replace("_error", "")
        pairs = zip(shown[name], shown[error], strict=True)
        texts = ["" if math.isnan(x) else f"{x:.5g} +- {dx:.2g}" for x, dx in pairs]
        shown = shown.assign(**{name: texts}).drop(columns=error)
    return shown
