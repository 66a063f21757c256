"""Refusing a run that cannot succeed, before it starts."""

from typing import Any

import jax

from jaxwave.errors import InputError
from jaxwave.media.fields import is_traced
from jaxwave.media.model import Model
from jaxwave.media.status import Status
from jaxwave.solvers import kinds
from jaxwave.solvers.settings import Settings

_outlook = jax.jit(kinds.outlook)


def require_feasible(model: Model, settings: Settings | None) -> None:
    """Raise if the run would end at once with a status. Traced values get that status instead."""
    if settings is None or is_traced((model, settings)):
        return
    outlook = _outlook(model, settings)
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


def overflowed(status: Any) -> bool:
    """Whether a run is known to have had too many events. Under `jit` or `vmap` it is not."""
    try:
        return bool(status == Status.TOO_MANY_EVENTS)
    except jax.errors.TracerBoolConversionError:
        return False
