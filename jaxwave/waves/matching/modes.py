"""The solutions on one branch, for many speeds at once.

With M = D d^2 + c d + J and d = d/dxi, the switch acts as a source s in u's equation alone. So the
departure from rest is (u, v) = (M22 phi, -M21 phi) for one function with det(M) phi = -s, and phi
and its derivatives below the order of det(M) are continuous, whether or not D is singular.

Exponents are only sorted into groups. Each group is then carried by the companion matrix of its
factor of det(M), which is smooth where exponents meet or vanish. It is also real, so an imaginary
step in any input gives a derivative. Coefficients run from the lowest power up.
"""

from typing import NamedTuple

import numpy as np

from jaxwave.waves.matching.medium import LOWER, Medium

_TAYLOR_TERMS, _TAYLOR_REACH = 10, 1 / 16


class Symbols(NamedTuple):
    """Polynomials in d / `wavenumber`, with a row for each speed."""

    rest: np.ndarray  # det(M) on the branch of the rest state, monic
    other: np.ndarray
    u: np.ndarray
    v: np.ndarray
    wavenumber: np.ndarray
    source: np.ndarray  # s on the other branch, at the rest state
    gap: np.ndarray  # from the rest state to the switch

    def take(self, rows: np.ndarray) -> "Symbols":
        return Symbols(*(part[rows] for part in self))


def symbols(
    medium: Medium, rest: int, order: int, c: np.ndarray, sigma: np.ndarray | None = None
) -> Symbols:
    """For the wave, or for its disturbances that grow at the rates `sigma`. NaN if undefined."""
    J, D = medium.J[..., rest, :, :], medium.D
    M = np.zeros((2, 2, len(c), 5), np.result_type(c, J, 0.0 if sigma is None else 1j))
    for i, j in np.ndindex(2, 2):
        M[i, j, :, 0], M[i, j, :, 2] = J[..., i, j], D[..., i, j]
    for i in range(2):
        M[i, i, :, 0] -= 0.0 if sigma is None else sigma
        M[i, i, :, 1] = c
    undefined = np.zeros(len(c), bool)
    if medium.scalar:
        undefined |= M[1, 0].any(axis=1)
        M[1, 1] = np.eye(5)[0]
    u, v = M[1, 1], -M[1, 0]
    P = (product(M[0, 0, :, :3], u[:, :3]) + product(M[0, 1, :, :3], v[:, :3])).copy()
    if sigma is None and np.iscomplexobj(P):
        # A step that raises the order adds an infinitely fast mode, which is divided out.
        for power in range(4, order, -1):
            share, by = 1j * (P[:, power].imag / P[:, order].real)[:, None], power - order
            P[:, by:], u[:, by:] = (x[:, by:] - share * x[:, :-by].real for x in (P, u))
        undefined |= u[:, order:].imag.any(axis=1)

    wavenumber = np.abs(P[:, 0] / P[:, order]) ** (1 / order)
    scale = wavenumber[:, None] ** np.arange(-order, 1) / P[:, order, None]
    scale[undefined] = np.nan
    P, u, v = (x[:, : order + 1] * scale for x in (P, u, v))
    u[:, order] = 0
    slope = medium.J[..., 1 - rest, 0, 0] - J[..., 0, 0]
    at_rest, ones = medium.state(rest)[0], np.ones(len(c))
    source = medium.excess(at_rest) * (1 if rest == LOWER else -1)
    other = P + (slope * ones)[:, None] * u
    return Symbols(P, other, u, v, wavenumber, source * ones, (medium.level - at_rest) * ones)


def product(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    result = np.zeros((len(one), one.shape[1] + other.shape[1] - 1), np.result_type(one, other))
    for power in range(one.shape[1]):
        result[:, power : power + other.shape[1]] += one[:, power, None] * other
    return result


def companion(monic: np.ndarray) -> np.ndarray:
    size = monic.shape[1] - 1
    matrix = np.tile(np.eye(size, k=1, dtype=monic.dtype), (len(monic), 1, 1))
    matrix[:, size - 1 :] = -monic[:, None, :-1]
    return matrix


def exponents(monic: np.ndarray) -> np.ndarray:
    """The roots, by rising real part."""
    # Neighbouring rows of a grid share their speed.
    new = np.append(True, (monic[1:] != monic[:-1]).any(axis=1))
    roots = np.linalg.eigvals(companion(monic[new])).astype(complex)
    return np.sort(roots, axis=1)[np.cumsum(new) - 1]


def factors(monic: np.ndarray, roots: np.ndarray, count: int, real: bool) -> list[np.ndarray]:
    """The factors with the first `count` roots and with the others."""
    pair = []
    for group in roots[:, :count], roots[:, count:]:
        factor = np.ones((len(roots), 1), complex)
        for root in group.T:
            factor = product(factor, np.stack([-root, np.ones_like(root)], axis=1))
        pair.append(factor.real if real else factor)
    if not (real and np.iscomplexobj(monic)):
        return pair
    # The imaginary step passes to the factors by the product rule.
    order = roots.shape[1]
    sylvester = np.zeros((len(roots), order, order))
    for column in range(order):
        partner, shift = (pair[1], column) if column < count else (pair[0], column - count)
        sylvester[:, shift : shift + partner.shape[1], column] = partner
    steps = solve(sylvester, monic.imag[:, :-1, None])[..., 0]
    first, second = (factor.astype(complex) for factor in pair)
    first[:, :-1] += 1j * steps[:, :count]
    second[:, :-1] += 1j * steps[:, count:]
    return [first, second]


class Modes(NamedTuple):
    """Amplitudes z with z' = flow z, of which `rows` gives phi and its derivatives."""

    flow: np.ndarray
    rows: np.ndarray
    roots: np.ndarray

    def carried(self, distance: np.ndarray) -> np.ndarray:
        """exp(flow * distance)."""
        eye = np.eye(self.flow.shape[-1])
        reach = np.max(np.abs(self.roots).max(axis=1, initial=0) * np.abs(distance), initial=1)
        halvings = int(np.ceil(np.log2(reach / _TAYLOR_REACH)))
        small = self.flow * (distance / 2.0**halvings)[:, None, None]
        change = small / _TAYLOR_TERMS
        for term in range(_TAYLOR_TERMS - 1, 0, -1):
            change = (small + small @ change) / term
        # Squaring the change from the identity keeps slow modes exact beside fast ones.
        for _ in range(halvings):
            change = 2 * change + change @ change
        return eye + change


def modes(
    factor: np.ndarray, roots: np.ndarray, order: int, forcing: np.ndarray | None = None
) -> Modes:
    """The solutions of factor(d) phi = forcing. A forcing adds a last amplitude, which is 1."""
    count = factor.shape[1] - 1
    size = count + (forcing is not None)
    kind = np.result_type(factor, 0.0 if forcing is None else forcing)
    flow, rows = (np.zeros((len(factor), height, size), kind) for height in (size, order + 1))
    flow[:, :count, :count] = companion(factor)
    rows[:, 0, :1] = 1
    if forcing is not None:
        (flow[:, count - 1] if count else rows[:, 0])[:, count] = forcing
    for power in range(order):
        rows[:, power + 1] = (rows[:, power, None] @ flow)[:, 0]
    return Modes(flow, rows, roots)


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NaN for a singular matrix, so that it does not cost the batch."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices).sign == 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, right))
