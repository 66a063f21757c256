"""Naming a number inside a model: "J", "weights.0", "weights.2.5", "stimulus.0.omega"."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxwave.errors import InputError
from jaxwave.media.couplings import Coupling
from jaxwave.media.declaring import no_such_parameter
from jaxwave.media.fields import Spec, is_traced
from jaxwave.media.model import Model
from jaxwave.media.parameters import Parameters
from jaxwave.media.placing import At


class Path(NamedTuple):
    """Field names and list positions that lead to a parameter, then an index into it."""

    steps: tuple[str | int, ...]
    entry: tuple[int, ...]
    shape: tuple[int, ...]
    spec: Spec

    def overlaps(self, other: "Path") -> bool:
        shared = min(len(self.entry), len(other.entry))
        return self.steps == other.steps and self.entry[:shared] == other.entry[:shared]

    def get(self, owner: Any) -> Any:
        for step in self.steps:
            owner = owner[step] if isinstance(step, int) else getattr(owner, step)
        if not self.entry:
            return owner
        return (jnp if is_traced(owner) else np).broadcast_to(owner, self.shape)[self.entry]

    def put(self, owner: Any, value: Any, *, checked: bool = False) -> Any:
        """`owner` with `value` at this path."""
        if not self.steps:
            if not self.entry:
                return value
            return jnp.broadcast_to(owner, self.shape).at[self.entry].set(value)
        step, rest = self.steps[0], self._replace(steps=self.steps[1:])
        if isinstance(step, int):
            return (
                *owner[:step],
                rest.put(owner[step], value, checked=checked),
                *owner[step + 1 :],
            )
        part = rest.put(getattr(owner, step), value, checked=checked)
        changed = owner.replace_unchecked(**{step: part})
        return changed.replace() if checked else changed


def resolve(model: Model, name: str, *, whole: bool = False) -> Path:
    """The path to a parameter that is to be varied, which must be able to change a result."""
    path = locate(model, name, whole=whole)
    if cause := model._why_idle(str(path.steps[0])):
        raise InputError(f"{name!r} can have no effect, because {cause}.")
    if not path.spec.static and model._sets_structure(functools.partial(path.put, model)):
        return path._replace(spec=dataclasses.replace(path.spec, static=True))
    return path


def locate(model: Model, name: str, *, whole: bool = False) -> Path:
    """With `whole`, the name may stand for an array, and not only for one number."""
    if not isinstance(name, str):
        raise InputError(f"A parameter's name must be text, not {name!r}.")
    words, steps = model._respelt(name).split("."), list[str | int]()
    value: object = model
    spec = Spec()
    while isinstance(value, Parameters | tuple):
        numbered = bool(words) and words[0].isdecimal()
        if isinstance(value, tuple):
            # The only stimulus needs no number.
            position = int(words.pop(0)) if numbered else 0
            if position >= len(value) or not (numbered or len(value) == 1):
                raise InputError(
                    f"{name!r} must pick one of {len(value)} stimuli, as in 'stimulus.0.amplitude'."
                )
            steps.append(position)
            value = value[position]
            continue
        # A coupling stands for its weights.
        implied = isinstance(value, Coupling) and (numbered or not words)
        word = "weights" if implied else words.pop(0) if words else ""
        if isinstance(value, At) and word not in value.specs():
            # A placed stimulus stands for what it places.
            words, word = [word, *words], "what"
        if word not in value.specs():
            raise no_such_parameter(type(value), word, value.specs(), value.title())
        steps.append(word)
        spec, value = value.specs()[word], getattr(value, word)

    if spec.static and spec.convert is not None:
        raise InputError(f"{name!r} is not a number, so it cannot be varied.")
    if value is None:
        raise InputError(f"Give {steps[-1]} a value before varying {name!r}.")
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if shape == (1,) and not words and not whole:
        words = ["0"]
    if words and not shape:
        shape = _implied_shape(model, steps, spec)
    index = tuple(int(word) for word in words if word.isdecimal())
    if words and (
        len(index) != len(words)
        or len(index) != len(shape)
        or np.any(np.greater_equal(index, shape))
    ):
        held = f"has shape {shape}" if shape else "is one number"
        raise InputError(f"There is no entry {name!r}: {steps[-1]} {held}.")
    if shape and not words and not (spec.per_node or whole):
        raise InputError(
            f"{name!r} is an array. Vary one entry, as in '{name}{'.0' * len(shape)}'."
        )
    return Path(tuple(steps), index, shape, spec)


def _implied_shape(model: Model, steps: list[str | int], spec: Spec) -> tuple[int, ...]:
    """One number for all nodes can be varied at a single node."""
    return model._map_shape() if len(steps) == 1 and spec.per_node else ()
