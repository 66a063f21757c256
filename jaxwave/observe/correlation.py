"""How closely the far end of a line follows the near end."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from scipy.fft import next_fast_len

from jaxwave.media.record import Plan, Readout, Record, Sampling, Values

# A signal that varies by fewer than this many rounding errors is constant.
_ROUNDING_ERRORS = 100


def lagged_correlation(x: Array, y: Array, lags: int) -> Array:
    """Pearson's coefficient of x[t] and y[t + lag] on their overlap, for lag = -lags .. lags.

    It is NaN where either part is constant.
    """
    count = len(x)
    overlap = count - jnp.abs(jnp.arange(-lags, lags + 1))
    length = next_fast_len(count + lags, real=True)

    def sums(values: Array) -> Array:
        # Only additions, so that a spike outside an overlap cannot swamp a ripple inside it.
        def without_tail(values: Array) -> Array:
            return jnp.cumsum(jnp.append(values[: count - lags].sum(), values[count - lags :]))

        return jnp.concatenate([without_tail(values[::-1])[:-1], without_tail(values)[::-1]])

    def moments(values: Array) -> tuple[Array, Array, Array, Array]:
        level = values[count // 2]
        centred = values - level
        total = sums(centred)
        scatter = sums(centred**2) - total**2 / overlap
        floor = _ROUNDING_ERRORS * jnp.finfo(values.dtype).eps * level
        return jnp.fft.rfft(centred, length), total, scatter, scatter > overlap * floor**2

    spectrum_x, sum_x, scatter_x, varies_x = moments(x)
    spectrum_y, *of_y = moments(y)
    sum_y, scatter_y, varies_y = (values[::-1] for values in of_y)
    circular = jnp.fft.irfft(jnp.conj(spectrum_x) * spectrum_y, length)
    products = jnp.concatenate([circular[length - lags :], circular[: lags + 1]])
    defined = varies_x & varies_y
    scale = jnp.sqrt(jnp.where(defined, scatter_x, 1.0)) * jnp.sqrt(
        jnp.where(defined, scatter_y, 1.0)
    )
    return jnp.where(defined, (products - sum_x * sum_y / overlap) / scale, jnp.nan)


class EndCorrelation(Readout):
    meanings: ClassVar[dict[str, str]] = {
        "c_max": "mean over realizations of the largest lagged correlation between the two ends",
        "c_max_std": "its standard deviation over realizations",
        "far_range": "mean peak-to-peak range of the far end; c_max alone ignores scale",
        "propagates": "the far end fired in the window in at least half the realizations",
    }
    sampling: Sampling
    threshold: Array | float
    lags: int = eqx.field(static=True)
    repeats: int = eqx.field(static=True)

    @property
    def realizations(self) -> int:
        return self.repeats

    def plan(self) -> Plan:
        return Plan(sampling=self.sampling)

    def read(self, record: Record) -> Values:
        assert record.samples is not None
        near, far = record.samples[:, 0].T
        return {
            "c_max": jnp.nanmax(lagged_correlation(near, far, self.lags)),
            "far_range": far.max() - far.min(),
            "fired": ((far[:-1] < self.threshold) & (far[1:] >= self.threshold)).any(),
        }

    def combine(self, values: Values) -> Values:
        variance = values["c_max"].var()
        # The square root has no derivative at 0, which is where locked runs are.
        spread = jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))
        return {
            "c_max": values["c_max"].mean(),
            "c_max_std": spread,
            "far_range": values["far_range"].mean(),
            "propagates": 2 * values["fired"].sum() >= self.repeats,
        }
