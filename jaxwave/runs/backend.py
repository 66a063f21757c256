"""Which backend runs a model."""

from jax.typing import ArrayLike

from jaxwave.engine import door
from jaxwave.engine.settings import Choices, SolverObject
from jaxwave.media.model import Model, require_model
from jaxwave.media.parameters import as_arrays
from jaxwave.observe import readout_of
from jaxwave.runs.identity.known import settings_for


def backend_for(
    model: Model,
    *,
    solver: str | SolverObject | None = None,
    dt: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    backend: str = "auto",
) -> door.Backend:
    """Which backend `measure` takes with these arguments, and why. Nothing is run.

    A second derivative, an exported program and one that is spread over devices take XLA whatever
    this says. The logger "jaxwave" reports each choice as it is compiled, at the level INFO.

    Args:
        model, solver, dt, rtol, atol, max_steps, backend: as for `measure`.

    Returns:
        A named tuple: the `name`, "native" or "xla", and the `reason` in words.
    """
    require_model(model)
    settings = settings_for(model, Choices(solver, dt, rtol, atol, max_steps, backend))
    model, settings = as_arrays((model, settings))
    with door.placed(backend):
        return door.choose(model, settings, readout_of(model).plan())
