"""`jaxwave run`."""

import atexit
import gc
import sys
from typing import TYPE_CHECKING

import typer

from jaxwave.cli import options
from jaxwave.cli.saving import Destinations

if TYPE_CHECKING:
    from jaxwave.media.model import Model
    from jaxwave.runs.simulate import Run

EXAMPLES = options.examples(
    "jaxwave run fhn-ring J=0.5 nodes=100",
    "jaxwave run fhn-ring duration=10 --plot ring.png",
    "jaxwave run fhn-chain omega=1.5 realizations=8 --solver tsit5 --json",
)

# A picture has traces if the lattice is small enough for them to be seen.
_TRACED_NODES = 2000


def command(
    model: options.ModelName,
    parameters: options.Assignments = None,
    solver: options.Solver = None,
    dt: options.Step = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    errors: options.Errors = False,
    json: options.Json = False,
    plot: options.RunPicture = None,
    force: options.Force = False,
) -> None:
    """Run a model once and print its outputs."""
    destinations = Destinations(None, plot, force, pictures=(*options.PICTURES, ".gif"))
    _collect_seldom()
    from jaxwave import InputError, Sheet, Status, backend_for, measure, simulate
    from jaxwave.cli.parsing import build_model, pairs
    from jaxwave.cli.printing import print_json, print_outputs
    from jaxwave.engine.settings import Choices
    from jaxwave.media.parameters import plain
    from jaxwave.observe.declared import marked_methods
    from jaxwave.runs.failure import ADVICE

    built = build_model(model, pairs(parameters, "J=0.5"))
    choices = Choices(solver, dt, rtol, atol, max_steps, backend)._asdict()
    is_sheet = isinstance(built, Sheet)
    if plot is not None and plot.suffix.lower() == ".gif" and not is_sheet:
        raise InputError(
            f"Only a sheet can be animated. Draw {built.title()} as .png, .pdf or .svg."
        )
    outputs = measure(built, errors=errors, **choices)
    run, failed = None, outputs.status != Status.OK
    if (plot is not None or failed) and outputs.status != Status.NEEDS_FINER_MESH:
        visible = is_sheet or built.node_count() <= _TRACED_NODES
        traces = plot is not None and built.has_traces and visible
        run = (
            _first_to_fail(built, choices, traces)
            if failed
            else simulate(built, traces=traces, falls=is_sheet, **choices)
        )
    failure = None if run is None else run.failure
    if json:
        chosen = dict(
            zip(["backend", "backend_reason"], backend_for(built, **choices), strict=True)
        )
        described = {"model": built.title(), "parameters": plain(built.parameters())}
        before = {} if failure is None else {"failure": failure.summary()}
        print_json({**described, **chosen, **outputs, **before})
    else:
        print_outputs(outputs)
    if plot is not None and run is not None and (not failed or (failure and failure.time > 0)):
        destinations.save_picture(run)
    if failed:
        print(f"Error: the run failed: {Status(int(outputs.status)).label}.", file=sys.stderr)
        if failure is not None:
            print(failure.account(), file=sys.stderr)
        elif outputs.status == Status.NEEDS_FINER_MESH:
            print(ADVICE[Status.NEEDS_FINER_MESH], file=sys.stderr)
        elif outputs.status == Status.TOO_MANY_EVENTS and marked_methods(built):
            print(
                "If its own outputs need more room, give jw.outputs max_firings.", file=sys.stderr
            )
        raise typer.Exit(1)


def _first_to_fail(model: "Model", choices: dict, traces: bool) -> "Run | None":
    """None if every realization's steps succeed, so that what failed was reading them."""
    from jaxwave import simulate
    from jaxwave.observe import readout_of

    realizations = range(readout_of(model).realizations)
    runs = (simulate(model, traces=traces, realization=k, **choices) for k in realizations)
    return next((run for run in runs if run.status), None)


def _collect_seldom() -> None:
    """Importing and tracing make many objects and little garbage, and the process soon ends."""
    # If JAX is there already, the process is someone else's.
    if "jax" not in sys.modules:
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
