"""XLA's GPU compiler takes every model, and leaves the host nothing to wait for in a fixed step.

No GPU is needed: docs/gpus.md says how to get the compiler alone.
"""

import importlib.util
import re

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax.experimental import topologies
from test_accelerators import batched, varying
from test_delay import Echoes
from test_delayed_links import leaky

import jaxwave as jw
from jaxwave.models import MODELS

pytestmark = pytest.mark.slow

# Steps, and a delay equation's slots, run in loops of this length.
BLOCK = 32
NO_FIXED_STEP = ("adex-neuron", "pwl-adex-neuron", "transmission-line", "ei-chain")
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "cuda_compute_capability": "{major: 8}",
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@pytest.fixture(scope="module")
def compiled():
    """From a jitted function of a batch to its optimised program."""
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        pytest.skip("XLA's GPU compiler is not installed")
    # This also loads the plugin.
    if jax.default_backend() == "cpu" and jax.config.jax_platforms != "cpu":
        pytest.skip("with no GPU, the compiler loads only under JAX_PLATFORMS=cpu")
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{{facts}}}'
    card = topologies.get_topology_desc("card", "cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(card.devices[0])
    batch = jax.ShapeDtypeStruct((64,), float, sharding=there)
    return lambda function: function.lower(batch).compile().as_text()


def waits_in_steps(program):
    """For each loop of steps, the branches and loops of unknown length within it."""
    lines = {}
    for line in program.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) \(", line):
            current = lines[header[1]] = []
        elif lines:
            current.append(line)

    def loops(name):
        for line in lines[name]:
            if body := re.search(r" while\(.* body=%([^\s,]+)", line):
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                yield body[1], turns and int(turns[1])

    def waits(name):
        found = ["branch" for line in lines[name] if " conditional(" in line]
        for body, turns in loops(name):
            found += ["open loop"] * (turns is None) + waits(body)
        return found

    return [waits(body) for name in lines for body, turns in loops(name) if turns == BLOCK]


def assert_no_step_waits(program):
    waits = waits_in_steps(program)
    # At least the values' steps, and the gradient's forwards and backwards.
    assert len(waits) >= 3
    assert not any(waits), waits


@pytest.mark.parametrize("name", MODELS)
def test_batched_values_and_gradients_compile(name, compiled):
    program = compiled(batched(name))
    assert "callback" not in "".join(re.findall(r'custom_call_target="(.*?)"', program))
    if name not in NO_FIXED_STEP:
        assert_no_step_waits(program)


def test_delayed_links_with_resets_and_noise_do_not_wait(compiled):
    model = leaky(0).replace(stimulus=jw.Noise(std=0.1))
    assert_no_step_waits(compiled(varying(model, "current", "first_firing")))


def test_several_delays_with_noise_do_not_wait(compiled):
    model = Echoes(stimulus=jw.Noise(std=0.1, interval=0.5), history_steps=900)
    assert_no_step_waits(compiled(varying(model, "a", "period")))


def test_a_wait_would_be_found(compiled):
    def step(x, _):
        x = lax.while_loop(lambda x: x.sum() > 1, lambda x: x / 2, x)
        return lax.cond(x[0] > 0, jnp.sort, jnp.cumsum, jnp.exp(x)), None

    program = compiled(jax.jit(lambda x: lax.scan(step, x, length=BLOCK)[0]))
    assert waits_in_steps(program) == [["branch", "open loop"]]
