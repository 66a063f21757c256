"""The compiled loops for other vector widths, for Clang, and for 64-bit ARM under QEMU."""

import platform
import shutil
import subprocess

import jax
import numpy as np
import pytest
from backends import assert_backends_agree
from membranes import Schaeffer
from test_delayed_links import leaky
from test_loops import MODELS, SIGNALS, Spiking
from test_printing import assert_the_edges_are_as_in_jax

import jaxwave as jw
from jaxwave.engine.native import build, calling, traced

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="the host is not x86-64")

# In XLA's place. Each buffer comes as its rank, its dimensions and its data.
MAIN = """
#include <stdio.h>
int main(int count, char **words) {
    static struct watch own;
    XLA_FFI_Buffer *buffers[4 * TABLES];
    const int given = atoi(words[1]), all = given + atoi(words[2]);
    for (int k = 0; k < all; k++) {
        XLA_FFI_Buffer *b = buffers[k] = calloc(1, sizeof *b);
        fread(&b->rank, 8, 1, stdin);
        fread(b->dims = calloc(8, b->rank), 8, b->rank, stdin);
        fread(b->data = calloc(8, length_of(b, b->rank) + 1), 8, length_of(b, b->rank), stdin);
    }
    watch = &own;
    if (!run_batch(buffers, buffers + given, 0)) return 1;
    for (int k = given; k < all; k++)
        fwrite(buffers[k]->data, 8, length_of(buffers[k], buffers[k]->rank), stdout);
}
"""


def require(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"{missing[0]} is not installed")


def built_for(monkeypatch, march, lanes):
    arguments = [march if word == "-march=native" else word for word in build._arguments()]
    monkeypatch.setattr(build, "_arguments", lambda: arguments)
    monkeypatch.setattr(build, "lanes", lambda: lanes)


def on_arm(monkeypatch, folder):
    require("aarch64-linux-gnu-gcc", "qemu-aarch64")

    def target_for(loop, mode, inputs, moving):
        source = loop.source(mode, inputs, moving) + MAIN
        program = folder / build.digest(source.encode())
        flags = [*build.FLAGS, "-I", jax.ffi.include_dir(), "-static", "-x", "c", "-"]
        command = ["aarch64-linux-gnu-gcc", *flags, "-o", program, "-lm"]
        if not program.exists():
            subprocess.run(command, input=source, text=True, check=True)
        return program

    def ffi_call(program, shapes, vmap_method):
        def emulated(*arrays):
            batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
            results = [np.zeros(batch + shape.shape) for shape in shapes]
            buffers = [np.asarray(array) for array in (*arrays, *results)]
            given = b"".join(np.int64([x.ndim, *x.shape]).tobytes() + x.tobytes() for x in buffers)
            command = ["qemu-aarch64", program, str(len(arrays)), str(len(results))]
            done = subprocess.run(command, input=given, capture_output=True, check=True)
            parts = np.split(np.frombuffer(done.stdout), np.cumsum([x.size for x in results]))
            return [part.reshape(x.shape) for part, x in zip(parts, results, strict=False)]

        return lambda *arrays: jax.pure_callback(emulated, shapes, *arrays, vmap_method=vmap_method)

    monkeypatch.setattr(build, "lanes", lambda: 2)
    monkeypatch.setattr(calling, "target_for", target_for)
    monkeypatch.setattr(jax.ffi, "ffi_call", ffi_call)


@pytest.fixture
def processor(request, monkeypatch, tmp_path):
    if request.param == "arm":
        on_arm(monkeypatch, tmp_path)
    elif request.param == "clang":
        require("clang")
        monkeypatch.setenv("CC", "clang")
    elif request.param == "sse2":
        built_for(monkeypatch, "-march=x86-64", 2)
    elif request.param == "eight lanes":
        built_for(monkeypatch, "-march=native", 8)
    yield
    traced._traced_run.cache_clear()


def anew(model):
    """Of a class of its own, so that nothing compiled for this processor is used again."""
    return type("Anew", (type(model),), {})(**model.parameters())


ALL = ["sse2", "clang", "arm", "eight lanes"]
slow = pytest.mark.slow


@pytest.mark.parametrize("processor", ALL[:3], indirect=True)
def test_a_ring(processor):
    ring = anew(jw.FHNRing(nodes=100, J=0.2, duration=20))
    np.testing.assert_allclose(jw.measure(ring, backend="native").period, 3.291319, rtol=1e-3)


@slow
@pytest.mark.parametrize("processor", ALL, indirect=True)
def test_the_operations(processor):
    assert_the_edges_are_as_in_jax()


@slow
@pytest.mark.parametrize("processor", ALL, indirect=True)
@pytest.mark.parametrize("name", ["resets and signals", "folded dense", "two delays"])
def test_values_and_derivatives(processor, name):
    model = MODELS[name]() if name in MODELS else Spiking(nodes=51, stimulus=SIGNALS[2:])
    assert_backends_agree(anew(model), traces=5)


@slow
@pytest.mark.parametrize("processor", ALL, indirect=True)
def test_delayed_links(processor):
    assert_backends_agree(anew(leaky(7, nodes=9)), max_firings=32)


@slow
@pytest.mark.parametrize("processor", ALL, indirect=True)
def test_split_steps(processor):
    assert_backends_agree(anew(Schaeffer(nodes=53, periodic=True)), solver="split", dt=0.0313)


@slow
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("name", ["short ring", "one delay"])
def test_the_loops_compile_for_avx512(compiler, name, monkeypatch):
    require(compiler)
    built_for(monkeypatch, "-march=skylake-avx512", 8)
    monkeypatch.setenv("CC", compiler)
    gradient = jax.jit(jax.grad(lambda model: jw.measure(model, backend="native").period))
    assert gradient.lower(anew(MODELS[name]())).as_text().count("@jaxwave_") == 2
