"""`outputs`, which marks a model's method, and the checks on what such a method returns."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, TypeAlias, TypeVar, overload

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError, unknown
from jaxwave.media.model import Model
from jaxwave.media.record import Values

T = TypeVar("T")
Method = Callable[..., Mapping[str, object]]
# A value, or a function of the model that gives it.
_Given: TypeAlias = T | Callable[[Any], T] | None

_REMEDIES = {
    "fall_times": "Ask for it with @jw.outputs(falls=True).",
    **dict.fromkeys(
        ("level_rise_times", "level_fall_times"), "Ask for it with @jw.outputs(level=...)."
    ),
    **dict.fromkeys(("times", "traces"), "Ask for it with @jw.outputs(traces=True)."),
    "crossings": "Only an event line has it.",
    "final": "An event line has no state.",
}


class Marked:
    """A method that gives outputs. A store's fingerprint looks into these two attributes."""

    def __init__(self, method: Method, keywords: dict[str, object]) -> None:
        self.__wrapped__, self.keywords = method, keywords

    def __get__(self, model: Model | None, kind: type | None = None) -> Method:
        return self.__wrapped__.__get__(model, kind)


@overload
def outputs(method: Method, /) -> Marked: ...


@overload
def outputs(
    *,
    traces: _Given[bool | int] = None,
    trace_nodes: _Given[Sequence[int]] = None,
    trace_span: _Given[tuple[ArrayLike, ArrayLike]] = None,
    falls: _Given[bool] = None,
    level: _Given[ArrayLike] = None,
    max_firings: _Given[int] = None,
) -> Callable[[Method], Marked]: ...


def outputs(
    method: Method | None = None,
    /,
    *,
    traces: object = None,
    trace_nodes: object = None,
    trace_span: object = None,
    falls: object = None,
    level: object = None,
    max_firings: object = None,
) -> Marked | Callable[[Method], Marked]:
    """Mark a model's method `(self, run)`, which returns a dict of outputs to add to the usual.

        @jw.outputs(traces=True)
        def extremes(self, run):
            return {"peak": run.traces["u"].max()}

    Each is a number, a flag or a list of either, and can be swept, differentiated and fitted like
    any other. `run` is like the result of `simulate`, and has the usual outputs as `run.outputs`.
    A line `name: meaning` in the method's docstring describes one.

    Args:
        method: the method, if `@jw.outputs` is written without options.
        traces, trace_nodes, trace_span, falls, level, max_firings: what the run keeps, as for
            `simulate`. Each may be a function of the model, such as `lambda self: self.V_90`.
    """
    given = {"traces": traces, "trace_nodes": trace_nodes, "trace_span": trace_span}
    given |= {"falls": falls, "level": level, "max_firings": max_firings}

    def mark(method: Method) -> Marked:
        if not (callable(method) and hasattr(method, "__get__")):
            raise InputError(
                f"jw.outputs marks a method, not {method!r:.60}. Give its options by name."
            )
        return Marked(method, {name: value for name, value in given.items() if value is not None})

    return mark if method is None else mark(method)


def marked_methods(model: Model) -> dict[str, Marked]:
    """Those of bases first. A plain override keeps the mark, and any other value ends it."""
    found: dict[str, Marked] = {}
    for base in reversed(type(model).__mro__):
        for name, value in vars(base).items():
            if isinstance(value, Marked):
                found[name] = value
            elif name in found and not callable(value):
                del found[name]
    return found


def options_of(model: Model, methods: dict[str, Marked]) -> dict[str, Any]:
    """All methods read one run, so they must agree on what it keeps."""
    options: dict[str, object] = {}
    for marked in methods.values():
        for name, given in marked.keywords.items():
            if repr(options.setdefault(name, given)) != repr(given):
                raise InputError(
                    f"{model.title()}'s methods {' and '.join(methods)} read the same run, so "
                    f"give {name} to only one of them."
                )
    return {name: given(model) if callable(given) else given for name, given in options.items()}


class _Usual(Values):
    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __missing__(self, name: str) -> NoReturn:
        raise unknown("usual output", name, self)


class Kept:
    """What a marked method gets as `run`. It adds the names that are read to `used`."""

    def __init__(self, parts: Mapping[str, object], usual: Values, used: set[str]) -> None:
        self._usual, self._used = _Usual(usual), used
        self._parts = {**parts, "outputs": self._usual}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._usual and name not in self._parts:
            raise InputError(f"A run's usual outputs are in run.outputs, as run.outputs.{name}.")
        if name not in self._parts:
            raise unknown("part", name, self._parts, "the run")
        if self._parts[name] is None:
            raise InputError(f"The run does not keep {name}. {_REMEDIES[name]}")
        self._used.add(name)
        return self._parts[name]


def evaluate(model: Model, method: str, run: Kept) -> Values:
    """What the method returns, as flags and floats."""
    place, returned = f"{model.title()}.{method}", getattr(model, method)(run)
    if not isinstance(returned, Mapping):
        raise InputError(
            f"{place} must return a dict of outputs, as in {{'peak': ...}}, not "
            f"{'nothing' if returned is None else 'a value with no name'}."
        )
    for name in returned:
        if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
            raise InputError(
                f"{place} names an output {name!r:.40}. Use a letter and then letters, digits "
                "and underscores."
            )
    return {name: _as_output(place, name, value) for name, value in returned.items()}


def _as_output(place: str, name: str, value: object) -> Array:
    demand = f"{place} must give {name} as a real number, a flag or a list of either"
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{demand}, not this {type(value).__name__}.") from None
    if array.ndim > 1 or not array.size:
        raise InputError(f"{demand}, not an array of shape {array.shape}.")
    if jnp.iscomplexobj(array):
        raise InputError(f"{demand}, not a complex number.")
    return array if array.dtype == bool else jnp.asarray(array, float)


def meaning_of(model: Model, method: str, output: str) -> str:
    """Its line in the nearest docstring that has one."""
    for base in type(model).__mro__:
        text = inspect.unwrap(vars(base)[method]).__doc__ if method in vars(base) else None
        if line := re.search(rf"(?m)^\s*{output}:[ \t]*(\S.*)", text or ""):
            return line[1].strip()
    return f"from {model.title()}.{method}"
