"""Whether tracing a model again could give anything new.

A watch lists all that some code can read. It vouches only for kinds of value that it can see
through. With anything else within reach, such as a file or a random generator, it is not `closed`.
"""

import builtins
import decimal
import dis
import enum
import functools
import hashlib
import operator
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping

import jax
import numpy as np

from jaxwave.media import declaring
from jaxwave.media.fields import Indices
from jaxwave.media.names import NamedArray

# What their functions return follows from their arguments, with the exceptions below.
_LIBRARIES = frozenset(
    {"jaxwave", "jax", "jaxlib", "numpy", "equinox", "diffrax", "lineax", "optimistix"}
    | {"builtins", "abc", "collections", "dataclasses", "enum", "functools", "itertools", "math"}
    | {"types", "typing", "_functools", "jaxtyping", "typing_extensions"}
)
_IMPURE_MODULES = ("numpy.random", "numpy.lib.format", "numpy.ctypeslib", "jaxwave.files")
_IMPURE_CALLS = frozenset(
    {"open", "input", "eval", "exec", "globals", "vars", "getattr", "hasattr", "__import__"}
    | {
        "load",
        "loadtxt",
        "genfromtxt",
        "fromfile",
        "fromregex",
        "memmap",
        "tree_deserialise_leaves",
    }
)
_BACK_DOORS = frozenset({"__dict__", "__globals__", "__getattribute__", "__subclasses__"})
# The part of jaxwave of which models are made. It is watched as a user's code is, except for
# what only declares a class.
_WATCHED = ("jaxwave.media", "jaxwave.models", "jaxwave.observe")
_MAKERS = ("builtins", "abc", "types", "dataclasses", "equinox")
# Python adds these to a class when it first needs them.
_LAZY = frozenset({"__slotnames__", "__annotations__"})
_CONSTANTS = (
    *(type(None), type(...), bool, int, float, complex, str, bytes, range, slice, enum.Enum),
    *(type(NotImplemented), np.number, np.bool_, np.dtype, Indices),
    *(types.GetSetDescriptorType, types.MemberDescriptorType, types.WrapperDescriptorType),
    type(vars(decimal.DecimalTuple)["sign"]),  # any field of a named tuple
)
# Types written in C, with the attributes that hold all their state.
_HOLDERS: dict[type, tuple[str, ...]] = {
    types.MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    functools.partial: ("func", "args", "keywords"),
    type(jax.jit(abs)): ("__wrapped__",),
    type(np.sum): ("__wrapped__",),
}
_CONTAINERS = (tuple, list, set, frozenset, dict)
_MADE_AT_RUN_TIME = 1 << 9
_MOST_VALUES = 200_000


