"""Pieces that `continued` joins equal one long run, and noise is drawn by what it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwave as jw


class Leaky(jw.Lattice):
    variables = ("x",)
    threshold = 0.1
    duration: float = 1.0

    def cell(self, state, coupled, drive):
        return (coupled - state[0] + drive,)

    def coupling(self):
        return jw.Chain(nodes=8)

    def initial_state(self, key):
        return (0.1 * jax.random.uniform(key, (8,)),)

    def own_stimuli(self):
        return [jw.Bump(height=1, centre=7), jw.Sine(omega=2.0, nodes=7, start=0.7)]

    def time_step(self):
        return 0.004


class Firing(Leaky):
    def reset(self, state):
        return (-0.5,)


class Spreading(jw.Cable):
    variables = ("x",)
    threshold = 0.1
    length: float = 8.0
    nodes: int = 8
    duration: float = 1.0

    def reaction(self, state, above, drive):
        return (drive - state[0] ** 3,)

    def diffusion(self):
        return 1.0

    def initial_state(self, key):
        return (0.0,)


class Echoing(jw.Delay):
    variables = ("x",)
    threshold = 0.1
    duration: float = 1.0

    def delays(self):
        return 0.8

    def field(self, t, state, delayed):
        return (jnp.sin(3 * t) - delayed[0] - state[0],)

    def history(self, t):
        return (jnp.where(t < -0.3, 1.0, 0.0),)

    def time_step(self):
        return 0.005


def stimuli(rng):
    def start():
        return rng.uniform(0, 2)

    return [
        jw.Bump(height=rng.uniform(0.2, 1)),
        jw.Constant(start=start(), stop=2 + start()),
        jw.Sine(omega=rng.uniform(1, 5, 2), start=start()),
        jw.Chirp(omega=1, omega_end=6, start=start(), stop=5),
        jw.PulseTrain(period=0.5, width=rng.uniform(0.1, 0.4), amplitude=-1),
        jw.Recorded(times=[0, 1, 2.5], values=rng.normal(size=3), start=start()),
        jw.Noise(std=2, interval=0.1, start=start()),
    ]


def pieces(model, lengths, **options):
    runs = [jw.simulate(model.replace(duration=lengths[0]), **options)]
    for length in lengths[1:]:
        runs.append(jw.simulate(model.replace(duration=length).continued(runs[-1]), **options))
    return runs


def firings(runs):
    """Each node's, on the first run's clock."""
    starts = np.cumsum([0, *(run.end for run in runs[:-1])])
    return np.sort(np.hstack([r.firing_times + s for r, s in zip(runs, starts, strict=True)]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Leaky, {}),
        (Echoing, {}),
        (Firing, {}),
        (Leaky, {"backend": "xla"}),
        (Echoing, {"backend": "xla"}),
        (Spreading, {"rtol": 1e-9}),
    ],
)
def test_pieces_equal_one_long_run(kind, options):
    rng = np.random.default_rng(0)
    for trial in range(6):
        model = kind(stimulus=stimuli(rng), seed=trial)
        # Round lengths put the joins on the edges of the pulses.
        lengths = rng.uniform(0.1, 2, 4) if trial else np.array([0.5, 0.1, 0.9, 1.5])
        whole, parts = pieces(model, [lengths.sum()], **options), pieces(model, lengths, **options)
        np.testing.assert_allclose(parts[-1].final["x"], whole[0].final["x"], atol=1e-6)
        assert np.array_equal(sum(run.firing_counts for run in parts), whole[0].firing_counts)
        np.testing.assert_allclose(firings(parts)[:, :256], firings(whole), atol=1e-5)


def test_a_node_in_mid_spike_does_not_fire_again():
    ring = jw.FHNRing(nodes=100, J=0.3)
    assert sum(int(run.firing_counts.sum()) for run in pieces(ring, [2, 2, 2, 2])) == 327


class Sum(jw.Lattice):
    variables = ("x",)
    duration: float = 1.0

    def cell(self, state, coupled, drive):
        return (drive,)

    def coupling(self):
        return jw.Chain(nodes=2, weights=0)

    def initial_state(self, key):
        return (0.0,)

    def time_step(self):
        return 0.1


def final(model):
    return np.asarray(jw.simulate(model).final["x"])


def test_a_new_stimulus_starts_with_the_continued_run():
    old = Sum(stimulus=[jw.Bump(height=1), jw.Constant(stop=0.5)])
    run, new = jw.simulate(old), [jw.Bump(height=2), jw.Constant(stop=0.25)]
    assert final(old.continued(run))[0] == pytest.approx(1.5)
    assert final(old.replace(stimulus=new).continued(run))[0] == pytest.approx(3.75)
    again = old.continued(run).replace(stimulus=old.stimulus)
    assert final(again)[0] == pytest.approx(3)
    assert final(again.replace(start_state=None))[0] == pytest.approx(1.5)
    swept = jw.sweep(old.continued(run), {"stimulus.0.height": [5.0]}, progress=False)
    assert swept.first_firing.isnull().all()


@pytest.mark.slow
def test_a_gradient_passes_through_the_join():
    def end(first):
        model = Sum(stimulus=jw.Sine(omega=2.0), duration=first)
        return jw.simulate(model.replace(duration=1).continued(jw.simulate(model))).final["x"][0]

    assert jax.grad(end)(0.73) == pytest.approx(np.sin(2 * 1.73), abs=1e-5)


def test_noise_that_joins_later_has_draws_of_its_own():
    first = jw.simulate(Sum(stimulus=jw.Noise(std=1.0)))
    rise = final(Sum(stimulus=jw.Noise(std=2.0)).continued(first)) - first.final["x"]
    assert abs(rise[0] - 2 * first.final["x"][0]) > 1e-3


@pytest.mark.slow
def test_noise_does_not_depend_on_the_other_stimuli():
    both, left, right = (jw.Noise(std=1.0, nodes=nodes) for nodes in ([0, 1], 0, 1))
    slow, silent = jw.Noise(std=0.5, interval=0.25, nodes=[0, 1]), jw.Noise(std=0, interval=1e-3)
    alone = final(Sum(stimulus=both))
    # As drawn by the release that stored sweeps come from.
    np.testing.assert_allclose(alone, [-0.0028130097429618687, -0.04138886570314922], rtol=1e-9)
    for equal in ([jw.Constant(amplitude=0), both], [silent, both], [right, left]):
        np.testing.assert_allclose(final(Sum(stimulus=equal)), alone, rtol=1e-9)
    np.testing.assert_allclose(final(Sum(stimulus=[both, slow])), final(Sum(stimulus=[slow, both])))
    assert np.abs(final(Sum(stimulus=[both, both])) - 2 * alone).min() > 1e-3
