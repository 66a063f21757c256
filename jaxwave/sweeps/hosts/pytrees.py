"""Pickling a pytree's class by value, so that JAX still finds its leaves afterwards."""

import abc
import dataclasses
import inspect
import types
import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, TypeVar

import jax

T = TypeVar("T")


def reduced_class(kind: type) -> tuple:
    """cloudpickle makes an empty class and then fills it. But Equinox fixes a pytree's leaves as
    the class is made, so its parameters would silently fall back to their defaults.
    """
    fields = {field.name: field for field in dataclasses.fields(kind)}
    declared = {
        name: _arguments(fields[name]) if name in fields else None
        for name in inspect.get_annotations(kind)
    }
    members = {
        name: member
        for name, member in vars(kind).items()
        if name not in fields and not name.startswith("_abc_")
        if not name.startswith("__") or _is_written(member)
    }
    # These decide which constructor is generated, so something must stand in for them meanwhile.
    early = dict.fromkeys(members.keys() & {"__init__", "__post_init__"}, _stand_in)
    arguments = kind.__name__, kind.__bases__, early | {"__module__": kind.__module__}, declared
    # Methods come afterwards, since they may refer to their class.
    return _declare, arguments, members, None, None, _fill


def registration(kind: type) -> tuple | None:
    """The arguments with which `register` makes a copy of `kind` a pytree too, if it is one."""
    # JAX has no public way to ask.
    entry = getattr(jax._src.tree_util, "_registry", {}).get(kind)
    return None if entry is None else (kind, entry.to_iter, entry.from_iter)


def register(
    kind: type[T],
    flatten: Callable[[T], tuple[Iterable[object], Hashable]],
    unflatten: Callable[..., T],
) -> None:
    if registration(kind) is None:
        jax.tree_util.register_pytree_node(kind, flatten, unflatten)


def _arguments(field: dataclasses.Field) -> dict[str, object]:
    given = {"default": field.default, "default_factory": field.default_factory}
    kept = {name: value for name, value in given.items() if value is not dataclasses.MISSING}
    return kept | {"metadata": dict(field.metadata), "init": field.init, "kw_only": field.kw_only}


def _is_written(member: object) -> bool:
    """Whether it is a method that its author wrote, and not one that was generated."""
    code = getattr(inspect.unwrap(member), "__code__", None) if callable(member) else None
    return code is not None and "equinox" not in code.co_filename and code.co_filename != "<string>"


def _stand_in(self: object) -> None:
    raise NotImplementedError


def _declare(
    name: str,
    bases: tuple[type, ...],
    early: dict[str, object],
    declared: dict[str, dict[str, Any] | None],
) -> type:
    annotations = {k: ClassVar if given is None else Any for k, given in declared.items()}
    fields = {k: dataclasses.field(**given) for k, given in declared.items() if given is not None}
    space = {**early, "__annotations__": annotations, **fields}
    # Its author has seen any warning that holds for the whole class.
    with warnings.catch_warnings(action="ignore"):
        return types.new_class(name, bases, exec_body=lambda body: body.update(space))


def _fill(kind: type, members: dict[str, object]) -> None:
    for name, member in members.items():
        setattr(kind, name, member)
    _update_abstract(kind)


def _update_abstract(kind: type) -> None:
    # A subclass is made first if one of these methods refers to it.
    abc.update_abstractmethods(kind)
    subclasses: list[type] = kind.__subclasses__()
    for subclass in subclasses:
        _update_abstract(subclass)
