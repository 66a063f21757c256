"""`jaxwave fit`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from jaxwave.cli import options
from jaxwave.cli.saving import Destinations
from jaxwave.errors import InputError

EXAMPLES = options.examples(
    "jaxwave fit transmission-line speeds.csv --free weights",
    "jaxwave fit fhn-ring arrivals.xlsx nodes=100 duration=8 --free J,eps --plot fit.png",
    "jaxwave fit ei-chain times.txt coupling=1,1,1 --free coupling --columns node,time",
    "jaxwave fit fhn-network arrivals.csv weights=links.csv --free weights --links found.csv",
)


def command(
    model: options.ModelName,
    words: Annotated[
        list[str],
        Argument(
            metavar="FILE [NAME=VALUE]...",
            help="The observations, and parameters: fixed values, or where a free one starts.",
        ),
    ],
    free: Annotated[list[str], Option(metavar="NAMES", help="The parameters to fit, with commas.")],
    bounds: Annotated[
        list[str] | None, Option(metavar="NAME=LOW:HIGH", help="Limits for a free parameter.")
    ] = None,
    solve: Annotated[
        bool, Option("--solve", help="Predict from the solved wave in place of runs.")
    ] = False,
    loss: Annotated[str, Option(help="squares, or against outliers huber or cauchy.")] = "squares",
    sparsity: Annotated[
        str,
        Option(
            metavar="NUMBER|auto",
            help="Penalty on the sum of |values|. With auto, held-out trials say which are 0.",
        ),
    ] = "0",
    smoothness: Annotated[
        float, Option(help="Penalty on differences of neighbours. A map chooses its own.")
    ] = 0.0,
    bootstrap: Annotated[int, Option(help="Take the intervals from this many refits.")] = 0,
    starts: Annotated[int | None, Option(help="How many starts descend together.")] = None,
    steps: Annotated[int | None, Option(help="Steps of Adam before the polish.")] = None,
    seed: Annotated[int, Option(help="Seed of the starts and the bootstrap.")] = 0,
    columns: options.Columns = None,
    time_unit: options.TimeUnit = None,
    sheet: options.SheetName = None,
    spacing: options.Spacing = None,
    first_node: options.FirstNode = None,
    direction: options.Direction = None,
    positions: options.Positions = None,
    signal: options.Signal = None,
    solver: options.Solver = None,
    dt: options.Step = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write each observation's residual (.csv).")
    ] = None,
    links: Annotated[
        Path | None, Option(metavar="FILE", help="Write each link's estimate and errors (.csv).")
    ] = None,
    json: options.Json = False,
    plot: options.Picture = None,
    force: options.Force = False,
) -> None:
    """Fit parameters to observed speeds, other outputs or arrival times."""
    destinations, link_table = Destinations(out, plot, force), Destinations(links, None, force)
    files = [word for word in words if "=" not in word or Path(word).is_file()]
    if len(files) != 1:
        raise InputError(f"Give one file of observations, not {', '.join(files) or 'none'}.")
    from jaxwave import fit
    from jaxwave.cli.parsing import build_model, pairs
    from jaxwave.cli.printing import print_json
    from jaxwave.infer.result import FitInterrupted

    limits = pairs(bounds, "weights=0:2")
    fitting = partial(
        fit,
        build_model(model, pairs([word for word in words if word not in files], "J=0.5")),
        Path(files[0]).expanduser(),
        [name.strip() for names in free for name in names.split(",")],
        bounds={name: [end or None for end in text.split(":")] for name, text in limits.items()},
        solve=solve,
        loss=loss,
        sparsity=_sparsity(sparsity),
        smoothness=smoothness,
        bootstrap=bootstrap,
        starts=starts,
        steps=steps,
        seed=seed,
        columns=columns,
        time_unit=time_unit,
        sheet=sheet,
        spacing=spacing,
        first_node=first_node,
        direction=direction,
        positions=positions,
        signal=signal,
        solver=solver,
        dt=dt,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        backend=backend,
    )
    try:
        result, interrupted = fitting(), False
    except FitInterrupted as interruption:
        result, interrupted = interruption.fit, True
    if json:
        names = "estimate stderr intervals labels covariance residuals cost rank converged"
        names += " identifiable fits fixed at_bound alternatives notes backend backend_reason"
        print_json(
            {"model": result.model.title()}
            | {name: getattr(result, name) for name in names.split()}
            | ({"names": list(result.parameters["name"])} if "name" in result.parameters else {})
            | ({} if result.held_out is None else {"held_out": result.held_out.to_dict("list")})
        )
    else:
        print(result.report())
    destinations.save_table(result.table)
    destinations.save_picture(result)
    if links is not None:
        if (table := result.links) is None:
            raise InputError(
                f"{links} is not written, because no link's weight or length was free."
            )
        link_table.save_table(table)
    if not result.converged:
        cause = "was interrupted before it converged" if interrupted else "did not converge"
        typer.echo(f"Error: the fit {cause}.", err=True)
        raise typer.Exit(130 if interrupted else 1)


def _sparsity(text: str) -> float | Literal["auto"]:
    try:
        return "auto" if text == "auto" else float(text)
    except ValueError:
        raise InputError(f"--sparsity must be a number or auto, not {text!r}.") from None
