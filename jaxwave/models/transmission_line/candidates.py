"""Guesses at a transmission line's waves.

A wave of period p fires node i at `i hop + shifts[i mod p]`. A guess is the array of `hop` and
`shifts[1:]`, with `shifts[0] = 0`.
"""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy.optimize import brentq

from jaxwave.engine.xla.events import propagate
from jaxwave.media.events import EventLine
from jaxwave.models.transmission_line.line import Line
from jaxwave.observe.pattern import read_pattern

TIE = 1e-11
_CHUNK = 2**14


def age_matrix(period: int, reach: int) -> np.ndarray:
    """[phase, link, unknown]: times a guess, the age of each link's pulse when a node fires."""
    phase, link = np.indices((period, reach))
    identity = np.eye(period)
    matrix = identity[phase] - identity[(phase - link - 1) % period]
    matrix[..., 0] = link + 1
    return matrix


def simple_ramp_waves(weights: np.ndarray) -> Iterator[np.ndarray]:
    """The wave that links 1 to k fire has the speed `sum(j w[j])` over them."""
    speeds = np.cumsum(np.arange(1, len(weights) + 1) * weights)
    return (np.array([1 / speed]) for speed in speeds if speed > 0)


def simple_waves(weights: np.ndarray, pulse: Callable, support: float) -> Iterator[np.ndarray]:
    links = np.arange(1, len(weights) + 1)
    hops = support * np.geomspace(1e-7, 1, 4000)
    excess = pulse(hops[:, None] * links)[0] @ weights - 1
    for k in np.flatnonzero((excess[:-1] < 0) != (excess[1:] < 0)):
        root = brentq(
            lambda hop: pulse(hop * links)[0] @ weights - 1, *hops[k : k + 2], xtol=1e-300
        )
        yield np.array([root])


def pattern_count(weights: np.ndarray, period: int) -> int:
    return (2 ** int(np.count_nonzero(weights)) - 1) ** period


def from_live_links(weights: np.ndarray, period: int) -> Iterator[np.ndarray]:
    """For every choice of live ramps at each phase, the solution if it agrees with that choice."""
    used = np.flatnonzero(weights)
    subsets = np.array(list(itertools.product([False, True], repeat=len(used))))[1:]
    ages = age_matrix(period, len(weights))[:, used]
    # [phase, subset, unknown]
    rows = np.einsum("sl,l,plu->psu", subsets, weights[used], ages)
    total = pattern_count(weights, period)
    for start in range(0, total, _CHUNK):
        numbers = np.arange(start, min(start + _CHUNK, total))
        choices = np.stack(np.unravel_index(numbers, [len(subsets)] * period), axis=1)
        # One rotation of each is enough.
        choices = choices[choices[:, 0] == choices.min(axis=1)]
        systems = rows[np.arange(period), choices]
        scale = np.linalg.norm(systems, axis=2).prod(axis=1)
        regular = np.abs(np.linalg.det(systems)) > 1e-12 * scale
        guesses = np.linalg.solve(systems[regular], np.ones(period))
        age, live = np.einsum("plu,gu->gpl", ages, guesses), subsets[choices[regular]]
        inside, within = (age > TIE) & (age <= 1), (age >= -TIE) & (age <= 1 + TIE)
        yield from guesses[np.where(live, within, ~inside).all(axis=(1, 2))]


@jax.jit
def _settled_patterns(model: Line, starts: jax.Array) -> dict[str, jax.Array]:
    def settle(start: jax.Array) -> dict[str, jax.Array]:
        assert isinstance(model, EventLine)
        plan = model.readout().plan()
        crossings = propagate(model.replace_unchecked(start=start), plan).crossings
        assert crossings is not None
        return read_pattern(crossings[::-1, 0, 0], len(start))

    return jax.vmap(settle)(starts)


def from_runs(model: Line, starts: np.ndarray) -> list[np.ndarray | None]:
    """What the first start settles on, if that has a period, and what else the others do."""
    patterns = jax.tree.map(np.asarray, _settled_patterns(model, starts))
    rows = np.column_stack([patterns["period"], 1 / patterns["speed"], patterns["offsets"][:, 1:]])
    # Hundreds of starts end on a few waves, and comparing them in pairs would be most of a search.
    _, firsts = np.unique(np.nan_to_num(rows[1:]).round(9), axis=0, return_index=True)
    return [
        None if np.isnan(period) else np.array(guess[: int(period)])
        for period, *guess in rows[[0, *np.sort(firsts) + 1]]
    ]
