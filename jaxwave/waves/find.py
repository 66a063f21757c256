"""The travelling waves that a model can carry."""

import dataclasses
from typing import Any, Protocol, runtime_checkable

import jax
from jax import lax

from jaxwave.engine.scope import scope
from jaxwave.errors import InputError
from jaxwave.media.fields import is_traced
from jaxwave.media.model import Model, require_model
from jaxwave.media.parameters import as_arrays
from jaxwave.waves.continuation import NoLongerAWaveError
from jaxwave.waves.equations import identity_of
from jaxwave.waves.periodic.echoes import is_periodic, require_symmetry
from jaxwave.waves.periodic.search import periodic_waves
from jaxwave.waves.wave import Wave, Waves


@runtime_checkable
class HasTheory(Protocol):
    """A model that finds its own waves."""

    def waves(self, max_period: int | None) -> Waves | None:
        """All that its theory gives, inadmissible ones included; None if it does not apply."""


def find_waves(
    model: Model,
    *,
    inadmissible: bool = False,
    standing: bool = False,
    max_period: int | None = None,
    partner: bool = True,
    near: Wave | None = None,
) -> Waves:
    """The travelling waves that `model` can carry, stable or not, slowest first.

    They are solved for directly: by collocation on a ring or a delay equation, by matching the
    linear pieces of a piecewise-linear cable, and from the theory of a built-in event line.

    Except on event lines, `grad` and `jacfwd` give the exact derivatives of each wave's outputs.
    The search itself cannot be compiled, so under `jit` or `vmap`, use `wave.at(model)`.

    Args:
        model: a model of one of those kinds, whose nodes are all alike.
        inadmissible: also list candidates that solve the equations but are not waves, each with
            its `fault`.
        standing: on a cable, also list pulses that do not move.
        max_period: on a transmission line, the longest period to search exhaustively.
        partner: on a ring or a delay equation, also seek the wave beyond a fold, which takes most
            of the time.
        near: a wave at other parameters. It is continued to `model`, with no other search.

    Returns:
        A list of `Wave`, empty if none was found. Its `search` says how far the search went.

    Raises:
        NotConvergedError: the solver failed, so it is not known whether there is a wave.
    """
    require_model(model)
    known = _untraced(model)
    with scope(identity_of(known)):
        found = _search(known, max_period, partner) if near is None else _continued(near, known)
    kept, search = [wave for wave in found if inadmissible or wave.admissible], found.search
    if near is None and not standing and any(map(_stands, kept)):
        kept = [wave for wave in kept if not _stands(wave)]
        search += " Pulses that stand still are listed only on request, with `standing`."
    # An orbit that is shorter than its delay has no speed.
    kept.sort(key=lambda wave: (abs(wave.speed) if wave.speed == wave.speed else 0.0, wave.stable))
    if known is not model:
        kept = [_differentiable(wave, model) for wave in kept]
    for wave in kept:
        if wave.solution is not None and wave.admissible:
            # It notes the program that the wave solves, which a later edit may change.
            _ = wave.tracker
    return Waves(kept, known, search, found.facts, found.complete)


def leading_wave(model: Model) -> Wave | None:
    """The fastest stable wave, or else the fastest of all, without seeking partners."""
    waves = find_waves(model, partner=False)
    return max(waves, key=lambda wave: (wave.stable, abs(wave.speed)), default=None)


def _stands(wave: Wave) -> bool:
    return wave.kind == "standing pulse"


def _search(model: Model, max_period: int | None, partner: bool) -> Waves:
    own = model.waves(max_period) if isinstance(model, HasTheory) else None
    if own is not None:
        return own
    if not is_periodic(model):
        raise InputError(
            f"Cannot solve for the waves of {model.title()}: it is not a ring or a delay "
            "equation, and has no theory of its own. Use measure."
        )
    if max_period is not None:
        raise InputError(f"max_period does not apply to {model.title()}.")
    return periodic_waves(model, partner)


def _continued(near: Wave, model: Model) -> Waves:
    if not isinstance(near, Wave):
        raise InputError(f"Expected one wave from find_waves, not {near!r:.60}.")
    if is_periodic(model):
        require_symmetry(model)
    try:
        near.tracker.notice_edits()
        solution = near.tracker.solve(near.tracker.floats(model))
    except NoLongerAWaveError as ending:
        return Waves([], model, f"The given wave does not reach these parameters: {ending}.")
    return Waves([Wave.of(solution)], model, "Continued from the given wave.")


def _untraced(model: Model) -> Model:
    if not is_traced(model):
        return model
    # Under `grad` or `jacfwd` alone, the values themselves are at hand.
    known = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, model)
    if is_traced(known):
        raise InputError(
            "find_waves cannot be traced by jit or vmap. Find a wave outside, and use "
            "wave.at(model) inside; or use measure."
        )
    return jax.tree.map(lambda leaf: leaf[()], as_arrays(known))


def _differentiable(wave: Wave, model: Model) -> Wave:
    if wave.solution is None:
        raise InputError(f"The waves of {model.title()} cannot be traced. Under grad, use measure.")
    if wave.fault:
        return wave
    # Tracers take the places of the wave's floats.
    outputs: Any = wave.at(model)
    details = {name: outputs.get(name, value) for name, value in wave.details.items()}
    return dataclasses.replace(wave, speed=outputs.speed, details=details)
