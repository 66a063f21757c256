"""All that a host knows of the work that it is given."""

from typing import Protocol

import numpy as np

from jaxwave.sweeps.hosts.devices import Hardware

Arrays = dict[str, np.ndarray]
# What one task computes: columns of equal length, which only its job can read.
Units = tuple[np.ndarray, ...]


class Job(Protocol):
    """It must be hashable, and for a cluster it must pickle."""

    @property
    def hardware(self) -> Hardware: ...

    @property
    def bytes(self) -> int:
        """The memory that one task takes."""

    @property
    def pauses(self) -> bool:
        """Whether a task leaves its core idle for a part of its time."""

    def run(self, units: Units, cancelled: np.ndarray) -> Arrays:
        """One task, which may stop early once `cancelled[0]` is set."""
