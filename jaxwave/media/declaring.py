"""Reading the body of a class of parameters, so that nothing in it is ignored or misread."""

import dataclasses
import difflib
import functools
import inspect
import re
import types
import warnings
import weakref
from collections.abc import Iterator
from typing import ClassVar, TypeVar, cast

import equinox as eqx

from jaxwave.errors import InputError, unknown
from jaxwave.media.fields import REQUIRED, Spec, as_flag, default_of
from jaxwave.media.names import warn

_PLAIN_FIELDS = {
    "bool": Spec(static=True, convert=as_flag),
    "int": Spec(shape="scalar", static=True, whole=True),
    "str": Spec(static=True, convert=lambda name, value: str(value)),
}
# These describe the class, with or without an annotation, and could not be parameters.
_DESCRIPTIONS = ("variables", "example")
# These are read, and never called.
_VALUES = ("threshold", "variables", "default_rtol")
# A class can be measured without these methods, so it may use their names for something else.
_DISPENSABLE = {
    *("at_defaults", "continued", "replace", "title", "kernel_name", "has_traces", "positions"),
    *("waves", "speed_branches", "guess_from", "medium", "pulse", "delay_twin", "ring_twin"),
    *("trace", "time_scale", "launch_is_open", "launched_at", "jumps"),
}
# These are called on the built-in class, so a user's class may have its own under the name.
_YIELDING = ("link_delays",)
_PROPERTIES = (property, functools.cached_property)
_LIKENESS = 0.85

T = TypeVar("T")

_declared = weakref.WeakKeyDictionary[type, set[str]]()


def declare(cls: type) -> None:
    """Make a field of each parameter that `cls` adds or changes, before it becomes a dataclass."""
    annotations, inherited = inspect.get_annotations(cls), _inherited(cls)
    for name in [name for name in inherited if _is_reclaimed(cls, name, inherited[name])]:
        owner = _owner(cls, name)
        if name not in annotations and name in vars(owner) and not issubclass(owner, eqx.Module):
            # A mixin may come after the class that has the parameter.
            setattr(cls, name, vars(owner)[name])
        annotations.setdefault(name, ClassVar)
        del inherited[name]
    for name in (annotations.keys() & _DESCRIPTIONS) - inherited.keys():
        if _is_text(vars(cls).get(name, REQUIRED)):
            annotations[name] = ClassVar
    unannotated = [
        name
        for base in cls.__mro__
        for name, value in vars(base).items()
        if isinstance(value, dataclasses.Field)
    ]
    for name in dict.fromkeys([*annotations, *unannotated, *inherited]):
        if (field := _field(cls, name, annotations.get(name), inherited.get(name))) is not None:
            annotations.setdefault(name, object)
            setattr(cls, name, field)
    cls.__annotations__, _declared[cls] = annotations, set(annotations)
    if not _is_built_in(cls):
        _check_variables(cls)
        _check_names(cls)


def with_its_leaves(cls: type[T]) -> type[T]:
    """`cls`, or a stand-in if its parameters came after Equinox had fixed its leaves.

    That is how cloudpickle, and so joblib and Dask, rebuild a class from a script or a notebook.
    Under `jit`, its parameters would fall back to their defaults.
    """
    late = cls in _declared and inspect.get_annotations(cls).keys() - _declared[cls]
    return _declared_again(cast(type, cls)) if late else cls


@functools.cache
def _declared_again(cls: type) -> type:
    own = {name: field for name, field in _own_fields(cls).items() if "spec" in field.metadata}
    space = {name: vars(cls)[name] for name in ("__module__", "name") if name in vars(cls)}
    space |= {name: field.metadata["spec"].field(default_of(field)) for name, field in own.items()}
    with warnings.catch_warnings(action="ignore"):
        return types.new_class(cls.__name__, (cls,), exec_body=lambda body: body.update(space))


