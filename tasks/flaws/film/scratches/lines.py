"""The thin, straight and near-vertical lines of one frame: scratches, but also poles and wires.

Bands of rows are averaged, which tames noise and texture. Dynamic programming then finds the paths down
the bands along which a ridge stands out from its surroundings.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from clearstack.tasks.flaws.pairs import quantile
from clearstack.tasks.kernels.jit import Flags, Floats, Indices, kernel, routine
from clearstack.tasks.pixels.shrinking import shrink

BAND = 8
_SIDES = (2, 4)  # pixels from a ridge to what it is compared with
_AROUND = 33  # columns whose texture counts
_CHANCE, _ENOUGH = 1.6, 2.0  # in units of that texture: what a band must show, and the most that it can add
_TURN = 0.8  # the price of a step aside
_EVIDENCE = 7.0
_SHORTEST, _FEWEST = 0.3, 4  # of the height, and bands
_CROOKED = 1.0  # pixels from a straight line
_MOST = 16  # of each sign


class Line(NamedTuple):
    sign: int  # 1 if it is bright
    column: float  # at which it would cross the first row
    slope: float  # columns for each row
    top: int
    bottom: int
    contrast: float = 0.0

    def columns(self, rows: ArrayLike) -> Floats:
        return np.asarray(self.column + self.slope * np.asarray(rows))

    def contrast_in(self, ridges: Floats, down: float = 0, across: float = 0) -> float:
        """Its median in these ridges, once it is moved. What leaves the picture may be as strong as any."""
        ridge, rows = ridges[int(self.sign < 0)], np.arange(self.top + BAND // 2, self.bottom, BAND)
        bands, lefts = (rows + round(down)) // BAND, np.floor(self.columns(rows) + across).astype(np.intp)
        seen = (
            (bands >= 0)
            & (bands < len(ridge))
            & (lefts >= _SIDES[0])
            & (lefts + 1 + _SIDES[0] < ridge.shape[1])
        )
        along = np.maximum(ridge[bands[seen], lefts[seen]], ridge[bands[seen], lefts[seen] + 1])
        return quantile(along) if 2 * seen.sum() > len(rows) else np.inf


def ridges_of(frame: Floats) -> Floats:
    """(2, band, x): how far each place is over both of its sides, and how far under. An edge is neither."""
    bands = shrink(frame[None], BAND, 1)[0]
    ridges = np.zeros((2, *bands.shape), np.float32)
    _measure_ridges(bands, ridges)
    return ridges


def find_lines(ridges: Floats, faintest: float) -> list[Line]:
    """`faintest` is the least contrast that counts, where there is neither noise nor texture."""
    import cv2

    bands = ridges[0]
    if min(len(bands), bands.shape[1] // 4) < _FEWEST:
        return []
    texture = cv2.blur(ridges.max(0), (_AROUND, 3)) + np.float32(faintest / _CHANCE)
    scores, lines = np.empty_like(bands), list[Line]()
    for sign, ridge in zip((1, -1), ridges, strict=True):
        _accumulate(np.minimum(ridge / texture - np.float32(_CHANCE), np.float32(_ENOUGH)), scores)
        ends, best = scores.argmax(0), scores.max(0)
        columns = np.flatnonzero(best > _EVIDENCE)
        columns, fits = columns[np.argsort(-best[columns], kind="stable")], np.empty((_MOST, 5))
        count = _trace_all(scores, ridge, ends, columns, np.zeros(bands.shape, bool), fits)
        for column, slope, crooked, first, last in fits[:count].tolist():
            if crooked < _CROOKED and last + 1 - first >= max(_SHORTEST * len(bands), _FEWEST):
                column -= slope * (BAND - 1) / 2 / BAND  # from the middle of the first band
                line = Line(sign, column, slope / BAND, int(first) * BAND, int(last + 1) * BAND)
                if (contrast := line.contrast_in(ridges)) < np.inf:
                    lines.append(line._replace(contrast=contrast))
    return lines


@kernel
def _measure_ridges(bands: Floats, out: Floats) -> None:
    for side in _SIDES:
        for band in range(len(bands)):
            row, over, under = bands[band], out[0, band, side:], out[1, band, side:]
            centres, rights = row[side:], row[2 * side :]
            for x in range(len(rights)):
                over[x] = max(over[x], centres[x] - max(row[x], rights[x]))
                under[x] = max(under[x], min(row[x], rights[x]) - centres[x])


@kernel
def _accumulate(gains: Floats, scores: Floats) -> None:
    """The best sum of any path that ends at each place. It may start anywhere."""
    count, width = gains.shape
    for x in range(width):
        scores[0, x] = gains[0, x]
    for band in range(1, count):
        above = scores[band - 1]
        for x in range(width):
            aside = max(above[max(x - 1, 0)], above[min(x + 1, width - 1)]) - np.float32(_TURN)
            scores[band, x] = gains[band, x] + max(above[x], aside, np.float32(0))


@kernel
def _trace_all(
    scores: Floats, ridge: Floats, ends: Indices, columns: Indices, taken: Flags, fits: Floats
) -> int:
    count = 0
    for column in columns:
        if count < len(fits):
            count += _trace(scores, ridge, ends[column], column, taken, fits[count])
    return count


@routine
def _trace(scores: Floats, ridge: Floats, band: int, x: int, taken: Flags, fit: Floats) -> bool:
    """Follow a path up, unless it joins a better one. `fit` gets its column in band 0, its slope, its
    deviation from that line, and its first and last band."""
    last, width = band, scores.shape[1]
    n = sb = sx = sbb = sbx = sxx = 0.0
    while band >= 0 and scores[band, x] > 0:
        if taken[band, x]:
            return False
        mass = moment = 0.0
        for near in range(max(x - 2, 0), min(x + 3, width)):
            weight = max(ridge[band, near] - ridge[band, x] / 3, 0) + 1e-9 * (near == x)
            taken[band, near], mass, moment = True, mass + weight, moment + weight * near
        at = moment / mass
        n, sb, sx, sbb, sbx, sxx = (
            n + 1,
            sb + band,
            sx + at,
            sbb + band * band,
            sbx + band * at,
            sxx + at * at,
        )
        band, best = band - 1, x
        for near in range(max(x - 1, 0), min(x + 2, width)):
            if band >= 0 and scores[band, near] - _TURN > scores[band, best] - _TURN * (best != x):
                best = near
        x = best
    slope = (sbx - sb * sx / n) / max(sbb - sb * sb / n, 1e-9)
    fit[0], fit[1], fit[3], fit[4] = (sx - slope * sb) / n, slope, band + 1, last
    fit[2] = max((sxx - sx * sx / n - slope * (sbx - sb * sx / n)) / n, 0) ** 0.5
    return True
