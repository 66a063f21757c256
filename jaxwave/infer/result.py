"""The result of `fit`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.infer.likelihood import Likelihood
from jaxwave.infer.reporting.links import groups_of, link_table
from jaxwave.infer.reporting.report import estimates, heading, remarks
from jaxwave.media.model import Model


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Printing it gives a report.

    Attributes:
        model: the model with the estimate in place.
        estimate, stderr: for each free parameter, in its own shape. A standard error is inf if the
            data leave the entry free, and NaN if nothing shows how noisy they are.
        intervals: for each, its lower and upper 95 % limits; from the bootstrap if there was one.
        covariance: of the entries in `labels`; None if a note says that it was too large.
        table: a row for each observation, with `observed`, `fitted` and their `residual`. If the
            data say where the wave failed, `outcome` says whether the fit agrees.
        rank: how many directions the data fix.
        fixed: those directions as equations, if they are not all, for up to 300 unknowns.
        fits: false if there is a sign that the model does not explain the data.
        at_bound: the entries that lie on a bound.
        alternatives: other estimates that fit as well.
        samples: [bootstrap fits, entries], if there were any.
        notes: all that a reader should know before using the estimate.
        backend, backend_reason: what computed the predictions and their derivatives, and why.
        held_out: with `sparsity="auto"`, a row for each weight that was tried: how many
            `entries` it keeps, the root-mean-square `held_out_error` and `training_error`, and
            whether it was `chosen`.
    """

    model: Model
    estimate: dict[str, Any]
    stderr: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    covariance: np.ndarray | None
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
    held_out: pd.DataFrame | None = None
    _likelihood: Likelihood | None = None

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

    @property
    def links(self) -> pd.DataFrame | None:
        """A row for each link with a free weight, length or delay; None if there is no such link.

        It has `sender` and `receiver`, and their names if any. A free parameter such as `weights`
        adds that column, `weights_stderr`, the 95 % limits `weights_low` and `weights_high`, and
        `weights_fixed`. That is false if the standard error is above half of both the estimate
        and the median entry that is not 0, and missing if there is no standard error.
        The index is the link's place in `model.coupling().links()`.
        """
        return link_table(self.model, groups_of(self.model, self.parameters, self.estimate))

    def log_likelihood(
        self, values: Mapping[str, ArrayLike] | ArrayLike, noise: ArrayLike | None = None
    ) -> Array:
        """Of the data, with independent normal errors. Works under `jit`, `vmap` and `grad`.

        It is -inf where the model lacks an observed value or contradicts a block. Each trial's
        time origin is integrated out, and penalties and bounds are left to the prior.

        Args:
            values: like `estimate`, which fills in for names that are left out; or a vector in
                the order of `labels`.
            noise: the errors' standard deviation, or if the table has errors, a factor on them.
                By default, what the residuals show, or 1.
        """
        if self._likelihood is None:
            raise InputError("This fit measured nothing, so it has no likelihood.")
        return self._likelihood(values, noise)

    def report(self) -> str:
        """With more than 30 unknowns, a summary of each parameter stands for its rows."""
        verdicts = {
            "converged": self.converged,
            "identifiable": self.identifiable,
            "fits": self.fits,
        }
        count = len(self.parameters)
        parts = (
            heading(self.model.title(), self.table, verdicts, f"{self.rank} of {count}"),
            estimates(self.model, self.parameters, self.estimate, self.at_bound),
            remarks(self.notes, count),
        )
        return "\n\n".join(filter(None, parts))

    __repr__ = report


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `fit` is the best point so far, and is not converged."""

    def __init__(self, fit: Fit) -> None:
        super().__init__()
        self.fit = fit
