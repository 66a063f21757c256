"""Every model can be built for a GPU and a TPU, and on a GPU gives the CPU's values."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, sweep

import jaxwave as jw
from jaxwave.models import MODELS

# For each built-in model: what makes it small, a parameter to vary, and an output.
CASES = {
    "fhn-ring": ({"nodes": 100, "J": 0.3, "duration": 20}, "J", "speed"),
    "fhn-network": ({"weights": [[0, 0], [1, 0]]}, "J", "first_firing"),
    "fhn-delay": ({"duration": 30}, "tau", "period"),
    "fhn-chain": (
        {"nodes": 4, "realizations": 2, "t_in": 5, "window_start": 60, "window": 30, "D": 0.1},
        "D",
        "c_max",
    ),
    "pwl-adex": ({"nodes": 200}, "eps", "speed"),
    "mckean": ({"nodes": 200}, "a", "speed"),
    "adex-neuron": ({}, "I", "last_spike"),
    "pwl-adex-neuron": ({}, "I", "last_spike"),
    "transmission-line": ({}, "weights", "speed"),
    "ei-chain": ({}, "coupling", "speed"),
    "ei-sigmoid": ({"nodes": 10}, "c_ee", "speed"),
}
# Each of these runs on the solver of another model, which the quick tests do lower.
ALIKE = ("fhn-network", "pwl-adex", "pwl-adex-neuron", "ei-sigmoid")
# Calls that XLA itself implements on every accelerator, or that jaxlib ships for CUDA.
ON_THE_DEVICE = re.compile(r"cu(solver|sparse|blas)?_\w+|LuDecomposition|Sharding")


def has_gpu():
    return any(device.platform == "gpu" for device in jax.local_devices())


def batched(name, solver=None):
    """The outputs and one's gradient, over a batch of factors on the parameter."""
    values, parameter, output = CASES[name]
    return varying(jw.model(name, **values), parameter, output, solver)


def varying(model, parameter, output, solver=None):
    def value(factor):
        varied = model.replace(**{parameter: factor * getattr(model, parameter)})
        outputs = jw.measure(varied, solver=solver)
        return outputs[output].ravel()[-1], dict(outputs)

    def both(factor):
        # The values run in a loop of their own, which the gradient's does not contain.
        return value(factor)[1] | {"slope": jax.grad(value, has_aux=True)(factor)[0]}

    return jax.jit(jax.vmap(both))


def foreign_calls(function):
    exported = jax.export.export(function, platforms=["cuda", "tpu"])(jnp.ones(4))
    assert exported.platforms == ("cuda", "tpu")
    text = exported.mlir_module()
    assert "callback" not in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    return {call for call in calls if not ON_THE_DEVICE.fullmatch(call)}


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *(pytest.param(name, None, marks=[pytest.mark.slow] * (name in ALIKE)) for name in MODELS),
        ("fhn-ring", "kvaerno5"),
        pytest.param("fhn-ring", "tsit5", marks=pytest.mark.slow),
        pytest.param("fhn-chain", "tsit5", marks=pytest.mark.slow),
        pytest.param("pwl-adex", "kvaerno3", marks=pytest.mark.slow),
        pytest.param("mckean", "kvaerno5", marks=pytest.mark.slow),
        pytest.param("fhn-network", "kvaerno5", marks=pytest.mark.slow),
    ],
)
def test_batched_values_and_gradients_lower_for_cuda_and_tpu(name, solver):
    assert not foreign_calls(batched(name, solver))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_they_lower_in_single_precision_too(name):
    with jax.enable_x64(False):
        assert not foreign_calls(batched(name))


def test_asking_for_a_missing_gpu_says_what_to_install():
    if has_gpu():
        pytest.skip("there is a GPU")
    with pytest.raises(jw.InputError, match=r"no GPU.*cuda extra.*pip install.*\[cuda\]"):
        sweep(jw.FHNRing(), {"J": [0.5]}, device="gpu")


@pytest.fixture
def gpu():
    if not has_gpu():
        pytest.skip("there is no GPU")
    return jax.local_devices(backend="gpu")[0]


@pytest.mark.gpu
@pytest.mark.parametrize("name", MODELS)
def test_a_gpu_gives_the_values_and_gradients_of_the_cpu(name, gpu):
    function, results = batched(name), []
    for device in (jax.local_devices(backend="cpu")[0], gpu):
        results.append(function(jax.device_put(np.linspace(0.98, 1.02, 4), device)))
        assert results[-1]["slope"].devices() == {device}
        assert not results[-1]["status"].any()
        assert np.isfinite(results[-1]["slope"]).all()
    assert_same(*results, tolerance=1e-6)


@pytest.mark.gpu
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("single", 1e-4)])
def test_a_sweep_on_a_gpu_gives_the_speeds_of_the_cpu(precision, tolerance, gpu):
    ring, over = jw.FHNRing(nodes=100, duration=20), {"J": [0.02, 0.2, 0.3, 0.4]}
    there = sweep(ring, over, device="gpu", precision=precision)
    assert there.attrs["device"] == gpu.device_kind
    np.testing.assert_allclose(there.speed, sweep(ring, over, device="cpu").speed, tolerance)
