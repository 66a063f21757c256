"""The names of nodes: comparing them, finding one, and carrying them on an array."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self, SupportsIndex

import numpy as np

from jaxwave.errors import InputError

Names = tuple[str, ...]

_LISTED = 8
_NOT_THE_USERS = ("jaxwave.", "equinox.", "abc.")


def as_names(name: str, value: object) -> Names | None:
    if value is None:
        return None
    if isinstance(value, str | set | frozenset) or not isinstance(value, Iterable):
        raise InputError(f"{name} must be a list with a name for each node, not {value!r:.60}.")
    names = tuple(map(str, value))
    if twice := repeated(names):
        raise InputError(f"{name} must all differ, but has {listed(twice)} more than once.")
    return names


def folded(label: str) -> str:
    """What two spellings of one name share. A spreadsheet may write 2 as 2.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", re.sub(r"[\s_]+", "", label)).casefold()


def counts_from(labels: Sequence[str]) -> int | None:
    """0 or 1, if the labels only count up from there."""
    plain = list(map(folded, labels))
    return next((k for k in (0, 1) if plain == list(map(str, range(k, k + len(plain))))), None)


def repeated(labels: Iterable[str]) -> list[str]:
    seen: dict[str, bool] = {}
    for label in labels:
        seen[label] = label in seen
    return [label for label, again in seen.items() if again]


def listed(labels: Iterable[str]) -> str:
    labels = list(labels)
    more = f" and {len(labels) - _LISTED:,} more" if len(labels) > _LISTED else ""
    return ", ".join(f"{label!r:.60}" for label in labels[:_LISTED]) + more


def node_named(parameter: str, name: str, names: Names | None) -> int:
    """The number of the node with this name, or of the only one that is spelt nearly so."""
    if names is None:
        raise InputError(
            f"{parameter} is the name {name!r}, but these nodes have no names. Give a node's "
            "number, or weights with labels."
        )
    if name in names:
        return names.index(name)
    alike = [k for k, other in enumerate(names) if folded(other) == folded(name)]
    if len(alike) == 1:
        return alike[0]
    near = [names[k] for k in alike] or difflib.get_close_matches(name, names, 3, 0.5)
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    raise InputError(
        f"{parameter}: no node is named {name!r}.{hint} The names are {listed(names)}."
    )


def warn(message: str) -> None:
    """At the user's own call or class statement, however deep the cause."""
    frame, level = inspect.currentframe(), 1
    while frame and f"{frame.f_globals.get('__name__')}.".startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class NamedArray(np.ndarray):
    """A list or a square matrix whose axes run over the nodes in `names`.

    Only what leaves each node in its place keeps them. After indexing or sorting they are None.
    """

    names: Names | None = None

    @classmethod
    def of(cls, values: np.ndarray, names: Names | None) -> np.ndarray:
        if names is None:
            return np.asarray(values)
        array = values.view(cls)
        array.names = names
        return array

    def _like(self, values: np.ndarray) -> Any:
        return NamedArray.of(values, self.names)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        def bare(value: object) -> object:
            return np.asarray(value) if isinstance(value, NamedArray) else value

        out = options.get("out")
        options = {k: tuple(map(bare, v)) if k == "out" else bare(v) for k, v in options.items()}
        result = getattr(ufunc, method)(*map(bare, inputs), **options)
        named = [each for each in inputs if isinstance(each, NamedArray) and each.names]
        agree = len({each.names for each in named}) < 2
        if not agree:
            warn("These arrays have different names or orders of nodes, and are combined by place.")
        if out is not None:
            return out[0] if len(out) == 1 else result
        entrywise = method == "__call__" and ufunc.signature is None and type(result) is np.ndarray
        if entrywise and agree and named and result.shape == named[0].shape:
            return named[0]._like(result)
        return result

    @property
    def T(self) -> Self:
        return self._like(np.asarray(self).T)

    def copy(self, order: Literal["K", "A", "C", "F"] | None = "C") -> Self:
        return self._like(np.asarray(self).copy(order))

    def astype(self, *arguments: Any, **options: Any) -> Any:
        return self._like(np.asarray(self).astype(*arguments, **options))

    def sort(self, *arguments: Any, **options: Any) -> None:
        self.names = None
        super().sort(*arguments, **options)

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        return NamedArray.of, (np.asarray(self), self.names)
