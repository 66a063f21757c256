"""How smooth the maps are taken to be, and what then remains unknown.

Each map is a Matérn field, so its modes are independent. Its strength, its length, the power at
which its spectrum decays, and the noise are those under which a linear fit's data are most likely.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, optimize

from jaxwave.infer.maps.modes import Field, Modes

# The variance of a number, and of a map's mean: next to no restraint.
WIDE = 100.0
# Where a map seems flat, it is still taken to vary by this share of its usual strength.
_QUIET = 0.35
# That holds only for a map with a feature of so many standard errors.
_CLEAR = 6.0
_STRENGTHS, _DECAYS = (0.02, 3.0), (1.5, 8.0)
# The data say nothing where they would explain less than this share of the variance of a map that
# varies by so much, with a length of this share of the sheet's.
_EXPLAINED, _PROBE_STRENGTH, _PROBE_LENGTH = 0.3, 0.3, 0.15


class Linear(NamedTuple):
    """The weighted squared residuals, as `total - 2 pull . z + z . normal z` in some amplitudes."""

    normal: np.ndarray
    pull: np.ndarray
    total: float
    # How many observations there are, less the trials' time origins.
    size: int
    active: np.ndarray


class Prior(NamedTuple):
    # Of each amplitude, and of a weighted residual.
    variances: np.ndarray
    noise: float
    # The logarithms of the noise's variance, and of each map's strength, length and decay.
    logs: np.ndarray

    def of_map(self, k: int) -> np.ndarray:
        """Its strength, and its length in entries."""
        return np.exp(self.logs[3 * k + 1 : 3 * k + 3])


def _spectrum(
    field: Field, strength: float, length: float, decay: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's variance, and [3, modes]: its logarithm's slopes by those of the arguments."""
    rough = length**2 * field.roughness() / (4 * decay)
    shares = (1 + rough) ** -decay / np.sum((1 + rough) ** -decay)
    bent = decay * rough / (1 + rough)
    slopes = np.array([-2 * bent, bent - decay * np.log1p(rough)])
    slopes -= (slopes @ shares)[:, None]
    return strength**2 * shares, np.vstack([np.full(len(rough), 2.0), slopes])


def _probe(field: Field) -> list[float]:
    return [_PROBE_STRENGTH, _PROBE_LENGTH * max(field.shape), 2.5]


def _factor(linear: Linear, variances: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The prior's deviations, and in those units an inverse Cholesky factor of the precision."""
    sizes = np.sqrt(variances[linear.active])
    precision = linear.normal * np.outer(sizes, sizes / noise)
    precision[np.diag_indices_from(precision)] += 1 + 1e-13 * precision.diagonal()
    return sizes, linalg.lapack.dtrtri(linalg.cholesky(precision, lower=True), lower=True)[0]


def posterior(linear: Linear, variances: np.ndarray, noise: float) -> np.ndarray:
    """The covariance of the amplitudes that are active."""
    sizes, inverse = _factor(linear, variances, noise)
    scaled = inverse * sizes
    return scaled.T @ scaled


def likeliest(
    modes: Modes, linear: Linear, noises: tuple[float, float], smoothness: float, last: Prior | None
) -> Prior:
    """`noises` limit the noise's variance. A `smoothness` above 0 is taken as the penalty."""
    maps, active = [field for field in modes.fields if field.is_map], linear.active

    def variances_at(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variances, slopes = np.full(modes.size, WIDE), np.zeros((len(logs), modes.size))
        for k, field in enumerate(maps):
            own = slice(field.span.start + 1, field.span.stop)
            if smoothness:
                penalty = smoothness * field.scale**2 * np.prod(field.shape) * field.roughness()
                variances[own], slopes[0, own] = np.exp(logs[0]) / penalty[1:], 1.0
            else:
                three = slice(3 * k + 1, 3 * k + 4)
                spectrum, by_logs = _spectrum(field, *np.exp(logs[three]))
                variances[own], slopes[three, own] = spectrum[1:], by_logs[:, 1:]
        return variances, slopes

    def surprise(logs: np.ndarray) -> tuple[float, np.ndarray]:
        (variances, slopes), noise = variances_at(logs), np.exp(logs[0])
        sizes, inverse = _factor(linear, variances, noise)
        half = inverse @ (sizes * linear.pull) / noise
        mean, left = inverse.T @ half, np.sum(inverse**2, axis=0)
        cost = linear.total / noise - half @ half
        gradient = slopes[:, active] @ (1 - left - mean**2)
        gradient[0] += linear.size - (cost - mean @ mean) - np.sum(1 - left)
        value = linear.size * logs[0] + cost - 2 * np.log(inverse.diagonal()).sum()
        return value, gradient

    limits, first = [noises], [noises[1]]
    for field in maps:
        limits += [_STRENGTHS, (min(2, max(field.shape) / 4), 0.75 * max(field.shape)), _DECAYS]
        first += _probe(field)
    bounds = np.log(limits)
    start = np.clip(np.log(first) if last is None else last.logs, *bounds.T)
    # Many data fix the noise far more tightly than the rest, which would slow the search.
    units = np.append(np.sqrt(2 / max(linear.size, 2)), np.full(len(start) - 1, 0.2))

    def scaled(steps: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = surprise(steps * units)
        return value, gradient * units

    options = {"gtol": 0.2, "ftol": 0.0, "maxfun": 40}
    steps = optimize.minimize(
        scaled, start / units, jac=True, bounds=bounds / units[:, None], options=options
    ).x
    return Prior(variances_at(steps * units)[0], float(np.exp(steps[0] * units[0])), steps * units)


def uneven(modes: Modes, linear: Linear, prior: Prior, amplitudes: np.ndarray) -> np.ndarray:
    """The precision of a prior that is strongest where these maps depart from their medians.

    An even one leaves a lone patch too shallow, and ripples around it.
    """
    mixing, covariance = np.eye(modes.size), posterior(linear, prior.variances, prior.noise)
    for k, field in enumerate(field for field in modes.fields if field.is_map):
        pattern = field.pattern(amplitudes[field.span])
        power = (pattern - np.median(pattern)) ** 2
        # Noise must not be sharpened into patches.
        if not (power > _CLEAR**2 * field.variances(covariance)).any():
            continue
        power = ndimage.gaussian_filter(power, prior.of_map(k)[1] / 3)
        envelope = np.sqrt(power / power.mean() + _QUIET**2)
        mixed = [field.amplitudes(envelope * field.pattern(x)) for x in field.batches()]
        mixing[field.span, field.span.start + 1 : field.span.stop] = np.vstack(mixed)[1:].T
    mixed_fit = linear._replace(normal=mixing.T @ linear.normal @ mixing, pull=linear.pull @ mixing)
    variances = likeliest(modes, mixed_fit, (prior.noise, prior.noise), 0.0, prior).variances
    # Larger entries would leave no digits for the data.
    root = np.linalg.inv(mixing) / np.sqrt(np.maximum(variances, 1e-11))[:, None]
    return root.T @ root


def unseen(modes: Modes, linear: Linear, noise: float) -> np.ndarray:
    """Marks the unknowns of which the data say nothing, whatever smoothness was chosen."""
    variances, blind = np.full(modes.size, WIDE), []
    for field in (field for field in modes.fields if field.is_map):
        variances[field.span] = _spectrum(field, *_probe(field))[0]
    after = posterior(linear, variances, noise)
    for field in modes.fields:
        before = field.variances(np.diag(variances))
        blind.append((field.variances(after) > (1 - _EXPLAINED) * before).ravel())
    return np.concatenate(blind)
