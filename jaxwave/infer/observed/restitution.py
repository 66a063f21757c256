"""The words in which a restitution curve's columns are usually headed."""

import re

from jaxwave.errors import InputError
from jaxwave.files.headers import Header
from jaxwave.files.parameters import parameter_in
from jaxwave.files.table import Table
from jaxwave.infer.observed.own_columns import OwnHeader
from jaxwave.media.model import Model
from jaxwave.media.stimuli import PulseTrain
from jaxwave.observe.pacing import is_paced

_PERIOD = r"(pacing_)?(period|interval)|[bp]?cl|((basic|pacing)_)?cycle_length"
_OUTPUTS = {
    "apd": r"apd_?\d*|(ap|action_potential)_duration",
    "cv": r"cv|(conduction_)?(velocity|speed)",
    "di": r"di|diastolic_interval",
}


def is_of_restitution(model: Model, header: Header) -> bool:
    return is_paced(model) and bool(_output(model, header))


def name_as_restitution(model: Model, table: Table) -> None:
    """Give the columns the names of the model's outputs and of its period.

    A `velocity` alone is the leading wave's, and a `period` alone is a cell's output.
    """
    if not is_paced(model):
        return
    outputs = [_output(model, header) for header in table.headers]
    periods = [k for k, h in enumerate(table.headers) if re.fullmatch(_PERIOD, h.name)]
    periods = [k for k in periods if not isinstance(table.headers[k], OwnHeader)]
    paths = _periods_of(model)
    has_period = periods or any(parameter_in(model, h) in paths for h in table.headers)
    unmistakable = any(
        output and header.role.removesuffix("_error") != "speed"
        for output, header in zip(outputs, table.headers, strict=True)
    )
    if not (unmistakable or (has_period and any(outputs))):
        return
    for k, (output, header) in enumerate(zip(outputs, table.headers, strict=True)):
        # `speed` is an output in its own right.
        if output and not header.name.startswith("speed") and header.name != output:
            table.headers[k] = header._replace(name=output)
            table.notes.append(f"The column {header.text!r} is taken as {output}.")
            if re.fullmatch(r"apd_?\d+", header.name):
                table.notes.append(
                    "The model reads apd at its apd_level, whatever the header says."
                )
        if header.name == "duration" and "apd" not in outputs:
            table.notes.append(
                f"The column {header.text!r} is taken as the length of the run. If it is that of "
                "an action potential, name it apd."
            )
    for k in (k for k in periods if not parameter_in(model, table.headers[k])):
        header = table.headers[k]
        if len(paths) != 1:
            raise InputError(
                f"In {table.sheet.source}, name the column {header.text!r} after the parameter "
                f"that it sets{', as in ' + paths[0] if paths else ''}. Use --columns."
            )
        table.headers[k] = Header.of(paths[0] + f" ({header.unit})" * bool(header.unit))
        table.notes.append(f"The column {header.text!r} is taken as {paths[0]}.")


def _output(model: Model, header: Header) -> str:
    if isinstance(header, OwnHeader):
        return ""
    suffix = "_error" * header.role.endswith("_error")
    stem = header.name.rpartition("_")[0] if suffix else header.name
    found = next((name for name, words in _OUTPUTS.items() if re.fullmatch(words, stem)), "")
    return found + suffix if found and not parameter_in(model, header) else ""


def _periods_of(model: Model) -> list[str]:
    """The parameters that may be the pacing period."""
    given = getattr(model, "stimulus", ())
    trains = [k for k, stimulus in enumerate(given) if isinstance(stimulus, PulseTrain)]
    paths = ["stimulus.period" if len(given) == 1 else f"stimulus.{k}.period" for k in trains]
    return paths or [name for name in model.specs() if re.fullmatch(_PERIOD, name.lower())]
