"""`jaxwave follow`."""

import sys
from typing import Annotated

import typer
from typer import Option

from jaxwave.cli import options
from jaxwave.cli.saving import Destinations
from jaxwave.errors import InputError

EXAMPLES = options.examples(
    "jaxwave follow fhn-ring nodes=100 --along J=0.04:2 --plot fold.png",
    "jaxwave follow fhn-delay J=1.5 --along eps=1e-12:0.01 --out gap.csv",
    "jaxwave follow mckean --along b=0.01:0.3 --json",
)


def command(
    model: options.ModelName,
    along: Annotated[str, Option(metavar="NAME=LOW:HIGH", help="The parameter and its bounds.")],
    parameters: options.Assignments = None,
    wave: Annotated[
        int | None,
        Option(help="Which row of `jaxwave waves`, from 0; by default the fastest stable one."),
    ] = None,
    max_points: Annotated[int, Option(help="The most points in each direction.")] = 500,
    out: options.Csv = None,
    plot: options.Picture = None,
    show: options.Shown = None,
    json: options.Json = False,
    force: options.Force = False,
) -> None:
    """Follow a wave along a parameter, through its folds."""
    destinations = Destinations(out, plot, force)
    from jaxwave import find_waves, follow
    from jaxwave.cli.parsing import bounded, build_model, pairs
    from jaxwave.cli.printing import print_frame, print_points

    name, bounds = bounded(along, "J=0.04:2")
    built, start = build_model(model, pairs(parameters, "J=0.5")), None
    if wave is not None:
        waves = find_waves(built)
        if not 0 <= wave < len(waves):
            raise InputError(f"There is no wave {wave}: {len(waves)} were found, numbered from 0.")
        start = waves[wave]
    branch = follow(built, name, bounds, wave=start, max_points=max_points)
    table = branch.to_dataframe()
    try:
        destinations.save_table(table)
    finally:
        if json:
            print_points(branch, table.to_dict("records"))
        elif len(table):
            print_frame(table)
            print(f"\nFirst end: {branch.first_end}.\nLast end: {branch.last_end}.")
        else:
            print("No travelling wave was found to start from.")
    destinations.save_picture(branch, show)
    if not branch.complete:
        print("Error: the branch stops early; its ends say why.", file=sys.stderr)
        raise typer.Exit(1)
