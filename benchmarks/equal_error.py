"""Bringing fixed-step solvers to the same error in their firing times."""

import math
from collections.abc import Callable

import numpy as np

MOST_STEPS_PER_MS = 2000


def rises(V: np.ndarray, dt: float) -> np.ndarray:
    """When a potential that is sampled at every step rises through 0."""
    k = np.flatnonzero((V[:-1] < 0) & (V[1:] >= 0))
    return dt * (k + V[k] / (V[k] - V[k + 1]))


def worst_error(times: np.ndarray, exact: np.ndarray) -> float:
    """Infinite if a firing is missing or spurious. Unused room for firings does not count."""
    times, exact = times[np.isfinite(times)], exact[np.isfinite(exact)]
    return float(np.abs(times - exact).max()) if times.shape == exact.shape else math.inf


def longest_step(error: Callable[[float], float], bound: float, start: float, order: int) -> float:
    """The longest step whose error is within the bound, to about 3 %.

    Steps divide 1 ms, so that they meet the pulses' edges. The method's order predicts each
    trial from the last, since a slow peer cannot afford a scan.
    """
    errors: dict[int, float] = {}
    count = round(1 / start)
    while count not in errors:
        if count > MOST_STEPS_PER_MS:
            raise RuntimeError(f"No step meets {bound} ms. The errors by steps per ms: {errors}")
        errors[count] = error(1 / count)
        factor = (errors[count] / bound) ** (1 / order)
        if not 0.97 <= factor <= 1:
            count = math.ceil(count * min(max(factor, 0.5), 4))
    return 1 / min(count for count in errors if errors[count] <= bound)