class Watch:
    """`foreign` says whether it reaches any code but that of jaxwave and its libraries."""

    def __init__(self, *roots: object) -> None:
        self.closed, self.foreign = True, False
        self._readings: list[tuple[Callable[[], Iterable[object]], tuple[object, ...]]] = []
        # Single reads are many, so they are kept in columns and made again in one call.
        self._getters: list[Callable[[object], object]] = []
        self._keys: list[object] = []
        self._values: list[object] = []
        self._arrays: list[tuple[np.ndarray, object]] = []
        self._modules: list[types.ModuleType] = []
        # Any module may be handed to any function, so each is read by all of these names.
        self._names: set[str] = set()
        # A library's own namespaces are not `strict`: what is unknown there is no user's data.
        self._waiting: list[tuple[object, bool]] = [(jax.tree.map(_unless_float, roots), True)]
        self._walk()

    def unchanged(self) -> bool:
        if not all(map(operator.is_, map(operator.call, self._getters, self._keys), self._values)):
            return False
        for read, before in self._readings:
            now = tuple(read())
            if len(now) != len(before) or not all(map(operator.is_, now, before)):
                return False
        return not self.overwritten()

    def overwritten(self) -> bool:
        """Whether an array has been changed in place."""
        return any(_contents(array) != before for array, before in self._arrays)

    def _walk(self) -> None:
        seen: dict[tuple[int, bool], object] = {}
        named: dict[types.ModuleType, set[str]] = {}
        while self._waiting and self.closed and len(seen) < _MOST_VALUES:
            value, strict = self._waiting.pop()
            if not isinstance(value, _CONSTANTS) and (id(value), strict) not in seen:
                seen[id(value), strict] = value
                if not self._sees_through(value, strict) and strict:
                    self.closed, self.foreign = False, True
            if not self._waiting:
                for module in self._modules:
                    self._entries(vars(module), self._names - named.get(module, set()), True)
                    named[module] = set(self._names)
        if self._waiting:
            self.closed, self.foreign = False, True

    def _note(self, read: Callable[[], Iterable[object]], strict: bool | None) -> None:
        """Unless `strict` is None, what is read is looked into."""
        values = tuple(read())
        self._readings.append((read, values))
        self._waiting += [(value, strict) for value in values if strict is not None]

    def _note_one(self, get: Callable, key: object, strict: bool | None) -> None:
        self._getters.append(get)
        self._keys.append(key)
        self._values.append(get(key))
        if strict is not None:
            self._waiting.append((self._values[-1], strict))

    def _entries(self, space: Mapping[str, object], names: Iterable[str], strict: bool) -> None:
        for name in names:
            self._note_one(space.get, name, strict)

    def _attributes(self, owner: object, names: Iterable[str], strict: bool | None) -> None:
        for name in names:
            self._note_one(operator.attrgetter(name), owner, strict)

    def _sees_through(self, value: object, strict: bool) -> bool:
        kind = type(value)
        if isinstance(value, jax.Array):
            return not isinstance(value, jax.core.Tracer)
        if isinstance(value, np.ufunc):
            return "vectorized" not in value.__name__
        if isinstance(value, np.ndarray) and kind in (np.ndarray, NamedArray):
            self._arrays.append((value, _contents(value)))
            return not value.dtype.hasobject
        if isinstance(value, types.ModuleType):
            if strict:
                self._modules.append(value)
                # A library's own only loads names late, or warns of old ones.
                own = not _is_library(value.__name__)
                self._entries(vars(value), ["__getattr__"] * own, True)
            return not value.__name__.startswith(_IMPURE_MODULES)
        if isinstance(value, type):
            return self._class(value) and _is_pure(value)
        if isinstance(value, types.FunctionType):
            return self._function(value, strict)
        if isinstance(value, types.BuiltinFunctionType):
            free = isinstance(value.__self__, types.ModuleType | None)
            pure = free and _is_library(value.__module__) and _is_pure(value)
            return pure or value.__name__ == "__new__"
        if kind in _HOLDERS:
            held = [getattr(value, name, None) for name in _HOLDERS[kind]]
            self._waiting += [(part, strict) for part in held]
            return True
        if not all(map(_hides_nothing, kind.__mro__)):
            return False
        self._note(lambda: (type(value), *_parts(value)), strict)
        return kind is object or isinstance(value, _CONTAINERS) or hasattr(value, "__dict__")

    def _class(self, kind: type) -> bool:
        module = str(kind.__module__)
        if not kind.__flags__ & _MADE_AT_RUN_TIME:
            return _is_library(module)
        # A class that `type` or `exec` has made names the module of its maker.
        makes = module.partition(".")[0] in _MAKERS
        made = makes and not hasattr(sys.modules.get(module), kind.__name__)
        own = made or not _is_library(module)
        self.foreign |= own
        members = vars(kind)
        self._note(lambda: [v for name, v in members.items() if name not in _LAZY], None)
        self._waiting += [(base, True) for base in (*kind.__bases__, *[type(kind)] * own)]
        for name, value in members.items():
            # The names that are left out are the bookkeeping of Python and Equinox.
            data = (own or module.startswith(_WATCHED)) and not name.startswith(("__", "_abc_"))
            method = callable(value) or isinstance(value, property | classmethod)
            if data or method:
                self._waiting.append((value, data or own))
        return True

    def _function(self, function: types.FunctionType, strict: bool) -> bool:
        module = str(function.__globals__.get("__name__"))
        own = not _is_library(module) and (strict or not module.startswith("scipy."))
        watched = own or (module.startswith(_WATCHED) and module != declaring.__name__)
        self.foreign |= own
        if not (watched or strict):
            return True
        # A library's function may wrap a user's, as `jax.vmap` does.
        if function.__closure__:
            self._note(functools.partial(_enclosed, function), strict or own)
        if not watched:
            return _is_pure(function)
        self._attributes(function, ("__code__",), None)
        self._attributes(function, ("__defaults__", "__kwdefaults__"), own)
        codes = list(_nested(function.__code__))
        names = {name for code in codes for name in code.co_names}
        if not own:
            self._entries(function.__globals__, names & function.__globals__.keys(), False)
            return True
        # Not all names: `self.time` must not draw in the module `time`.
        steps = [step for code in codes for step in dis.get_instructions(code)]
        variables = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        self._entries(function.__globals__, variables, True)
        self._entries(vars(builtins), variables - function.__globals__.keys(), True)
        self._note(lambda: [v for k, v in vars(function).items() if k[:2] != "__"], True)
        self._attributes_in(steps, function.__globals__)
        return not names & _BACK_DOORS and all(step.opname != "IMPORT_NAME" for step in steps)

    def _attributes_in(self, steps: list[dis.Instruction], space: dict[str, object]) -> None:
        """`jax.random` is read from `jax` alone, so that it does not draw in `np.random`."""
        owner: object = None
        for step in steps:
            if step.opname not in ("LOAD_ATTR", "LOAD_METHOD"):
                owner = space.get(step.argval) if step.opname == "LOAD_GLOBAL" else None
            elif isinstance(owner, types.ModuleType) and not step.is_jump_target:
                self._entries(vars(owner), [step.argval], True)
                owner = vars(owner).get(step.argval)
            else:
                self._names.add(step.argval)
                owner = None


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package.startswith("namedtuple_")


def _unless_float(leaf: object) -> object:
    """A model's floats are arguments of its program, and no part of it."""
    return None if isinstance(leaf, jax.Array | np.ndarray | np.generic | float) else leaf


def _is_pure(value: type | types.FunctionType | types.BuiltinFunctionType) -> bool:
    module = str(value.__module__)
    reads = _is_library(module) and value.__name__ in _IMPURE_CALLS
    return not reads and not module.startswith(_IMPURE_MODULES)


def _hides_nothing(kind: type) -> bool:
    """Whether it gives its instances no state beyond their items and their `__dict__`."""
    if kind in (object, types.SimpleNamespace, *_CONTAINERS):
        return True
    in_c = isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType)
    return not in_c and not vars(kind).get("__slots__")


def _parts(value: object) -> Iterator[object]:
    if isinstance(value, _CONTAINERS):
        yield from value
    if isinstance(value, dict):
        yield from value.values()
    attributes = getattr(value, "__dict__", {})
    yield from attributes
    yield from attributes.values()


def _enclosed(function: types.FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            yield None


def _contents(array: np.ndarray) -> object:
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in (const for const in code.co_consts if isinstance(const, types.CodeType)):
        yield from _nested(inner)
