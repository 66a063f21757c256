"""The base of models, couplings and stimuli: an immutable pytree of checked parameters."""

import dataclasses
import inspect
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.media.declaring import declare, no_such_parameter, with_its_leaves
from jaxwave.media.fields import REQUIRED, Indices, Spec, default_of, is_traced

T = TypeVar("T")

Constraint = tuple[ArrayLike, str]


class Derived(tuple):
    """A field's value that follows from the other parameters, and so is never shown or stored."""


class Parameters(eqx.Module):
    """Concrete values are checked on construction; traced ones are judged by `valid`.

    Every leaf is a float, so a whole model can be handed to `jax.grad`.
    """

    def __new__(cls, *_: object, **values: object) -> Self:
        if cls.__abstractmethods__:
            missing = ", ".join(sorted(cls.__abstractmethods__))
            raise InputError(f"{cls.title()} must define {missing}.")
        return super().__new__(with_its_leaves(cls))

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        declare(cls)

    def __init__(self, **values: object) -> None:
        specs, defaults = self.specs(), self.defaults()
        for name in values:
            if name not in specs:
                raise no_such_parameter(type(self), name, specs, type(self).title())
        for name, spec in specs.items():
            value = values.get(name, defaults[name])
            if value is REQUIRED:
                raise InputError(f"{self.title()} needs a value for {name}.")
            object.__setattr__(self, name, spec.accept(name, value))

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle that is older than a parameter gets its default."""
        vars(self).update(state)
        specs, defaults = self.specs(), self.defaults()
        for name in (name for name in specs if name not in state):
            if defaults[name] is not REQUIRED:
                vars(self)[name] = specs[name].accept(name, defaults[name])

    def __check_init__(self) -> None:
        self.check_shapes()
        for holds, message in self._rules():
            if not is_traced(holds) and not np.all(holds):
                raise InputError(message)

    @classmethod
    def title(cls) -> str:
        return cls.__name__

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        fields = [field for field in dataclasses.fields(cls) if "spec" in field.metadata]
        # A class's own parameters come before those that it inherits.
        own = inspect.get_annotations(cls)
        fields.sort(key=lambda field: field.name not in own)
        return {field.name: field.metadata["spec"] for field in fields}

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The default of each parameter, by name; `dataclasses.MISSING` if it is required."""
        defaults = {field.name: default_of(field) for field in dataclasses.fields(cls)}
        # A plain default is also an attribute of the class, which may have been set since.
        return {
            name: getattr(cls, name)
            if value is not REQUIRED and isinstance(value, Hashable)
            else value
            for name, value in defaults.items()
        }

    def parameters(self) -> dict[str, Any]:
        """The value of each parameter, by name."""
        return {name: getattr(self, name) for name in self.specs()}

    def replace(self, **changes: object) -> Self:
        """A checked copy with some parameters changed, as in `model.replace(J=0.3)`."""
        return type(self)(**(self.parameters() | changes))

    def at_defaults(self) -> Self:
        """With every float that can at its default, or as it is if that would not be valid."""
        defaults = self.defaults()
        floats = {
            name: defaults[name]
            for name, spec in self.specs().items()
            if spec.convert is None and not spec.static and defaults[name] is not REQUIRED
            if np.shape(defaults[name]) == np.shape(getattr(self, name))
        }
        try:
            return self.replace(**floats)
        except InputError:
            return self

    def replace_unchecked(self, **changes: object) -> Self:
        copy = object.__new__(type(self))
        for name, value in (self.parameters() | changes).items():
            object.__setattr__(copy, name, value)
        return copy

    def check_shapes(self) -> None:
        """Raise `InputError` if sizes do not fit together. Values may be traced here."""

    def constraints(self) -> Iterable[Constraint]:
        """Conditions between parameters, each with the message to give when it does not hold.

        Yield pairs such as `self.low < self.high, "low must be below high."`. A broken one raises
        an `InputError`, or under `jit` and `vmap` gives the status `BAD_PARAMETER`.
        """
        return ()

    def _rules(self) -> Iterable[Constraint]:
        """With those of its kind, which a subclass's own `constraints` must not switch off."""
        return self.constraints()

    def valid(self) -> Array:
        """Whether every rule holds, here and in every part."""
        verdicts = [holds for holds, _ in self._rules()]
        for name, spec in self.specs().items():
            value = getattr(self, name)
            verdicts += [part.valid() for part in _parts(value)]
            if spec.convert is None and not spec.static:
                verdicts += [holds for holds, _ in spec.rules(jnp.asarray(value))]
        return jnp.array([jnp.all(holds) for holds in verdicts], dtype=bool).all()

    def __repr__(self) -> str:
        values = (f"{name}={brief(value)}" for name, value in shown(self.parameters()).items())
        return f"{type(self).__name__}({', '.join(values)})"


def shown(values: dict[str, T]) -> dict[str, T]:
    return {name: value for name, value in values.items() if not isinstance(value, Derived)}


def _parts(value: object) -> Iterator[Parameters]:
    for item in value if isinstance(value, tuple) else (value,):
        if isinstance(item, Parameters):
            yield item


def brief(value: object) -> str:
    """A value in a few characters."""
    if is_traced(value) or not isinstance(value, float | np.ndarray | jax.Array | Indices):
        return repr(value)
    array = np.asarray(value)
    if array.ndim == 0:
        return str(array) if array.dtype.kind not in "f" else f"{array:.10g}"
    if array.ndim == 1 and array.size <= 8:
        return f"[{', '.join(brief(np.asarray(entry)) for entry in array)}]"
    return f"<{' x '.join(map(str, array.shape))} values>"


def plain(value: object) -> Any:
    """A value in full, as dicts, lists and numbers."""
    if isinstance(value, Parameters):
        return {"type": type(value).__name__, **plain(value.parameters())}
    if isinstance(value, dict):
        return {name: plain(item) for name, item in shown(value).items()}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray | jax.Array | Indices):
        return np.asarray(value).tolist()
    return getattr(value, "__qualname__", repr(value)) if callable(value) else value


def as_arrays(tree: T) -> T:
    """`tree` with leaves of one type, so that a Python float and an array compile alike."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float) if is_traced(leaf) else np.asarray(leaf, float), tree
    )
