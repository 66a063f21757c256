"""fhn-chain, 256 frequencies, dt 0.01: jaxwave beside hand-written C and plain `jax.vmap`.

Every contender starts from the same state, takes the same steps and computes the same c_max. A few
members are chaotic and end up apart, so the answers are compared by their median difference.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxwave as jw
from benchmarks.timing import compiled, print_table, race
from jaxwave.engine.xla.lattice.system import System
from jaxwave.observe.correlation import lagged_correlation

CHAIN = jw.FHNChain(realizations=1)
OMEGAS = np.linspace(0.68, 0.8, 256)
START = np.array(System.of(CHAIN, 0).initial)
STEPS, SAMPLES, H = 100_000, 2000, 0.01


@jax.jit
def c_max(ends: Array) -> Array:
    return jax.vmap(lambda pair: lagged_correlation(pair[0], pair[1], 500).max())(ends)


def measured(ends: np.ndarray) -> np.ndarray:
    # Eight at a time stay in cache.
    return np.concatenate([c_max(ends[k : k + 8]) for k in range(0, len(ends), 8)])


def by_hand() -> Callable[[], np.ndarray]:
    peer = compiled("chain_by_hand.c")

    def ends() -> np.ndarray:
        sampled = np.empty((len(OMEGAS), 2, SAMPLES))
        peer("sweep", len(OMEGAS), OMEGAS, START, sampled)
        return sampled

    return ends


def plain_vmap(stacked: bool) -> Callable[[], np.ndarray]:
    """RK4 with its stages written out, on a pair of arrays or on one stacked array."""

    def run(omega: Array) -> Array:
        def field(t: Array, state: Array, on: Array) -> Array | tuple[Array, Array]:
            x, y = state
            wide = jnp.concatenate([x[:1], x, x[-1:]])
            current = x * (0.1 - x) * (x - 1) - y + 0.062 + 0.04 * (wide[2:] - 2 * x + wide[:-2])
            drive = jnp.where(on, 0.3 * jnp.sin(omega * t), 0) * (jnp.arange(20) == 0)
            rates = 10 * current + drive, 10 * (0.015 * x - 0.015 * y)
            return jnp.stack(rates) if stacked else rates

        def step(k: Array, state: Array) -> Array:
            def ahead(length: float, rates: Array) -> Array:
                return jax.tree.map(lambda y, rate: y + length * rate, state, rates)

            t, on = k * H, k >= 15_000
            k1 = field(t, state, on)
            k2 = field(t + H / 2, ahead(H / 2, k1), on)
            k3 = field(t + H / 2, ahead(H / 2, k2), on)
            k4 = field(t + H, ahead(H, k3), on)
            return ahead(
                H / 6, jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
            )

        def sample(state: Array, k: Array) -> tuple[Array, Array]:
            later = lax.fori_loop(0, 10, lambda j, state: step(k + j, state), state)
            return later, state[0][jnp.array([0, -1])]

        state = lax.fori_loop(0, 80_000, step, jnp.asarray(START) if stacked else tuple(START))
        return lax.scan(sample, state, jnp.arange(80_000, STEPS, 10))[1].T

    ends = jax.jit(jax.vmap(run))
    return lambda: measured(np.asarray(ends(OMEGAS)))


def ours(backend: str) -> Callable[[], np.ndarray]:
    return lambda: jw.sweep(CHAIN, {"omega": OMEGAS}, backend=backend, progress=False).c_max.values


def main() -> None:
    ends = by_hand()
    close = race({"native": ours("native"), "C": lambda: measured(ends()), "loop": ends}, 21)
    wide = race(
        {
            "native": ours("native"),
            "xla": ours("xla"),
            "pair": plain_vmap(stacked=False),
            "stacked": plain_vmap(stacked=True),
        },
        rounds=2,
    )
    rows = {
        "jaxwave, native": close["native"],
        "C by hand": close["C"],
        "jaxwave, XLA": wide["xla"],
        "plain vmap, state as a pair": wide["pair"],
        "plain vmap, state stacked": wide["stacked"],
    }
    cells = len(OMEGAS) * CHAIN.nodes * STEPS
    print_table(
        "fhn-chain, 256 members, measurement included, one core",
        ["How", "Seconds", "ns per cell and step", "Compiling, s", "Median difference in c_max"],
        (
            (
                name,
                t.seconds,
                1e9 * t.seconds / cells,
                t.compiling,
                np.median(abs(t.result - close["C"].result)),
            )
            for name, t in rows.items()
        ),
    )
    print_table(
        "Ratios of time",
        ["Ratio", "Measured", "Target"],
        [
            ("native / C by hand", close["native"].over(close["C"]), "at most 1.5"),
            ("native / that C's loop alone, unmeasured", close["native"].over(close["loop"]), ""),
            ("plain pair / native", wide["pair"].over(wide["native"]), "at least 20"),
            ("plain pair / XLA", wide["pair"].over(wide["xla"]), "at least 4"),
            ("plain stacked / native", wide["stacked"].over(wide["native"]), ""),
            ("plain stacked / XLA", wide["stacked"].over(wide["xla"]), ""),
        ],
    )


if __name__ == "__main__":
    main()
