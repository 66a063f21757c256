"""A network's weights from first firings: 1,002 beside optax's L-BFGS, and ten times as many.

Each fit runs in a process of its own, so its time includes compiling and its memory is its own.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array

import jaxwave as jw
from benchmarks.timing import in_new_process, peak_megabytes, print_table, timed

REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
SEEN_UNTIL, DURATION, LONGER = 0.45, 0.7, 5


def network(links: pd.DataFrame, weights: np.ndarray | Array) -> jw.FHNNetwork:
    nodes = int(links.receiver.max()) + 1
    edges = jw.EdgeList(
        nodes=nodes, senders=links.sender, receivers=links.receiver, weights=weights
    )
    return jw.FHNNetwork(weights=edges, J=0.2, duration=DURATION)


def read(folder: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    links, arrivals = (Path(folder, f"network-{name}.csv") for name in ("links", "arrivals"))
    return pd.read_csv(links), pd.read_csv(arrivals)


def write_larger(folder: str, nodes: int = 3340) -> None:
    """By the reference's recipe. The arrivals are jaxwave's own, at another step than the fit's."""
    receivers = np.repeat(np.arange(nodes), 3)
    senders = (receivers + np.tile([1, 2, -1], nodes)) % nodes
    weights = np.random.default_rng(0).uniform(0.7, 1.3, len(senders))
    links = pd.DataFrame({"sender": senders, "receiver": receivers, "weight": weights})
    truth, sources = network(links, weights).replace(duration=SEEN_UNTIL), np.arange(0, nodes, 2)
    times = jw.sweep(truth, {"source": sources}, dt=6e-4, progress=False).first_firing.values
    trial, node = np.nonzero(times <= SEEN_UNTIL)
    arrivals = {"trial": trial, "source": sources[trial], "node": node, "time": times[trial, node]}
    links.to_csv(Path(folder, "network-links.csv"), index=False)
    pd.DataFrame(arrivals).to_csv(Path(folder, "network-arrivals.csv"), index=False)


def accuracy(weights: np.ndarray | Array, links: pd.DataFrame) -> list[float]:
    errors = np.abs(np.asarray(weights) / links.weight.to_numpy() - 1)
    return [100 * float(np.mean(errors < 0.01)), float(np.median(errors))]


def ours(folder: str) -> dict[str, object]:
    links, arrivals = read(folder)
    start = network(links, np.ones(len(links)))
    fit, seconds = timed(lambda: jw.fit(start, arrivals, free=["weights"], progress=False))
    assert fit.converged and not np.isnan(fit.stderr["weights"]).any()
    found = accuracy(fit.estimate["weights"], links)
    return {"seconds": seconds, "megabytes": peak_megabytes(), "accuracy": found}


def lbfgs(seconds: float) -> list[tuple[object, ...]]:
    """On the weights' logarithms, under a Cauchy loss, and with the time origins known."""
    links, arrivals = read(str(REFERENCE))
    sources, trial = np.unique(arrivals.source, return_inverse=True)
    node, observed = arrivals.node.to_numpy(), arrivals.time.to_numpy()

    def loss(logs: Array) -> Array:
        model = network(links, jnp.exp(logs))
        times = jax.vmap(lambda s: jw.measure(model.replace(source=s), backend="xla").first_firing)(
            jnp.asarray(sources, float)
        )[trial, node]
        misses = jnp.where(jnp.isnan(times), DURATION, times) - observed
        return jnp.log1p((misses / 0.01) ** 2).mean()

    optimizer, logs = optax.lbfgs(), jnp.zeros(len(links))
    state, value_and_grad = optimizer.init(logs), optax.value_and_grad_from_state(loss)

    def step(logs: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
        value, grad = value_and_grad(logs, state=state)
        move, state = optimizer.update(grad, state, logs, value=value, grad=grad, value_fn=loss)
        return logs + move, state

    # Its types must not change after the first step, or it would compile again.
    state = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), state)
    compiled, rows, steps = jax.jit(step).lower(logs, state).compile(), [], 0
    started = time.perf_counter()
    for limit in (seconds, LONGER * seconds):
        # The step that passes the limit still counts.
        while time.perf_counter() - started < limit:
            (logs, state), steps = jax.block_until_ready(compiled(logs, state)), steps + 1
        spent = time.perf_counter() - started
        rows.append(
            (
                f"L-BFGS on XLA, {steps} steps",
                len(links),
                spent,
                "",
                *accuracy(jnp.exp(logs), links),
            )
        )
    return rows


def main() -> None:
    def row(folder: str) -> tuple[object, ...]:
        found = json.loads(in_new_process("benchmarks.network", folder, cores=2))
        count = len(read(folder)[0])
        return "jaxwave", count, found["seconds"], found["megabytes"], *found["accuracy"]

    small = row(str(REFERENCE))
    with tempfile.TemporaryDirectory() as folder:
        write_larger(folder)
        large = row(folder)
    header = ["How", "weights", "s", "peak MB", "within 1 %, in %", "median relative error"]
    rows = [small, *lbfgs(small[2]), large]
    print_table("Weights from first firings, on two cores", header, rows)
    print(f"\nTen times the network takes {large[2] / small[2]:.1f} times as long.")


if __name__ == "__main__":
    print(json.dumps(ours(sys.argv[1]))) if sys.argv[1:] else main()
