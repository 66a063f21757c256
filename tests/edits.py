"""Models that are edited as in a notebook.

Most are u' = a k from -1, which fires at 1 / (a k). An edit doubles k.
"""

import types

HEAD = """
import functools, os, types
import diffrax, jax, jax.numpy as jnp, numpy as np
import jaxwave as jw
"""
CELL = """
class Cell(jw.Lattice):
    variables = ("u",)
    a: float = 1.0
    duration: float = 2.0
    def cell(self, state, coupled, drive): return (self.a * ({k}) + drive,)
    def initial_state(self, key): return (-1.0,)
    def time_step(self): return 0.3
"""
# What is defined first, the expression for k, and the edit.
EDITS = {
    "global": ("K = 1.0", "K", "K = 2.0"),
    "closure": (
        "def make():\n k = 1.0\n def put(x):\n  nonlocal k; k = x\n return lambda: k, put\n"
        "get, put = make()",
        "get()",
        "put(2.0)",
    ),
    "helper": ("class H:\n def __init__(self): self.k = 1.0\nh = H()", "h.k", "h.k = 2.0"),
    "helper's class": ("class H:\n k = 1.0", "H().k", "H.k = 2.0"),
    "slots": ("class H:\n __slots__ = ('k',)\nh = H(); h.k = 1.0", "h.k", "h.k = 2.0"),
    "namespace": ("P = types.SimpleNamespace(k=1.0)", "P.k", "P.k = 2.0"),
    "nested": ("P = {'k': [1.0]}", "P['k'][0]", "P['k'][0] = 2.0"),
    "module": ("m = types.ModuleType('m'); m.k = 1.0", "m.k", "m.k = 2.0"),
    "passed module": ("m = types.ModuleType('m'); m.k = 1.0", "(lambda x: x.k)(m)", "m.k = 2.0"),
    "called helper": (
        "K = 1.0\nclass H:\n __call__ = staticmethod(jax.jit(lambda: K))\nh = H()",
        "h()",
        "K = 2.0",
    ),
    "by name": ("m = types.ModuleType('m'); m.k = 1.0", "getattr(m, 'k')", "m.k = 2.0"),
    "array": ("A = np.ones(4)", "jnp.mean(A + 0 * state[0])", "A[:] = 2"),
    "narrow array": ("A = np.ones(4, 'f4')", "jnp.asarray(A, float).mean()", "A[:] = 2"),
    "array under jit": ("A = np.ones(2)", "jnp.interp(state[0], np.arange(2.0), A)", "A *= 2"),
    "library object": (
        "C = diffrax.LinearInterpolation(jnp.array([-9.0, 9.0]), jnp.ones(2))",
        "C.evaluate(state[0])",
        "object.__setattr__(C, 'ys', 2 * C.ys)",
    ),
    "jitted": ("K = 1.0\nf = jax.jit(lambda u: K + 0 * u)", "f(state[0])", "K = 2.0"),
    "branch": (
        "K = 1.0\ndef f(u): return K + 0 * u",
        "jax.lax.cond(state[0] < 9, f, f, state[0])",
        "K = 2.0",
    ),
    "hidden jit": (
        "K = 1.0\nmake = functools.cache(lambda: jax.jit(lambda u: K + 0 * u))",
        "make()(state[0])",
        "K = 2.0",
    ),
    "much within reach": ("import sys\nK = 1.0", "K * bool(sys.modules)", "K = 2.0"),
    "default": ("def f(k=1.0): return k", "f()", "f.__defaults__ = (2.0,)"),
    "code": ("def f(): return 1.0", "f()", "f.__code__ = (lambda: 2.0).__code__"),
    "builtin": ("", "abs(1.0)", "abs = lambda x: 2.0"),
    "file": ("np.save('k.npy', 1.0)", "np.load('k.npy')", "np.save('k.npy', 2.0)"),
    "method": ("", "1.0", "Cell.cell = lambda self, *_: (2 * self.a,)"),
    "threshold": ("", "1.0", "Cell.threshold = -0.5"),
    "start": ("", "1.0", "Cell.initial_state = lambda self, key: (-0.5,)"),
    "signal": (
        "K = 0.0\nclass S(jw.Constant):\n def shape_at(self, *_): return lambda t: K",
        "1.0",
        "K = 1.0",
    ),
    "callback": (
        "f = lambda u: np.ones_like(u)",
        "jax.pure_callback(f, drive, jax.lax.stop_gradient(drive), vmap_method='sequential')",
        "f = lambda u: 2 * np.ones_like(u)",
    ),
}


def notebook(source):
    """The names that `source` defines, and a way to run more among them."""
    module = types.ModuleType("notebook")
    exec(HEAD + source, vars(module))
    return module, lambda more: exec(more, vars(module))


def editable(kind):
    before, k, edit = EDITS[kind]
    names, run = notebook(before + CELL.format(k=k))
    return names.Cell(stimulus=names.S() if kind == "signal" else ()), lambda: run(edit)
