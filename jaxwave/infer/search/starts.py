"""Finding where to polish: many starts are screened, and the best descend together under optax."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxwave.engine.settings import Settings
from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.hints import guess_from
from jaxwave.infer.observed.observations import Observations
from jaxwave.infer.search.objective import Objective, evaluated
from jaxwave.infer.search.polish import MANY
from jaxwave.media.fields import as_count

ADAM = optax.adam(0.05)
# Draws reach up to these factors from the start. A later one is tried while too few waves live.
_SPREADS = (4.0, 30.0, 1e3)
# Up to this many unknowns, forward mode is the cheaper way to the gradient.
_FORWARD = 6


class Effort(NamedTuple):
    starts: int
    # Draws that are screened for each start, steps of the optimiser, and starts that are polished.
    draws: int
    steps: int
    polished: int


def effort_for(
    settings: Settings,
    size: int,
    starts: int | None,
    steps: int | None,
    optimizer: optax.GradientTransformation | None,
) -> Effort:
    effort = Effort(starts=32, draws=8, steps=150, polished=8)
    if settings.takes_steps:
        # A run's derivative gains far more in the polish than in a gradient step.
        descent = 8 * (optimizer is not None)
        # Among many unknowns, chance finds no better start.
        effort = Effort(4, 4, descent, 3) if size <= MANY else Effort(1, 16, descent, 1)
    if starts is not None:
        starts = as_count("starts", starts)
        effort = effort._replace(
            starts=starts, polished=min(starts, max(effort.polished, starts // 4))
        )
    return effort if steps is None else effort._replace(steps=as_count("steps", steps, 0))


def first_guesses(unknowns: Unknowns, observations: Observations) -> list[np.ndarray]:
    """The user's start, and whatever the model can work out from arrivals directly."""
    model, frame, guess = unknowns.model, observations.frame, None
    if observations.are_arrivals and "node" in frame and len(frame) and not observations.conditions:
        first = frame[frame.firing == 0]
        times = np.full((frame.clock.max() + 1, first.node.max() + 1), np.nan)
        times[first.clock, first.node] = first.observed
        guess = guess_from(model, times)
    return [unknowns.start] + ([] if guess is None else [unknowns.vector(guess)])


