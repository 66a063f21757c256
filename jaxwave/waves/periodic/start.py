"""A first guess at a periodic wave, from the last lap of a run."""

import numpy as np
from scipy.interpolate import CubicSpline

from jaxwave.errors import NotConvergedError
from jaxwave.media.delay import Delay
from jaxwave.media.flow import Flow
from jaxwave.media.status import Status
from jaxwave.runs.simulate import Run, simulate
from jaxwave.waves.periodic.orbit import Orbit

_SAMPLES = 2**15
_MOST_FIRINGS_A_PERIOD = 16
_ALIKE = 0.03
_TOLERANCE = 1e-4


def last_lap(model: Flow) -> tuple[Orbit, int] | None:
    """Node 0's orbit and the wave's winding number, or None if the run does not keep firing."""

    def run_over(start: float, stop: float) -> Run:
        run = simulate(model, traces=_SAMPLES, trace_nodes=[0], trace_span=(start, stop))
        if run.status != Status.OK:
            raise NotConvergedError(
                f"the run to start from failed: {Status(int(run.status)).label}"
            )
        return run

    end = float(model.end_time())
    firings = np.asarray(run_over(0.0, end).firing_times)
    times = firings[0][firings[0] > 0]
    if len(times) < 2 or end - times[-1] > 1.5 * np.diff(times)[-_MOST_FIRINGS_A_PERIOD:].max():
        return None
    first, last = times[-1 - _firings_a_period(np.diff(times))], times[-1]
    traces = run_over(first, last).traces
    assert traces is not None
    samples = np.hstack([traces[name] for name in model.variables])
    # What has not yet settled is spread over the lap, so that the loop closes.
    samples = samples - np.linspace(0, 1, _SAMPLES)[:, None] * (samples[-1] - samples[0])
    samples[-1] = samples[0]
    curve = CubicSpline(np.linspace(0, last - first, _SAMPLES), samples, bc_type="periodic")
    orbit = Orbit.fitted(curve, last - first, _TOLERANCE)
    if isinstance(model, Delay):
        return orbit, 0
    # Each node's lag behind the one before, taken the short way round, adds up to whole periods.
    lags = np.diff(np.nanmax(np.r_[firings, firings[:1]], axis=1, initial=0.0)) / (last - first)
    return orbit, round(float(np.sum(lags - np.round(lags))))


def _firings_a_period(intervals: np.ndarray) -> int:
    """More than one if the cell fires in bursts, or its period has doubled."""
    counts = range(1, min(_MOST_FIRINGS_A_PERIOD, len(intervals) // 2) + 1)
    recent = intervals[-2 * counts[-1] :] if counts else intervals
    mismatches = np.array(
        [np.abs(recent[k:] / recent[:-k] - 1)[-counts[-1] :].max() for k in counts]
    )
    if not counts or mismatches.min() > _ALIKE:
        return 1
    return counts[np.argmax(mismatches <= max(1e-4, 10 * mismatches.min()))]
