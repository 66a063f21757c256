"""The fronts and pulses of the E-I chain.

A pulse is a fixed point of the exact map from the senders' width to a node's own, so one search
covers every route by which v can return to the threshold, at any range.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from scipy.optimize import brentq, minimize_scalar

from jaxwave.media.parameters import as_arrays
from jaxwave.models.ei_chain import closed_forms, node
from jaxwave.models.ei_chain.chain import Chain
from jaxwave.waves.wave import Wave, leading_multiplier

_WIDTHS = 1500
# After this long, all that relaxes has arrived to rounding.
_FORGETTING_TIME = 40.0
_ROOM = 8


def find(model: Chain) -> tuple[list[Wave], str, dict[str, object]]:
    """The waves, how far the search went, and what else is known."""
    facts: dict[str, object] = {"propagation_threshold": closed_forms.propagation_threshold(model)}
    nearest = model.coupling.shape[-1] == 1
    if nearest:
        facts["crossing_times"] = closed_forms.crossing_times(model)
    if model.node_parameters():
        return [], "The nodes differ, so no wave keeps its shape.", facts
    if nearest:
        facts["fixed_points"] = closed_forms.fixed_points(model)
    search = "Fronts, growing pulses, and pulses with one excursion, each at its fastest rise."
    hop = float(closed_forms.hop_of_pulse(model, np.inf))
    if np.isnan(hop):
        return [], search, facts
    theory = _Theory(model, hop)
    pulses = [theory.pulse(length) for length in theory.fixed_lengths()]
    return [*theory.long_waves(pulses), *pulses], search, facts


def _senders(rises: jax.Array, falls: jax.Array) -> jax.Array:
    return jnp.full((len(rises), _ROOM), jnp.inf).at[:, 0].set(rises).at[:, 1].set(falls)


@jax.jit
def _crossings(model: Chain, hops: jax.Array, widths: jax.Array) -> jax.Array:
    """For each hop and width, a node's crossings if its senders are timed to fire it at 0."""

    def one(hop: jax.Array, width: jax.Array) -> jax.Array:
        rises = -hop * jnp.arange(1, len(model.coupling) + 1)
        return node.respond(model, _senders(rises, rises + width)).crossings

    return jax.vmap(one)(hops, widths)


@jax.jit
def _linearised(model: Chain, times: jax.Array) -> jax.Array:
    """How the senders' rises, then falls, move the node's own rise and fall."""
    return jax.jacfwd(lambda t: node.respond(model, _senders(*t.reshape(2, -1))).crossings[0, :2])(
        times
    )


@jax.jit
def _profile(model: Chain, hop: float, width: float, times: jax.Array) -> jax.Array:
    rises = -hop * jnp.arange(1, len(model.coupling) + 1)
    heard = _senders(rises, rises + width)
    return node.trace(model, heard, node.respond(model, heard).crossings, times)


