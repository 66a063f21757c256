"""From where a firing was recorded to where it is in the model."""

import re

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.headers import Header
from jaxwave.files.table import Table
from jaxwave.infer.arrivals import Arrivals
from jaxwave.media.cable import Cable
from jaxwave.media.fields import Spec
from jaxwave.media.model import Model


def as_nodes(
    model: Model,
    table: Table,
    times: Arrivals,
    spacing: float | str | None,
    first: int | None,
    notes: list[str],
) -> tuple[str, np.ndarray]:
    """Each firing's "node", or on a cable its "position"."""
    places, measure = times.place, times.measure

    def refuse(wrong: np.ndarray, cause: str) -> None:
        for k in np.flatnonzero(wrong)[:1]:
            line = table.sheet.place(table.lines[times.row[k]])
            raise InputError(
                f"{line}: {'position' if positions else 'node'} {places[k]:g} {cause}."
            )

    positions = measure in ("mm", "position")
    if positions and isinstance(model, Cable):
        length = float(model.extent())
        refuse(
            (places < 0) | (places > length * (1 + 1e-9)), f"is outside the cable, 0 to {length:g}"
        )
        return "position", places

    nodes = places
    if positions and spacing is not None:
        nodes = places / (length_in_mm(spacing) if measure == "mm" else _plain_length(spacing))
    elif measure == "mm":
        steps = np.diff(np.unique(places.round(12)))
        if not len(steps) or np.ptp(steps) > 1e-6 * steps.min():
            raise InputError("The positions are not evenly spaced. Give --spacing, as in 100um.")
        nodes = (places - places.min()) / steps.mean()
        notes.append(f"Each position is taken as a node: they are {steps.mean():g} mm apart.")
    if first is None and measure == "sender" and places.min() > 0:
        first = 1
        notes.append("Senders are numbered from 1, as in NEST; first_node=0 says otherwise.")
    nodes = nodes - Spec(shape="scalar", whole=True).accept("first_node", first or 0)
    advice = ". Give the distance between nodes with --spacing" if positions else ""
    refuse(np.abs(nodes - nodes.round()) > 1e-6, f"lies between nodes{advice}")
    count = model.node_count()
    refuse(
        (nodes < -0.5) | (nodes > count - 0.5),
        f"is outside the model's nodes, 0 to {count - 1}{advice}",
    )
    return "node", nodes.round().astype(int)


def length_in_mm(spacing: float | str) -> float:
    found = re.fullmatch(r"\s*([\d.eE+-]+)\s*(\D+)", str(spacing))
    unit = "" if found is None else Header.of(f"x ({found[2]})").unit
    if found is None or (factor := units.factor(unit, units.LENGTH)) is None:
        raise InputError(
            f"The table has units, so the spacing needs one, as in 100um, not {spacing}."
        )
    return _plain_length(found[1]) * factor


def _plain_length(spacing: float | str) -> float:
    try:
        value = float(spacing)
    except ValueError:
        raise InputError(
            f"The spacing must be a number in the table's unit, not {spacing}."
        ) from None
    return Spec(shape="scalar", above=0).accept("spacing", value)
