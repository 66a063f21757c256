"""Pickling what libraries' decorators make of a user's functions, which cloudpickle cannot."""

import functools
import importlib
import threading
import types
import weakref
from collections.abc import Callable

import jax

from jaxwave.sweeps.user_code import closure_of

CACHED = functools._lru_cache_wrapper
_LOCKS = {type(threading.Lock()): False, type(threading.RLock()): True}
_ATTRIBUTES = ("__name__", "__qualname__", "__module__", "__defaults__", "__kwdefaults__")


def reduced_cache(function: "functools._lru_cache_wrapper") -> tuple:
    """It would otherwise go by its name, in a module that the worker lacks."""
    parameters = function.cache_parameters()
    return _cached, (function.__wrapped__, parameters["maxsize"], parameters["typed"])


def reduced_closure(function: types.FunctionType, library: str) -> tuple:
    """A function that a library made. It gets that library's globals, and not copies of them."""
    contents = closure_of(function)
    attributes = {name: getattr(function, name) for name in _ATTRIBUTES} | vars(function)
    return _closure, (function.__code__, library), (contents, attributes), None, None, _fill


def reduced_part(value: object) -> tuple | None:
    """What `cached_property`, `singledispatch` and `custom_vjp` are made of; otherwise None."""
    if type(value) in _LOCKS:
        return _lock, (_LOCKS[type(value)],)
    if isinstance(value, weakref.WeakKeyDictionary):
        return weakref.WeakKeyDictionary, (), None, None, iter(list(value.items()))
    if isinstance(value, jax.custom_vjp):
        return object.__new__, (type(value),), vars(value)
    return None


def _cached(function: Callable, maxsize: int | None, typed: bool) -> Callable:
    return functools.lru_cache(maxsize, typed)(function)


def _closure(code: types.CodeType, library: str) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in code.co_freevars)
    return types.FunctionType(code, vars(importlib.import_module(library)), closure=cells)


def _fill(function: types.FunctionType, state: tuple[dict[int, object], dict[str, object]]) -> None:
    contents, attributes = state
    for k, cell in enumerate(function.__closure__ or ()):
        if k in contents:
            cell.cell_contents = contents[k]
    for name, value in attributes.items():
        setattr(function, name, value)


def _lock(reentrant: bool) -> object:
    return threading.RLock() if reentrant else threading.Lock()
