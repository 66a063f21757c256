"""What a paper says beside what was computed. A verdict is always derived from the two."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

REPRODUCED, NOT_REPRODUCED, MISPRINT, NOT_CHECKED = (
    "reproduced",
    "**not reproduced**",
    "**misprint**",
    "not checked",
)


class Claim(NamedTuple):
    text: str
    published: str
    computed: str
    verdict: str
    remark: str = ""


def near(
    text: str,
    published: ArrayLike,
    computed: ArrayLike,
    *,
    rtol: float = 0,
    atol: float = 0,
    remark: str = "",
) -> Claim:
    verdict = _verdict(_close(computed, published, rtol, atol))
    allowed = (
        f"{100 * rtol:.2g} %" if rtol >= 1e-3 else f"a relative {rtol:g}" if rtol else f"{atol:g}"
    )
    return Claim(text, f"{shown(published)} (to {allowed})", shown(computed), verdict, remark)


def between(
    text: str,
    words: str,
    computed: ArrayLike,
    low: float = -np.inf,
    high: float = np.inf,
    remark: str = "",
) -> Claim:
    """For a statement in words, which is read as a range."""
    values = np.asarray(computed, float)
    limits = [f"above {low:g}"] * (low > -np.inf) + [f"below {high:g}"] * (high < np.inf)
    holds = values.size > 0 and bool(np.all((values > low) & (values < high)))
    return Claim(
        text, f"{words} (read as {' and '.join(limits)})", shown(values), _verdict(holds), remark
    )


def same(text: str, published: object, computed: object, remark: str = "") -> Claim:
    """For a fact that is true or false, a count or a name."""
    published, computed = shown(published), shown(computed)
    return Claim(text, published, computed, _verdict(published == computed), remark)


def corrected(
    text: str,
    printed: ArrayLike,
    correction: ArrayLike,
    computed: ArrayLike,
    *,
    rtol: float,
    remark: str,
) -> Claim:
    """A misprint only if the computed value misses the printed one and meets the corrected one."""
    claim = near(text, printed, computed, rtol=rtol, remark=remark)
    if claim.verdict == NOT_REPRODUCED and _close(computed, correction, rtol, 0):
        return claim._replace(verdict=MISPRINT, remark=f"{remark} That gives {shown(correction)}.")
    return claim


def mended(both: Iterable[Claim], remark: str) -> Claim:
    """A misprint in the set-up: the claim fails with it as printed, and holds once corrected."""
    as_printed, corrected = both
    if (as_printed.verdict, corrected.verdict) != (NOT_REPRODUCED, REPRODUCED):
        return as_printed
    return as_printed._replace(
        verdict=MISPRINT, remark=f"{remark} That gives {corrected.computed}."
    )


def unchecked(text: str, why: str, computed: object = "") -> Claim:
    return Claim(text, "", shown(computed), NOT_CHECKED, why)


def shown(value: object) -> str:
    if isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.ndim:
        return ", ".join(map(shown, array.tolist())) or "none"
    if array.dtype == bool:
        return "yes" if array else "no"
    return "none" if np.isnan(array) else f"{array:.6g}"


def _close(computed: ArrayLike, expected: ArrayLike, rtol: float, atol: float) -> bool:
    found, wanted = np.asarray(computed, float), np.asarray(expected, float)
    return found.shape == wanted.shape and np.allclose(found, wanted, rtol, atol)


def _verdict(holds: bool) -> str:
    return REPRODUCED if holds else NOT_REPRODUCED
