"""Telling the unwritten end of a file that was given its full size in advance, and so reads as zeros."""

import bisect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.model.layout import Array

_SAMPLED_ROWS = 64
_MOST_LABELS = 16

Pieces = Callable[[int], Array]  # gives the picture or the row with this number


def unwritten_tail(source: Path | str, array: Any) -> list[str]:
    """A warning if the array ends in zeros, as it would if its writing had stopped. Else nothing.

    The array slices like NumPy's, and has its axes in the order of the file. Of most, one row is read.
    """
    interleaved = array.ndim > 2 and array.shape[-1] <= 4
    *outer, height = array.shape[: -2 if interleaved else -1]
    count = math.prod(outer)

    def rows(number: int, which: int | slice) -> Array:
        return np.asarray(array[(*np.unravel_index(number, outer), which)])

    def picture(number: int) -> Array:
        return rows(number, slice(None, None, -(-height // _SAMPLED_ROWS)))

    if rows(count - 1, -1).any():
        return []
    if not picture(count - 1).any():
        empty, what = _suspect_end(picture, count), f"{count} pictures"
    elif count == 1 or rows(count - 2, -1).any():
        empty, what = _suspect_end(lambda row: rows(count - 1, row), height), f"{height} rows"
    else:
        return []
    if not empty:
        return []
    return [f"{source} ends in zeros, for {empty} of {what}: check that it was written or copied to its end"]


def _suspect_end(piece: Pieces, count: int) -> int:
    """The number of empty pieces at the end, or 0 if the content explains them."""
    tail = _empty_run(lambda number: piece(count - 1 - number), count)
    if tail == count:
        return tail
    head = _empty_run(piece, count)
    padded = head > 0 and tail <= 2 * head + 2
    last = max(count - tail - 2, head)  # the very last may be written in part
    before, middle = piece(last), piece((head + last) // 2)
    tapers = np.count_nonzero(before) < np.count_nonzero(middle) / 2 or not before.any()
    return 0 if padded or tapers or _is_mask(middle) else tail


def _empty_run(piece: Pieces, count: int) -> int:
    """How many pieces are empty from the first on, judged from a logarithmic number of them."""
    reach = 1
    while reach <= count and not piece(reach - 1).any():
        reach *= 2
    candidates = range(min(reach, count))
    return bisect.bisect_left(candidates, True, reach // 2, key=lambda number: bool(piece(number).any()))


def _is_mask(values: Array) -> bool:
    return values.dtype == bool or (not values.all() and len(np.unique(values)) <= _MOST_LABELS)
