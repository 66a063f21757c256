"""Columns that are named after a model's parameters."""

import contextlib
import difflib
import re

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.headers import Header
from jaxwave.files.table import Table
from jaxwave.media.model import Model
from jaxwave.media.paths import resolve

_LIKENESS = 0.8


def parameter_in(model: Model, header: Header) -> str:
    """The parameter that a column is named after, or ""."""
    return _named(model, header)[0]


def _named(model: Model, header: Header) -> tuple[str, str]:
    """The parameter and the unit."""
    specs = {name: spec for name, spec in model.specs().items() if not name.startswith("start_")}
    specs |= {name: spec for name, spec in model.specs().items() if spec.convert is None}
    # To a network with no lengths, a column of velocities is something that was measured.
    specs = {name: spec for name, spec in specs.items() if not model._why_idle(name)}
    text = header.text.strip()
    # The end of a name such as tau_s is no unit, but that of g_L_nS is.
    readings = [
        (text, ""),
        (re.sub(r"[\s_]*[(\[].*", "", text), header.unit),
        (header.name, header.unit),
    ]
    for cut in re.finditer(r"[\s_,/]+(?:in[\s_])?", text):
        unit = Header.of(f"x ({text[cut.end() :]})").unit
        readings += [(text[: cut.start()], unit)] * units.is_unit(unit)
    for name, unit in readings:
        with contextlib.suppress(InputError):
            name = model._respelt(name) if "." in name else name
        head, dot, rest = name.partition(".")
        matches = [head] if head in specs else [n for n in specs if n.lower() == head.lower()]
        is_path = dot and not re.search(r"[(\[]", rest)
        if len(matches) == 1 and (is_path or (not dot and specs[matches[0]].convert is None)):
            # A column of nodes is where firings were seen, and not the lattice's size.
            seen = (header.role == "node" and header.name != "nodes") or head == "i" != matches[0]
            return ("", "") if seen else (matches[0] + dot + rest, unit)
    return "", ""


def parameter_columns(model: Model, table: Table) -> dict[int, str]:
    named = {k: parameter_in(model, header) for k, header in enumerate(table.headers)}
    names = [name for name in named.values() if name]
    for name in (name for name in names if names.count(name) > 1):
        raise table.lacks(f"one column for each parameter, not two columns for {name}")
    return {k: name for k, name in named.items() if name}


def parameter_values(model: Model, table: Table, column: int) -> np.ndarray:
    """In the parameter's own unit, with NaN where a cell is empty."""
    header, values = table.headers[column], table.numbers(column)
    name, unit = _named(model, header)
    if not unit:
        return values
    if own := resolve(model, name).spec.unit:
        unit = own if header.text.isupper() and unit == own.upper() else unit
        if (found := units.converted(values, unit, own)) is None:
            meant = "is a pure number" if own == "1" else f"is in {own}"
            raise InputError(
                f"In {table.sheet.source}, the unit of the column {header.text!r} does not fit: "
                f"{name} {meant}."
            )
        return np.asarray(found)
    # Only in a header of capitals can S be a second, and M a metre.
    other = re.fullmatch(units.OTHER_SYMBOLS, unit) and not (
        header.text.isupper() and len(name) > 1
    )
    for target in () if other else (units.TIME, units.LENGTH):
        if (factor := units.factor(unit, target)) is not None:
            table.notes += [f"The column {header.text!r} is converted to {target}."] * (factor != 1)
            return values * factor
    if unit == "%":
        raise InputError(f"In {table.sheet.source}, {header.text!r} does not say what 100 % is.")
    table.notes.append(
        f"{name} declares no unit, so the column {header.text!r} is taken as it stands, "
        f"as if the model were in {unit}."
    )
    return values


def refuse_misspelt(model: Model, table: Table) -> None:
    """Raise if a column of numbers that was not used is probably meant as a parameter."""

    def plain(name: str) -> str:
        return re.sub(r"[\W_]", "", name.lower())

    specs = {name: spec for name, spec in model.specs().items() if spec.convert is None}
    names = {
        plain(name): name for name in specs if not (specs[name].whole or model._why_idle(name))
    }
    for column in filter(table.has_numbers, table.unused()):
        header = table.headers[column]
        text = plain(header.name)
        near = difflib.get_close_matches(text, names, 1, _LIKENESS) if len(text) > 2 else []
        # As u_threshold is for u_th.
        near += [n for n in names if "_" in names[n] and len(n) > 2 and text.startswith(n)]
        near += [n for n in names if sorted(n) == sorted(text) and n[:1] == text[:1]]
        if near and not header.role.endswith("_error"):
            raise InputError(
                f"In {table.sheet.source}, the column {header.text!r} is not a parameter, but is "
                f"much like {names[near[0]]}. Rename it with --columns: to that, or to anything "
                "else if it is to be ignored."
            )
