"""The identity under which a model's runs are compiled, traced anew only if it may have changed."""

import collections
import dataclasses
import threading
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxwave.engine import kinds
from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Choices, Settings
from jaxwave.media.flow import Flow
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.observe import readout_of
from jaxwave.runs.identity.program import plain_settings, traced
from jaxwave.runs.identity.watch import Watch

_REMEMBERED = 256
# Without `jit`, JAX traces each step of a loop.
_LONGEST_UNROLLED = 32

Kind = TypeVar("Kind", bound=Settings)


class _Known(NamedTuple):
    watch: Watch
    digest: str
    # Whether it was traced without `jit`.
    unrolled: bool = False


_known: collections.OrderedDict[object, _Known] = collections.OrderedDict()
# jaxwave's own classes of models and their parts, as they were when they first ran.
_originals: dict[object, Watch] = {}
# A trace shares a user's arrays, so it is spoilt once they may have been written to.
_spoilt = collections.Counter[str]()
_lock = threading.RLock()


def settings_for(model: Model, choices: Choices | None = None) -> Settings:
    """The engine's settings, with the identity of what they compute for this model."""
    settings = identified(model, kinds.settings_for(model, choices))
    if not (settings.needs_room and settings.identity):
        return settings
    # The room comes from a compiled function, which may have been that of an earlier program.
    with scope(settings.identity):
        return dataclasses.replace(kinds.settings_for(model, choices), identity=settings.identity)


def identified(model: Model, settings: Kind) -> Kind:
    leaves, structure = jax.tree.flatten((model, plain_settings(settings)))
    key = structure, tuple(map(np.shape, leaves)), jnp.result_type(float)
    with _lock:
        known = before = _known.pop(key, None)
        if known is None or not known.watch.unchanged():
            known = _learn(model, settings)
        elif not known.watch.closed:
            with jax.disable_jit(known.unrolled):
                known = known._replace(digest=traced(model, settings).digest)
        if before is not None and before.digest and known is not before:
            unseen = not before.watch.closed and before.digest != known.digest
            _spoilt[before.digest] += unseen or before.watch.overwritten()
        identity = known.digest and f"{known.digest} {_spoilt[known.digest]}"
        _known[key] = known
        if len(_known) > _REMEMBERED:
            _known.popitem(last=False)
    return dataclasses.replace(settings, identity=identity)


def equations_identity(model: Model) -> str:
    """For work that takes no steps, so that no solver needs to be chosen."""
    choices = Choices("rk4" if isinstance(model, Lattice) else None)
    choices = choices._replace(dt=1.0) if isinstance(model, Flow) else choices
    return identified(model, kinds.settings_for(model, choices)).identity


def is_foreign(model: Model, settings: Settings) -> bool:
    """Whether any code but that of jaxwave and its libraries has a part in the run."""
    return _watch(model, settings).foreign


def _watch(model: Model, settings: Settings) -> Watch:
    return Watch(model, settings, readout_of)


def _is_original(model: Model) -> bool:
    roots = [readout_of, *_classes(jax.tree.structure(model))]
    _originals.update({root: Watch(root) for root in roots if root not in _originals})
    return all(_originals[root].unchanged() for root in roots)


def _classes(structure: jax.tree_util.PyTreeDef) -> Iterator[type]:
    if (node := structure.node_data()) is not None:
        yield node[0]
    for child in structure.children():
        yield from _classes(child)


def _learn(model: Model, settings: Settings) -> _Known:
    watch = _watch(model, settings)
    if not watch.foreign and _is_original(model):
        return _Known(watch, "")
    program = traced(model, settings)
    # Tracing may itself fill in a table or import a name.
    watch = _watch(model, settings)
    if not watch.closed and program.longest_loop <= _LONGEST_UNROLLED:
        # This model is traced at every call. JAX keeps each trace of a `jit` for ever.
        with jax.disable_jit():
            unrolled = traced(model, settings)
        if unrolled.failed == program.failed:
            return _Known(watch, unrolled.digest, True)
    return _Known(watch, program.digest)
