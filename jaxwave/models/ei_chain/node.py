"""One node of the E-I chain, exactly: between events, v and u relax at fixed rates."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.xla.loop import while_loop
from jaxwave.media.events import Response, finite_part
from jaxwave.media.fields import Number
from jaxwave.media.parameters import Constraint
from jaxwave.models.ei_chain.chain import Chain, Populations


def reversal_constraints(node: Populations) -> Iterator[Constraint]:
    yield (
        node.u_th < node.u_ee,
        "u_th must be below the reversal potential u_ee, which v never passes.",
    )
    yield node.u_th > node.u_ie, "u_th must be above the reversal potential u_ie of the inhibition."


def relaxation(
    node: Populations, received: Number, gain_v: Number, gain_u: Number
) -> tuple[tuple[Number, Number], tuple[Number, Number]]:
    """The rates of v and u, and their targets."""
    excitation, inhibition, drive = (
        node.c_ee * gain_v + received,
        node.c_ie * gain_u,
        node.c_ei * gain_v,
    )
    rates = 1 + excitation + inhibition, 1 + drive
    return rates, (
        (excitation * node.u_ee + inhibition * node.u_ie) / rates[0],
        drive * node.u_ei / rates[1],
    )


class _State(NamedTuple):
    t: Array
    values: Array  # v and u
    counts: Array  # how often each has crossed; odd means above threshold
    used: Array  # how many of each sender's crossings have been applied
    crossings: Array
    running: Array


def respond(node: Chain, heard: Array) -> Response:
    reach, room = heard.shape
    begin = finite_part(heard[:, 0].min())[1]
    start = _State(
        t=begin,
        values=jnp.zeros(2),
        counts=jnp.zeros(2, jnp.int32),
        used=jnp.zeros(reach, jnp.int32),
        crossings=jnp.full((2, room), jnp.inf),
        running=jnp.ones((), bool),
    )
    end = while_loop(
        lambda _, state: state.running,
        _next_event,
        (node, heard),
        start,
        most=(reach + 2) * room + 2,
    )
    return Response(end.crossings, (end.counts > room).any())


def _next_event(given: tuple[Chain, Array], now: _State, differentiated: bool) -> _State:
    node, heard = given
    above = now.counts % 2 == 1
    received = jnp.sum(node.coupling * (now.used % 2))
    rates, targets = map(jnp.stack, relaxation(node, received, above[0], above[1]))

    # Touching the threshold is not crossing it, so the target must lie strictly beyond.
    beyond = jnp.where(above, node.u_th - targets, targets - node.u_th)
    distance = jnp.where(above, now.values - node.u_th, node.u_th - now.values)
    ratio = jnp.where(beyond > 0, distance, 0.0) / jnp.where(beyond > 0, beyond, 1.0)
    waits = jnp.where(beyond > 0, jnp.log1p(jnp.where(ratio >= 0, ratio, 0.0)) / rates, jnp.inf)
    variable = jnp.where(waits[1] < waits[0], 1, 0)
    crossing = now.t + jnp.where(variable == 1, waits[1], waits[0])

    senders = jnp.arange(len(heard))
    switches = heard.at[senders, now.used].get(mode="fill", fill_value=jnp.inf)
    switch = switches.min()
    # A switch of the input comes before a crossing that only rounding tells from it.
    slack = 8 * jnp.finfo(switch.dtype).eps * jnp.abs(crossing)
    crosses = crossing + slack < switch
    t = jnp.where(crosses, crossing, switch)
    happens = now.running & jnp.isfinite(t)
    t = jnp.where(happens, t, now.t)

    crossed = happens & crosses & (jnp.arange(2) == variable)
    values = targets + (now.values - targets) * jnp.exp(rates * (now.t - t))
    counts = now.counts + crossed
    room = heard.shape[1]
    place = jnp.where(happens & crosses, now.counts[variable], room)
    return _State(
        t=t,
        values=jnp.where(crossed, node.u_th, values),
        counts=counts,
        used=now.used + (happens & ~crosses & (switches == switch)),
        crossings=now.crossings.at[variable, place].set(t, mode="drop"),
        running=happens & (counts <= room).all(),
    )


def trace(node: Chain, heard: Array, own: Array, times: Array) -> Array:
    """v and u at `times`, from all the crossings."""
    every = jnp.concatenate([heard, own])
    exists, edges = finite_part(jnp.sort(every.ravel()))
    edges = jnp.where(exists, edges, jnp.where(exists, edges, -jnp.inf).max(initial=0.0))
    on = jnp.stack([jnp.searchsorted(row, edges, side="right") % 2 for row in every], axis=1)
    received = jnp.sum(node.coupling * on[:, :-2], axis=1)
    rates, targets = (
        jnp.stack(pair, axis=1) for pair in relaxation(node, received, on[:, -2], on[:, -1])
    )

    def relax(values: Array, piece: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        rate, target, length = piece
        return target + (values - target) * jnp.exp(-rate * length), values

    starts = lax.scan(relax, jnp.zeros(2), (rates, targets, jnp.diff(edges, append=edges[-1:])))[1]
    piece = jnp.maximum(jnp.searchsorted(edges, times, side="right") - 1, 0)
    elapsed = jnp.maximum(times - edges[piece], 0.0)[:, None]
    return relax(starts[piece], (rates[piece], targets[piece], elapsed))[0].T
