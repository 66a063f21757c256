"""`jaxwave models`."""

import inspect
from typing import Annotated, TypedDict

from typer import Argument

from jaxwave.cli import options

EXAMPLES = options.examples("jaxwave models", "jaxwave models fhn-chain --json")


class _Parameter(TypedDict):
    default: object
    required: bool
    unit: str | None
    meaning: str


class _Description(TypedDict):
    name: str
    description: str
    parameters: dict[str, _Parameter]
    outputs: dict[str, str]


def command(
    name: Annotated[
        str | None,
        Argument(help="The model to describe, path/to/file.py:Name, or file.cellml:cable."),
    ] = None,
    json: options.Json = False,
) -> None:
    """List the models, or give one's equations, parameters and outputs."""
    from jaxwave.cli.printing import cell, print_json, print_table
    from jaxwave.models import MODELS

    if name is None:
        described = [_describe(name) for name in MODELS]
        if json:
            return print_json({"models": described})
        summaries = ((one["name"], one["description"].splitlines()[0]) for one in described)
        return print_table(["model", "summary"], summaries)
    one = _describe(name)
    if json:
        return print_json(one)

    def default(entry: _Parameter) -> str:
        value = entry["default"]
        return "required" if entry["required"] else "none" if value == () else cell("", value)

    print(f"{name}: {one['description']}\n")
    rows = ((key, default(entry), entry["meaning"]) for key, entry in one["parameters"].items())
    print_table(["parameter", "default", "meaning"], rows)
    print()
    print_table(["output", "meaning"], one["outputs"].items())


def _describe(name: str) -> _Description:
    from jaxwave.media.fields import REQUIRED
    from jaxwave.media.parameters import shown
    from jaxwave.media.sheet import Sheet
    from jaxwave.models import model_class
    from jaxwave.observe import readout_of

    kind = model_class(name)
    defaults = shown(kind.defaults())
    varies = f" (one value, or {'a map' if issubclass(kind, Sheet) else 'one a node'})"
    parameters: dict[str, _Parameter] = {
        key: {
            "default": None if defaults[key] is REQUIRED else defaults[key],
            "required": defaults[key] is REQUIRED,
            "unit": spec.unit or None,
            "meaning": spec.doc + varies * spec.per_node,
        }
        for key, spec in kind.specs().items()
        if key in defaults
    }
    # A user's model may have parameters with no default, and its outputs are then unknown.
    complete = all(key in kind.example for key, entry in parameters.items() if entry["required"])
    return {
        "name": name,
        "description": inspect.cleandoc(kind.__doc__ or kind.title()),
        "parameters": parameters,
        "outputs": readout_of(kind(**kind.example)).all_meanings() if complete else {},
    }
