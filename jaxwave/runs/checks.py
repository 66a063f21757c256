"""Refusing a run that cannot succeed, before it starts."""

from typing import Any

import jax
import numpy as np

from jaxwave.errors import InputError
from jaxwave.media.fields import is_traced
from jaxwave.media.lattice import Lattice
from jaxwave.media.record import Plan
from jaxwave.media.status import Status
from jaxwave.solvers.settings import Settings

# Arrays held at once for each variable and node, by any solver.
_WORKING_ARRAYS = 24
_ADAPTIVE_WORKING_ARRAYS = 64
# Copies of what is recorded: sorting and Fourier transforms need room too.
_RECORD_COPIES = 6

_outlook = jax.jit(Settings.outlook)


def require_model(model: Any) -> None:
    if not isinstance(model, Lattice):
        raise InputError(f"Expected a model, such as jw.model('fhn-ring'), not {model!r:.60}.")


def bytes_per_run(model: Lattice, settings: Settings, plan: Plan) -> int:
    """A generous estimate of one realization's working memory."""
    nodes = model.coupling().nodes
    arrays = _ADAPTIVE_WORKING_ARRAYS if settings.adaptive else _WORKING_ARRAYS
    recorded = nodes * plan.firings
    if plan.sampling is not None:
        recorded += plan.sampling.count * plan.sampling.variables * len(plan.sampling.nodes)
    parameters = sum(np.size(leaf) for leaf in jax.tree.leaves(model))
    return 8 * (arrays * nodes * len(model.variables) + _RECORD_COPIES * recorded + 3 * parameters)


def require_feasible(model: Lattice, settings: Settings) -> None:
    """Raise if the run would end at once with a status. Traced values get that status instead."""
    if is_traced((model, settings)):
        return
    outlook = _outlook(settings, model)
    if is_traced(outlook):
        return
    if outlook.status == Status.OUT_OF_STEPS:
        raise InputError(
            f"This run needs {float(outlook.steps):.3g} steps, and the limit is "
            f"{int(settings.max_steps):,}. Shorten it, or use a larger dt or an adaptive solver."
        )
    if outlook.status == Status.BAD_PARAMETER and outlook.dt > outlook.stability_limit > 0:
        raise InputError(
            f"dt = {float(outlook.dt):.3g} is beyond RK4's stability limit for these parameters, "
            f"{float(outlook.stability_limit):.3g}. Leave dt out to get an accurate one."
        )
