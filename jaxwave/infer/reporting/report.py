"""The text of a fit's report."""

import textwrap
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxwave.infer.recordings.places import node_names
from jaxwave.infer.reporting.links import LOOSE, Group, groups_of, links_set_by
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model

# Beyond so many unknowns, each parameter with more than a few is summed up.
MOST_ROWS = 30
FEW = 5
_WIDTH, _LONGEST_NOTE = 200, 800


def heading(title: str, table: pd.DataFrame, verdicts: dict[str, bool], rank: str) -> str:
    measured = np.asarray(table.get("outcome", "") == "")
    residuals = table.residual.to_numpy()
    known = residuals[~np.isnan(residuals) & measured]
    size = f", root-mean-square residual {np.sqrt(np.mean(known**2)):.3g}" if known.size else ""
    return (
        f"{title} fitted to {len(table)} observation{'s' * (len(table) > 1)}\n"
        + ", ".join(f"{name}: {'yes' if holds else 'no'}" for name, holds in verdicts.items())
        + f"\nrank {rank}{size}"
    )


def estimates(
    model: Model, parameters: pd.DataFrame, free: Collection[str], at_bound: list[str]
) -> str:
    groups = groups_of(model, parameters, free) if len(parameters) > MOST_ROWS else []
    large = [group for group in groups if len(group.rows) > FEW]
    if not large:
        return _text(parameters, 7)
    single = parameters.drop(np.concatenate([group.rows.index for group in large]))
    if "name" in single and not single["name"].any():
        single = single.drop(columns="name")
    parts = [_text(single, 7)] if len(single) else []
    parts.append(_text(pd.DataFrame([_summary(group, at_bound) for group in large]), 4))
    links = [links_set_by(model, group) for group in large]
    for group, found in zip(large, links, strict=True):
        if len(worst := _worst(model, group, found)):
            parts.append(f"The least certain of {group.name}:\n{_text(worst, 4)}")
    per_link = ", and every link in `fit.links` (--links FILE)" * any(links)
    parts.append(
        f"Not fixed: a standard error above {LOOSE:.0%} of both the estimate and the typical one.\n"
        f"Every estimate is in `fit.parameters` (--json){per_link}."
    )
    return "\n\n".join(parts)


def remarks(notes: list[str], unknowns: int) -> str:
    if unknowns > MOST_ROWS:
        rest = " ... (the rest is in `fit.notes`)"
        notes = [textwrap.shorten(note, _LONGEST_NOTE, placeholder=rest) for note in notes]
    return "\n".join(
        textwrap.fill(note, _WIDTH, initial_indent="- ", subsequent_indent="  ") for note in notes
    )


def _text(table: pd.DataFrame, digits: int) -> str:
    return table.to_string(index=False, na_rep="-", float_format=f"{{:.{digits}g}}".format)


def _summary(group: Group, at_bound: list[str]) -> dict[str, object]:
    estimate, stderr = group.rows.estimate, group.rows.stderr
    relative = (stderr / estimate.abs())[estimate != 0].dropna()
    return {
        "parameter": group.name,
        "entries": len(estimate),
        "least": estimate.min(),
        "median": estimate.median(),
        "greatest": estimate.max(),
        "median stderr": f"{100 * relative.median():.3g} %" if len(relative) else "-",
        "at 0": (estimate == 0).sum(),
        "on a bound": group.rows.parameter.isin(at_bound).sum(),
        "not fixed": (group.looseness > LOOSE).sum() if stderr.notna().any() else "-",
    }


def _worst(model: Model, group: Group, found: tuple[np.ndarray, np.ndarray] | None) -> pd.DataFrame:
    looseness = group.looseness
    order = np.argsort(-looseness, kind="stable")[:FEW]
    order = order[~np.isnan(looseness[order])]
    worst = group.rows.iloc[order]
    if found is None or not isinstance(model, Lattice):
        return worst if "name" in worst and worst["name"].any() else worst.iloc[:, :5]
    coupling, (links, rows) = model.coupling(), found
    names, (senders, receivers, _) = node_names(model) or range(coupling.nodes), coupling.links()

    def named(own: np.ndarray) -> str:
        arrow = "<->" if len(set(senders[own])) > 1 else "->"
        return f"{names[senders[own[0]]]} {arrow} {names[receivers[own[0]]]}" if len(own) else "-"

    return worst.iloc[:, :5].assign(link=[named(links[rows == row]) for row in order])
