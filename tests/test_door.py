"""Which backend runs, and that JAX's transformations all reach the right one."""

import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import OUTSIDE, Integrator, difference, scipy_first_firings, sweep

import jaxwave as jw
from jaxwave.cli import main

X = np.array([0.9, 0.3])


def firing(x, backend="native"):
    """When x' = a - b x reaches 1."""
    model = Integrator(leak=x[1], duration=3, stimulus=jw.Constant(amplitude=x[0]))
    return jw.simulate(model, dt=0.01, max_firings=1, backend=backend).firing_times[0, 0]


def exact(x, backend=None):
    return -jnp.log1p(-x[1] / x[0]) / x[1]


def batch(x):
    return x * jnp.array([[1.0], [1.1], [1.3]])


COMPOSITIONS = {
    "grad": jax.grad,
    "jit of jacfwd": lambda f: jax.jit(jax.jacfwd(f)),
    "jacrev of vmap": lambda f: jax.jacrev(lambda x: jax.vmap(f)(batch(x))),
    "jacfwd of vmap": lambda f: jax.jacfwd(lambda x: jax.vmap(f)(batch(x))),
    "vmap of vmap of grad": lambda f: (
        lambda x: jax.vmap(jax.vmap(jax.grad(f)), 1)(jnp.stack([batch(x), 2 * batch(x)]))
    ),
    "grad in what a vmap shares": lambda f: jax.grad(
        lambda x: jax.vmap(lambda a: f([a, x[1]]))(jnp.array([0.8, 1.0])).sum()
    ),
    "grad of checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
    "grad of scan": lambda f: jax.grad(lambda x: jax.lax.map(f, batch(x)).sum()),
    "grad of cond": lambda f: jax.grad(lambda x: jax.lax.cond(x[0] > 0, f, jnp.sum, x)),
    "linearize": lambda f: lambda x: jax.linearize(f, x)[1](x),
    "transposed twice": lambda f: (
        lambda x: jax.linear_transpose(lambda y: jax.vjp(f, x)[1](y)[0], 1.0)(x)[0]
    ),
    "an empty batch": lambda f: lambda x: jax.vmap(f)(batch(x)[:0]),
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_a_composition_runs_compiled(name):
    composed = COMPOSITIONS[name]
    np.testing.assert_allclose(composed(firing)(X), composed(exact)(X), rtol=1e-7)


@pytest.mark.slow
def test_a_second_derivative_takes_xla_unless_native_is_required(caplog):
    with caplog.at_level(logging.INFO, "jaxwave"):
        found = jax.hessian(firing)(X, "auto")
    np.testing.assert_allclose(found, jax.hessian(exact)(X), rtol=1e-4)
    assert "no second derivatives" in caplog.text
    with pytest.raises(jw.NativeUnavailableError, match="second derivatives"):
        jax.hessian(firing)(X)


@pytest.mark.native
def test_a_program_for_export_or_a_gpu_holds_no_compiled_loop():
    function = jax.jit(jax.value_and_grad(lambda x: firing(x, "auto")))
    traced = function.trace(X)
    assert "@jaxwave_" in traced.lower().as_text()
    assert "@jaxwave_" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    exported = jax.export.export(function)(X)
    assert "@jaxwave_" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(X)[1], jax.grad(exact)(X), rtol=1e-7)


def test_threads_may_run_at_once():
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(jax.grad(firing), batch(X)))
    np.testing.assert_allclose(found, jax.vmap(jax.grad(exact))(batch(X)), rtol=1e-7)


SHARDED = """
import jaxwave, jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from test_door import X, exact, firing

xs = X * np.linspace(1, 2, 4)[:, None]
f = jax.vmap(jax.value_and_grad(lambda x: firing(x, "auto")))
expected = jax.vmap(jax.grad(exact))(xs)
mesh = jax.make_mesh((2,), ("x",), (AxisType.Auto,))
spread = jax.device_put(xs, NamedSharding(mesh, P("x")))
for g in (f, jax.jit(f), jax.jit(f, in_shardings=spread.sharding)):
    np.testing.assert_allclose(g(spread)[1], expected, rtol=1e-7)
g = jax.shard_map(f, mesh=mesh, in_specs=P("x"), out_specs=P("x"), check_vma=False)
np.testing.assert_allclose(jax.jit(g)(spread)[1], expected, rtol=1e-7)
np.testing.assert_allclose(jax.pmap(f)(xs.reshape(2, 2, 2))[1].reshape(4, 2), expected, rtol=1e-7)
np.testing.assert_allclose(firing(jax.device_put(X, jax.devices()[1])), exact(X), rtol=1e-7)
"""
CACHED = """
import jaxwave, jax, numpy as np
from test_door import X, exact, firing

np.testing.assert_allclose(jax.grad(firing)(X, "auto"), jax.grad(exact)(X), rtol={})
"""