def no_such_parameter(cls: type, name: str, known: dict[str, Spec], title: str) -> InputError:
    value = inspect.getattr_static(cls, name, None)
    if name not in _DESCRIPTIONS and isinstance(value, int | float | list | tuple):
        kind = type(value).__name__ if isinstance(value, int | float) else "float"
        return InputError(
            f"{name} is a constant of {title}, not a parameter. To make it one, annotate it in the "
            f"class, as in `{name}: {kind} = {value!r:.40}`."
        )
    return unknown("parameter", name, known, title)


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("jaxwave.")


def _is_text(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, str) for item in value)
    return value is REQUIRED or isinstance(value, str | dict | set)


def _own_fields(base: type) -> dict[str, dataclasses.Field]:
    fields = vars(base).get("__dataclass_fields__", {})
    return {name: fields[name] for name in inspect.get_annotations(base) if name in fields}


def _inherited(cls: type) -> dict[str, dataclasses.Field]:
    """Each parameter, from the nearest base that declares it. A `ClassVar` there ends it."""
    bases = (base for base in reversed(cls.__mro__[1:]) if issubclass(base, eqx.Module))
    fields = {name: field for base in bases for name, field in _own_fields(base).items()}
    return {name: field for name, field in fields.items() if "spec" in field.metadata}


def _owner(cls: type, name: str) -> type:
    """The nearest class that has this name; a user's, if any has."""
    owners = [b for b in cls.__mro__ if name in vars(b) or name in inspect.get_annotations(b)]
    return min(owners, key=_is_built_in)


def _is_reclaimed(cls: type, name: str, field: dataclasses.Field) -> bool:
    """Whether `cls` has a use of its own for the name of a parameter that yields to one."""
    spec, owner = field.metadata["spec"], _owner(cls, name)
    if not spec.yields or _is_built_in(owner) or _own_fields(owner).get(name) is field:
        return False
    if _always_yields(spec):
        return True
    try:
        # Only what the inherited parameter alone could take is meant for it.
        return not (spec.convert and spec.convert(name, vars(owner).get(name)) != ())
    except InputError:
        return True


def _always_yields(spec: Spec | None) -> bool:
    """Numbers would suit either use, and the subclass had the name first."""
    return spec is not None and spec.yields and spec.shape == "array"


def _field(
    cls: type, name: str, annotation: object, inherited: dataclasses.Field | None
) -> dataclasses.Field | None:
    """The field that `cls` itself needs under this name, if any."""
    spec = None if inherited is None else inherited.metadata["spec"]
    if annotation is not None:
        if "ClassVar" in str(annotation):
            return None
        value = vars(cls).get(name, REQUIRED)
        spec = spec or _PLAIN_FIELDS.get(str(getattr(annotation, "__name__", annotation)), Spec())
    else:
        # As for any attribute, the nearest class decides. A dataclass would pass over a mixin,
        # and prefer what its first base inherits to what its second base sets.
        owner = next(b for b in cls.__mro__ if name in vars(b) or name in _own_fields(b))
        value = _own_fields(owner).get(name)
        known = (getattr(base, "__dataclass_fields__", {}) for base in cls.__mro__[1:])
        if value is None or "spec" not in value.metadata:
            value = vars(owner).get(name, REQUIRED)
        elif value is next(fields[name] for fields in known if name in fields):
            return None
    if isinstance(value, dataclasses.Field):
        if "spec" not in value.metadata:
            return None
        spec, value = value.metadata["spec"], default_of(value)
    if spec is None:
        return None
    is_method = isinstance(value, types.FunctionType) and spec.convert is None
    if is_method or isinstance(value, _PROPERTIES):
        raise InputError(
            f"{name} is a parameter of {cls.__name__}, so it cannot also be a "
            f"{'method' if is_method else 'property'}. Give it a value, or rename one of the two."
        )
    return spec.field(value)


def _check_variables(cls: type) -> None:
    variables = inspect.getattr_static(cls, "variables", None)
    if isinstance(variables, set | frozenset) and len(variables) > 1:
        raise InputError(f"{cls.__name__}.variables must be a tuple, since their order matters.")
    if not isinstance(variables, str) or len(variables) < 2:
        return
    if re.search(r"[\s,]", variables):
        cls.variables = tuple(re.findall(r"[^\s,]+", variables))  # type: ignore[attr-defined]
    elif "variables" in vars(cls):
        warn(
            f"{cls.__name__}.variables is read letter by letter, as {tuple(variables)}. "
            f"For one variable, write ({variables!r},)."
        )


