"""Declaring a parameter: its default, meaning, shape and range."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxwave.errors import InputError
from jaxwave.media.foreign import as_matrix

Shape = Literal["scalar", "node", "kernel", "array"]
Converter = Callable[[str, Any], Any]
# A parameter's value: a float, a NumPy array or a JAX array, which may be traced.
Number = Any
REQUIRED: Any = dataclasses.MISSING


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def uses_first_argument(function: Callable, *arguments: object) -> bool:
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    used = [*jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
    return any(var is jaxpr.invars[0] for var in used)


def as_floats(name: str, value: object) -> Number:
    """`value` as a NumPy float or read-only array, or as a JAX one if it is being traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Give them values, with its `filled`.")
    value = as_matrix(name, value, surely=False)
    try:
        # A sparse matrix has `toarray`.
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise InputError(f"{name} must be numbers in rows of equal length.") from None
    if array.dtype.kind not in "iuf" and not (array.dtype.kind == "b" and array.ndim):
        raise InputError(f"{name} must be a real number or an array of them, not {value!r:.60}.")
    array = array.astype(np.float64)
    array.flags.writeable = False
    return array[()]


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r:.60}.")
    return bool(value)


@dataclasses.dataclass(frozen=True)
class Spec:
    """What one field accepts. `convert` replaces the rules for numbers."""

    doc: str = ""
    shape: Shape = "node"
    static: bool = False
    whole: bool = False
    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    infinite: bool = False
    convert: Converter | None = None
    # Whether a subclass may use its name for something else, as one could before it was added.
    yields: bool = False
    unit: str = ""
    # The end of a cable that is held at this value, and after a colon perhaps the variable.
    holds: str = ""

    @property
    def per_node(self) -> bool:
        return self.shape == "node" and self.convert is None

    @property
    def discreteness(self) -> str:
        """Why it has no values in between and no derivative, or ""."""
        return "is a whole number" if self.whole else "sets what is compiled" * self.static

    def field(self, default: object) -> Any:
        metadata = {"spec": self}
        if type(default).__hash__ is None:
            # A dataclass refuses a list or an array, although `accept` copies it.
            return eqx.field(default_factory=lambda: default, static=self.static, metadata=metadata)
        return eqx.field(default=default, static=self.static, metadata=metadata)

    def accept(self, name: str, value: object) -> Any:
        """`value` in the form in which it is stored."""
        if self.convert is not None:
            return self.convert(name, value)
        if self.static and is_traced(value):
            raise InputError(f"{name} sets a size, so jit, vmap and grad cannot trace it.")
        value = as_floats(name, value)
        if self.shape == "scalar" and value.ndim:
            raise InputError(f"{name} must be one number, not an array of shape {value.shape}.")
        if self.shape == "kernel":
            value = value.reshape(value.shape or 1)
            if not value.size:
                raise InputError(f"{name} must not be empty.")
        if not is_traced(value):
            self.require(name, value)
        if self.static:
            return int(value) if self.whole else float(value)
        return value

    def require(self, name: str, value: Number) -> None:
        for holds, demand in self.rules(value):
            if not np.all(holds):
                index = np.unravel_index(np.argmin(holds), np.shape(holds))
                path = ".".join([name, *map(str, index)])
                raise InputError(f"{path} must be {demand}, not {value[index]:.12g}.")

    def rules(self, value: Number) -> Iterator[tuple[ArrayLike, str]]:
        """Each rule's verdict on each entry of `value`, with the rule in words."""
        yield (value > -np.inf, "a number") if self.infinite else (abs(value) < np.inf, "finite")
        if self.whole:
            yield value == value.round(), "a whole number"
        for bound, compare, words in (
            (self.above, operator.gt, "above"),
            (self.at_least, operator.ge, "at least"),
            (self.at_most, operator.le, "at most"),
        ):
            if bound is not None:
                yield compare(value, float(bound)), f"{words} {bound:,}"


def default_of(field: dataclasses.Field) -> object:
    if callable(field.default_factory):
        return field.default_factory()
    # Pickling a class by value copies the mark of a missing default.
    return REQUIRED if isinstance(field.default, type(REQUIRED)) else field.default


