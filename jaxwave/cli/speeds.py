"""`jaxwave speeds`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxwave.cli import options
from jaxwave.cli.saving import Destinations

EXAMPLES = options.examples(
    "jaxwave speeds spikes.csv --out waves.csv",
    "jaxwave speeds spikes.txt --columns position_um,time --time-unit s --max-step 2",
    "jaxwave speeds spike_list.csv --positions electrodes.csv",
)

_PRINTED_WAVES = 60


def command(
    file: Annotated[Path, Argument(help="Spikes: a time, and a position, node or electrode.")],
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
    out: options.Csv = None,
    json: options.Json = False,
    plot: options.Picture = None,
    force: options.Force = False,
) -> None:
    """Group recorded spikes into waves, with their speeds. `fit` reads what --out writes."""
    destinations = Destinations(out, plot, force)
    from jaxwave import speeds
    from jaxwave.cli.printing import cell, print_json, print_table

    waves = speeds(
        file,
        max_step=max_step,
        isolation=isolation,
        positions=positions,
        mid_line=mid_line,
        columns=columns,
        time_unit=time_unit,
        sheet=sheet,
    )
    notes = waves.attrs["notes"]
    speed = next(name for name in waves if name.startswith("speed"))
    parts = {way: waves[speed][waves.direction == way] for way in ("forward", "backward")}
    summary = {
        way: {"count": len(part), f"median_{speed}": float(part.median())}
        for way, part in parts.items()
    }
    if json:
        print_json(summary | {"notes": notes, "waves": waves.to_dict("records")})
    else:
        # Of the arrival times, only the first.
        shown = waves.iloc[:_PRINTED_WAVES, : list(waves).index(speed) + 3]
        if len(shown):
            print_table(
                list(shown), ([cell("", x) for x in row] for row in shown.itertuples(False)), False
            )
            print(f"... and {len(waves) - len(shown)} more\n" * (len(waves) > len(shown)))
        rows = ([way, *(cell("", x) for x in entry.values())] for way, entry in summary.items())
        print_table(["direction", "waves", f"median {speed}"], rows)
        print(end="\n" * bool(notes))
        for note in notes:
            print(f"- {note}")
    destinations.save_table(waves)
    destinations.save_picture(waves)
