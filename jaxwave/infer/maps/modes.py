"""The unknowns as amplitudes: one for each number, and one for each cosine mode of a map."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from jaxwave.infer.forward.unknowns import Block, Unknowns

# A map keeps its smoothest modes, and no more than this many.
MOST_MODES = 1024


class Field(NamedTuple):
    """A free map, or one free number as a map of 1 by 1. It is its start, moved by its modes."""

    name: str
    shape: tuple[int, int]
    # Its places among the unknowns, and among the amplitudes.
    entries: slice
    span: slice
    # For each mode, its half waves along y and x. The first is flat.
    waves: np.ndarray
    # Whether the modes add to its logarithm. Otherwise they are in units of `scale`.
    positive: bool
    scale: float = 1.0

    @property
    def is_map(self) -> bool:
        return self.shape != (1, 1)

    def pattern(self, amplitudes: np.ndarray) -> np.ndarray:
        """Each mode has a mean square of 1. The modes are along the last axis."""
        spectrum = np.zeros((*amplitudes.shape[:-1], *self.shape))
        spectrum[..., *self.waves.T] = amplitudes * np.sqrt(np.prod(self.shape))
        return fft.idctn(spectrum, axes=(-2, -1), norm="ortho")

    def amplitudes(self, pattern: np.ndarray) -> np.ndarray:
        spectrum = fft.dctn(pattern, axes=(-2, -1), norm="ortho")
        return spectrum[..., *self.waves.T] / np.sqrt(np.prod(self.shape))

    def batches(self) -> list[np.ndarray]:
        """Each mode's amplitudes, a few at a time, since all their patterns may not fit."""
        return np.array_split(np.eye(len(self.waves)), -(-len(self.waves) // 64))

    def roughness(self) -> np.ndarray:
        """For each mode, the mean over its entries of their squared steps along x and y."""
        return np.sum(4 * np.sin(np.pi / 2 * self.waves / self.shape) ** 2, axis=1)

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """Of each entry of the pattern, from the covariance of all amplitudes."""
        own = covariance[self.span, self.span]
        return np.sum([(self.pattern(x @ own) * self.pattern(x)).sum(0) for x in self.batches()], 0)


class Modes:
    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, self.fields, self.size = unknowns, list[Field](), 0
        for block in unknowns.blocks:
            if len(block.shape) == 2:
                self._add(block, (block.shape[0], block.shape[1]), block.span)
            else:
                for k in range(block.span.start, block.span.stop):
                    self._add(block, (1, 1), slice(k, k + 1))

    def _add(self, block: Block, shape: tuple[int, int], entries: slice) -> None:
        waves = np.indices(shape).reshape(2, -1).T
        waves = waves[np.argsort(np.sum((waves / shape) ** 2, axis=1), kind="stable")[:MOST_MODES]]
        span, self.size = slice(self.size, self.size + len(waves)), self.size + len(waves)
        self.fields.append(Field(block.name, shape, entries, span, waves, self._positive(block)))

    def _positive(self, block: Block) -> bool:
        unknowns, start = self.unknowns, self.unknowns.start[block.span]
        if not (start > 0).all():
            return False
        # A diffusion need not declare its range: the sheet refuses a negative one.
        mirrored = block.path.put(unknowns.model, -start.reshape(block.shape))
        return bool((unknowns.lower[block.span] >= 0).all() or not mirrored.valid())

    def values(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns, and their slopes by their fields' patterns. Beyond a bound that is 0."""
        unknowns = self.unknowns
        x, slopes = unknowns.start.copy(), np.zeros(len(unknowns.start))
        for field in self.fields:
            pattern, own = field.pattern(amplitudes[field.span]).ravel(), field.entries
            x[own] = x[own] * np.exp(pattern) if field.positive else x[own] + field.scale * pattern
            slopes[own] = x[own] if field.positive else field.scale
        within = np.clip(x, unknowns.lower, unknowns.upper)
        return within, slopes * np.isclose(x, within, rtol=1e-12, atol=0)

    def limits(self) -> np.ndarray:
        """[2, amplitudes]: those of numbers follow from their bounds."""
        limits, unknowns = np.outer([-1, 1], np.full(self.size, np.inf)), self.unknowns
        for field in (field for field in self.fields if not field.is_map):
            ends = np.array([unknowns.lower[field.entries], unknowns.upper[field.entries]])
            start = unknowns.start[field.entries]
            ratios = np.log(np.maximum(ends / start, 1e-300)) if field.positive else None
            limits[:, field.span] = (ends - start) / field.scale if ratios is None else ratios
        return limits

    def pulled(self, gradient: np.ndarray) -> np.ndarray:
        """From a gradient in the patterns to one in the amplitudes."""
        parts = ((field, gradient[field.entries].reshape(field.shape)) for field in self.fields)
        return np.concatenate([own.size * field.amplitudes(own) for field, own in parts])

    def smoothest(self, count: int) -> np.ndarray:
        """Marks so many modes of each map."""
        return np.concatenate([np.arange(len(field.waves)) < count for field in self.fields])

    def reach(self, move: np.ndarray) -> float:
        return max(float(np.abs(field.pattern(move[field.span])).max()) for field in self.fields)
