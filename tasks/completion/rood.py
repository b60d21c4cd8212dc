"""Block matching by the adaptive rood pattern search (ARPS) of Nie and Ma."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, kernel, routine, scratch
from clearstack.tasks.patches.distances import PATCH, distance, insert_sorted

KEPT = 5  # patches from each frame
_RANGE = 15  # pixels each way
_ROOD = ((-1, 0), (0, -1), (0, 1), (1, 0))


class _Visits(NamedTuple):
    """The places that one search has tried, best first."""

    corners: Offsets
    costs: Floats


def rood_matcher(guide: Floats) -> Callable[[int, range, Offsets, Offsets], Offsets]:
    return partial(rood_search, guide)


def rood_search(guide: Floats, t: int, others: range, ys: Offsets, xs: Offsets) -> Offsets:
    """(row, column, patch): for each reference of frame `t`, the flat offsets of each frame's best."""
    found = np.empty((len(ys), len(xs), len(others), KEPT), np.int32)
    most = (2 * _RANGE + 1) ** 2
    _search(guide, t, others.start, ys, xs, found, _Visits(np.empty(most, np.int32), scratch(most)))
    return found.reshape(len(ys), len(xs), -1)


@kernel
def _search(
    guide: Floats, t: int, first: int, ys: Offsets, xs: Offsets, found: Offsets, visits: _Visits
) -> None:
    _, height, width = guide.shape
    for other in range(found.shape[2]):
        for row in range(len(ys)):
            dy, dx = 2, 0  # with no block to its left to predict from, a rood has arms of 2
            for column in range(len(xs)):
                place = t, first + other, ys[row], xs[column]
                count = _visit(guide, place, 0, 0, visits, 0)
                count = _visit(guide, place, dy, dx, visits, count)
                arm, centre = max(abs(dy), abs(dx)), -1
                dy = dx = 0
                while centre != visits.corners[0] or arm != 1:
                    centre = (place[1] * height + place[2] + dy) * width + place[3] + dx
                    for down, across in _ROOD:
                        count = _visit(guide, place, dy + arm * down, dx + arm * across, visits, count)
                    best = visits.corners[0]
                    dy, dx = best // width % height - place[2], best % width - place[3]
                    if arm != 1:
                        arm, centre = 1, -1
                for rank in range(KEPT):
                    found[row, column, other, rank] = visits.corners[rank % count]


@routine
def _visit(
    guide: Floats, place: tuple[int, int, int, int], dy: int, dx: int, visits: _Visits, count: int
) -> int:
    t, other, y, x = place
    _, height, width = guide.shape
    if max(abs(dy), abs(dx)) > _RANGE or not (0 <= y + dy <= height - PATCH and 0 <= x + dx <= width - PATCH):
        return count
    corner = (other * height + y + dy) * width + x + dx
    for visit in range(count):
        if visits.corners[visit] == corner:
            return count
    cost = distance(guide, (t * height + y) * width + x, corner)
    insert_sorted(visits.corners, visits.costs, count, corner, cost)
    return count + 1