def _check_names(cls: type) -> None:
    """What takes the name of a built-in attribute must be able to stand in for it."""
    built_in = {
        name: value
        for base in reversed(cls.__mro__)
        if _is_built_in(base)
        for name, value in (vars(base) | _own_fields(base)).items()
        if not name.startswith("_") and name not in _YIELDING
    }
    # A base with fields has been checked already.
    fresh = [base for base in cls.__mro__ if base is cls or not issubclass(base, eqx.Module)]
    own = {
        name: inspect.getattr_static(cls, name)
        for base in fresh
        for name in vars(base)
        if not name.startswith("_")
    }
    for name, value in own.items():
        if name in built_in and value is not built_in[name]:
            _check_override(cls, name, value, built_in[name])
    written = {name for base in cls.__mro__ if not _is_built_in(base) for name in vars(base)}
    # To take the name of a length or a delay would not set it.
    fields = getattr(cls, "__dataclass_fields__", {}).items()
    written |= {name for name, field in fields if _always_yields(field.metadata.get("spec"))}
    open_names = {name.lower(): name for name in built_in.keys() - written}
    for name in sorted(own.keys() - built_in.keys() - set(_mentioned(cls))):
        for near in difflib.get_close_matches(name.lower(), open_names, 1, _LIKENESS):
            warn(f"Nothing in {cls.__name__} uses {name}. Did you mean {open_names[near]}?")


def _check_override(cls: type, name: str, value: object, original: object) -> None:
    spec = value.metadata.get("spec") if isinstance(value, dataclasses.Field) else None
    if name in _VALUES and isinstance(value, types.FunctionType):
        raise InputError(f"{cls.__name__}.{name} must be a value or a property, not a method.")
    if isinstance(original, property):
        # A flag decides what is compiled, so it cannot be traced.
        is_flag = inspect.get_annotations(original.fget or cls).get("return") in (bool, "bool")
        fits, kind = not is_flag or spec is None or spec.static, "flag"
    else:
        was_method = isinstance(original, types.FunctionType | classmethod | staticmethod)
        fits, kind = not was_method or _is_method(value), "method"
    if fits:
        return
    what = "parameter" if spec else "property" if isinstance(value, _PROPERTIES) else "constant"
    clash = f"The {what} {name} of {cls.__name__} hides the {kind} of that name"
    # One of these two serves fixed steps, and the other adaptive ones.
    idle = "step_factor" if _has_time_step(cls) else "stability_limit"
    if name not in _DISPENSABLE and name != idle:
        remedy = f", or write it as `def {name}(self, ...)`" if kind == "method" else ""
        raise InputError(f"{clash}, which jaxwave needs. Rename it{remedy}.")
    warn(f"{clash}, so whatever needs that {kind} will fail. Rename it.")


def _has_time_step(cls: type) -> bool:
    return sum("time_step" in vars(base) for base in cls.__mro__) > 1


def _is_method(value: object) -> bool:
    # A coupling can be called too, but not as the method that returns one.
    if isinstance(value, _PROPERTIES) or any(map(_is_built_in, type(value).__mro__)):
        return False
    return callable(value) or hasattr(value, "__get__")


def _mentioned(cls: type) -> Iterator[str]:
    """The names that the user's methods of `cls` refer to."""

    def within(code: types.CodeType) -> Iterator[str]:
        yield from code.co_names
        for constant in code.co_consts:
            yield from within(constant) if isinstance(constant, types.CodeType) else [str(constant)]

    for base in (base for base in cls.__mro__ if not _is_built_in(base)):
        for member in vars(base).values():
            function = member.fget if isinstance(member, property) else member
            if callable(function) and hasattr(function := inspect.unwrap(function), "__code__"):
                yield from within(function.__code__)
