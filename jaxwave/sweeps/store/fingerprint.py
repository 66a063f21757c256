"""The user's own code that a model depends on, with a digest of each piece.

The digests are of bytecode and of the values that it reads, so that comments and layout do not
count, and a helper function or a global constant does. They can miss an edit, so a store goes by
the traced program. They name what was edited, and serve where two programs cannot be compared.
"""

import dis
import functools
import inspect
import sys
import types
from collections.abc import Iterator

import jax
import numpy as np

from jaxwave.media.parameters import Parameters
from jaxwave.runs.identity.hashing import digest
from jaxwave.sweeps.user_code import closure_of, in_a_library, packages_of

# Where properties, partial or jitted functions and custom derivatives keep what they call.
_HOLDERS = ("__wrapped__", "__func__", "fget", "func", "args", "keywords", "fun", "jvp", "method")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")


@functools.cache
def _is_library(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None:
        return module.partition(".")[0] in sys.stdlib_module_names
    return in_a_library(file)


class UserCode:
    """`pieces` maps names to digests, and `modules` names the modules that they came from."""

    def __init__(self, model: Parameters) -> None:
        self.pieces: dict[str, str] = {}
        self.modules: set[str] = set()
        self._seen: dict[int, object] = {}
        self._packages = packages_of(model)
        self._parts(model)

    def _is_own(self, module: str) -> bool:
        return module.partition(".")[0] in self._packages or not _is_library(module)

    def _parts(self, value: object) -> None:
        if isinstance(value, Parameters):
            self._class(type(value))
            self._parts(tuple(value.parameters().values()))
        elif isinstance(value, tuple):
            for item in value:
                self._parts(item)
        elif callable(value):
            self._keep(getattr(value, "__qualname__", "a function"), value)

    def _is_new(self, value: object, module: str) -> bool:
        if id(value) in self._seen or not self._is_own(module):
            return False
        self._seen[id(value)] = value
        self.modules.add(module)
        return True

    def _keep(self, name: str, value: object) -> None:
        text = self._text(value)
        self.pieces[name] = digest(self.pieces.get(name, "") + text)

    def _class(self, kind: type) -> None:
        for base in kind.__mro__:
            if self._is_new(base, base.__module__):
                # A field's default counts only through the model's parameters.
                fields = getattr(base, "__dataclass_fields__", {})
                own = {k: v for k, v in vars(base).items() if not k.startswith(("__", "_abc_"))}
                own |= {"__call__": vars(base)["__call__"]} if "__call__" in vars(base) else {}
                for name, value in own.items():
                    field = fields.get(name)
                    if field is None or "spec" not in field.metadata:
                        self._keep(f"{base.__name__}.{name}", value)

    def _text(self, value: object) -> str:
        if isinstance(value, str | bytes | bool | int | float | complex | range | None):
            return repr(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
            data = repr(array.tolist()) if array.dtype == object else array.tobytes()
            return f"{array.shape} {array.dtype} {digest(data)}"
        if isinstance(value, dict):
            return self._text(list(value.items()))
        if isinstance(value, list | tuple | set | frozenset):
            parts = map(self._text, value)
            return f"[{', '.join(parts if isinstance(value, list | tuple) else sorted(parts))}]"
        if isinstance(value, types.CodeType):
            steps = [step for step in dis.get_instructions(value) if step.opname != "NOP"]
            return self._text(
                [(step.opname, step.argval) for step in steps if step.opname != "EXTENDED_ARG"]
            )
        if isinstance(value, type):
            self._class(value)
            return value.__name__
        if isinstance(value, types.FunctionType) and not hasattr(value, "__wrapped__"):
            return self._function(value)
        held: list[object] = [
            getattr(value, name, None)
            for name in _HOLDERS
            if inspect.getattr_static(value, name, None) is not None
        ]
        if self._is_new(value, type(value).__module__):
            self._class(type(value))
            held.append(getattr(value, "__dict__", None))
        elif isinstance(value, Parameters):
            held.append(value.parameters())
        elif hasattr(value, "toarray") or hasattr(value, "__array__"):
            held.append(value.toarray() if hasattr(value, "toarray") else np.asarray(value))
        return f"{getattr(value, '__name__', type(value).__name__)} {self._text(held)}"

    def _function(self, function: types.FunctionType) -> str:
        if not self._is_new(function, function.__globals__.get("__name__", "")):
            return function.__name__
        steps = list(_steps(function.__code__))
        attributes = sorted({step.argval for step in steps if step.opname in _ATTRIBUTE_LOADS})
        # Only these: `self.J` must not draw in a notebook's own `J`.
        names = sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"})
        self._globals(function.__globals__, names, attributes, "")
        cells = list(closure_of(function).values())
        return self._text(
            [function.__code__, function.__defaults__, function.__kwdefaults__, cells]
        )

    def _globals(
        self, space: dict[str, object], names: list[str], attributes: list[str], prefix: str
    ) -> None:
        for name in (name for name in names if name in space and not name.startswith("__")):
            value = space[name]
            if not isinstance(value, types.ModuleType):
                if prefix + name not in self.pieces:
                    self.pieces[prefix + name] = ""
                    self._keep(prefix + name, value)
            elif self._is_own(value.__name__) and prefix.count(".") < 4:
                self.modules.add(value.__name__)
                self._globals(vars(value), attributes, attributes, f"{prefix}{name}.")


def _steps(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Of the code, and of the functions defined inside it."""
    yield from dis.get_instructions(code)
    for inner in (const for const in code.co_consts if isinstance(const, types.CodeType)):
        yield from _steps(inner)
