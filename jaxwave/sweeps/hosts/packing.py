"""Pickling a user's model with its code inside, since a worker may not have their files."""

import abc
import contextlib
import dataclasses
import inspect
import io
import pickle
import sys
import types
from typing import Any, ClassVar

import cloudpickle
import equinox as eqx

from jaxwave.errors import InputError


def packed(value: object, modules: set[str]) -> bytes:
    """What `modules` define travels by value; `pickle.loads` unpacks it."""
    file, already = io.BytesIO(), cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name in (modules - already) & sys.modules.keys():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            _Pickler(file, modules).dump(value)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"The model cannot be sent to the workers: {error}.") from error
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle makes an empty class and then fills it. But Equinox fixes a pytree's leaves as
    the class is made, so its parameters would silently fall back to their defaults.
    """

    def __init__(self, file: io.BytesIO, modules: set[str]) -> None:
        super().__init__(file)
        self.modules = modules | {"__main__"}

    def reducer_override(self, value: Any) -> Any:
        is_pytree = isinstance(value, type) and issubclass(value, eqx.Module)
        if not is_pytree or value.__module__ not in self.modules:
            return super().reducer_override(value)
        fields = {field.name: field for field in dataclasses.fields(value)}
        declared = {
            name: _arguments(fields[name]) if name in fields else None
            for name in inspect.get_annotations(value)
        }
        members = {
            name: member
            for name, member in vars(value).items()
            if name not in fields and not name.startswith("_abc_")
            if not name.startswith("__") or _is_written(member)
        }
        arguments = value.__name__, value.__bases__, value.__module__, declared
        # Methods come afterwards, since they may refer to their class.
        return _declare, arguments, members, None, None, _fill


def _arguments(field: dataclasses.Field) -> dict[str, object]:
    given = {"default": field.default, "default_factory": field.default_factory}
    kept = {name: value for name, value in given.items() if value is not dataclasses.MISSING}
    return kept | {"metadata": dict(field.metadata)}


def _is_written(member: object) -> bool:
    """Whether it is a method that its author wrote, and not one that was generated."""
    code = getattr(member, "__code__", None)
    return code is not None and "equinox" not in code.co_filename and code.co_filename != "<string>"


def _declare(name: str, bases: tuple[type, ...], module: str, declared: dict[str, Any]) -> type:
    annotations = {k: ClassVar if given is None else Any for k, given in declared.items()}
    fields = {k: dataclasses.field(**given) for k, given in declared.items() if given is not None}
    space = {"__module__": module, "__annotations__": annotations, **fields}
    return types.new_class(name, bases, exec_body=lambda body: body.update(space))


def _fill(kind: type, members: dict[str, object]) -> None:
    for name, member in members.items():
        setattr(kind, name, member)
    abc.update_abstractmethods(kind)
