"""Keeping apart what JAX remembers of different programs."""

import contextlib
from collections.abc import Hashable

import jax

_context = jax.make_user_context(None)


def scope(identity: Hashable) -> contextlib.AbstractContextManager:
    """Within it, this thread finds only what was traced under the same identity.

    JAX knows a function by its address. So a user's jitted helper, or a branch of their
    `lax.cond`, would otherwise keep the globals that it first saw.
    """
    return _context(identity) if identity else contextlib.nullcontext()
