"""A cable on which a matched wave has room to travel, with the wave as its start."""

import numpy as np

from jaxwave.media.model import Model
from jaxwave.waves.matching.medium import LOWER, UPPER
from jaxwave.waves.matching.profile import Profile

# Cells to the leading edge's rise from rest to the switch, and the fewest to a pulse.
_CELLS_TO_RISE, _CELLS_TO_WIDTH = 8, 20
_MOST_CELLS = 20_000
# The way ahead, in widths and in rises, and the share of it that is travelled.
_WIDTHS_AHEAD, _RISES_AHEAD, _TRAVELLED = 4.0, 60.0, 0.7
_LONGEST_RUN = 400.0  # in the reaction's slowest time


def launch(model: Model, profile: Profile, speed: float) -> dict[str, object]:
    medium, width = profile.medium, np.nan_to_num(profile.width)
    gaps = [medium.gap(branch) for branch in ((LOWER, UPPER) if profile.front else [profile.rest])]
    rise = np.abs(gaps).min() / abs(profile.slopes()[-1])
    spacing = min(rise / _CELLS_TO_RISE, (width or np.inf) / _CELLS_TO_WIDTH)
    way = max(_WIDTHS_AHEAD * width, _RISES_AHEAD * rise)
    # Each end is far enough not to be felt, unless a tail is much longer than the way.
    first, last = profile.extent()
    left, right = width + min(-2 * (first + width), 2 * way), min(2 * last, 2 * way)
    left, right = (left + way, right) if speed < 0 else (left, right + way * (speed > 0))
    nodes = int(min(np.ceil((left + right) / spacing), _MOST_CELLS))
    start = profile((np.arange(nodes) + 0.5) * (left + right) / nodes - left)
    slow = medium.rates()[0]
    duration = min(_TRAVELLED * way / abs(speed), _LONGEST_RUN / slow) if speed else 20 / slow
    parameters = {
        "start_state": np.stack([start["u"], start["v"]]),
        "length": float(left + right),
        "nodes": nodes,
        "duration": float(duration),
        "periodic": False,
    }
    return parameters | ({"inverted": profile.rest == UPPER} if "inverted" in model.specs() else {})
