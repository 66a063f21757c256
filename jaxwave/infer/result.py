"""The result of `fit`."""

import dataclasses
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from jaxwave.media.model import Model


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Printing it gives a report.

    Attributes:
        model: the model with the estimate in place.
        estimate, stderr: for each free parameter, in its own shape. A standard error is inf if the
            data leave the entry free, and NaN if nothing shows how noisy they are.
        intervals: for each, its lower and upper 95 % limits; from the bootstrap if there was one.
        covariance: of the entries in `labels`.
        table: a row for each observation, with `observed`, `fitted` and their `residual`. If the
            data say where the wave failed, `outcome` says whether the fit agrees.
        rank: how many directions the data fix.
        fixed: those directions as equations, if they are not all.
        fits: false if there is a sign that the model does not explain the data.
        at_bound: the entries that lie on a bound.
        alternatives: other estimates that fit as well.
        samples: [bootstrap fits, entries], if there were any.
        notes: all that a reader should know before using the estimate.
        backend, backend_reason: what computed the predictions and their derivatives, and why.
    """

    model: Model
    estimate: dict[str, Any]
    stderr: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    covariance: np.ndarray
    parameters: pd.DataFrame
    table: pd.DataFrame
    cost: float
    rank: int
    converged: bool
    fits: bool
    fixed: list[str]
    at_bound: list[str]
    alternatives: list[dict[str, Any]]
    samples: np.ndarray | None
    notes: list[str]
    backend: str = "xla"
    backend_reason: str = "a solved wave takes no steps in time"

    @property
    def labels(self) -> list[str]:
        return list(self.parameters.parameter)

    @property
    def identifiable(self) -> bool:
        return self.rank == len(self.parameters)

    @property
    def residuals(self) -> np.ndarray:
        """Observed less fitted, in the order of `table`."""
        return self.table.residual.to_numpy()

    def report(self) -> str:
        verdicts = {
            "converged": self.converged,
            "identifiable": self.identifiable,
            "fits": self.fits,
        }
        measured = np.asarray(self.table.get("outcome", "") == "")
        known = self.residuals[~np.isnan(self.residuals) & measured]
        count = len(self.table)
        lines = [
            f"{self.model.title()} fitted to {count} observation{'s' * (count > 1)}",
            ", ".join(f"{name}: {'yes' if holds else 'no'}" for name, holds in verdicts.items()),
            f"rank {self.rank} of {len(self.parameters)}"
            + (
                f", root-mean-square residual {np.sqrt(np.mean(known**2)):.3g}"
                if known.size
                else ""
            ),
            "",
            self.parameters.to_string(index=False, na_rep="-", float_format="{:.7g}".format),
        ]
        notes = [
            textwrap.fill(note, 200, initial_indent="- ", subsequent_indent="  ")
            for note in self.notes
        ]
        return "\n".join(lines + [""] * bool(notes) + notes)

    __repr__ = report
