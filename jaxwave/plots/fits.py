"""A fit: observed against fitted, the residuals, the estimates, and its network."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxwave.errors import InputError, unknown
from jaxwave.infer.reporting.links import LOOSE, Group, groups_of
from jaxwave.infer.reporting.report import FEW, MOST_ROWS
from jaxwave.infer.result import Fit
from jaxwave.media.couplings import Network
from jaxwave.media.lattice import Lattice
from jaxwave.plots import fitted_maps, networks
from jaxwave.plots.style import COLOURS, FAILED, Panel, Tall

_LABELLED = 12
_CROWD = 2000


def panels(fit: Fit, kind: str | None) -> list[Panel]:
    drawings: dict[str, Callable[[], list[Panel]]] = {
        "observed": lambda: [partial(_observed, fit)],
        "residuals": lambda: [partial(_residuals, fit)],
        "estimates": lambda: _estimate_panels(fit),
        "network": lambda: _network_panels(fit, asked=kind is not None),
        "errors": lambda: fitted_maps.panels(fit, errors=True) if kind else [],
    }
    if kind is not None and kind not in drawings:
        raise unknown("kind of picture", kind, drawings, "a fit")
    return [panel for name in ([kind] if kind else drawings) for panel in drawings[name]()]


def _network_panels(fit: Fit, *, asked: bool) -> list[Panel]:
    coupling = fit.model.coupling() if isinstance(fit.model, Lattice) else None
    if coupling is None or not (asked or isinstance(coupling, Network)):
        if asked:
            raise InputError(f"{fit.model.title()} is no lattice, so it has no network to draw.")
        return []
    links = fit.links
    return [Tall(networks.draw, coupling, links)] if asked or links is not None else []


def _estimate_panels(fit: Fit) -> list[Panel]:
    """Among many unknowns, each large parameter has its own scale."""
    rows = fit.parameters
    if maps := fitted_maps.names(fit):
        rest = rows[~rows.parameter.str.startswith(tuple(f"{name}." for name in maps))]
        numbers = partial(_estimates, rest, [name for name in fit.estimate if name not in maps])
        return fitted_maps.panels(fit, errors=False) + [numbers] * (len(rest) > 0)
    groups = groups_of(fit.model, rows, fit.estimate) if len(rows) > MOST_ROWS else []
    large = [group for group in groups if len(group.rows) > FEW]
    rest = rows.drop([row for group in large for row in group.rows.index])
    names = [name for name in fit.estimate if all(name != group.name for group in large)]
    drawn: list[Panel] = [partial(_many_estimates, group) for group in large]
    return drawn + [partial(_estimates, rest, names)] * (len(rest) > 0)


def _points(
    ax: Axes, x: pd.Series, y: pd.Series, errors: pd.Series | None, **style: object
) -> None:
    """Bars on a crowd of points would hide it, and take long to draw."""
    if len(x) > _CROWD:
        fading = max(0.1, (_CROWD / len(x)) ** 0.5)
        errors, style = None, style | {"ms": 1.5, "mew": 0, "alpha": fading, "rasterized": True}
    ax.errorbar(x, y, errors, fmt="o", **style)  # type: ignore[arg-type]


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
        _points(ax, rows.fitted, rows.observed, rows.get("error"), ms=3.5, color=colour, label=name)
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
        for name in ("node", "position", "x", *varied, "fitted")
        if name in table and name not in ("error", "observed")
    )
    _points(ax, table[along], table.residual, table.get("error"), ms=3, color=COLOURS[0], alpha=0.6)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel=along, ylabel="observed - fitted")
    ax.xaxis.set_major_locator(MaxNLocator(integer=along == "node"))


def _estimates(rows: pd.DataFrame, free: list[str], ax: Axes) -> None:
    estimate, stderr, low, high = rows.iloc[:, 1:5].to_numpy().T
    names = rows.get("name", rows.parameter)
    labels = [name or label for name, label in zip(names, rows.parameter, strict=True)]
    places, loose = np.arange(len(estimate)), np.isinf(stderr)
    ax.vlines(places[~loose], low[~loose], high[~loose], color=COLOURS[0])
    ax.plot(places[~loose], estimate[~loose], "o", ms=4, color=COLOURS[0])
    if loose.any():
        ax.plot(places[loose], estimate[loose], "x", color=FAILED, label="not determined")
        ax.legend(frameon=False)
    if len(places) <= _LABELLED:
        ax.set_xticks(places, labels, rotation=30 * (len(places) > 6))
    else:
        ax.set_xlabel(f"entry of {', '.join(free)}")
    ax.set(ylabel="estimate, with\n95 % interval", xlim=(-0.5, len(places) - 0.5))


def _many_estimates(group: Group, ax: Axes) -> None:
    rows, loose = group.rows, group.looseness > LOOSE
    # The order of a graph's links means nothing, but that of a line's nodes does.
    ranked = len(group.path.shape) > 1 or len(rows) > _CROWD / 4
    places = np.argsort(np.argsort(rows.estimate.to_numpy())) if ranked else group.entries
    estimate, _, low, high = rows.iloc[:, 1:5].to_numpy().T
    size = np.clip(40 / np.sqrt(len(rows)), 1, 4)
    blue, crowded = COLOURS[0], len(rows) > _CROWD
    ax.vlines(
        places[~loose],
        low[~loose],
        high[~loose],
        lw=size / 3,
        alpha=0.35,
        color=blue,
        rasterized=crowded,
    )
    ax.plot(places[~loose], estimate[~loose], "o", ms=size, mew=0, color=blue, rasterized=crowded)
    if loose.any():
        label = f"not fixed by the data ({loose.sum():,})"
        mark = np.clip(40 / np.sqrt(loose.sum()), 2.5, 5)
        ax.plot(places[loose], estimate[loose], "x", ms=mark, mew=mark / 5, c=FAILED, label=label)
        ax.legend(frameon=False, loc="upper left", markerscale=5 / mark)
    if estimate.min() >= 0 and estimate.max() > 100 * group.typical > 0:
        ax.set_yscale("symlog", linthresh=np.quantile(estimate[estimate > 0], 0.05))
        ax.set_ylim(bottom=0)
    ax.set_xlabel(f"entry of {group.name}" + ", from least to greatest" * ranked)
    ax.set_ylabel("estimate, with\n95 % interval")
