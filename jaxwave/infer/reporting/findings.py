"""What a fit's report says of the places where the wave failed or lived."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.reporting.names import with_node_names
from jaxwave.infer.search.outcomes import Outcomes
from jaxwave.infer.search.points import Optimum

_LISTED = 4


class Findings(NamedTuple):
    # The rows of the outcomes, at their places among all observations.
    table: pd.DataFrame
    limits: np.ndarray
    signs: list[str]
    notes: list[str]


def findings(
    outcomes: Outcomes, unknowns: Unknowns, labels: list[str], best: Optimum, limits: np.ndarray
) -> Findings:
    """`limits` are the intervals that the measurements give."""
    observations, x = outcomes.observations, best.point.x
    rows, blocks, wrong = observations.is_outcome, observations.is_block, outcomes.wrong(x)
    frame = observations.frame.drop(columns="clock", errors="ignore")
    table = frame.assign(
        fitted=frame.observed.where(~wrong),
        residual=np.where(wrong, np.nan, 0.0),
        outcome=np.where(wrong, "contradicted", "agrees"),
    )

    def places(chosen: np.ndarray) -> str:
        named = with_node_names(unknowns.model, frame[chosen])
        keys = [
            *observations.conditions,
            "node_name" if "node_name" in named else "node",
            *("position", "x", "y"),
        ]
        texts = [
            ", ".join(
                f"node {value}" if key == "node_name" else f"{key} = {value:g}"
                for key, value in row.items()
            )
            for row in named.filter([*dict.fromkeys(keys)]).drop_duplicates().to_dict("records")
        ]
        listed = "; ".join(texts[:_LISTED]) + "; ..." * (len(texts) > _LISTED)
        return f"{chosen.sum()} of the observations" + f" ({listed})" * bool(listed)

    notes, signs = [], []
    if blocks.any():
        notes.append(
            f"The wave was blocked, or a node never fired, in {places(blocks)}. A block is no "
            "value to fit, but an inequality: the model's wave must fail there too."
        )
    if (rows & ~blocks).any():
        notes.append(
            f"The wave is only said to propagate in {places(rows & ~blocks)}. The model's wave "
            "must live there too."
        )
    if (wrong & blocks).any():
        signs.append(f"the best fit contradicts the block in {places(wrong & blocks)}")
    if (wrong & rows & ~blocks).any():
        signs.append(f"its wave fails, though one propagated, in {places(wrong & rows & ~blocks)}")
    if outcomes.disputed.any():
        notes.append(
            "A wave was both measured and blocked under the same conditions, which no model "
            "without noise explains. Those blocks do not move the estimate."
        )
    if best.held:
        notes.append(
            "The estimate lies at the edge of what the blocks and surviving waves allow, where "
            "standard errors are only a guide."
        )

    ranges, limits = outcomes.ranges(best), limits.copy()
    for entry, (low, high) in ranges.items():
        ends = [f"at least {low:.5g}"] if low is not None else []
        ends += [f"at most {high:.5g}"] if high is not None else []
        notes.append(
            f"No measured value depends on {labels[entry]}. Where the wave fails or lives says "
            f"only that it is {' and '.join(ends)}{', with the others held' * (len(labels) > 1)}."
        )
    # With more unknowns, a wall along one of them is no limit of its interval.
    for side, end in enumerate(limits[:, 0]) if len(labels) == 1 else ():
        if not np.isnan(end) and end != x[0]:
            wall = ranges[0][side] if ranges else outcomes.limit(x, 0, end - x[0])
            limits[side] = end if wall is None else wall
    return Findings(table[rows], limits, signs, notes)
