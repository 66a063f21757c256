"""The result of `fit`."""

import dataclasses
from collections.abc import Mapping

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
    """What `fit` found. Printing it gives a report.

    An *entry* is one free number: a scalar parameter, or one element of an array.

    Attributes:
        model: the model with the estimate in place.
        estimate: for each name in `free`, its value, in its own shape.
        stderr: the standard errors, in the same form. One is inf if the data leave the entry free,
            and NaN if nothing shows how noisy they are.
        intervals: for each name, its lower and upper 95 % limits; from the bootstrap if there was
            one.
        covariance: of the entries in `labels`; None if a note says that it was not kept.
        parameters: a row for each entry, with its label as `parameter`, its `estimate` and
            `stderr`, and the limits `2.5 %` and `97.5 %`.
        table: a row for each observation, with `observed`, `fitted` and their `residual`. If the
            data say where the wave failed, `outcome` says whether the fit agrees.
        cost: the sum of the squared weighted residuals, plus any penalties. A map's smoothness is
            not in it.
        rank: how many independent combinations of the entries the data fix.
        converged: whether the search ended at a minimum.
        fits: false if there is a sign that the model does not explain the data.
        fixed: the combinations that the data fix, as equations, if some are left free and there
            are at most 300 entries.
        at_bound: the entries that lie on a bound.
        alternatives: other estimates that fit as well.
        samples: [bootstrap fits, entries], if there were any.
        notes: all that a reader should know before using the estimate.
        backend: what computed the predictions and their derivatives, "native" or "xla".
        backend_reason: why that one did.
        held_out: with `sparsity="auto"`, a row for each weight that was tried: how many
            `entries` it keeps, the root-mean-square `held_out_error` and `training_error`, and
            whether it was `chosen`.
    """

    model: Model
    estimate: dict[str, float | np.ndarray]
    stderr: dict[str, float | np.ndarray]
    intervals: dict[str, tuple[float | np.ndarray, float | np.ndarray]]
    covariance: np.ndarray | None
    parameters: pd.DataFrame
    table: pd.DataFrame
    cost: float
    rank: int
    converged: bool
    fits: bool
    fixed: list[str]
    at_bound: list[str]
    alternatives: list[dict[str, float | np.ndarray]]
    samples: np.ndarray | None
    notes: list[str]
    backend: str = "xla"
    backend_reason: str = "a solved wave takes no steps in time"
    held_out: pd.DataFrame | None = None
    _likelihood: Likelihood | None = None

    @property
    def labels(self) -> list[str]:
        """The entries' names, such as "weights.0", in the order of `covariance` and `samples`."""
        return list(self.parameters.parameter)

    @property
    def identifiable(self) -> bool:
        """Whether the data fix every entry, near this estimate."""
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
        """The log-likelihood of the data, with independent normal errors, for a sampler.

        It works under `jit`, `vmap` and `grad`. Each trial's time origin is integrated out, and
        penalties and bounds are left to the prior.

        Args:
            values: like `estimate`, which fills in for names that are left out; or a vector in
                the order of `labels`.
            noise: the errors' standard deviation, or if the table has errors, a factor on them.
                By default, what the residuals show, or 1.

        Returns:
            One number. It is -inf where the model lacks an observed value, or has a wave where the
            data say that it failed.
        """
        if self._likelihood is None:
            raise InputError("This fit measured nothing, so it has no likelihood.")
        return self._likelihood(values, noise)

    def report(self) -> str:
        """The text that printing shows: the verdicts, the estimates and the notes.

        With more than 30 entries, a summary of each parameter stands for its rows.
        """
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
