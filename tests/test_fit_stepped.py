"""`fit` on models that are stepped in time, with data from SciPy and from the reference cases."""

import numpy as np
import pandas as pd
import pytest
from support import ring_arrivals, scipy_firings

import jaxwave as jw


def fit(model, data, free, **options):
    result = jw.fit(model, data, free, progress=False, **options)
    assert result.converged and result.identifiable, result
    return result


@pytest.mark.slow
def test_ring_coupling_from_its_speed_with_a_start_that_launches_nothing():
    result = fit(jw.FHNRing(nodes=100, J=0.9, duration=20), {"speed": [100 / 3.291319]}, "J")
    assert result.estimate["J"] == pytest.approx(0.2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("duration", "settled"), [(4, False), (60, True)])
def test_a_note_says_when_a_run_has_not_settled(duration, settled):
    ring = jw.FHNRing(nodes=100, J=0.25, duration=duration)
    result = fit(ring, {"speed": [100 / 3.291319]}, "J")
    assert jw.measure(result.model).settled == settled
    assert any("not settled for 1 of" in note for note in result.notes) != settled


@pytest.mark.slow
def test_a_hundred_link_weights_from_arrivals():
    weights = np.random.default_rng(0).uniform(0.7, 1.3, 100)
    ring = jw.FHNRing(nodes=100, J=0.3, weights=np.full(100, 0.7), duration=6)
    result = fit(ring, ring_arrivals(weights, 0.3, 3.5), "weights")
    np.testing.assert_allclose(result.estimate["weights"], weights, rtol=1e-2)


@pytest.mark.slow
def test_delay_coupling_and_delay_from_period_and_area():
    result = fit(
        jw.FHNDelay(J=1.4, tau=0.7), {"period": [2.0168683], "area": [2.2992075]}, ["J", "tau"]
    )
    np.testing.assert_allclose(list(result.estimate.values()), [0.5, 2.0], rtol=1e-3)


@pytest.mark.slow
def test_cable_diffusion_from_speed():
    class Isotropic(jw.PWLAdEx):
        D: float = 0.3

        def diffusion(self):
            return [self.D, self.D]

    result = fit(Isotropic(), {"speed": [1.198828164 * np.sqrt(2.0)]}, "D")
    assert result.estimate["D"] == pytest.approx(2.0, rel=1e-3)


@pytest.mark.slow
def test_cable_diffusion_from_arrivals_at_positions():
    class Spreading(jw.McKean):
        D: float = 3.0

        def diffusion(self):
            return self.D

    x = np.array([20.3, 26.0, 31.7, 40.0])
    table = {"position": x, "time": 5 + x / 1.154700538}
    result = fit(Spreading(b=0, length=60, nodes=1200, duration=50), table, "D")
    assert result.estimate["D"] == pytest.approx(1.0, rel=1e-3)


@pytest.mark.slow
def test_a_graphs_links_are_its_nonzero_weights():
    truth = np.array([[0, 0, 0.6], [0.9, 0, 0], [0, 1.2, 0]])
    rows = [
        (source, node, times[0])
        for source in range(3)
        for node, times in enumerate(scipy_firings(truth, 0.5, 1.0, 3.0 * (np.arange(3) == source)))
    ]
    table = pd.DataFrame(rows, columns=["source", "node", "time"])
    result = fit(jw.FHNNetwork(weights=0.5 * (truth > 0), duration=1), table, "weights")
    np.testing.assert_allclose(result.estimate["weights"], truth, atol=1e-3)
