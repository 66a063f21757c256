"""The travelling waves of a transmission line: solving guesses exactly, and judging them."""

import functools
import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxwave.errors import InputError
from jaxwave.media.fields import as_count
from jaxwave.media.parameters import as_arrays
from jaxwave.models.transmission_line import candidates
from jaxwave.models.transmission_line.candidates import TIE, age_matrix, pattern_count
from jaxwave.models.transmission_line.line import Line
from jaxwave.observe.pattern import LONGEST_PERIOD
from jaxwave.waves.wave import Wave, leading_multiplier

_DEFAULT_PATTERNS, _MOST_PATTERNS, _DEFAULT_PERIOD = 2 * 10**5, 10**8, 8
_RANDOM_STARTS, _SETTLING_NODES = 512, 3000
_SAME = 1e-8
_NAMES = {1: "simple", 2: "doublet", 3: "triplet", 4: "quadruplet"}


def find(model: Line, max_period: int | None) -> tuple[list[Wave], str]:
    """The waves, and how far the search went."""
    if model.weights.ndim != 1:
        raise InputError("No wave keeps its shape if the weights differ by node; use simulate.")
    theory, ramp = _Theory(model), model.shape == "ramp"
    exhaustive = _exhaustive_period(model, max_period)
    if ramp:
        simple = candidates.simple_ramp_waves(model.weights)
    else:
        simple = candidates.simple_waves(model.weights, theory.pulse, model.support)
    longer = (candidates.from_live_links(model.weights, p) for p in range(2, exhaustive + 1))
    guesses = list(itertools.chain(simple, *longer))

    # A run costs the square of the range, or for other shapes a search at every node.
    count = max(1, min(_RANDOM_STARTS, 2**15 // model.reach**2) // (1 if ramp else 32))
    nodes = max(model.nodes, 40 * model.reach, _SETTLING_NODES // (1 if ramp else 6))
    rng = np.random.default_rng(0)
    hops = rng.uniform(0, 1, (count, 1)) * rng.choice([1, 1 / model.reach], (count, 1))
    starts = hops * np.arange(model.reach) + rng.uniform(0, 1, (count, model.reach)) * rng.uniform(
        0, 1, (count, 1)
    )
    starts[0] = model.launch()[:, 0]
    long = as_arrays(model.replace(nodes=nodes, start=None))
    own, *others = candidates.from_runs(long, starts)
    # A neutral wave is one of a continuum, of which the model's own start picks one.
    guesses += theory.solved([own], neutral=True) + theory.solved(others, neutral=False)

    search = (
        f"Every isolated wave of period up to {exhaustive}, and those of period up to "
        f"{LONGEST_PERIOD} that the model's start or {count - 1} random ones settle on within "
        f"{nodes} nodes."
    )
    if own is None:
        search += " The model's start leads to no periodic wave."
    return [theory.wave(guess) for guess in _distinct(map(_canonical, guesses))], search


def _exhaustive_period(model: Line, wanted: int | None) -> int:
    if model.shape != "ramp" and wanted is not None:
        raise InputError("max_period applies to the ramp; other shapes are searched by running.")
    if model.shape != "ramp" or not model.weights.any():
        return 1
    if wanted is None:
        periods = range(1, _DEFAULT_PERIOD + 1)
        return max(
            (p for p in periods if pattern_count(model.weights, p) <= _DEFAULT_PATTERNS), default=1
        )
    wanted = as_count("max_period", wanted)
    if wanted > LONGEST_PERIOD or (
        wanted > 1 and pattern_count(model.weights, wanted) > _MOST_PATTERNS
    ):
        raise InputError(
            f"max_period = {wanted} is too long at range {model.reach}: the limits are "
            f"{LONGEST_PERIOD}, and {_MOST_PATTERNS:,} patterns of live links."
        )
    return wanted


def _canonical(guess: np.ndarray) -> np.ndarray:
    """With the least period, and with the shifts rotated as `offsets` are."""
    shifts = np.append(0, guess[1:])
    period = next(
        p for p in range(1, len(guess) + 1) if np.allclose(shifts, np.roll(shifts, p), 0, _SAME)
    )
    rotations = (np.roll(shifts[:period] - shifts.min(), -k) for k in range(period))
    least = min(rotations, key=lambda rotation: tuple(rotation.round(9)))
    return np.append(guess[0], least[1:] - least[0])


def _distinct(guesses: Iterable[np.ndarray], tolerance: float = _SAME) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for guess in guesses:
        if not any(len(k) == len(guess) and abs(k - guess).max() <= tolerance for k in kept):
            kept.append(guess)
    return kept


def _launch(reach: int, hop: float, offsets: np.ndarray) -> dict[str, np.ndarray]:
    nodes = np.arange(reach)
    return {"start": nodes * hop + offsets[nodes % len(offsets)]}


@jax.jit
def _pulse_and_slope(model: Line, ages: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(jax.vmap(model.pulse), (ages,), (jnp.ones_like(ages),))


@jax.jit
def _firing_time(model: Line, heard: jax.Array) -> jax.Array:
    return model.responder()(list(heard[:, None])).crossings[0, 0]


class _Theory:
    def __init__(self, model: Line) -> None:
        self.model, self.weights = (
            as_arrays(model.replace(start=None, nodes=model.reach + 1)),
            model.weights,
        )

    def pulse(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pulse and its slope. A ramp counts at both its ends."""
        if self.model.shape == "ramp":
            live = (ages >= -TIE) & (ages <= 1 + TIE)
            return ages * live, 1.0 * live
        value, slope = _pulse_and_slope(self.model, np.ravel(ages))
        return np.reshape(value, ages.shape), np.reshape(slope, ages.shape)

    def solved(self, guesses: list[np.ndarray | None], neutral: bool) -> list[np.ndarray]:
        """Newton's method, by least squares so that it finds the nearest of a continuum."""
        solutions = []
        for guess in _distinct((g for g in guesses if g is not None), 1e-5):
            matrix = age_matrix(len(guess), len(self.weights))
            for _ in range(8):
                value, slope = self.pulse(matrix @ guess)
                jacobian = np.einsum("pl,l,plu->pu", slope, self.weights, matrix)
                change, _, rank, _ = np.linalg.lstsq(
                    jacobian, value @ self.weights - 1, rcond=1e-11
                )
                guess = guess - change
            residual = abs(self.pulse(matrix @ guess)[0] @ self.weights - 1).max()
            if residual < 1e-9 and (neutral or rank == len(guess)):
                solutions.append(guess)
        return solutions

    def wave(self, guess: np.ndarray) -> Wave:
        period, reach = len(guess), len(self.weights)
        ages = age_matrix(period, reach) @ guess
        offsets = np.append(0.0, guess[1:])
        fault = self._fault(ages)
        multiplier = np.nan if fault else self._multiplier(ages)
        live = (self.pulse(ages)[1] != 0) & (self.weights > 0)
        # The least delay of another sender loses a ramp that fires the node at its cut-off.
        on_edge = (
            self.model.shape == "ramp"
            and (live & (ages > 1 - TIE) & (live.sum(1, keepdims=True) > 1)).any()
        )
        kind = _NAMES.get(period, f"period {period}")
        if period == 2 and abs(offsets[1] - guess[0]) < _SAME:
            kind = "synchronous pair"
        return Wave(
            kind=kind,
            speed=float(1 / guess[0]),
            stable=bool(multiplier < 1 - 1e-9 and not on_edge),
            multiplier=multiplier,
            launch=functools.partial(_launch, reach, guess[0], offsets),
            profile=functools.partial(self._profile, ages),
            extent=(-1.1 * float(ages.max()), 0.1 * float(ages.max())),
            details={"period": period, "offsets": offsets},
            fault=fault,
        )

    def _fault(self, ages: np.ndarray) -> str:
        if abs(self.pulse(ages)[0] @ self.weights - 1).max() > 1e-9:
            return "at this speed, other links are live than those that it assumes"
        if self.model.shape == "ramp":
            # [phase, cut-off, link]: the ages when each earlier ramp ends.
            earlier = self.pulse(ages[:, None, :] - (ages[:, :, None] - 1))[0] @ self.weights
            early = ((earlier >= 1 - TIE) & (ages > 1 + TIE)).any()
        else:
            early = any(abs(_firing_time(self.model, -row)) > 1e-7 for row in ages)
        return "the input reaches the threshold earlier" if early else ""

    def _multiplier(self, ages: np.ndarray) -> float:
        """A sender that fires with its receiver makes a kink, and the worse side counts."""
        worst, reach = 0.0, len(self.weights)
        for counted in (ages > TIE, ages >= -TIE):
            pull = self.weights * self.pulse(np.where(abs(ages) <= TIE, 0.0, ages))[1] * counted
            steps = (np.vstack([row / row.sum(), np.eye(reach)[:-1]]) for row in pull)
            worst = max(worst, leading_multiplier(steps))
        return worst

    def _profile(self, ages: np.ndarray, times: npt.ArrayLike) -> dict[str, np.ndarray]:
        """`s` has a row for each node of a period."""
        times = np.asarray(times, float)
        rows = [self.pulse(times[..., None] + row)[0] @ self.weights for row in ages]
        return {"s": np.where(times <= 0, rows, 0.0)}
