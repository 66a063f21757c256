"""Floquet multipliers at every wavenumber, above all those near 1."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import newton
from support import ring_multipliers

import jaxwave as jw

OFFSETS = np.array([1, -1])


class VanDerPol(jw.Lattice):
    """Started with `turns` of phase round the ring. `back` weighs the backward links."""

    variables = ("y", "z")
    nodes: int = 12
    turns: float = 0.0
    J: float = 0.01
    K: float = 0.0
    back: float = 1.0
    duration: float = 60.0

    def cell(self, state, coupled, drive):
        y, z = state
        return z + self.J * coupled, (1 - y * y) * z - y + self.K * coupled

    def coupling(self):
        weights = jnp.array([1, self.back])
        return jw.Kernel(nodes=self.nodes, offsets=OFFSETS, weights=weights, periodic=True)

    def initial_state(self, key):
        angles = 2 * np.pi * self.turns * jnp.arange(self.nodes) / self.nodes
        return 2 * jnp.cos(angles), 2 * jnp.sin(angles)

    def time_step(self):
        return 0.02


@functools.cache
def first_wave(turns):
    return jw.find_waves(VanDerPol(turns=turns), partner=False)[0]


def monodromy(wave, ring, cells, linked):
    """By SciPy. `linked` is the coupling's matrix, on so many cells or on one's wavenumbers."""
    count, J, K = len(linked), float(ring.J), float(ring.K)
    own = linked if cells > 1 else np.zeros((1, 1))

    def field(t, x):
        (y, z), (dy, dz) = x[: 2 * cells].reshape(2, -1, 1), x[2 * cells :].reshape(2, count, -1)
        rates = z + J * own @ y, (1 - y * y) * z - y + K * own @ y
        changes = dz + J * linked @ dy, (1 - y * y) * dz - (2 * y * z + 1) * dy + K * linked @ dy
        return np.r_[np.ravel(rates), np.ravel(changes)]

    profile = wave.profile(-wave.hop * np.arange(cells))
    unit = np.eye(2 * count) if cells > 1 else np.repeat(np.eye(2), count, axis=0)
    start = np.r_[profile["y"], profile["z"], unit.ravel()].astype(linked.dtype)
    solved = solve_ivp(field, (0, wave.period), start, "DOP853", rtol=1e-12, atol=1e-13)
    return solved.y[2 * cells :, -1].reshape(unit.shape)


def leading_rate(multipliers):
    """The logarithm of the largest modulus, once the trivial multiplier is left out."""
    return np.log(np.abs(np.delete(multipliers, np.abs(multipliers - 1).argmin())).max())


def assert_leads(wave, rate, tolerance=1e-4):
    assert wave.stable == (rate < 0)
    assert np.log(wave.multiplier) == pytest.approx(rate, rel=tolerance, abs=1e-15)


@pytest.mark.parametrize(
    "changes",
    [
        {"nodes": 200},
        {"nodes": 200, "J": -1e-4},
        {"nodes": 2, "J": 1e-6},
        {"nodes": 300, "J": 1e-3, "back": 0},
        {"nodes": 300, "J": 20, "back": 0},
        {"nodes": 300, "J": -1},
        {"nodes": 400, "J": 0.02, "K": 1, "back": 0},
    ],
    ids=str,
)
def test_a_synchronous_ring_matches_scipy_at_every_wavenumber(changes):
    ring = VanDerPol(**changes)
    (wave,) = jw.find_waves(ring, near=first_wave(0))
    angles = 2 * np.pi * np.arange(ring.nodes // 2 + 1) / ring.nodes
    linked = np.diag(np.expm1(-1j * np.outer(angles, OFFSETS)) @ [1, ring.back])
    maps = monodromy(wave, ring, 1, linked).reshape(2, -1, 2).swapaxes(0, 1)
    assert_leads(wave, leading_rate(np.linalg.eigvals(maps).ravel()))


@pytest.mark.parametrize("back", [0, 1])
def test_the_longest_wave_keeps_its_digits_on_a_vast_ring(back):
    """Its rate goes as the square of the wavenumber."""
    short, vast = (
        jw.find_waves(VanDerPol(nodes=n, back=back), near=first_wave(0))[0] for n in (10**3, 10**6)
    )
    assert_leads(vast, 1e-6 * np.log(short.multiplier), 1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"nodes": 12},
        {"nodes": 5, "J": 3e-3, "back": 0},
        {"nodes": 40, "J": 1e-4},
        {"nodes": 40, "J": 2},
        {"nodes": 40, "J": 1, "back": 0},
        {"nodes": 30, "J": -1e-3},
    ],
    ids=str,
)
def test_a_travelling_wave_matches_the_whole_ring_by_scipy(changes):
    ring = VanDerPol(**changes)
    (wave,) = jw.find_waves(ring, near=first_wave(1))
    same = np.eye(ring.nodes)
    linked = np.roll(same, 1, 0) - same + float(ring.back) * (np.roll(same, -1, 0) - same)
    assert_leads(wave, leading_rate(np.linalg.eigvals(monodromy(wave, ring, ring.nodes, linked))))


@pytest.mark.slow
def test_a_branch_changes_its_stability_where_the_coupling_changes_sign():
    (wave,) = jw.find_waves(VanDerPol(nodes=200), near=first_wave(0))
    branch = jw.follow(VanDerPol(nodes=200), "J", (-0.01, 0.02), wave=wave)
    np.testing.assert_array_equal(branch.stable, branch.J > 0)


class Rotors(jw.Lattice):
    """z' = (g + i) z - (g + i shear) |z|^2 z + (J + i K) coupled, started on a plane wave."""

    variables = ("x", "y")
    nodes: int = 100
    far: int = -1
    turns: float = 1.0
    g: float = 0.5
    shear: float = 0.0
    J: float = 0.01
    K: float = 0.0
    weight: float = 1.0
    duration: float = 30.0

    def emit(self, state):
        return state

    def cell(self, state, coupled, drive):
        (x, y), (a, b) = state, coupled
        growth, turn = self.g * (1 - x * x - y * y), 1 - self.shear * (x * x + y * y)
        return (
            growth * x - turn * y + self.J * a - self.K * b,
            growth * y + turn * x + self.J * b + self.K * a,
        )

    def coupling(self):
        weights = jnp.array([1, self.weight])
        return jw.Kernel(nodes=self.nodes, offsets=[1, self.far], weights=weights, periodic=True)

    def initial_state(self, key):
        angles = 2 * np.pi * self.turns * jnp.arange(self.nodes) / self.nodes
        return jnp.cos(angles), -jnp.sin(angles)

    def time_step(self):
        return 0.02

    def leading_exponent(self):
        """In closed form: a plane wave mixes each wavenumber with its mirror image."""

        def heard(k):
            angle = 2j * np.pi * k / self.nodes
            return (self.J + 1j * self.K) * (
                np.expm1(angle) + self.weight * np.expm1(angle * self.far)
            )

        k, own = np.arange(self.nodes // 2 + 1), heard(self.turns)
        pull = (self.g + 1j * self.shear) * (1 + own.real / self.g) + 0 * k
        rows = [
            [heard(self.turns + k) - own - pull, -pull],
            [-pull.conj(), (heard(self.turns - k) - own - pull).conj()],
        ]
        exponents = np.linalg.eigvals(np.moveaxis(rows, -1, 0))
        exponents[0, np.abs(exponents[0]).argmin()] = -np.inf
        return exponents.real.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"turns": 23},
        {"turns": 25},
        {"turns": -3, "shear": 0.5, "K": -0.011},
        {"turns": 0, "shear": 0.5, "K": -0.011},
        {"turns": 0, "far": 17, "weight": -0.01},
        {"turns": 2, "far": 7, "weight": -0.05},
        {"nodes": 400, "turns": 3, "J": 5, "weight": 0},
        {"nodes": 400, "turns": 3, "g": 1e-4, "J": 1e-4},
    ],
    ids=str,
)
def test_plane_waves_match_their_closed_form(changes):
    ring = Rotors(**changes)
    (wave,) = jw.find_waves(ring, partner=False)
    assert_leads(wave, ring.leading_exponent() * wave.period)


