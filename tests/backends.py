"""Comparing the compiled loops with XLA's, in values and in both derivatives."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxwave as jw
from jaxwave.media.parameters import as_arrays


def recorded(backend, **options):
    """A function from a model to all the floats of its run."""

    def run(model):
        run = jw.simulate(model, backend=backend, **({"max_firings": 12} | options))
        others = (run.fall_times, run.level_rise_times, run.level_fall_times)
        kept = (run.firing_times, others, run.final, run.traces, run.end_state)
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(kept)])

    return run


def direction(model, rng):
    """A tangent in every float, in proportion to it. Whole numbers stay."""

    def part(path, leaf):
        moves = np.isfinite(leaf) & (getattr(path[-1], "name", "") != "seed")
        return np.where(moves, leaf, 0) * rng.uniform(0.5, 1, np.shape(leaf))

    return jax.tree.map_with_path(part, model)


def assert_close(found, expected, tolerance):
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * 1e-3 * scale)


def assert_backends_agree(model, tolerance=1e-7, **options):
    """The adjoint is checked against the tangent, since XLA's is slow to compile."""
    rng, model = np.random.default_rng(0), as_arrays(model)
    native, tangent = recorded("native", **options), direction(model, rng)
    values, slopes = jax.jvp(native, (model,), (tangent,))
    expected, expected_slopes = jax.jvp(recorded("xla", **options), (model,), (tangent,))
    known = np.isfinite(expected)
    assert known.any()
    assert_close(values, expected, tolerance)
    assert_close(slopes[known], expected_slopes[known], 10 * tolerance)

    seed = np.where(known, rng.normal(size=known.shape), 0)

    def gradient_terms(backend):
        (gradient,) = jax.vjp(recorded(backend, **options), model)[1](seed)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True)
        return np.concatenate([np.where(t != 0, g * t, 0).ravel() for g, t in pairs])

    terms = gradient_terms("native")
    if np.isnan(terms).any():
        # In JAX too, a NaN that `where` hides from a tangent spoils a cotangent.
        assert np.isnan(gradient_terms("xla")[np.isnan(terms)]).all()
        return
    size = np.abs(terms).sum() + np.abs(seed * slopes)[known].sum()
    np.testing.assert_allclose(terms.sum(), seed[known] @ slopes[known], atol=1e-9 * size)
