"""`jaxwave read`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxwave.cli import options
from jaxwave.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd

EXAMPLES = options.examples(
    "jaxwave read speeds.csv --model ei-chain",
    "jaxwave read arrivals.xlsx nodes=100 --model fhn-ring --spacing 100um",
    "jaxwave read points.csv --model adex-neuron --as points",
    "jaxwave read spikes.csv --as spikes --positions electrodes.csv",
    "jaxwave read links.csv:undirected --as array",
)

# The options that each kind of file takes.
_KINDS = {
    "observations": "model columns time_unit sheet spacing first_node direction positions",
    "points": "model sheet",
    "spikes": "columns time_unit sheet positions",
    "array": "columns sheet first_node",
}
_PRINTED_ROWS, _PRINTED_COLUMNS = 12, 10


def command(
    file: Annotated[str, Argument(help="A table, a list of spikes, a matrix or a list of links.")],
    parameters: options.Assignments = None,
    kind: Annotated[
        str, Option("--as", help="observations (for fit), points, spikes (for speeds) or array.")
    ] = "observations",
    model: Annotated[str | None, Option(help="The model of observations or points.")] = None,
    columns: options.Columns = None,
    time_unit: options.TimeUnit = None,
    sheet: options.SheetName = None,
    spacing: options.Spacing = None,
    first_node: options.FirstNode = None,
    direction: options.Direction = None,
    positions: options.Positions = None,
    json: options.Json = False,
) -> None:
    """Show how a file is understood, without running anything."""
    if kind not in _KINDS:
        raise unknown("kind of file", kind, _KINDS)
    given = {
        "model": model,
        "columns": columns,
        "time_unit": time_unit,
        "sheet": sheet,
        "spacing": spacing,
        "first_node": first_node,
        "direction": direction,
        "positions": positions,
    }
    chosen = {name: value for name, value in given.items() if value is not None}
    for name in chosen.keys() - _KINDS[kind].split():
        raise InputError(f"--{name.replace('_', '-')} does not apply with --as {kind}.")
    if model is None and ("model" in _KINDS[kind] or parameters):
        raise InputError("Give --model, or --as spikes or --as array with no parameters.")
    from jaxwave.cli.printing import cell, print_json, print_table

    frame, notes = _understood(file, kind, parameters, chosen)
    if json:
        print_json({"as": kind, "notes": notes, "rows": frame.to_dict("records")})
        return
    shown = frame.iloc[:_PRINTED_ROWS, :_PRINTED_COLUMNS]
    rows = ([cell("", value) for value in row] for row in shown.itertuples(False))
    print_table(list(map(str, shown)), rows, wrap=False)
    print(f"\nIn all: {len(frame):,} rows of {frame.shape[1]:,} columns.", *notes, sep="\n")


def _understood(
    file: str, kind: str, parameters: list[str] | None, chosen: dict
) -> "tuple[pd.DataFrame, list[str]]":
    import pandas as pd

    from jaxwave.cli.parsing import build_model, pairs
    from jaxwave.infer.observed.observations import Reading, read_observations
    from jaxwave.infer.spikes import read_spikes
    from jaxwave.sweeps.points.samples import read_points

    path = Path(file).expanduser()
    if kind == "array":
        return _array(file, chosen)
    if kind == "spikes":
        return read_spikes(path, **chosen)
    model = build_model(chosen.pop("model"), pairs(parameters, "J=0.5"))
    if kind == "points":
        columns, notes = read_points(model, path, **chosen)
        return pd.DataFrame(columns), notes
    observations = read_observations(model, path, Reading(**chosen))
    return observations.frame.drop(columns="clock", errors="ignore"), observations.notes


def _array(file: str, chosen: dict) -> "tuple[pd.DataFrame, list[str]]":
    import numpy as np
    import pandas as pd

    from jaxwave.cli.parsing import file_and_options
    from jaxwave.files.arrays import explained_array

    path, attached = file_and_options(file) or (Path(file), {})
    value, account = explained_array(path, **{**attached, **chosen})
    names = getattr(value, "names", None)
    if not isinstance(value, np.ndarray):
        ends = {"sender": value.senders.array, "receiver": value.receivers.array}
        links = {
            end: nodes if names is None else np.take(names, nodes) for end, nodes in ends.items()
        }
        return pd.DataFrame(
            links | {attached.get("values", "weight"): value.weights}
        ), account.sentences
    rows = np.atleast_1d(np.asarray(value))
    frame = pd.DataFrame(rows.reshape(len(rows), -1), columns=names if rows.ndim == 2 else None)
    if names is not None:
        frame.insert(0, "", names)
    return frame, account.sentences
