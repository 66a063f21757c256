"""How far each output is from that of a finer run."""

import enum
import itertools
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.settings import Settings
from jaxwave.media.cable import Cable
from jaxwave.media.fields import is_traced
from jaxwave.media.model import Model
from jaxwave.media.sheet import Sheet
from jaxwave.media.status import Status
from jaxwave.observe import readout_of
from jaxwave.runs.meshes import halved, require_halvable
from jaxwave.runs.quarters import on_whole_cells, quartered, require_quarterable

FINER_STATUS = "finer_status"
FINER_MEANING = "how the finer runs ended; unless it is 0, the errors are NaN"
# A finer run of first order keeps up to a quarter of the error, so it moves by the rest.
_MARGIN = 4 / 3
# No output is closer than so many roundings; an event line adds as many at each node.
_ROUNDINGS = 8
# How many times the room for its past a finer run takes.
_MORE_ROOM = 8
# If this flag differs, the numbers are not of one wave. Others say nothing of that.
_DECISIVE = "propagates"

Numbers = Mapping[str, Array | np.ndarray]


class Fineness(enum.Enum):
    """Each is compared with the one before, so that errors in time and space cannot cancel."""

    AS_ASKED = enum.auto()
    IN_TIME = enum.auto()
    IN_TIME_AND_SPACE = enum.auto()

    def model(self, model: Model) -> Model:
        if self != Fineness.IN_TIME_AND_SPACE:
            return model
        assert isinstance(model, Cable | Sheet)
        return halved(model) if isinstance(model, Cable) else quartered(model)

    def run(self, model: Model, settings: Settings) -> tuple[Model, Settings]:
        return self.model(model), settings if self == Fineness.AS_ASKED else settings.refined(model)


def finer_runs(model: Model, settings: Settings) -> list[Fineness]:
    """Those that the model needs. One that cannot be made is refused."""
    settings.require_refinable()
    if isinstance(model, Cable):
        require_halvable(model)
    elif isinstance(model, Sheet):
        require_quarterable(model)
    else:
        return [Fineness.IN_TIME] if settings.takes_steps else []
    return [Fineness.IN_TIME, Fineness.IN_TIME_AND_SPACE]


def bytes_for(model: Model, settings: Settings, fineness: Fineness) -> int:
    """The working memory of one realization."""
    each = settings.bytes_per_run(model, readout_of(model).plan())
    if fineness == Fineness.IN_TIME_AND_SPACE:
        return each * (4 if isinstance(model, Sheet) else 2)
    return each * (_MORE_ROOM if fineness == Fineness.IN_TIME and settings.needs_room else 1)


def error_name(output: str) -> str:
    return f"{output}_error"


def error_meaning(output: str, is_flag: bool) -> str:
    if is_flag:
        return f"1 if a finer run disagrees on {output}, and otherwise 0"
    return f"the estimated numerical error of {output}; inf if a finer run finds something else"


def with_errors(
    runs: Sequence[Numbers], nodes: int, resolution: float = 0.0
) -> dict[str, Array | np.ndarray]:
    """The first run's outputs, each followed by its error. Statuses may have a leading axis.

    `resolution` is an error that all runs have alike.
    """
    xp = jnp if is_traced([dict(run) for run in runs]) else np
    own, *finer = ({name: xp.asarray(x) for name, x in run.items()} for run in runs)
    finer = [{name: on_whole_cells(run[name], x.shape) for name, x in own.items()} for run in finer]
    status, finer_status = own["status"], xp.zeros_like(own["status"])
    for run in finer:
        finer_status = xp.where(finer_status == Status.OK, run["status"], finer_status)
    flags = {
        name: sum((run[name] != value for run in finer), xp.zeros(value.shape)) > 0
        for name, value in own.items()
        if value.dtype == bool
    }
    other_wave = flags.get(_DECISIVE, xp.zeros(status.shape, bool))
    failed = (status != Status.OK) | (finer_status != Status.OK)

    found: dict[str, Array | np.ndarray] = {}
    for name in (name for name in runs[0] if name != "status"):
        along = (..., *[None] * (own[name].ndim - status.ndim))
        if name in flags:
            error = flags[name].astype(jnp.result_type(float))
        else:
            values = [run[name] for run in (own, *finer)]
            error = _error(values, 1 if finer else nodes) + resolution
            error = xp.where(other_wave[along], np.inf, error)
        found |= {name: runs[0][name], error_name(name): xp.where(failed[along], np.nan, error)}
    return found | {FINER_STATUS: finer_status, "status": runs[0]["status"]}


def doubts(outputs: Numbers) -> dict[str, int]:
    """What the finer runs have against results that succeeded, and at how many points."""
    ok, finer = np.asarray(outputs["status"]) == Status.OK, np.asarray(outputs[FINER_STATUS])
    found = {
        f"a finer run failed: {Status(status).label}": ok & (finer == status)
        for status in np.unique(finer[finer != Status.OK])
    }
    for name in (name for name in outputs if error_name(name) in outputs):
        is_flag, error = outputs[name].dtype == bool, np.asarray(outputs[error_name(name)])
        differs = (error == (1 if is_flag else np.inf)).reshape(*ok.shape, -1).any(axis=-1)
        found[f"a finer run disagrees on {name}"] = differs
    return {doubt: int(where.sum()) for doubt, where in found.items() if where.any()}


def _error(values: Sequence[Array | np.ndarray], additions: int) -> Array | np.ndarray:
    xp, own = jnp if is_traced(values) else np, values[0]
    with np.errstate(invalid="ignore"):
        # A count is not rounded, and nor is inf.
        rounding = _ROUNDINGS * additions * np.finfo(own.dtype).eps * xp.abs(own)
        error = xp.where(own == xp.round(own), 0.0, rounding)
        for coarse, fine in itertools.pairwise(values):
            error += _MARGIN * xp.where(coarse == fine, 0.0, xp.abs(coarse - fine))
    undefined = sum(xp.isnan(value).astype(int) for value in values)
    return xp.where((undefined > 0) & (undefined < len(values)), np.inf, error)