def to_polish(
    given: list[np.ndarray], found: np.ndarray, effort: Effort, size: int
) -> list[list[np.ndarray]]:
    """The best starts, and then those unlike them, which may lead to other optima."""
    chosen = list(found[: (effort.polished + 1) // 2])
    rest = list(found[(effort.polished + 1) // 2 :])
    scale = np.abs(found).mean(axis=0) + 1e-300
    while rest and len(chosen) < effort.polished:
        distances = [min(np.abs((x - other) / scale).max() for other in chosen) for x in rest]
        chosen.append(rest.pop(next((k for k, far in enumerate(distances) if far > 0.2), 0)))
    batches = [[x] for x in chosen]
    if effort.starts > 1:
        # The user's start goes first, so that it wins a tie.
        batches[0] = [*(np.pad(x, (0, size - len(x))) for x in given), *batches[0]]
    return batches


def promising_starts(
    objective: Objective,
    unknowns: Unknowns,
    given: list[np.ndarray],
    effort: Effort,
    optimizer: optax.GradientTransformation,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> np.ndarray:
    """Vectors of unknowns, the most promising first. `given` are among those that are tried."""
    extra = len(objective.sparsity) - len(unknowns.start)

    def padded(rows: np.ndarray | list[np.ndarray]) -> np.ndarray:
        return np.pad(np.asarray(rows), [(0, 0), (0, extra)])

    def ranked(rows: np.ndarray, costs: np.ndarray, missing: np.ndarray) -> np.ndarray:
        return np.lexsort((np.nan_to_num(costs, nan=np.inf), missing))[: len(rows)]

    pool, costs, missing = padded(np.zeros((0, len(unknowns.start)))), np.zeros(0), np.zeros(0)
    for spread in _SPREADS:
        # With one start, the user's own is screened alone, and others only if its wave dies.
        count = 1 if effort.starts == 1 and not len(pool) else effort.starts * effort.draws
        rows = _drawn(unknowns, count, spread, rng)
        if not len(pool):
            rows[: len(given)] = given[:count]
        batches = padded(rows).reshape(-1, min(effort.starts, count), len(objective.sparsity))
        for batch in batches:
            cost, lacking = _scores(objective, batch)
            pool = np.vstack([pool, batch])
            costs = np.append(costs, cost)
            missing = np.append(missing, lacking)
        if (missing == 0).sum() >= max(1, effort.starts // 2):
            break
    starts = pool[ranked(pool, costs, missing)[: effort.starts]]
    advance(1)
    if not effort.steps:
        return starts

    # Corrections of launch times stay at 0 until the polish.
    scales = padded([unknowns.scales(x[: len(unknowns.start)]) for x in starts])
    limits = (np.append(end, np.zeros(extra)) for end in (unknowns.lower, unknowns.upper))
    starts, costs, missing = map(
        np.asarray, _descend(objective, starts, scales, *limits, optimizer, effort.steps)
    )
    advance(1)
    return starts[ranked(starts, costs, missing)]


def _drawn(unknowns: Unknowns, count: int, spread: float, rng: np.random.Generator) -> np.ndarray:
    start, lower, upper = unknowns.start, unknowns.lower, unknowns.upper
    scales, rows = unknowns.scales(start), np.empty((count, len(start)))
    for block in unknowns.blocks:
        span, size = block.span, len(block.entries)
        # The entries of a parameter move together, and the few of a kernel also apart.
        together = spread ** rng.uniform(-1, 1, (count, 1))
        apart = np.exp(rng.normal(0, 0.8, (count, size))) if 1 < size <= 16 else 1.0
        signs = np.where(lower[span] < 0, rng.choice([-1, 1], (count, 1)), 1)
        level = np.where(
            np.abs(start[span]) > 0.05 * scales[span], start[span], signs * 0.5 * scales[span]
        )
        rows[:, span] = level * together * apart
    # Bounds that the user gave say where to look.
    boxed = unknowns.bounded & np.isfinite(lower) & np.isfinite(upper)
    anywhere = boxed & ((rows < lower) | (rows > upper) | (rng.random((count, 1)) < 0.5))
    uniform = rng.uniform(np.where(boxed, lower, 0), np.where(boxed, upper, 1), rows.shape)
    return np.clip(np.where(anywhere, uniform, rows), lower, upper)


def _scores(objective: Objective, starts: np.ndarray) -> tuple[Array, Array]:
    if len(starts) > 1:
        return _batch_scores(objective, starts)
    # This way the run is compiled once, for the polish too.
    return _score_given(objective, starts[0], *evaluated(objective.predictor, starts[0]))


_score_given = jax.jit(Objective.score_given)


@jax.jit
def _batch_scores(objective: Objective, starts: Array) -> tuple[Array, Array]:
    return jax.vmap(objective.score)(starts)


@functools.partial(jax.jit, static_argnames="optimizer")
def _descend(
    objective: Objective,
    starts: Array,
    scales: Array,
    lower: Array,
    upper: Array,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> tuple[Array, Array, Array]:
    """The best point that each start meets, with its cost and count of missing values."""
    optimizer = optax.with_extra_args_support(optimizer)
    derivative = jax.jacfwd if len(lower) <= _FORWARD else jax.grad

    def from_start(start: Array, scale: Array) -> tuple[Array, Array, Array]:
        def score(move: Array) -> tuple[Array, tuple[Array, Array]]:
            cost, missing = objective.score(start + scale * move)
            return cost, (cost, missing)

        def step(done: Array, carry: tuple) -> tuple:
            move, state, stride, best, least, fewest = carry
            slope, (cost, missing) = derivative(score, has_aux=True)(move)
            failed = (missing > fewest) | ~jnp.isfinite(cost)
            better = ~failed & ((missing < fewest) | (cost < least))
            best, least, fewest = jax.tree.map(
                lambda new, old: jnp.where(better, new, old),
                (move, cost, missing),
                (best, least, fewest),
            )
            # Relative to the cost, so that any optimiser's rate suits data of any size.
            size = jnp.where(cost > 0, cost, 1.0)
            slope = jnp.where(jnp.isfinite(slope) & ~failed, slope / size, 0.0)
            extras = {"value": cost / size, "grad": slope, "value_fn": lambda m: score(m)[0] / size}
            change, state = optimizer.update(slope, state, move, **extras)
            # A step that kills the wave is taken back, and later ones are shorter.
            stride = jnp.where(failed, stride / 2, stride)
            move = jnp.where(
                failed, best, move + stride * (1 - done / steps) * jnp.nan_to_num(change)
            )
            within = jnp.clip(start + scale * move, lower, upper)
            return (
                (within - start) / jnp.where(scale > 0, scale, 1.0),
                state,
                stride,
                best,
                least,
                fewest,
            )

        zero = jnp.zeros_like(start)
        carry = (
            zero,
            optimizer.init(zero),
            jnp.ones(()),
            zero,
            jnp.inf,
            len(objective.observed) + 1,
        )
        *_, best, least, fewest = lax.fori_loop(0, steps, step, carry)
        return jnp.clip(start + scale * best, lower, upper), least, fewest

    return jax.vmap(from_start)(starts, scales)
