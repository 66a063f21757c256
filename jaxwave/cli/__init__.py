"""The command line. Commands import JAX only when they run, so that help is quick."""

import sys
from typing import Annotated

import typer

from jaxwave.cli import (
    bench,
    demo,
    devices,
    export,
    fit,
    follow,
    models,
    plot,
    read,
    reproduce,
    run,
    speeds,
    sweep,
    waves,
)
from jaxwave.cli.caching import keep_compiled_programs
from jaxwave.cli.options import examples
from jaxwave.errors import InputError, NativeUnavailableError, NotConvergedError, ran_out_of_memory
from jaxwave.version import __version__

app = typer.Typer(
    help="Travelling waves in excitable media: run a model, sweep it, find its waves, or fit it.",
    epilog=examples(
        "jaxwave demo",
        "jaxwave models fhn-ring",
        "jaxwave run fhn-ring J=0.5 nodes=100",
        "jaxwave sweep fhn-ring nodes=100 --over J=0.05:0.6:64 --out ring.csv",
        "jaxwave waves transmission-line weights=1.2,0.6,0.3",
        "jaxwave follow fhn-ring nodes=100 --along J=0.04:2",
        "jaxwave fit transmission-line speeds.csv --free weights",
        "jaxwave reproduce --quick --out figures",
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (
    models,
    run,
    sweep,
    plot,
    export,
    waves,
    follow,
    fit,
    speeds,
    read,
    reproduce,
    devices,
    bench,
    demo,
):
    app.command(module.__name__.rpartition(".")[2], epilog=module.EXAMPLES)(module.command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxwave {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Holds the options that come before a command."""
    keep_compiled_programs()


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 for bad input, and with 1 for a computation that failed."""
    try:
        app(arguments, prog_name="jaxwave")
    except Exception as error:
        if (explained := _explained(error)) is None:
            raise
        message, code = explained
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(code)


def _explained(error: Exception) -> tuple[str, int] | None:
    """A line for the user and the exit code, unless the error is a fault of jaxwave's."""
    if ran_out_of_memory(error):
        detail = str(error).strip().partition("\n")[0][:200]
        return f"There is not enough memory. {detail}".strip(), 1
    if isinstance(error, InputError | NativeUnavailableError):
        return str(error), 2
    if isinstance(error, NotConvergedError | OSError):
        return str(error) or type(error).__name__, 1
    from jaxwave.models.loading import fault_in_a_loaded_file

    fault = fault_in_a_loaded_file(error)
    return None if fault is None else (fault, 2)