@pytest.mark.slow
def test_pulses_that_drift_against_each_other():
    (one,) = jw.find_waves(jw.FHNRing(nodes=30, duration=20), partner=False)
    start = np.tile(one.stimulus["start_state"], 2)
    (two,) = jw.find_waves(jw.FHNRing(nodes=60, start_state=start, duration=5), partner=False)
    # Half a period takes each pulse past as many nodes as a whole one does on the short ring.
    expected = np.abs(ring_multipliers(two, 60, 0.5)) ** 0.5
    assert_leads(two, np.log(expected[0]))
    near, far = (jw.find_waves(jw.FHNRing(nodes=n), near=two)[0] for n in (2000, 10_000))
    assert near.stable
    assert 1 - 1e-4 < near.multiplier < 1
    assert (far.multiplier, far.stable) == (1, False)


class Echoing(jw.Delay):
    """The unit circle, whose echo comes after a whole turn, and a variable that trails it."""

    variables = ("x", "y", "s")
    g: float = 0.1
    slow: float = 1.0
    duration: float = 60.0

    def delays(self):
        return 2 * np.pi

    def field(self, t, state, delayed):
        x, y, s = state
        growth = self.g * (1 - x * x - y * y)
        return (
            growth * x - y + 0.05 * (delayed[0] - x),
            growth * y + x + 0.05 * (delayed[1] - y),
            self.slow * (x * x - s),
        )

    def history(self, t):
        return jnp.cos(t), jnp.sin(t), 0.5

    def time_step(self):
        return 0.05


@pytest.mark.parametrize(("g", "slow"), [(1e-4, 1), (1e-8, 1), (-1e-8, 1), (0.1, -1e-7)])
@pytest.mark.slow
def test_a_delay_equation_with_a_multiplier_near_one(g, slow):
    (wave,) = jw.find_waves(Echoing(g=g, slow=slow), partner=False)
    radial = newton(lambda r: 0.05 * np.expm1(-2 * np.pi * r) - 2 * g - r, 0.0, tol=1e-16)
    assert_leads(wave, 2 * np.pi * max(radial, -slow))
