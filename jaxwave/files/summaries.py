"""The rows of a sheet that sum up the others, and are no data."""

import re
from collections.abc import Sequence

import numpy as np

from jaxwave.files.cells import Cells
from jaxwave.files.text import as_number, is_number

_CENTRE = "mean|average|avg|median|mittelwert|moyenne|promedio"
_SURE = (
    rf"{_CENTRE}|total|subtotal|sum|summe|stdev|stddev|std dev|st dev|standard (deviation|error)"
)
# These may also name a rat's strain, a channel or an animal.
_UNSURE = "sd|std|se|sem|stderr|n|count|min|max|minimum|maximum|cv|var|variance|range|iqr|ci|95 ci"


def _says(words: str, text: str) -> bool:
    text = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=\b\w)\.", "", text.lower())))
    return bool(re.fullmatch(rf"((grand|overall|group) )?({words})( .*)?", text))


def _is_unsure(text: str) -> bool:
    words = re.findall(r"[^\W_]+", text.replace(".", ""))
    return _says(_UNSURE, text) and len(words) <= 1 + ("95" in text)


def summary_rows(columns: Sequence[Cells]) -> np.ndarray:
    """For each row, whether it is one. Where there is nothing else, the means are the data."""
    count = len(columns[0].codes)
    found, centres = np.zeros(count, bool), np.zeros(count, bool)
    for cells in columns:
        if not any(_is_sure(text) or _is_unsure(text) for text in cells.texts):
            continue
        sure, unsure = cells.where(_is_sure), cells.where(_is_unsure)
        named = cells.where(lambda text: text and not is_number(text))
        others = named & ~sure & ~unsure
        numbered = (~named & ~cells.is_empty()).any()
        # Among numbers any such word is a summary's. Among names it must follow or lead a sure one.
        block = np.cumsum(~(sure | unsure))
        beside = np.isin(block, block[sure]) | (numbered and not others.any())
        found |= sure | (unsure & beside)
        centres |= cells.where(lambda text: _says(_CENTRE, text))
    if found.all():
        return ~centres if centres.any() else ~found
    return found | _unlabelled(columns, found)


def _is_sure(text: str) -> bool:
    """A remark that only begins with such a word is none."""
    return _says(_SURE, text) and len(text.split()) <= 3


def _unlabelled(columns: Sequence[Cells], found: np.ndarray) -> np.ndarray:
    """Two last rows that are a column's mean, and its deviation or standard error, to 3 digits."""
    marked = np.zeros_like(found)
    for cells in columns if 5 <= len(found) <= 10_000 and not found.any() else ():
        codes, texts, _ = cells.as_texts()
        numbers = [as_number(text) if is_number(text) else np.nan for text in texts]
        values = np.array(numbers)[codes]
        data, (mean, spread) = values[:-2], values[-2:]
        spreads = np.array([data.std(), data.std(ddof=1), data.std(ddof=1) / np.sqrt(len(data))])
        # Whole numbers, such as those of trials, match too easily by chance.
        is_mean = abs(mean - data.mean()) < 2e-3 * abs(mean) and (values % 1 != 0).any()
        marked[-2:] |= is_mean and (abs(spread - spreads) < 5e-3 * spread).any()
    return marked
