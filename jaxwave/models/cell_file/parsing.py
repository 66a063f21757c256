"""From the bytes of a CellML or Myokit file to Myokit's model, with nothing else read or run."""

import codecs
import warnings
from pathlib import Path
from typing import NamedTuple

import myokit
from lxml import etree
from myokit.formats import cellml
from myokit.formats.cellml import v1, v2

from jaxwave.errors import InputError
from jaxwave.media.names import warn

_PARSERS = {
    cellml.NS_CELLML_1_0: v1.CellMLParser,
    cellml.NS_CELLML_1_1: v1.CellMLParser,
    cellml.NS_CELLML_2_0: v2.CellMLParser,
}


class Parsed(NamedTuple):
    model: myokit.Model
    # The rest is what Myokit's model forgets of a CellML file. It sets these variables to 0.
    valueless: frozenset[str]
    # A component may take its derivatives in a unit of time of its own.
    time_units: dict[str, myokit.Unit]
    # What the file calls each variable's unit.
    unit_names: dict[str, str]


def parsed(path: Path, data: bytes) -> Parsed:
    if not data.strip():
        raise InputError(f"Cannot read {path.name}: it is empty.")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = _mmt(data) if path.suffix.lower() == ".mmt" else _cellml(data)
    except Exception as error:
        # A faulty file meets Myokit's own errors, and sometimes plain ones from deep inside it.
        cause = error.msg if isinstance(error, etree.XMLSyntaxError) else str(error)
        cause = " ".join((cause or type(error).__name__).split()).rstrip(".")
        raise InputError(f"Cannot read {path.name}: {cause}.") from error
    for message in dict.fromkeys(str(each.message) for each in caught):
        if "conversion factor" in message:
            warn(f"In {path.name}: {message} The value is passed on as it is.")
    return result


def _mmt(data: bytes) -> Parsed:
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments and descriptions have letters beyond ASCII. Web pages add no-break spaces.
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
    lines = text.replace("\xa0", " ").splitlines()
    if not any(line.strip().startswith("[[model]]") for line in lines):
        raise InputError("it has no [[model]] section")
    # The protocol and the script are left as text.
    return Parsed(myokit.parse_model(myokit.split(lines)[0].splitlines()), frozenset(), {}, {})


def _cellml(data: bytes) -> Parsed:
    # Myokit's own reader would leave entities and type definitions to lxml's defaults.
    parser = etree.XMLParser(
        resolve_entities="internal",
        load_dtd=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
    )
    root = etree.fromstring(data, parser)
    space = etree.QName(root).namespace
    if space not in _PARSERS:
        raise InputError(f"it is not CellML 1.0, 1.1 or 2.0, since its root is {root.tag}")
    for element in root.iterfind(f"{{{space}}}import"):
        raise InputError(
            f"line {element.sourceline} imports another file, and imports are never followed. "
            "Save the model as one flat file"
        )
    source = _PARSERS[space]().parse(root)
    model = source.myokit_model()
    model.validate()

    variables = {f"{part.name()}.{each.name()}": each for part in source for each in part}
    valueless = frozenset(
        name
        for name, each in variables.items()
        if each.is_local() or each.is_free()
        if each.initial_value() is None and (each.is_state() or each.rhs() is None)
    )
    time_units = {
        name: variables[f"{name}.{time.text.strip()}"].units().myokit_unit()
        for component in root.iterfind(f"{{{space}}}component")
        for name in [component.get("name")]
        for time in component.iterfind(".//{*}bvar/{*}ci")
    }
    unit_names = {name: each.units().name() for name, each in variables.items()}
    return Parsed(model, valueless, time_units, unit_names)