class _Theory:
    """A pulse's `length` is its width in hops."""

    def __init__(self, model: Chain, front_hop: float) -> None:
        self.chain, self.front_hop, self.reach = model, front_hop, len(model.coupling)
        self.model = as_arrays(model.replace(nodes=2, max_events=_ROOM))
        self.delay = float(closed_forms.inhibition_delay(model))
        self.settling = _FORGETTING_TIME + (self.delay if np.isfinite(self.delay) else 0)

    def hops(self, lengths: np.ndarray) -> np.ndarray:
        hops = np.full(len(lengths), self.front_hop)
        narrow = lengths < self.reach
        if narrow.any():
            hops[narrow] = closed_forms.hop_of_pulse(self.chain, lengths[narrow])
        return hops

    def growth(self, lengths: npt.ArrayLike) -> np.ndarray:
        """How much wider a node's pulse is than its senders'; inf if it latches."""
        lengths = np.atleast_1d(lengths)
        hops = self.hops(lengths)
        known = np.nan_to_num(hops, nan=1.0)
        rise, fall = np.asarray(_crossings(self.model, known, known * lengths))[:, 0, :2].T
        return np.where((abs(rise) < 1e-6 * hops) & ~np.isnan(hops), fall - hops * lengths, np.nan)

    def fixed_lengths(self) -> Iterator[float]:
        def growth(length: float) -> float:
            return float(np.nan_to_num(self.growth(length)[0], nan=-1.0, posinf=1e6))

        longest = self.reach + self.settling / self.front_hop
        lengths = 1 + np.append(
            np.geomspace(1e-13, 1e-3, _WIDTHS // 10, endpoint=False),
            np.geomspace(1e-3, longest, _WIDTHS),
        )
        values = np.nan_to_num(self.growth(lengths), nan=np.nan, posinf=1e6)
        brackets: list[np.ndarray | tuple[float, float]] = [
            lengths[k : k + 2] for k in np.flatnonzero(values[:-1] * values[1:] < 0)
        ]
        # Near a fold, two pulses can lie between neighbouring lengths.
        before, middle, after = values[:-2], values[1:-1], values[2:]
        bends = np.minimum(abs(before), abs(after)) - abs(middle)
        for k in np.flatnonzero((bends > 1e-12) & (before * middle > 0) & (middle * after > 0)):
            sign, ends = np.sign(middle[k]), lengths[[k, k + 2]]
            best = minimize_scalar(
                lambda x, s=sign: s * growth(x), bounds=ends, options={"xatol": 1e-12}
            )
            if best.fun < 0:
                brackets += [(ends[0], best.x), (best.x, ends[1])]
        for low, high in brackets:
            length = brentq(growth, low, high, xtol=1e-300)
            # The growth also changes sign where it jumps, and by rounding where it is flat.
            if abs(growth(length)) < 1e-7 < 1e5 * max(abs(growth(low)), abs(growth(high))):
                yield length

    def pulse(self, length: float) -> Wave:
        hop = float(self.hops(np.array([length]))[0])
        width, reach = hop * length, self.reach
        rises = -hop * np.arange(1, reach + 1)
        step = np.eye(2 * reach, k=-1)
        step[[0, reach]] = _linearised(self.model, np.append(rises, rises + width))
        multiplier = leading_multiplier([step])
        again = np.isfinite(_crossings(self.model, np.array([hop]), np.array([width]))[0, 0, 2])
        details = {"width": width, "wake_speed": 1 / hop, "route": self._route(hop, width)}
        fault = "the node fires a second time" if again else ""
        return self._wave("pulse", hop, width, multiplier, details, fault)

    def _route(self, hop: float, width: float) -> str:
        """The phases of v: input on (a, b) or off (c, d), without inhibition (a, c) or with."""
        return (
            "a, c" if width <= self.delay else "a, c, d" if width - hop < self.delay else "a, b, d"
        )

    def long_waves(self, pulses: list[Wave]) -> Iterator[Wave]:
        chain, hop = self.chain, self.front_hop
        lasts = closed_forms.lasting_level(chain, chain.coupling.sum()) > chain.u_th
        rises = -hop * np.arange(1, self.reach + 1)
        pull = np.asarray(_linearised(self.model, np.append(rises, rises + self.settling)))[
            0, : self.reach
        ]
        multiplier = leading_multiplier([np.vstack([pull, np.eye(self.reach)[:-1]])])
        details = {"width": np.inf, "wake_speed": np.nan, "route": ""}
        fault = "" if lasts else "inhibition brings v back under the threshold"
        yield self._wave("front", hop, np.inf, multiplier, details, fault)

        wake = closed_forms.hop_of_wake(chain) if lasts else np.nan
        if not np.isnan(wake):
            start = self.reach * wake + max([self.settling, *(2 * pulse.width for pulse in pulses)])
            details = {"width": np.nan, "wake_speed": 1 / wake, "route": ""}
            fault = "" if wake > hop else "the wake is faster than the front, so the pulse shrinks"
            yield self._wave("growing pulse", hop, start, multiplier, details, fault)

    def _wave(
        self, kind: str, hop: float, width: float, multiplier: float, details: dict, fault: str
    ) -> Wave:
        shown = 4.0 if np.isinf(width) else width + min(4.0, 4 * width)
        return Wave(
            kind=kind,
            speed=1 / hop,
            stable=multiplier < 1 and not fault,
            multiplier=multiplier,
            launch=functools.partial(dict, pulse=width, lag=hop if self.reach > 1 else 0.0),
            profile=functools.partial(self._profile, hop, width),
            extent=(-self.reach * hop - 0.1 * shown, shown),
            details=details,
            fault=fault,
        )

    def _profile(self, hop: float, width: float, times: npt.ArrayLike) -> dict[str, np.ndarray]:
        values = _profile(self.model, hop, width, np.ravel(times).astype(float))
        return dict(zip("vu", np.reshape(values, (2, *np.shape(times))), strict=True))
