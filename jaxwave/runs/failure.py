"""What a run did before it failed."""

import equinox as eqx
import numpy as np

from jaxwave.media.record import Record
from jaxwave.media.status import Status

ADVICE = {
    Status.DIVERGED: "The solution may blow up there, or the step may be too long.",
    Status.OUT_OF_STEPS: "Raise max_steps, or use kvaerno5 if the model is stiff.",
    Status.NOT_CONVERGED: "Use a smaller dt.",
    Status.HISTORY_TOO_LONG: "Give the model more history_steps.",
    Status.NEEDS_DOUBLE: "Use 64-bit floats.",
    Status.UNRESOLVED: "The step is too long for the state or the history: use a smaller dt.",
    Status.NEEDS_FINER_MESH: (
        "The front is thinner than a cell, which slows or stops it. Use more rows and columns, "
        "or check_mesh=false if the cells are meant to be discrete."
    ),
}


class Failure(eqx.Module):
    """What a failed run did, as `run.failure`. Its last stretch may already be inaccurate.

    Attributes:
        status: why it failed.
        time: how far it got.
        steps, rejected_steps: how many steps it took, and how many the solver rejected.
        firing_times: `[nodes, room]`, each row in order and padded with NaN.
        times: the times of the samples up to `time`, if traces were asked for.
        traces: each variable at those times, `[samples, traced nodes]`.
    """

    status: Status = eqx.field(static=True)
    time: float
    steps: int
    rejected_steps: int
    firing_times: np.ndarray
    times: np.ndarray | None
    traces: dict[str, np.ndarray] | None

    def account(self) -> str:
        """How far the run got and what may help, in words."""
        firings = np.isfinite(self.firing_times).sum()
        return (
            f"It reached t = {self.time:.6g}, with {self.steps:,} steps taken, "
            f"{self.rejected_steps:,} rejected, and {firings:,} firings. "
            + ADVICE.get(self.status, "")
        ).strip()

    def summary(self) -> dict[str, object]:
        """For JSON."""
        return {
            "time": self.time,
            "steps": self.steps,
            "rejected_steps": self.rejected_steps,
            "firing_times": [row[np.isfinite(row)].tolist() for row in self.firing_times],
        }

    def __repr__(self) -> str:
        return f"The run failed: {self.status.label}. {self.account()}"


def failure_in(
    record: Record, status: Status, variables: tuple[str, ...], times: np.ndarray | None
) -> Failure:
    """From a record with a `Tally`, whose samples are at `times`."""
    assert record.tally is not None and record.firings is not None
    time, firings, traces = float(record.tally.time), np.asarray(record.firings.latest), None
    if times is not None:
        # With no step, not even the sample at time 0 was taken.
        times = times[(times <= time) & (time > 0)]
        samples = np.asarray(record.samples)[: len(times)]
        traces = dict(zip(variables, samples.swapaxes(0, 1), strict=True))
    steps, rejected = int(record.tally.steps), int(record.tally.rejected)
    firings = np.where(firings <= time, firings, np.nan)
    return Failure(status, time, steps, rejected, firings, times, traces)
