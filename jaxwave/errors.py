"""The errors that jaxwave raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The request cannot be carried out as given; the message names the cause."""


class NativeUnavailableError(RuntimeError):
    """The native path cannot run this job; the message says why."""


class NotConvergedError(RuntimeError):
    """A solver gave up, so it is not known whether there is an answer."""


def unknown(what: str, name: object, known: Iterable[str], owner: str = "") -> InputError:
    """An error for a misspelt name, with the nearest right one."""
    known = list(known)
    spelling = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), spelling, n=1, cutoff=0.5)
    place = f" of {owner}" if owner else ""
    hint = f" Did you mean {spelling[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}{place}.{hint} Choose from: {', '.join(known)}.")
