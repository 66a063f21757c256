"""A length or a delay for each link."""

import jax.numpy as jnp
from jax import Array

from jaxwave.media.fields import Number, Spec

_RULES = Spec(shape="array", at_least=0)


def per_link(doc: str) -> Spec:
    return Spec(doc, "array", at_least=0, convert=_accept, yields=True)


def _accept(name: str, value: object) -> Number:
    return None if value is None else _RULES.accept(name, value)


def verdicts(value: Number) -> Array | bool:
    """Whether values that may be traced can be lengths or delays."""
    if value is None:
        return True
    return jnp.array([jnp.all(holds) for holds, _ in _RULES.rules(jnp.asarray(value))]).all()
