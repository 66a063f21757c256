"""The errors that jaxwave raises on purpose."""

import difflib
import re
from collections.abc import Iterable

# How XLA, CUDA and its libraries, C++ and the system say so.
_NO_MEMORY = re.compile(
    r"resource_exhausted|out[ _]of[ _]memory|alloc_failed|bad_alloc"
    r"|(failed to|cannot|could not|unable to) allocate|failed to map segment",
    re.IGNORECASE,
)


class InputError(ValueError):
    """The request cannot be carried out as given. The message names the cause.

    Under `jit` and `vmap` values are not known, so a bad one gives a `Status` instead.
    """


class NativeUnavailableError(RuntimeError):
    """`backend="native"` was asked for, but cannot run this job. The message says why.

    The usual causes are a missing C compiler, or an operation that has no form in C. With
    `backend="auto"`, XLA runs the job instead.
    """


class NotConvergedError(RuntimeError):
    """A solver gave up, so it is not known whether there is an answer."""


def ran_out_of_memory(error: BaseException) -> bool:
    """By its words, since JAX raises another type once a compiled function has run before."""
    if isinstance(error, InputError):
        return False
    if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
        return True
    return error.__cause__ is not None and ran_out_of_memory(error.__cause__)


def unknown(what: str, name: object, known: Iterable[str], owner: str = "") -> InputError:
    """An error for a misspelt name, with the nearest right one."""
    known = list(known)
    spelling = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), spelling, n=1, cutoff=0.5)
    place = f" of {owner}" if owner else ""
    hint = f" Did you mean {spelling[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}{place}.{hint} Choose from: {', '.join(known)}.")
