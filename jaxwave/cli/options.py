"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

PICTURES = (".png", ".pdf", ".svg")

ModelName = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="A name from `jaxwave models`; path/to/file.py:Name; or a .cellml or .mmt file, "
        "as FILE:cable, FILE:sheet or FILE:cell.",
    ),
]
Assignments = Annotated[
    list[str] | None,
    Argument(
        metavar="[NAME=VALUE]...",
        help="Parameters. A value is a number, a list like 1,2,3, true or false, or a file.",
    ),
]
Solver = Annotated[
    str | None,
    Option(
        help="rk4; the adaptive tsit5, dopri5, dopri8, bosh3 or heun; or, if stiff, kvaerno3, "
        "kvaerno4 or kvaerno5; for membranes, split; for sheets, euler or split. By default the "
        "model chooses."
    ),
]
Step = Annotated[float | None, Option(help="The fixed step, or an adaptive solver's longest.")]
Rtol = Annotated[float | None, Option(help="An adaptive solver's relative tolerance.")]
Atol = Annotated[
    float | None, Option(help="Its absolute one; by default, --rtol in the units of the state.")
]
MaxSteps = Annotated[int | None, Option(help="Give up after this many steps.")]
Backend = Annotated[
    str, Option(help="native (compiled C, on a CPU), xla, or auto for the faster one that can run.")
]
Errors = Annotated[
    bool, Option("--errors", help="Run more finely too, and give each output's estimated error.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document in place of the table.")]
Picture = Annotated[Path | None, Option(metavar="FILE", help="Draw the result (.png, .pdf, .svg).")]
RunPicture = Annotated[
    Path | None,
    Option(metavar="FILE", help="Draw the run (.png, .pdf, .svg), or animate a sheet (.gif)."),
]
Csv = Annotated[Path | None, Option(metavar="FILE", help="Write the whole table (.csv).")]
Shown = Annotated[str | None, Option("--show", metavar="OUTPUT", help="The output to draw.")]
StorePath = Annotated[Path, Argument(metavar="STORE", help="From `jaxwave sweep --out`.")]
Device = Annotated[str | None, Option(help="cpu, gpu or tpu. By default JAX chooses.")]
Columns = Annotated[
    str | None,
    Option(metavar="NAMES", help="Name the file's columns, as in node,time_ms; or wide; or image."),
]
TimeUnit = Annotated[str | None, Option(help="The unit of times whose header has none: s, ms, us.")]
SheetName = Annotated[str | None, Option(help="Which sheet of a workbook to read.")]
Spacing = Annotated[str | None, Option(help="Distance between nodes or pixels, such as 100um.")]
Signal = Annotated[
    str | None, Option(metavar="COLUMN", help="The signal of tracked cells; -COLUMN if it falls.")
]
FirstNode = Annotated[int | None, Option(help="What the table calls node 0.")]
Direction = Annotated[str | None, Option(help="Use only forward or backward waves.")]
Positions = Annotated[
    Path | None, Option(metavar="FILE", help="A table of where each electrode or node is.")
]
Force = Annotated[bool, Option("--force", help="Overwrite files that exist.")]


def names_in(text: str | None) -> list[str] | None:
    """From an option such as `J,eps`, if it was given."""
    return None if text is None else [name.strip() for name in text.split(",")]


def examples(*lines: str) -> str:
    # The backspace keeps the paragraph from being wrapped.
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in lines)