def as_count(name: str, value: object, at_least: int = 1) -> int:
    return Spec(shape="scalar", static=True, whole=True, at_least=at_least).accept(name, value)


def number_or_none(name: str, value: object) -> Number:
    return None if value is None else Spec(shape="scalar").accept(name, value)


def array_or_none(name: str, value: object) -> Number:
    return None if value is None else Spec(shape="array").accept(name, value)


def as_range(name: str, given: object, spec: Spec | None = None) -> tuple[float, float]:
    """Two values of a parameter, in order. With its `spec`, each must be one that it can take."""
    ends = Spec(shape="array").accept(f"The range of {name}", given)
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise InputError(f"The range of {name} must be two different numbers, not {given!r:.60}.")
    if spec is not None:
        for end in ends:
            spec.require(f"An end of {name}", end)
    return float(ends.min()), float(ends.max())


def parameter(
    default: object = REQUIRED,
    doc: str = "",
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    whole: bool = False,
    shape: Shape = "node",
    static: bool = False,
    infinite: bool = False,
    unit: str = "",
    holds: str = "",
) -> Any:
    """Declare a numeric parameter of a model, as in `J: float = jw.parameter(0.5, at_least=0)`.

    Args:
        default: its value if none is given. Without a default, it is required.
        doc: its meaning, which `jaxwave models` prints.
        above, at_least, at_most: its range. A value outside it raises an `InputError`, or under
            `jit` and `vmap` gives the status `BAD_PARAMETER`.
        whole: whether it must be a whole number.
        shape: "node" (one number, or one for each node), "scalar", "kernel" (a list of weights, or
            such a list for each node) or "array" (any shape).
        static: whether it sets a size. It is then one number that cannot be differentiated, and
            each value compiles anew.
        infinite: whether inf is a valid value.
        unit: such as "nS", or "1" for a pure number. A table's column is converted to it.
        holds: on a cable, "left", "right" or "both": the first variable is held at this value at
            that end. "left:v" holds the variable v.

    Returns:
        A field, for the body of the model's class.
    """
    if not isinstance(holds, str):
        raise InputError(f"holds must be text, such as 'left' or 'right:v', not {holds!r:.60}.")
    shape = "scalar" if static or holds else shape
    rules = whole, above, at_least, at_most, infinite
    return Spec(doc, shape, static, *rules, unit=unit, holds=holds).field(default)


def scalar(default: object = REQUIRED, doc: str = "", **rules: Any) -> Any:
    return parameter(default, doc, shape="scalar", **rules)


def size(default: object = REQUIRED, doc: str = "", *, at_least: int = 1, at_most: int) -> Any:
    return parameter(default, doc, static=True, whole=True, at_least=at_least, at_most=at_most)


def option(default: object, doc: str, convert: Converter, *, static: bool = True) -> Any:
    """Declare a field that is not a plain number; `convert(name, value)` checks it."""
    return Spec(doc, static=static, convert=convert).field(default)


class Indices:
    """Whole numbers that can be part of a pytree's structure, however many they are."""

    def __init__(self, name: str, values: object) -> None:
        if is_traced(values):
            raise InputError(f"{name} sets the structure, so jit, vmap and grad cannot trace it.")
        numbers = np.atleast_1d(as_floats(name, values))
        if np.asarray(values).dtype == bool:
            raise InputError(
                f"{name} must be whole numbers. For a mask, give np.flatnonzero of it."
            )
        if numbers.ndim != 1:
            raise InputError(f"{name} must be a list, not an array of shape {numbers.shape}.")
        Spec(whole=True, at_least=1 - 2**31, at_most=2**31 - 1).require(name, numbers)
        self._bytes = numbers.astype(np.int32).tobytes()
        self.array = np.frombuffer(self._bytes, np.int32)

    def __reduce__(self) -> tuple[type, tuple[str, np.ndarray]]:
        return Indices, ("indices", self.array)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.array)

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Indices) and self._bytes == other._bytes

    def require_nodes(self, name: str, nodes: int) -> None:
        outside = self.array[(self.array < 0) | (self.array >= nodes)]
        if outside.size:
            raise InputError(f"{name} names node {outside[0]}, but nodes are 0 to {nodes - 1}.")
