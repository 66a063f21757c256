"""A fit's log-likelihood, against SciPy's densities. docs/connectivity.md samples one."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from support import line_firings

import jaxwave as jw


@pytest.mark.slow
def test_speeds_with_errors():
    line, errors = jw.model("transmission-line", weights=[1, 1, 1]), [0.01, 0.02, 0.03]
    fit = jw.fit(line, {"speed": [1.2, 2.4, 3.3], "speed_error": errors}, "weights", progress=False)
    weights = np.array([1.21, 0.6, 0.29])
    speeds = np.cumsum(weights * [1, 2, 3])
    for noise in (None, 2.0):
        expected = stats.norm.logpdf([1.2, 2.4, 3.3], speeds, np.multiply(errors, noise or 1)).sum()
        assert float(fit.log_likelihood({"weights": weights}, noise)) == pytest.approx(expected)
    slope = jax.jit(jax.grad(fit.log_likelihood))(weights)
    pulls = (np.array([1.2, 2.4, 3.3]) - speeds) / np.square(errors)
    np.testing.assert_allclose(slope, np.cumsum(pulls[::-1])[::-1] * [1, 2, 3])
    for values, cause in (
        ({"weight": 1}, "Did you mean"),
        ({"weights": 1}, "shape"),
        ([1], "the 3"),
    ):
        with pytest.raises(jw.InputError, match=cause):
            fit.log_likelihood(values)
    bare = jw.fit(line, {"speed": [1.2, 2.4, 3.3]}, "weights", progress=False)
    with pytest.raises(jw.InputError, match="Give log_likelihood a noise"):
        bare.log_likelihood(weights)


@pytest.mark.slow
def test_a_time_origin_is_integrated_out():
    truth = np.array([1.2, 0.6, 0.3])
    exact = line_firings(truth, [0, 0, 0], 12)
    seen = exact + 5 + np.random.default_rng(0).normal(0, 0.01, 12)
    line = jw.model("transmission-line", weights=[1, 1, 1], nodes=12, start=[0, 0, 0])
    fit = jw.fit(line, {"node": range(12), "time": seen}, "weights", progress=False)
    total = integrate.quad(lambda t: stats.norm.pdf(seen, exact + t, 0.01).prod(), 4.9, 5.1)[0]
    assert float(fit.log_likelihood(truth, noise=0.01)) == pytest.approx(np.log(total))


@pytest.mark.slow
def test_it_is_impossible_where_a_block_is_contradicted():
    chain = jw.model("ei-chain", nodes=20, coupling=[1.0])
    speed = float(jw.measure(chain.replace(u_th=40)).speed)
    table = {"u_th": [40, 55], "speed": [speed, 0], "speed_error": [0.5, 0.5]}
    fit = jw.fit(chain.replace(coupling=[0.9]), table, "coupling", progress=False)
    assert np.isfinite(fit.log_likelihood([1.1])) and fit.log_likelihood([1.4]) == -np.inf
