"""When one node of a transmission line fires. A silent node has the time inf."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.xla.bracketing import first_bracket, with_implicit_derivative
from jaxwave.media.events import finite_part

# Up to this range, trying every subset of the links is the faster way.
_SHORT_RANGE = 4
POINTS_PER_PULSE = 200
# A finite stand-in for the time that links of weight 0 take.
_NEVER = 1e30


def _slack(time: Array) -> Array:
    """Touching the threshold at a cut-off fires the node, so rounding must not decide that."""
    return 16 * jnp.finfo(time.dtype).eps * (1 + jnp.abs(lax.stop_gradient(time)))


def of_ramps(weights: Array) -> Callable[[Sequence[Array]], Array]:
    """The map from the senders' firing times to the node's."""
    if len(weights) <= _SHORT_RANGE:
        fire = _by_subsets(list(lax.stop_gradient(weights)))
        return lambda times: _moving(fire(lax.stop_gradient(times)), weights, list(times))
    return lambda times: _by_edges(weights, jnp.stack(times))


@jax.custom_jvp
def _moving(time: Array, weights: Array, heard: list[Array]) -> Array:
    """`time`, with its derivatives. The winning subset's would miss a live link of weight 0."""
    return time


@_moving.defjvp
def _moving_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    time, (_, weights, heard), (_, by_weights, by_heard) = _moving(*primals), primals, tangents
    (fires, now), (fired, times) = finite_part(time), finite_part(jnp.stack(heard))
    live = fires & fired & (times < now) & (now <= times + 1 + 2 * _slack(times))
    rise = jnp.where(live, weights * jnp.stack(by_heard) - by_weights * (now - times), 0.0).sum()
    rate = jnp.where(live, weights, 0.0).sum()
    return time, rise / jnp.where(rate > 0, rate, 1.0)


def _by_subsets(weights: list[Array]) -> Callable[[Sequence[Array]], Array]:
    """If a subset of the ramps reaches 1 before one is cut off, the node has fired by then.

    The subset that is live at the firing gives the time itself, so that is the least of these.
    """
    links = range(len(weights))
    inverses = {}
    for subset in (s for count in links for s in itertools.combinations(links, count + 1)):
        total = sum(weights[j] for j in subset)
        inverses[subset] = jnp.where(total > 0, 1 / jnp.where(total > 0, total, 1.0), _NEVER)
    # XLA recomputes a cheap result for everything that reads it, but not a quotient.
    one = jnp.where(weights[0] >= 0, 1.0, jnp.nan)

    def fire(heard: Sequence[Array]) -> Array:
        fired, times = zip(*map(finite_part, heard), strict=True)
        cut_offs = [jnp.where(fired[j], times[j] + 1 + _slack(times[j]), -jnp.inf) for j in links]
        first = jnp.asarray(jnp.inf)
        for subset, inverse in inverses.items():
            root = sum((weights[j] * times[j] for j in subset), 1.0) * inverse
            valid = root < first
            for j in subset:
                valid &= root <= cut_offs[j]
            first = jnp.where(valid, root, first)
        return first / one

    return fire


def _by_edges(weights: Array, times: Array) -> Array:
    """The input only jumps down, so the first edge where it is 1 or more ends the right piece."""
    fired, times = finite_part(times)
    weights = jnp.where(fired, weights, 0.0)
    cut_offs = times + 1

    def live(edge: Array) -> Array:
        return jnp.where((times < edge) & (edge <= cut_offs), weights, 0.0)

    def reached(edge: Array) -> Array:
        return jnp.sum(live(edge) * (edge + _slack(edge) - times)) >= 1

    edges = lax.stop_gradient(jnp.concatenate([times, cut_offs]))
    end = jnp.where(jax.vmap(reached)(edges), edges, jnp.inf).min()
    found, end = finite_part(end)
    rates = live(end)
    early = (jnp.sum(rates * (end - times)) - 1) / jnp.where(found, rates.sum(), 1.0)
    return jnp.where(found, end - early, jnp.inf)


def of_any_shape(
    weights: Array, pulse: Callable[[Array], Array], support: Array, heard: Sequence[Array]
) -> Array:
    fired, times = finite_part(jnp.stack(heard))

    def inputs(t: Array) -> Array:
        return jnp.where(fired, weights * jax.vmap(pulse)(t - times), 0.0)

    def excess(t: Array) -> Array:
        return inputs(t).sum() - 1

    ages = support * jnp.arange(-1, POINTS_PER_PULSE + 1) / POINTS_PER_PULSE
    found, low, high = first_bracket(excess, (times[:, None] + ages).ravel())
    # If a pulse jumps over the threshold, the firing moves with that sender alone.
    jumps = lax.stop_gradient(inputs(high) - inputs(low))
    sender = times[jnp.argmax(jumps)]
    jumped = jumps.max() > jnp.sqrt(jnp.finfo(times.dtype).eps)
    time = jnp.where(
        jumped, high + (sender - lax.stop_gradient(sender)), with_implicit_derivative(excess, high)
    )
    return jnp.where(found, time, jnp.inf)
