"""A fit: observed against fitted, the residuals, and the estimates with their intervals."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxwave.errors import unknown
from jaxwave.infer.result import Fit
from jaxwave.plots.style import COLOURS, FAILED, Panel

_LABELLED = 12


def panels(fit: Fit, kind: str | None) -> list[Panel]:
    drawings = {"observed": _observed, "residuals": _residuals, "estimates": _estimates}
    if kind is not None and kind not in drawings:
        raise unknown("kind of picture", kind, drawings, "a fit")
    return [partial(drawings[name], fit) for name in ([kind] if kind else drawings)]


def _measured(fit: Fit) -> pd.DataFrame:
    """An outcome is no number to draw."""
    table = fit.table
    return table[table.outcome == ""].drop(columns="outcome") if "outcome" in table else table


def _observed(fit: Fit, ax: Axes) -> None:
    table = _measured(fit)
    label = "/".join(table.quantity.unique()[:3])
    origin = table.groupby("trial").fitted.transform("min") if "trial" in table else 0.0
    table = table.assign(fitted=table.fitted - origin, observed=table.observed - origin)
    for (name, rows), colour in zip(table.groupby("quantity"), COLOURS * len(table), strict=False):
        ax.errorbar(
            rows.fitted, rows.observed, rows.get("error"), fmt="o", ms=3.5, color=colour, label=name
        )
    ax.axline(
        (table.observed.mean() if len(table) else 0,) * 2,
        slope=1,
        color="0.6",
        linewidth=0.8,
        zorder=0,
    )
    label += " within its trial" * ("trial" in table)
    ax.set(xlabel=f"fitted {label}", ylabel="observed", title=f"{fit.model.title()}: fit")
    if 1 < table.quantity.nunique() <= len(COLOURS):
        ax.legend(frameon=False)


def _residuals(fit: Fit, ax: Axes) -> None:
    table = _measured(fit)
    varied = [
        name
        for name in table.columns[3:-2]
        if table[name].dtype.kind == "f" and table[name].nunique() > 1
    ]
    along = next(
        name
        for name in ("node", "position", *varied, "fitted")
        if name in table and name not in ("error", "observed")
    )
    ax.errorbar(
        table[along], table.residual, table.get("error"), fmt="o", ms=3, color=COLOURS[0], alpha=0.6
    )
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel=along, ylabel="observed - fitted")
    ax.xaxis.set_major_locator(MaxNLocator(integer=along == "node"))


def _estimates(fit: Fit, ax: Axes) -> None:
    estimate, stderr, low, high = fit.parameters.iloc[:, 1:5].to_numpy().T
    names = fit.parameters.get("name", fit.labels)
    labels = [name or label for name, label in zip(names, fit.labels, strict=True)]
    places, loose = np.arange(len(estimate)), np.isinf(stderr)
    ax.vlines(places[~loose], low[~loose], high[~loose], color=COLOURS[0])
    ax.plot(places[~loose], estimate[~loose], "o", ms=4, color=COLOURS[0])
    if loose.any():
        ax.plot(places[loose], estimate[loose], "x", color=FAILED, label="not determined")
        ax.legend(frameon=False)
    if len(places) <= _LABELLED:
        ax.set_xticks(places, labels, rotation=30 * (len(places) > 6))
    else:
        ax.set_xlabel(f"entry of {', '.join(fit.estimate)}")
    ax.set(ylabel="estimate, with\n95 % interval", xlim=(-0.5, len(places) - 0.5))