def python(code, **variables):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
def test_inputs_that_are_spread_over_devices():
    python(SHARDED, JAX_NUM_CPU_DEVICES="2")


@pytest.mark.slow
def test_a_new_process_with_jaxs_cache_with_no_compiler_and_in_single_precision(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "xla"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    python(CACHED.format(1e-7), **cache)
    python(CACHED.format(1e-7), **cache, XDG_CACHE_HOME=str(tmp_path / "empty"))
    python(CACHED.format(1e-7), **cache, CC="no-such-compiler")
    python(CACHED.format(1e-3), JAX_ENABLE_X64="0")


@pytest.mark.parametrize(
    ("model", "choices", "name", "reason"),
    [
        (Integrator(), {}, "native", "fastest on a CPU"),
        (Integrator(), {"backend": "xla"}, "xla", "requested"),
        (Integrator(), {"solver": "tsit5"}, "xla", "only the rk4 and split solvers"),
        (jw.TransmissionLine(), {}, "xla", "event maps"),
    ],
)
@pytest.mark.native
def test_the_backend_and_its_reason(model, choices, name, reason):
    chosen = jw.backend_for(model, **choices)
    assert chosen.name == name and reason in chosen.reason
    if name == "xla" and "backend" not in choices:
        with pytest.raises(jw.NativeUnavailableError):
            jw.measure(model, backend="native", **choices)


@pytest.mark.native
def test_a_sweep_of_gradients_runs_compiled():
    model = Integrator(leak=0.3, duration=3, stimulus=jw.Constant())
    grid = sweep(model, {"stimulus.amplitude": [0.9]}, gradient="first_firing", dt=0.01)
    assert grid.attrs["backend"] == "native"
    slope = grid["dfirst_firing_dstimulus.amplitude"][0, 0]
    np.testing.assert_allclose(slope, jax.grad(exact)(X)[0], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_derivative_over_a_batch_of_delays(backend):
    model, taus = jw.FHNDelay(duration=8), np.array([0.9, 1.0, 1.1])

    def periods(J):
        return jax.vmap(
            lambda tau: jw.measure(model.replace(J=J, tau=tau), backend=backend).period
        )(taus)

    np.testing.assert_allclose(jax.jacfwd(periods)(1.0), difference(periods, 1.0, 1e-3), rtol=1e-3)


@pytest.mark.parametrize(
    "derivative", [lambda f: f, pytest.param(jax.grad, marks=pytest.mark.slow)]
)
@pytest.mark.native
def test_ctrl_c_stops_a_compiled_run(derivative, request):
    # A background job starts with Ctrl-C ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    ring = jw.FHNRing(nodes=3000)
    run = jax.jit(derivative(lambda T: jw.measure(ring.replace(duration=T)).speed))
    before = run(0.1)

    def interrupt():
        time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        # Left alone, this would run for minutes.
        run(50_000.0).block_until_ready()
    np.testing.assert_array_equal(run(0.1), before)


@pytest.mark.slow
def test_a_fit_on_a_measured_network(tmp_path, capsys):
    if not (file := OUTSIDE / "connectome-gw" / "weights.csv").exists():
        pytest.skip("the outside data are absent")
    weights = jw.read_array(file)
    weights = weights / weights.max()
    np.savetxt(tmp_path / "weights.csv", weights, delimiter=",")
    times = scipy_first_firings(weights, 0.3, 1.0, 3.0 * (np.arange(94) == 0), eps=0.009)
    table = pd.DataFrame({"node": np.arange(94), "time": times}).dropna()
    assert len(table) > 10
    table.to_csv(tmp_path / "times.csv", index=False)
    words = [
        str(tmp_path / "times.csv"),
        f"weights={tmp_path / 'weights.csv'}",
        "J=0.25",
        "duration=1",
    ]
    with pytest.raises(SystemExit) as exit:
        main(["fit", "fhn-network", *words, "--free", "J,eps", "--backend", "native", "--json"])
    result = json.loads(capsys.readouterr().out)
    assert exit.value.code == 0 and result["backend"] == "native"
    np.testing.assert_allclose(list(result["estimate"].values()), [0.3, 0.009], rtol=1e-4)
