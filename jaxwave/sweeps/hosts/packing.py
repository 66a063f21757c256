"""Pickling a user's model with its code inside, since a worker may not have their files."""

import contextlib
import dis
import functools
import importlib.util
import io
import operator
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import equinox as eqx

from jaxwave.errors import InputError
from jaxwave.media.model import Model
from jaxwave.media.parameters import Parameters
from jaxwave.sweeps.hosts import pytrees, wrappers
from jaxwave.sweeps.user_code import in_a_library

_MACHINERY = ("__builtins__", "__loader__", "__spec__", "__warningregistry__")
# Marks a module that came in a parcel.
_COPY = "__jaxwave_copy__"

Step = tuple[Callable[..., None], tuple]


def packed(value: object, packages: set[str]) -> bytes:
    """What `packages` and modules that are not installed define travels by value.

    `pickle.loads` unpacks it.
    """
    file = io.BytesIO()
    with contextlib.ExitStack() as stack:
        try:
            _Pickler(file, packages, stack).dump(_Parcel(value))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"The model cannot be sent to the workers: {error}.") from error
    return file.getvalue()


class _Parcel:
    """A value, followed by the steps that pickling it turns out to call for."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __reduce__(self) -> tuple:
        return operator.getitem, ((self.value, _Steps()), 0)


class _Steps:
    """Stands for the steps that are pending when the pickler reaches it."""


class _Pickler(cloudpickle.Pickler):
    """It finds the user's modules as it meets them, so no way of reaching a helper is missed."""

    def __init__(self, file: io.BytesIO, packages: set[str], stack: contextlib.ExitStack) -> None:
        super().__init__(file)
        self.packages, self.stack = packages | {"__main__"}, stack
        self.pending: list[Step] = []

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, _Steps):
            steps, self.pending = self.pending, []
            return (_take, (steps, _Steps())) if steps else (tuple, ())
        if isinstance(value, Parameters):
            # Not with its file, as one that was loaded from a file otherwise is.
            return object.__reduce_ex__(value, 2)
        if isinstance(value, types.ModuleType) and self._travels(value.__name__):
            members = {k: v for k, v in vars(value).items() if k not in _MACHINERY}
            return types.ModuleType, (value.__name__,), members, None, None, _fill_module
        if isinstance(value, wrappers.CACHED) and self._travels(value.__module__):
            return wrappers.reduced_cache(value)
        if isinstance(value, type) and issubclass(value, Model) and (recipe := value._recipe()):
            return recipe
        if isinstance(value, type) and self._travels(value.__module__):
            if issubclass(value, eqx.Module):
                return pytrees.reduced_class(value)
            if (arguments := pytrees.registration(value)) is not None:
                self.pending.append((pytrees.register, arguments))
        if isinstance(value, types.FunctionType):
            home = value.__globals__.get("__name__", "")
            # A wrapper takes the module of what it wraps, but keeps its own globals.
            unnamed = self._travels(value.__module__) or "<locals>" in value.__qualname__
            if self._travels(home):
                self._follow_imports(value)
            elif unnamed and home in sys.modules and value.__globals__ is vars(sys.modules[home]):
                return wrappers.reduced_closure(value, home)
        return wrappers.reduced_part(value) or super().reducer_override(value)

    def _travels(self, name: str | None) -> bool:
        """Whether a module is the user's. If so, cloudpickle is told."""
        if (module := sys.modules.get(name or "")) is None or name is None:
            return name is not None and name.partition(".")[0] not in sys.stdlib_module_names
        place = vars(module).get("__file__") or next(iter(vars(module).get("__path__", ())), None)
        if not self._is_own(name, place):
            return False
        if name not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return True

    def _is_own(self, name: str, place: str | None) -> bool:
        if name.partition(".")[0] in self.packages:
            return True
        return place is not None and not _is_installed(place)

    def _follow_imports(self, function: types.FunctionType) -> None:
        """An `import` inside a function looks in the worker's `sys.modules`."""
        for name in _imported(function.__code__, function.__globals__.get("__package__")):
            top = name.partition(".")[0]
            if top not in sys.modules:
                spec = importlib.util.find_spec(top)
                if spec is None or not spec.has_location or not self._is_own(top, spec.origin):
                    continue
            elif not self._travels(top):
                continue
            # It may name a function, or be optional.
            with contextlib.suppress(ImportError):
                importlib.import_module(name)
            for each in [each for each in sys.modules if f"{name}.".startswith(f"{each}.")]:
                self.pending.append((_install, (each, sys.modules[each])))


@functools.cache
def _is_installed(place: str) -> bool:
    """Compiled code cannot travel, so it must be."""
    return Path(place).resolve().suffix in (".so", ".pyd") or in_a_library(place)


def _imported(code: types.CodeType, package: str | None) -> Iterator[str]:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME" and (package or not level.argval):
            name = importlib.util.resolve_name("." * level.argval + step.argval, package)
            yield from (name, *(f"{name}.{member}" for member in members.argval or ()))
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _imported(inner, package)


def _take(steps: list[Step], _: object) -> None:
    for function, arguments in steps:
        function(*arguments)


def _fill_module(module: types.ModuleType, members: dict[str, object]) -> None:
    vars(module).update(members, **{_COPY: True})


def _install(name: str, module: types.ModuleType) -> None:
    """A worker that is a thread of the user's process keeps the original."""
    if name not in sys.modules or _COPY in vars(sys.modules[name]):
        sys.modules[name] = module
