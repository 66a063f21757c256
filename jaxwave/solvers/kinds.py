"""Running a model of any kind. This is the only place that asks which kind it is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.events import EventLine
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.record import Plan, Record
from jaxwave.media.status import Status
from jaxwave.solvers.events import propagate
from jaxwave.solvers.integrate import integrate
from jaxwave.solvers.settings import Outlook, Settings

# Arrays held at once for each variable and node.
_RK4_ARRAYS, _ADAPTIVE_ARRAYS = 24, 64
# Copies of what is recorded: sorting and Fourier transforms need room too.
_RECORD_COPIES = 6
_CACHED_CELLS, _EVENT_BATCH = 2**12, 2**11


def settings_for(model: Model, **choices: Any) -> Settings | None:
    """The solver's settings; an event line is exact, and has none."""
    if isinstance(model, Lattice):
        return Settings.of(**choices)
    for name, value in choices.items():
        if value is not None:
            raise InputError(f"{model.title()} is solved exactly, so {name} does not apply.")
    return None


def run(model: Any, settings: Settings | None, plan: Plan, realization: Array) -> Record:
    return (
        propagate(model, plan)
        if settings is None
        else integrate(model, settings, plan, realization)
    )


def outlook(model: Any, settings: Settings | None) -> Outlook:
    if settings is not None:
        return settings.outlook(model)
    zero = jnp.zeros(())
    return Outlook(Status.BAD_PARAMETER.when(~model.valid()), zero, zero, zero)


def cpu_batch_size(model: Model) -> int:
    """How many runs XLA should vectorise together so that they stay in cache."""
    return _EVENT_BATCH if isinstance(model, EventLine) else _CACHED_CELLS // model.node_count()


def bytes_per_run(model: Model, settings: Settings | None, plan: Plan) -> int:
    """A generous estimate of one realization's working memory."""
    nodes, variables = model.node_count(), len(model.variables)
    if isinstance(model, EventLine):
        room = model.launch().shape[1]
        working = _RECORD_COPIES * ((plan.tail or nodes) * variables * room + model.scratch_size())
    else:
        arrays = _ADAPTIVE_ARRAYS if settings is not None and settings.adaptive else _RK4_ARRAYS
        working = nodes * (arrays * variables + _RECORD_COPIES * plan.firings)
    if plan.sampling is not None:
        sampled = plan.sampling.count * plan.sampling.variables * len(plan.sampling.nodes)
        working += _RECORD_COPIES * sampled
    return 8 * (working + 3 * sum(np.size(leaf) for leaf in jax.tree.leaves(model)))
