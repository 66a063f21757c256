"""Every model can be built for a GPU and a TPU, and on a GPU gives the CPU's values."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, sweep
from test_delay import Forced
from test_delayed_links import mixed

import jaxwave as jw
from jaxwave.engine.xla.delay import newton
from jaxwave.engine.xla.delay.equation import Equation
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
    "barkley": ({"rows": 30, "columns": 30, "length": 9, "duration": 16}, "a", "period"),
    "adex-neuron": ({}, "I", "last_spike"),
    "pwl-adex-neuron": ({}, "I", "last_spike"),
    "transmission-line": ({}, "weights", "speed"),
    "ei-chain": ({}, "coupling", "speed"),
    "ei-sigmoid": ({"nodes": 10}, "c_ee", "speed"),
}
QUICK = ("fhn-ring", "transmission-line", "ei-chain")
# Calls that XLA itself implements on every accelerator, or that jaxlib ships for CUDA.
ON_THE_DEVICE = re.compile(r"cu(solver|sparse|blas)?_\w+|LuDecomposition|Sharding")
QUIET = [jw.Bump(height=2.5, centre=0), jw.Noise(std=0.0)]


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
        *(
            pytest.param(name, None, marks=[pytest.mark.slow] * (name not in QUICK))
            for name in MODELS
        ),
        pytest.param("fhn-ring", "kvaerno5", marks=pytest.mark.slow),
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


def in_both_forms(function, batch):
    """Its results as on a CPU, and as on an accelerator."""
    usual, chosen = jax.jit(jax.vmap(function))(batch), []

    def as_accelerator(*arguments, cpu, default):
        chosen.append(default)
        return default(*arguments)

    # JAX keeps its traces apart by this setting, which changes nothing on a CPU.
    with pytest.MonkeyPatch.context() as patch, jax.default_matmul_precision("highest"):
        patch.setattr(jax.lax, "platform_dependent", as_accelerator)
        other = jax.jit(jax.vmap(function))(batch)
    assert chosen
    return usual, other


def solved_block(parameters, differentiated=False):
    """Long steps of x' = cos t - cubic x^3 - relay sign(x), from x = 1."""
    cubic, relay = parameters
    rates = jax.tree_util.Partial(
        lambda c, r, t, x, _: jnp.cos(t) - c * x**3 - r * jnp.sign(x), cubic, relay
    )
    t, h = 0.25 * jnp.arange(32), jnp.full(32, 0.25).at[-3:].set(0)
    steps = newton.Steps(Equation(rates, jnp.zeros(()), None), t, h, jnp.zeros((32, 4, 1, 1)))
    state, solved = newton.solve(steps, jnp.ones(1), differentiated)
    return solved._asdict() | {"state": state}


def test_slots_solve_the_steps_that_a_cpu_solves_and_no_others():
    # From 2 iterations a step to all 50. A relay has no solution that slides along its switch.
    cubics = np.append(0, 10 ** np.random.default_rng(0).uniform(-2, 4, 40))
    batch = np.array([*((cubic, 0) for cubic in cubics), (0, 3), (np.nan, 0)])
    usual, other = in_both_forms(solved_block, batch)
    np.testing.assert_array_equal(other["converged"], usual["converged"])
    whole = np.all(other["converged"], axis=1)
    assert whole[:-2][cubics < 5].all()
    assert not whole[-2:].any()
    assert_same(*({k: v[whole] for k, v in form.items()} for form in (usual, other)), 1e-12)
    assert other["state"][0, 0] == pytest.approx(1 + np.sin(7.25), abs=1e-8)


def test_slots_give_the_gradients_of_a_cpu():
    def end(parameters):
        return solved_block(parameters, True)["state"][0]

    usual, other = in_both_forms(jax.grad(end), np.array([(0.1, 0), (3, 0)]))
    assert np.all(np.abs(usual) > 1e-3)
    np.testing.assert_allclose(other, usual, rtol=1e-11)


def test_only_a_cpu_branches_around_a_noise():
    rates = Equation.of(Forced(stimulus=jw.Noise(std=0.3)), 0, False).for_xla().rates

    def rate(t):
        return rates(t, jnp.sin(t)[None], jnp.sin(t - 1.3)[None, None])[0] - jnp.cos(t)

    def branches(platform):
        lowered = jax.jit(rate).trace(0.5).lower(lowering_platforms=(platform,))
        return lowered.as_text().count("stablehlo.case")

    # Both also have the choice of platform, which the compiler removes.
    assert branches("cpu") == branches("cuda") + 1
    usual, other = in_both_forms(rate, np.linspace(0.1, 1, 9))
    assert np.std(usual) > 0.1
    np.testing.assert_allclose(other, usual, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "parameter", "values"),
    [
        (jw.FHNDelay(duration=4), "tau", [0.6, 1.0, 1.3]),
        # No link is shorter than a step, and the noise is off: a CPU skips both.
        (mixed(0).replace(delays=np.full((5, 5), 0.1), stimulus=QUIET), "duration", [1.0, 2.0]),
    ],
    ids=["one delay", "links"],
)
def test_a_run_in_an_accelerators_form_is_that_of_a_cpu(model, parameter, values):
    def final(value):
        run = jw.simulate(model.replace(**{parameter: value}), backend="xla")
        return run.final[model.variables[0]], run.status

    def with_slope(value):
        state, slope, status = jax.jvp(final, (value,), (1.0,), has_aux=True)
        return {"state": state, "slope": slope, "status": status}

    usual, other = in_both_forms(with_slope, np.array(values))
    assert not other["status"].any()
    assert np.isfinite(other["slope"]).all()
    assert_same(usual, other)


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
