"""Random numbers that depend on what they are for, never on the order of the work."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry2x32_p

from jaxwave.media.precision import in_single
from jaxwave.media.sine import sine


def realization_key(seed: Array | int, realization: Array | int) -> Array:
    words = jnp.stack([jnp.asarray(part).astype(jnp.uint32) for part in (seed, realization)])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """The 64-bit draws of `jax.random.uniform`, rounded if need be. Its 32-bit ones are others."""
    if not in_single():
        return jax.random.uniform(key, shape)
    words, zero = jax.random.key_data(key), jnp.zeros((), jnp.uint32)
    leading = jax.vmap(lambda k: _block(words, zero, k)[0])(jnp.arange(math.prod(shape)))
    return (leading >> 8).astype(float).reshape(shape) * 2.0**-24


def _block(key: Array, tick: Array, node: Array) -> list[Array]:
    # Stacking makes `vmap` batch all four alike; the primitive mishandles a batch of one otherwise.
    block = jnp.stack([key[0], key[1], tick.astype(jnp.uint32), node.astype(jnp.uint32)])
    return threefry2x32_p.bind(*(block[k] for k in range(4)))


def _normal(key: Array, tick: Array, node: Array) -> Array:
    """Box-Muller on one Threefry block, which both backends compute alike."""
    words = _block(key, tick, node)
    radius, angle = ((word.astype(float) + 0.5) * 2.0**-32 for word in words)
    return jnp.sqrt(-2 * jnp.log(radius)) * sine(2 * jnp.pi * angle)


@jax.custom_jvp
def scaled_normal(std: Array, key: Array, tick: Array, node: Array) -> Array:
    """`std` times the standard normal draw of this tick and node; `key` is two raw words."""
    # Most runs have no noise, and then the draw is skipped.
    return std * lax.cond(std != 0, _normal, lambda *_: jnp.zeros(()), key, tick, node)


@scaled_normal.defjvp
def _scaled_normal_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # The derivative at std = 0 still needs the draw.
    std, *address = primals
    draw = _normal(*address)
    return std * draw, tangents[0] * draw
