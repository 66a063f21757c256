"""What a model and its solver compute, whatever the values of their floats."""

import dataclasses
import functools
import hashlib
import uuid
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Settings
from jaxwave.media.model import Model
from jaxwave.runs.identity.hashing import Hasher, digest
from jaxwave.runs.identity.pieces import EQUATIONS, pieces_of

_SAMPLED_AT = np.array([0.07, 0.31, 0.62, 0.93])


class Program(NamedTuple):
    # A digest of each piece.
    marks: dict[str, str]
    # The pieces that cannot be traced. A run that needs one will say why.
    failed: tuple[str, ...]
    calls_python: bool
    longest_loop: int

    @property
    def digest(self) -> str:
        return digest(str(self.marks))


def traced(model: Model, settings: Settings) -> Program:
    """From the code and the values as they are now, past all of JAX's caches."""
    hasher, settings = Hasher(), plain_settings(settings)
    static: dict[str, str] = {}
    failed: list[str] = []

    def arrays(model: Model, settings: Settings, any_value: Array) -> dict[str, list[Array]]:
        found: dict[str, list[Array]] = {}
        for name, piece in pieces_of(model, settings, any_value).items():
            try:
                value = piece()
            except Exception as error:
                value = type(error)
                failed.append(name)
            static[name] = hasher.text(value)
            found[name] = [x for x in jax.tree.leaves(value) if isinstance(x, jax.core.Tracer)]
        return found

    arguments = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(float)),
        (model, settings, 0.0),
    )
    inputs = [
        f"{jax.tree_util.keystr(k)}{x.shape}" for k, x in jax.tree.leaves_with_path(arguments)
    ]
    with scope(uuid.uuid4()):
        program, shapes = jax.make_jaxpr(arrays, return_shape=True)(*arguments)
        results, effects = hasher.results(program, inputs)
    each = jax.tree.unflatten(jax.tree.structure(shapes), results)
    marks = {name: digest(f"{text} {each[name]}") for name, text in static.items()}
    marks["solver"] = hasher.text(jax.tree.map(np.shape, settings.with_room(0)))
    marks["side effects"] = digest(str(effects))
    return Program(marks, tuple(failed), hasher.calls_python, hasher.longest_loop)


def plain_settings(settings: Settings) -> Settings:
    """Without what only says where and how a run is carried out."""
    return dataclasses.replace(
        settings, backend="auto", in_batches=False, stop_flag=None, identity=""
    )


def sampled(model: Model, settings: Settings) -> dict[str, float]:
    """A sum of each equation's values at a few states. Unlike a digest, it outlasts an upgrade."""

    def sums(model: Model, any_value: Array) -> dict[str, Array]:
        pieces, found = pieces_of(model, settings, any_value), {}
        for name in (name for name in EQUATIONS if name in pieces):
            parts = map(jnp.ravel, map(jnp.asarray, jax.tree.leaves(pieces[name]())))
            # A logarithm keeps one large rate from hiding the others.
            values = jnp.arcsinh(jnp.concatenate([jnp.zeros(1), *parts]))
            weights = 2 + jnp.sign(values) / 2 + jnp.cos(jnp.arange(len(values)))
            found[name] = jnp.where(jnp.isfinite(values), weights * jnp.abs(values), 0.0).sum()
        return found

    with scope(settings.identity):
        each = jax.jit(
            lambda model: jax.lax.map(functools.partial(sums, model), _SAMPLED_AT.copy())
        )
        return {name: float(np.sum(np.asarray(values))) for name, values in each(model).items()}


@functools.cache
def tracer() -> str:
    """A mark of all that makes a program of a model. Digests compare only if it is the same."""
    mark = hashlib.sha256()
    for package in ("jax", "equinox", "diffrax", "lineax", "numpy"):
        mark.update(metadata.version(package).encode())
    for folder in ("media", "engine", "observe", "runs", "models"):
        for file in sorted((Path(__file__).parents[2] / folder).rglob("*.py")):
            mark.update(file.read_bytes())
    return mark.hexdigest()[:16]
