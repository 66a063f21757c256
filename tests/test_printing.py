"""What is printed as C means what it means in JAX, and what cannot be printed runs on XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import assert_backends_agree
from jax import lax
from jax.scipy import special
from support import Integrator, sweep

import jaxwave as jw

TABLE = np.array([0.3, -1.2, 2.5, 0.7, 1.9])
MATRIX = np.array([[0.5, -0.2, 0.1], [0.3, 0.8, -0.6]])
UNARY = [
    *(jnp.sqrt, jnp.cbrt, lax.rsqrt, jnp.square, jnp.reciprocal, jnp.exp, jnp.exp2, jnp.expm1),
    *(jnp.log, jnp.log2, jnp.log10, jnp.log1p, jnp.sin, jnp.cos, jnp.tan, jnp.sinh, jnp.cosh),
    *(jnp.tanh, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.arcsinh, jnp.arccosh, jnp.arctanh),
    *(special.erf, special.erfc, jax.nn.sigmoid, jax.nn.softplus, jax.nn.relu, jax.nn.elu),
    *(jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.trunc, jnp.isfinite),
    lambda x: x**3,
    lambda x: x**-2,
    lambda x: x**0,
    lambda x: x**0.5,
    lambda x: 2.0**x,
    lambda x: 1 / jnp.maximum(x, 0.0),
    lambda x: (x > 0) * jnp.sqrt(x),
    lambda x: 0.0 * x,
    lambda x: jnp.polyval(TABLE, x),
    lambda x: jnp.interp(x, np.sort(TABLE), TABLE),
    lambda x: jnp.take(TABLE, x.astype(int)),
    lambda x: jnp.asarray(TABLE)[x.astype(jnp.int32)],
    lambda x: jnp.searchsorted(np.sort(TABLE), x),
    *(lambda x, kind=kind: x.astype(kind) for kind in (bool, jnp.int8, jnp.uint32, jnp.int64)),
    lambda x: x.astype(jnp.uint32) * jnp.uint32(2654435761) % 10,
    lambda x: (x.astype(jnp.int32) << 30) >> 3,
    lambda x: jnp.sign(x.astype(jnp.int16)) * abs(x.astype(jnp.int8) + jnp.int8(126)),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.power, jnp.arctan2, jnp.hypot),
    *(jnp.maximum, jnp.minimum, jnp.fmax, jnp.fmod, jnp.remainder, jnp.floor_divide),
    *(jnp.heaviside, jnp.logaddexp, jnp.less, jnp.greater_equal, jnp.equal, jnp.not_equal),
    lambda x, y: jnp.clip(x, y, 1.5),
    lambda x, y: jnp.where(x < y, x, y),
    lambda x, y: lax.cond(x > y, jnp.log, jnp.negative, x),
    lambda x, y: lax.switch(x.astype(int), [jnp.sin, jnp.cos, jnp.exp], y),
    lambda x, y: jnp.argmax(jnp.array([x, y, 1.0])),
    lambda x, y: jnp.array([x, y, 1.0]).min(),
    lambda x, y: (MATRIX @ jnp.array([x, y, 1.0]))[1],
    lambda x, y: jnp.zeros(3).at[x.astype(int)].add(y).cumsum()[1],
    lambda x, y: x.astype(jnp.int32) // y.astype(jnp.int32),
    lambda x, y: x.astype(jnp.int32) % y.astype(jnp.int32),
    lambda x, y: x.astype(jnp.uint8) ^ ~y.astype(jnp.uint8) >> 2,
]
# As quotients, since a state must be finite.
EDGES = [(x, 1) for x in (0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-200, 709.0, -800.0, 3e9, 1e200)]
EDGES += [(0, -1), (1, 0), (-1, 0), (0, 0)]


@pytest.fixture(autouse=True)
def jumps_stay_compiled(monkeypatch):
    """Or the derivatives of most cells here would come from XLA on both sides."""
    monkeypatch.setattr("jaxwave.engine.xla.lattice.switching.jumping", lambda *_: ())


def finite(value):
    value = jnp.asarray(value, float)
    return jnp.where(jnp.isnan(value), 1000.0, jnp.clip(jnp.arcsinh(value), -900, 900))


def assert_the_edges_are_as_in_jax():
    def results(a, b, c, d):
        x, y = a / b, c / d
        return [*(finite(f(x)) for f in UNARY), *(finite(f(x, y)) for f in BINARY)]

    class Table(Integrator):
        variables = tuple(f"x{k}" for k in range(4 + len(UNARY) + len(BINARY)))

        def cell(self, state, coupled, drive):
            return 0.0, 0.0, 0.0, 0.0, *results(*state[:4])

    inputs = np.array([[*x, *y] for x, y in itertools.product(EDGES, EDGES)], float).T
    expected = np.array(jax.jit(jax.vmap(results))(*inputs))
    table = Table(nodes=inputs.shape[1], duration=1, start_state=np.vstack([inputs, 0 * expected]))
    run = jw.simulate(table, dt=1.0, backend="native")
    found = np.array([run.final[name] for name in Table.variables[4:]])
    wrong = np.argwhere(~np.isclose(found, expected, rtol=1e-11, atol=1e-290))
    assert not [(k, inputs[:, n], found[k, n], expected[k, n]) for k, n in wrong]


@pytest.mark.slow
def test_each_operation_at_zero_infinity_nan_and_the_edges_of_its_domain():
    assert_the_edges_are_as_in_jax()


def random_function(rng, depth):
    """Of a list of numbers."""
    if not depth or rng.random() < 0.1:
        k = rng.integers(7)
        return lambda leaves: leaves[k]
    if rng.random() < 0.5:
        operation, parts = rng.choice(UNARY), [random_function(rng, depth - 1)]
    else:
        operation = rng.choice(BINARY[: 4 if rng.random() < 0.5 else None])
        parts = [random_function(rng, depth - 1) for _ in range(2)]
    return lambda leaves: jnp.asarray(operation(*(part(leaves) for part in parts)), float)


def random_lattice(seed):
    rng = np.random.default_rng(seed)
    terms = [random_function(rng, 3) for _ in range(6)]
    nodes = int(rng.choice([3, 53]))

    class Random(jw.Lattice):
        variables = ("u", "v")
        threshold = 0.6

        p: float = 0.8
        q: float = 1.7
        local: float = 0.3
        duration: float = 0.437

        def cell(self, state, coupled, drive):
            leaves = [*state, coupled, self.p, self.q, self.local, 0.37 + drive]
            # Clipping keeps a NaN, and the tangents that come through must still agree.
            values = [jnp.tanh(jnp.nan_to_num(term(leaves), nan=0.1) / 3) for term in terms]
            return 2 + sum(values[:3]) / 3, sum(values[3:])

        def coupling(self):
            return jw.Chain(nodes=nodes)

        def initial_state(self, key):
            return tuple(jax.random.uniform(key, (2, nodes), minval=0.1, maxval=0.5))

        def time_step(self):
            return 0.05

    return Random(local=rng.uniform(0.2, 0.9, nodes), stimulus=jw.Sine(amplitude=0.2, omega=1.0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_random_cell(seed):
    assert_backends_agree(random_lattice(seed))


def timer(rate, **values):
    """u rises from -1 at `rate(v, K)`, with v constant, so it fires at one over that."""

    class Timer(jw.Lattice):
        variables = ("u", "v")

        v: float = 0.0
        K: float = 1.0
        duration: float = 2.0

        def cell(self, state, coupled, drive):
            return rate(state[1], self.K), 0.0

        def initial_state(self, key):
            return -1.0, self.v

        def time_step(self):
            return 0.3

    return Timer(**values)


@pytest.mark.parametrize(
    "rate",
    [
        lambda v, K: 1 + jnp.sqrt(1 - jnp.minimum(v, K) / K),
        lambda v, K: 1 + jnp.arccos(jnp.minimum(v, K) / K),
        lambda v, K: jnp.floor(jnp.minimum(v, K) / K),
        lambda v, K: jnp.where(jnp.minimum(v, K) / K == 1, 1.0, 7.0),
        lambda v, K: 1 + jnp.sqrt(jnp.minimum(v, K) * K - K * K),
        lambda v, K: 1 + (v - 5) / (K * 1e-305) / 1e-10,
    ],
)
def test_a_cheaper_form_never_changes_whether_a_run_succeeds(rate):
    grid = sweep(timer(rate, v=5), {"K": np.linspace(0.1, 4.9, 49)}, backend="native")
    np.testing.assert_allclose(grid.first_spike, 1, rtol=1e-12)


@pytest.mark.slow
def test_tables_that_are_parameters_have_derivatives():
    class Tabulated(Integrator):
        rates: np.ndarray = jw.parameter((0.3, 0.5, 0.2, 0.9), shape="array")
        mixing: np.ndarray = jw.parameter(((0.1, 0.2), (0.05, -0.1)), shape="array")

        def cell(self, state, coupled, drive):
            (x,) = state
            rate = jnp.interp(x, jnp.linspace(0, 2, 4), self.rates)
            rate += 0.1 * jnp.polyval(self.rates, jnp.tanh(x)) + self.rates.take(x.astype(int) % 4)
            return (rate + (self.mixing @ jnp.array([x, 1.0])).prod(),)

    assert_backends_agree(Tabulated(duration=2.12))


def printing(v, K):
    jax.debug.print("{}", v)
    return 1 + v


def calling_back(v, K):
    like = jax.ShapeDtypeStruct((), v.dtype)
    return jax.pure_callback(lambda v: v + 1, like, v, vmap_method="broadcast_all")


@pytest.mark.parametrize(
    ("rate", "reason"),
    [
        (printing, "side effect"),
        (calling_back, "pure_callback"),
        (lambda v, K: special.digamma(v) + 2 + np.euler_gamma, "digamma"),
        (lambda v, K: 1 + v.astype(jnp.float32), "float32"),
        (lambda v, K: (v + 1j).real + 1, "complex"),
        (lambda v, K: lax.while_loop(lambda x: x < 2, lambda x: x + v, v), "while"),
        (lambda v, K: 1 + jnp.full(513, v).mean(), "513 values"),
        (lambda v, K: jnp.sort(jnp.array([3 * v, 2 * v]))[0], "sort"),
    ],
)
@pytest.mark.native
def test_what_cannot_be_printed_falls_back_and_says_why(rate, reason):
    model = timer(rate, v=1)
    chosen = jw.backend_for(model)
    assert chosen.name == "xla" and reason in chosen.reason
    np.testing.assert_allclose(jw.measure(model).first_spike, 0.5)
    with pytest.raises(jw.NativeUnavailableError, match=reason):
        jw.measure(model, backend="native")


def test_the_largest_array_and_any_function_of_parameters_alone_are_taken():
    model = timer(lambda v, K: jnp.full(512, v).mean() + special.gamma(K), v=1, K=3)
    np.testing.assert_allclose(jw.measure(model, backend="native").first_spike, 1 / 3)
