"""A column's cells, held so that millions of them are cheap."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxwave.files.text import NO_VALUE, as_number, is_number

_MISSING = NO_VALUE | {"inf", "+inf", "infinity"}


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def plain_label(label: str) -> str:
    """Without case and spacing, except that "1 12" and "11 2" are not the same."""
    return re.sub(r"(?<=\D) | (?=\D)", "", " ".join(label.casefold().split()))


def written(number: float) -> str:
    return repr(number).removesuffix(".0")


class Cells(NamedTuple):
    """Each distinct text once. A cell whose code is -1 has its number in `values` instead."""

    codes: np.ndarray
    texts: np.ndarray
    values: np.ndarray | None = None

    @classmethod
    def of(cls, given: Sequence[str] | np.ndarray, tidy: Callable[[str], str] = str.strip) -> Self:
        cells = given if isinstance(given, np.ndarray) else np.array(given, object)
        if cells.dtype.kind == "f" or (
            cells.dtype.kind in "iu" and abs(cells).max(initial=0) < 2**53
        ):
            return cls(np.full(len(cells), -1, np.int8), np.zeros(0, object), cells.astype(float))
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        # An apostrophe keeps a label from being taken for a formula.
        texts = [re.sub(r"^'(?=[-=+@])", "", tidy(str(text))) for text in distinct]
        return cls(codes.astype(np.int32), np.array(texts, object))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> Self:
        merged, texts = pd.factorize(np.concatenate([part.texts for part in parts]))
        merged = merged.astype(np.min_scalar_type(-1 - len(texts)))
        ends = np.cumsum([len(part.texts) for part in parts])
        none = np.array([-1], merged.dtype)
        codes = [
            np.append(merged[end - len(part.texts) : end], none)[part.codes]
            for part, end in zip(parts, ends, strict=True)
        ]
        if all(part.values is None for part in parts):
            return cls(np.concatenate(codes), texts)
        values = [np.zeros(len(p.codes)) if p.values is None else p.values for p in parts]
        return cls(np.concatenate(codes), texts, np.concatenate(values))

    def rows(self, kept: np.ndarray | slice) -> "Cells":
        return Cells(
            self.codes[kept], self.texts, None if self.values is None else self.values[kept]
        )

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """For each cell, whether it is a text that passes the test."""
        passed = np.array([*(bool(test(text)) for text in self.texts), False])
        return passed[self.codes] if passed.any() else np.zeros(len(self.codes), bool)

    def is_empty(self) -> np.ndarray:
        empty = self.where(is_missing)
        return (
            empty if self.values is None else empty | ((self.codes < 0) & ~(self.values < np.inf))
        )

    def as_texts(self) -> "Cells":
        """With numbers written out, each distinct one once."""
        if self.values is None:
            return self
        codes, numbers = pd.factorize(self.values, use_na_sentinel=False)
        codes += len(self.texts)
        np.copyto(codes, self.codes, where=self.codes >= 0)
        # A number must read the same whether it is held as a text or as a value.
        texts = [written(as_number(t)) if is_number(t) else t for t in self.texts]
        texts += map(written, numbers.tolist())
        return Cells.joined([Cells(codes, np.array(texts, object))])
