"""From the optima that were found to a `Fit`, with all that should be said about it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from jaxwave.files.table import LISTED, listed
from jaxwave.infer.hints import known_branches
from jaxwave.infer.observed.observations import Observations
from jaxwave.infer.reporting.findings import findings
from jaxwave.infer.reporting.names import entry_names, with_node_names
from jaxwave.infer.reporting.uncertainty import Uncertainty, combination, misfits
from jaxwave.infer.result import Fit
from jaxwave.infer.search.optima import equal_within
from jaxwave.infer.search.outcomes import Outcomes
from jaxwave.infer.search.passes import SheetPolisher, is_map_fit
from jaxwave.infer.search.points import Optimum, Point, errors, score
from jaxwave.infer.search.polish import Polisher
from jaxwave.media.model import Model


def assess(
    polisher: Polisher,
    observations: Observations,
    outcomes: Outcomes | None,
    optima: list[Optimum],
    known: Uncertainty,
    samples: np.ndarray | None,
    notes: list[str],
    stopped: bool = False,
) -> Fit:
    """`observations` are the measured ones. If the user `stopped` the search, nothing is run."""
    unknowns, best, frame = polisher.unknowns, optima[0], observations.frame
    x, stderr = best.point.x[: polisher.count], known.stderr
    if best.missing:
        stderr = np.full_like(x, np.nan)
    quantile = stats.t.ppf(0.975, np.inf if "error" in frame else max(known.freedom, 1))
    limits = np.clip([x - quantile * stderr, x + quantile * stderr], unknowns.lower, unknowns.upper)
    if samples is not None and len(samples):
        limits = np.where(np.isinf(stderr), limits, np.quantile(samples, [0.025, 0.975], axis=0))
    near = 1e-9 * unknowns.scales(x)
    on_bound = ((x - unknowns.lower <= near) | (unknowns.upper - x <= near)) & ~known.removed
    at_bound = [label for label, flag in zip(unknowns.labels, on_bound, strict=True) if flag]
    rows = known.fixed if known.fixed is not None and known.rank < len(x) else ()
    fixed = [combination(row, unknowns.symbols, x) for row in rows]
    others = [other[: len(x)] for other in _rivals(polisher, optima, known)]
    model = unknowns.model
    for block, value in zip(unknowns.blocks, unknowns.named(x).values(), strict=True):
        model = block.path.put(model, np.asarray(value)[()])

    table = _fitted(model, frame, best)
    notes = [*notes, *_moved_speeds(frame, table)]
    signs = [] if stopped else [*_signs(best, known, observations, table)]
    if isinstance(polisher, SheetPolisher) and not stopped and polisher.mesh_is_too_coarse(x):
        signs.append(
            "at the estimate its mesh is too coarse for the front, which slows the wave and biases "
            "the fit. Use more rows and columns"
        )
    if (aside := best.objective.weights == 0).any():
        table = table.assign(set_aside=aside)[
            [*table.columns[:-2], "set_aside", *table.columns[-2:]]
        ]
        signs.append(
            f"{aside.sum()} of the firings are missing in the model or far from its own, as when a "
            "node misses its turn in one and not in the other. They are `set_aside` in the table, "
            "and count neither in the estimate nor in its errors"
        )
    names = entry_names(unknowns)
    labels = [
        f"{label} ({name})" if name else label
        for label, name in zip(unknowns.labels, names, strict=True)
    ]
    if outcomes is not None:
        found = findings(outcomes, unknowns, labels, best, limits)
        limits, signs, notes = found.limits, signs + found.signs, notes + found.notes
        table = table.set_axis(np.flatnonzero(~outcomes.observations.is_outcome)).assign(outcome="")
        table = pd.concat([table, found.table]).sort_index() if len(table) else found.table

    notes = [*observations.notes, *notes, *(f"The model does not fit: {sign}." for sign in signs)]
    if stopped:
        notes.append("The fit was interrupted. This is the best point so far, and not a minimum.")
    else:
        notes += _doubts(polisher, best, known, fixed, labels)
    if at_bound:
        shown = listed([labels[k] for k in np.flatnonzero(on_bound)])
        notes.append(f"On a bound, where standard errors are only a guide: {shown}.")
    for other in others:
        values = (f"{name} = {value:.6g}" for name, value in zip(labels, other, strict=True))
        notes.append(f"Another optimum fits equally well: {listed(list(values))}.")
    columns = {"estimate": x, "stderr": stderr, "2.5 %": limits[0], "97.5 %": limits[1]}
    columns |= {"name": np.array(names)} if any(names) else {}
    low, high = (unknowns.named(limit, np.nan) for limit in limits)
    return Fit(
        model=model,
        estimate=unknowns.named(x),
        stderr=unknowns.named(stderr, np.nan),
        intervals={name: (low[name], high[name]) for name in low},
        covariance=known.covariance,
        parameters=pd.DataFrame({"parameter": unknowns.labels, **columns}),
        table=with_node_names(unknowns.model, table),
        cost=best.cost,
        rank=known.rank,
        converged=best.converged,
        fits=not (signs or stopped),
        fixed=fixed,
        at_bound=at_bound,
        alternatives=[unknowns.named(other) for other in others],
        samples=samples,
        notes=notes,
    )


def _doubts(
    polisher: Polisher, best: Optimum, known: Uncertainty, fixed: list[str], labels: list[str]
) -> Iterator[str]:
    if not best.converged and not best.missing:
        yield "The search stopped short of a minimum, perhaps where the wave dies or jumps."
    if unsettled := _unsettled(polisher, best):
        yield (
            f"The model's run has not settled for {unsettled} of the observations, so the estimate "
            "depends on the run's length. Make it longer."
        )
    if not len(best.objective.observed):
        yield "Nothing was measured, so the estimate is only one of many that would do."
    elif known.rank < len(labels) and not is_map_fit(polisher.unknowns, best.objective.predictor):
        yield _what_is_fixed(fixed, known, labels, polisher.unknowns.symbols)
    if np.isnan(known.variance) and known.rank:
        yield "No observation is left over to show the noise. For standard errors, give errors."
    if known.method:
        yield known.method


def _fitted(model: Model, frame: pd.DataFrame, best: Optimum) -> pd.DataFrame:
    """The observations with their fitted values, and the wave that each speed belongs to."""
    residuals = -errors(best.objective, best.point)
    table = frame.drop(columns=["clock", "nominal"], errors="ignore")
    table = table.assign(fitted=table.observed - residuals, residual=residuals)
    if "period" in frame:
        speeds = frame.get("nominal", frame.observed)
        table["branch"] = [
            known_branches(model).name(speed, int(period)) if period > 0 else ""
            for speed, period in zip(speeds, frame.period, strict=True)
        ]
    return table


def _moved_speeds(frame: pd.DataFrame, table: pd.DataFrame) -> Iterator[str]:
    if "period" not in frame or "nominal" not in frame:
        return
    for branch, speeds in table[frame.nominal != frame.observed].groupby("branch")["observed"]:
        yield (
            f"Near a whole number, noise can put a speed on the wrong branch. The wave of "
            f"{branch} best explains {listed([f'{speed:g}' for speed in speeds])}."
        )


def _signs(
    best: Optimum, known: Uncertainty, observations: Observations, table: pd.DataFrame
) -> Iterator[str]:
    frame = observations.frame
    if best.missing:
        yield f"at the best point found it has no value for {best.missing} of the observations"
        return
    # A speed from across a border pulls its wave a little beyond it.
    if best.point.values[len(frame) :].max(initial=0.0) > (1e-3 if "nominal" in frame else 1e-4):
        yield "with these values it cannot carry a wave of each observed speed"
    places = [name for name in ("node", "position", "x", "y", "firing") if name in frame]
    alike = ["quantity", *observations.conditions, *places, *["branch"] * ("period" in frame)]
    yield from misfits(best, known, frame.assign(branch=table.get("branch")), alike)


def _unsettled(polisher: Polisher, best: Optimum) -> int:
    predictor = best.objective.predictor.settling()
    if predictor is None:
        return 0
    flags = polisher.at(replace(best.objective, predictor=predictor), best.point.x).values
    return int(((flags == 0) & np.isfinite(best.point.values))[: len(predictor.order)].sum())


def _rivals(polisher: Polisher, optima: list[Optimum], known: Uncertainty) -> list[np.ndarray]:
    """Optima as good as the best, each beyond a ridge. Along a free direction there is none."""
    best, *others = optima
    found, margin = [best.point.x], equal_within(best, known.variance)
    scales = polisher.scales(best.objective, best.point.x)

    def as_good(point: Point) -> bool:
        cost, missing = score(best.objective, point)
        return missing <= best.missing and cost <= best.cost + margin

    for other in others if known.rank == polisher.count else []:
        x = other.point.x
        if (
            other.converged
            and as_good(other.point)
            and all(
                np.abs((x - seen) / scales).max() > 1e-3
                and not as_good(polisher.at(best.objective, (x + seen) / 2))
                for seen in found
            )
        ):
            found.append(x)
    return found[1:]


def _what_is_fixed(
    fixed: list[str], known: Uncertainty, labels: list[str], symbols: list[str]
) -> str:
    if known.fixed is None:
        loose = [labels[k] for k in np.flatnonzero(np.isinf(known.stderr))]
        return f"The data leave {len(loose):,} of the entries free: {listed(loose)}."
    if not fixed:
        return "The data fix nothing: no prediction depends on the free parameters."
    used = known.fixed != 0
    idle = [labels[k] for k in np.flatnonzero(~used.any(axis=0) & ~known.removed)]
    # With many, those that are fixed alone are plain from their standard errors.
    joint = [text for text, row in zip(fixed, used, strict=True) if row.sum() > 1]
    shown = (
        fixed
        if len(fixed) <= LISTED
        else [f"{len(fixed) - len(joint)} entries by themselves", *joint]
    )
    text = f"Near this estimate, the data fix only {listed(shown, '; ')}."
    if "w1" in symbols:
        text += f" Here w1 is {labels[symbols.index('w1')]}, the nearest link."
    return text + (f" Nothing depends on {listed(idle)}." if idle else "")
