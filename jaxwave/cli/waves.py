"""`jaxwave waves`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxwave.cli import options
from jaxwave.cli.saving import Destinations
from jaxwave.errors import InputError

if TYPE_CHECKING:
    from jaxwave.waves.wave import Wave

EXAMPLES = options.examples(
    "jaxwave waves transmission-line weights=1.2,0.6,0.3 --plot profiles.png",
    "jaxwave waves transmission-line --totals 1.7:2.5:41 --plot branches.png",
    "jaxwave waves ei-chain coupling=1 c_ie=4 c_ei=0.6 --json",
    "jaxwave waves pwl-adex --inadmissible",
    "jaxwave waves fhn-delay J=1.5 eps=1e-6",
)


def command(
    model: options.ModelName,
    parameters: options.Assignments = None,
    inadmissible: Annotated[
        bool, Option("--inadmissible", help="Also list candidates that are not waves.")
    ] = False,
    standing: Annotated[
        bool, Option("--standing", help="Also list a cable's pulses that do not move.")
    ] = False,
    max_period: Annotated[int | None, Option(help="The longest period to search in full.")] = None,
    plot: options.Picture = None,
    totals: Annotated[
        str | None,
        Option(metavar="RANGE", help="Draw speed against these total weights, not profiles."),
    ] = None,
    json: options.Json = False,
    force: options.Force = False,
) -> None:
    """List the travelling waves that a model can carry."""
    destinations = Destinations(None, plot, force)
    if totals is not None and plot is None:
        raise InputError("--totals says what to draw, so it needs --plot.")
    import numpy as np

    from jaxwave import find_waves
    from jaxwave.cli.parsing import axis_values, build_model, pairs
    from jaxwave.cli.printing import cell, print_json, print_table
    from jaxwave.media.parameters import plain

    weights = None if totals is None else axis_values("totals", totals)
    built = build_model(model, pairs(parameters, "weights=1.2,0.6"))
    waves = find_waves(built, inadmissible=inadmissible, standing=standing, max_period=max_period)
    if json:
        listed = [
            wave.summary() | {"admissible": wave.admissible, "fault": wave.fault} | _more(wave)
            for wave in waves
        ]
        print_json(
            {"model": built.title(), "parameters": plain(built.parameters()), "waves": listed}
            | {"search": waves.search, "complete": waves.complete, **waves.facts}
        )
    else:
        rows = [wave.summary() | ({"fault": wave.fault} if inadmissible else {}) for wave in waves]
        for row, wave in zip(rows, waves, strict=True):
            if wave.solution is None:
                # In full, since an unstable wave needs every digit.
                row["launched by"] = " ".join(
                    f"{k}=" + ",".join(f"{x:.15g}" for x in np.ravel(v))
                    for k, v in wave.stimulus.items()
                )
            elif len(wave.multipliers):
                row["leading"] = f"{wave.multipliers[0]:.4g}".replace("+0j", "").replace("j", "i")
        if rows:
            print_table(
                list(rows[0]), ([cell(*item) for item in row.items()] for row in rows), wrap=False
            )
        else:
            print("No travelling wave was found.")
        print(f"\nSearch: {waves.search}")
        for name, fact in waves.facts.items():
            parts = fact.items() if isinstance(fact, dict) else [("", fact)]
            for key, value in parts:
                print(
                    f"{name} {key}".strip() + ":", ", ".join(cell("", x) for x in np.ravel(value))
                )
    destinations.save_picture(waves, totals=weights)


def _more(wave: "Wave") -> dict[str, object]:
    """A solved wave is launched by a whole state, which is too long to print."""
    if wave.solution is None:
        return {"stimulus": wave.stimulus}
    pairs = [[value.real, value.imag] for value in wave.multipliers]
    return {"multipliers": pairs} if pairs else {}
