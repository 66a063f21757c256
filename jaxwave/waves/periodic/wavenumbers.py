"""A ring's largest Floquet multipliers, at a cost that hardly depends on its length.

Each wavenumber k has its own rates, which change smoothly with k. So a few k are sampled, and the
peaks among them are narrowed down.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxwave.waves.periodic.disturbances import DECISIVE, Disturbances

_MOST_PEAKS = 4


def ring_logarithms(ring: Disturbances, alike: np.ndarray, most: int) -> np.ndarray:
    """The largest that are found. `alike` are those of wavenumber 0."""

    @functools.cache
    def rates(k: int) -> np.ndarray:
        return ring.rates(k) if k else alike

    def leading(k: int) -> float:
        return float(rates(k).real.max(initial=-np.inf))

    tried, new = {0}, _sampled(ring) if leading(0) < DECISIVE or not ring.winding else set()
    while new:
        tried |= new
        new = _near_peaks(sorted(tried), leading) - tried

    found = np.concatenate([rates(k) for k in sorted(tried)])
    kept: list[complex] = []
    for rate in found[np.argsort(-found.real)]:
        angle = abs(np.angle(np.exp(1j * rate.imag)))
        # A rate can be found twice. Those near 0 are found once, and differ in proportion.
        apart = 1e-5 * min(abs(rate), 1.0) * max(1.0, abs(rate.real)) ** 1.5
        if len(kept) < most and all(abs(rate.real + 1j * angle - other) > apart for other in kept):
            angles = [angle, -angle] if np.sin(angle) > apart else [np.pi * (angle > 1)]
            kept += [rate.real + 1j * one for one in angles]
    return np.array(kept, complex)


def _sampled(ring: Disturbances) -> set[int]:
    """The rest mirror these."""
    # A link's phase turns as many times as it is long.
    last, count = ring.nodes // 2, ring.samples * ring.reach
    if last <= 2 * count:
        return set(range(last + 1))
    even = np.linspace(0, last, count)
    # Under strong coupling, all that happens does so at long wavelengths.
    long = np.geomspace(1, last, 2 + int(np.log(last) * ring.samples / 8) * ring.is_loose)
    # The pulses of a train can also drift against each other.
    return {round(k) for k in (*even, *long[long < even[1]], abs(ring.winding) // 2) if k <= last}


def _near_peaks(ks: list[int], leading: Callable[[int], float]) -> set[int]:
    """The wavenumbers halfway to each side of the peaks that may turn out the highest."""
    values, halfway = [leading(k) for k in ks], set()
    sides = [(max(i - 1, 0), min(i + 1, len(ks) - 1)) for i in range(len(ks))]
    peaks = [i for i, (a, b) in enumerate(sides) if values[i] >= max(values[a], values[b])]
    for i in sorted(peaks, key=lambda i: -values[i])[:_MOST_PEAKS]:
        drop = values[i] - min(values[side] for side in sides[i])
        if drop > 1e-6 * abs(values[i]) and values[i] + drop >= max(values):
            halfway |= {(ks[i] + ks[side]) // 2 for side in sides[i]}
    return halfway
