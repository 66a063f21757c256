"""The function (exp(z) - 1) / z, which is 1 at 0."""

import jax
import jax.numpy as jnp
from jax import Array

# The name of its call in a jaxpr. The C loops have a quicker form of their own.
EXPREL = "jaxwave_exprel"


@jax.custom_jvp
def exprel(z: Array) -> Array:
    return jaxwave_exprel(z)


@jax.jit
def jaxwave_exprel(z: Array) -> Array:
    return jnp.where(z == 0, 1.0, jnp.expm1(z) / z)


@exprel.defjvp
def _exprel_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,), value = primals, exprel(*primals)
    # Here the series' next term is as small as the rounding error of the quotient.
    small = jnp.abs(z) < 3 * jnp.finfo(z.dtype).eps ** (1 / 5)
    series = 1 / 2 + z * (1 / 3 + z * (1 / 8 + z * (1 / 30)))
    slope = jnp.where(small, series, value + (1 - value) / jnp.where(small, 1.0, z))
    return value, slope * tangents[0]
