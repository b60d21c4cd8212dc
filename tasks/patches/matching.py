"""Block matching: for each reference patch, the most similar patches along its motion.

A patch is a square, mostly 8x8, in each of `depth` consecutive frames. The search follows a track through
the frames, led by the motion field and drawn to the best match, and looks in a small pane around it.
"""

import math
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Flags, Floats, Offsets, inline, kernel, scratch
from clearstack.tasks.kernels.vector import (
    LANES,
    TAGS,
    Vector,
    broadcast,
    first,
    load,
    lowest,
    maximum,
    minimum,
    ramp,
    splat,
    store,
    tag,
    tag_of,
    total,
    where_less,
)
from clearstack.tasks.patches.distances import PANE, PANE_ROWS, PATCH, SMALL_PATCH, clamp, measure_pane
from clearstack.tasks.patches.grain import WHITE, Grain, dithered, local_variance
from clearstack.tasks.patches.tracks import Motion, tracker

SMALLEST_FRAME = 24  # the least side that holds enough patches for any group
_FAR = 1e37
_COLUMN = 128  # references are visited in columns of this side through time, which stay in cache


class Search(NamedTuple):
    """How groups are formed."""

    size: int  # patches in a group, up to 128; the transforms need a multiple of 8
    depth: int  # frames in a patch, 1 or 2
    step: int  # pixels between references, at most 8
    stride: int  # frames between references, at most `depth`
    radius: int  # frames searched each way
    per_frame: int  # the most patches that one frame may give; twice this for the reference's own
    head_start: float  # of the patch on the track, as a mean square in units of the noise variance
    tolerance: float = np.inf  # further than this, patches beyond the first `least` are dropped by eights
    least: int = 8
    home: tuple[int, int] = (1, 1)  # 5x8 panes searched, down and across, in the reference's own frame
    away: tuple[int, int] = (1, 1)  # and in each other frame
    dither: float = 0.0  # the deviation of a noise added to the guide
    side: int = PATCH  # smaller patches have the same corners, and so miss the last rows and columns
    reach: int = 0  # if not 0, a match is at most so many pixels from the track, each way
    skip: int = 1  # 2 compares every other column of 8x8 patches, which is enough in a smooth pilot

    @property
    def extent(self) -> int:
        return max(self.side, PATCH)

    def within(self, reach: int) -> "Search":
        """With the panes that a square around the track needs."""
        panes = -(-(2 * reach + 1) // PANE_ROWS), -(-(2 * reach + 2) // LANES)
        return self._replace(home=panes, away=panes, reach=reach)

    def fitted(self, shape: tuple[int, ...]) -> "Search":
        """A short shot has fewer frames to give patches, so each gives more, from a wider search."""
        length, height, width = shape
        depth = self.depth if length >= 2 * self.depth else 1
        frames = min(length - depth + 1, 2 * self.radius + 1)

        def fit(panes: tuple[int, int], least: tuple[int, int] = (1, 1)) -> tuple[int, int]:
            down, across = map(max, panes, least)
            rows, columns = height - self.extent + 1, width - self.extent + 1
            return min(down, rows // PANE_ROWS), min(across, columns // LANES)

        return self._replace(
            depth=depth,
            stride=min(self.stride, depth),
            radius=min(self.radius, length),
            per_frame=-(-max(self.per_frame * (2 * self.radius + 1), self.size) // frames),
            home=fit(self.home, (3, 2) if frames < 4 else (1, 1)),
            away=fit(self.away),
        )

    @property
    def bytes_per_sample(self) -> float:
        return 4 * (self.size + 8) / (self.step**2 * self.stride)


# What the other searches start from: one for noisy frames, and one for a first estimate.
ON_NOISE = Search(size=8, depth=2, step=8, stride=2, radius=5, per_frame=2, head_start=0.25)
ON_PILOT = Search(
    size=32, depth=1, step=8, stride=1, radius=8, per_frame=3, head_start=0.04, tolerance=0.25, least=16
)


def in_plane(
    size: int,
    step: int,
    home: tuple[int, int],
    tolerance: float = np.inf,
    least: int = 8,
    dither: float = 0.0,
) -> Search:
    """A search within a single picture."""
    return Search(size, 1, step, 1, 0, size // 2, 0.0, tolerance, least, home, dither=dither)


class Groups(NamedTuple):
    """`corners[group, patch]` are flat offsets. The reference leads, and the rest follow best first."""

    corners: Offsets
    sizes: Offsets
    depth: int


class _Workspace(NamedTuple):
    costs: Floats  # of every patch in one frame's panes
    scores: Floats  # of the candidates from all frames
    candidates: Offsets
    ranks: Floats
    ranked: Offsets


def match(
    guide: Floats,
    motion: Motion,
    search: Search,
    grain: Grain = WHITE,
    within: tuple[slice, ...] = (slice(None),) * 3,
    origin: tuple[int, ...] = (0, 0, 0),
    wanted: Flags | None = None,
) -> Groups:
    """Group the patches of `guide` (t, y, x), whose noise has, or had, this `grain`.

    The references cover every pixel `within` a box, or only the `wanted` ones. Their grid belongs to the
    clip, in which the guide starts at `origin`, so that tiles form the same groups at their border.
    """
    if min(guide.shape[1:]) < SMALLEST_FRAME:
        raise ValueError(f"frames of {guide.shape[1:]} are too small to search: pad them to {SMALLEST_FRAME}")
    dither = search.dither * grain.level * grain.clumping**0.5
    search = search.fitted(guide.shape)._replace(
        head_start=search.head_start * grain.level**2 * grain.clumping,
        tolerance=search.tolerance * grain.level**2 * grain.clumping**0.5 + 2 * dither**2,
    )
    starts = references(guide.shape, search, within, origin)
    if wanted is not None:
        starts = starts[_covering(wanted, starts, search.depth)]
    groups = Groups(
        np.empty((len(starts), search.size), np.int32), np.empty(len(starts), np.int32), search.depth
    )
    most = (2 * search.radius + 2) * search.per_frame + LANES
    panes = max(math.prod(search.home), math.prod(search.away))
    assert max(PANE * panes, most) <= TAGS, "too many candidates to tell apart"
    candidates, ranked = np.empty((2, most), np.int32)
    work = _Workspace(scratch(PANE * panes), scratch(most), candidates, scratch(most), ranked)
    if dither:
        guide = dithered(guide, dither, origin)
    _match(guide, motion, search, grain, starts, groups, work)
    return groups


def references(
    shape: tuple[int, ...], search: Search, within: tuple[slice, ...], origin: tuple[int, ...]
) -> Offsets:
    """(t, y, x) of each reference. The grid shifts from frame to frame, so that it leaves no pattern."""

    def line(axis: int, extent: int, step: int, phase: float) -> Offsets:
        start, stop, _ = within[axis].indices(shape[axis])
        start -= (start + origin[axis] + int(phase % 1 * step)) % step
        places = np.arange(start, stop - extent + step, step, dtype=np.int32)
        return np.unique(places.clip(0, shape[axis] - extent))

    grids = []
    for t in line(0, search.depth, search.stride, 0).tolist():
        turn = (origin[0] + t) // search.stride
        # These two fractions spread the shifts most evenly over the square.
        ys, xs = (line(a, search.extent, search.step, turn * f) for a, f in ((1, 0.5698), (2, 0.7549)))
        grid = np.empty((len(ys), len(xs), 3), np.int32)
        grid[..., 0], grid[..., 1], grid[..., 2] = t, ys[:, None], xs
        grids.append(grid.reshape(-1, 3))
    starts = np.concatenate(grids)
    columns = starts[:, 1] // _COLUMN * (shape[2] // _COLUMN + 1) + starts[:, 2] // _COLUMN
    return starts.take(np.argsort(columns.astype(np.uint16), kind="stable"), axis=0)


def _covering(wanted: Flags, starts: Offsets, depth: int) -> Flags:
    for axis, extent in enumerate((depth, PATCH, PATCH)):
        wanted = np.moveaxis(wanted, axis, 0)
        for shift in (1, 2, 4)[: extent.bit_length() - 1]:
            wanted = wanted[:-shift] | wanted[shift:]
        wanted = np.moveaxis(wanted, 0, axis)
    return np.asarray(wanted[tuple(starts.T)])


@kernel
def _match(
    guide: Floats,
    motion: Motion,
    search: Search,
    grain: Grain,
    starts: Offsets,
    groups: Groups,
    work: _Workspace,
) -> None:
    length, height, width = guide.shape
    last = length - search.depth
    for index in range(len(starts)):
        t, y, x = np.intp(starts[index, 0]), starts[index, 1], starts[index, 2]
        reference = (t * height + y) * width + x
        # Near an end of the shot the search keeps its length, and reaches further the other way.
        earliest = clamp(int(t) - search.radius, 0, max(last - 2 * search.radius, 0))
        latest = min(earliest + 2 * search.radius, last)
        unit = local_variance(grain, guide, reference) * search.side**2 * search.depth / search.skip
        count = _search_track((guide, search, reference, unit, work), motion, t, y, x, earliest, latest)
        groups.corners[index, 0] = reference
        _keep_best(work, count, groups.corners[index, 1:])
        near = 1 + int(_count_below(work.scores, count, splat(search.tolerance * unit)))
        groups.sizes[index] = clamp((near + LANES // 2) & -LANES, search.least, search.size)


@inline
def _search_frame(
    context: tuple[Floats, Search, int, float, _Workspace], frame: int, home: bool, y: int, x: int, count: int
) -> tuple[int, int, int]:
    """Add the best patches around (y, x) to the candidates. Returns their new count, and the best place."""
    guide, search, reference, unit, work = context
    _, height, width = guide.shape
    down, across = search.home if home else search.away
    rows, columns = PANE_ROWS * down, LANES * across
    extent = max(search.side, PATCH)
    top = clamp(y - rows // 2, 0, height - extent - rows + 1)
    left = clamp(x - columns // 2 + 1, 0, width - extent - columns + 1)
    corner = (frame * height + top) * width + left
    costs, filled = work.costs, 0
    for column in range(0, columns, LANES):
        for row in range(0, rows, PANE_ROWS):
            start = corner + row * width + column
            if search.side == PATCH:
                measure_pane(guide, reference, start, search.depth, PATCH, costs, filled, search.skip)
            elif search.side == SMALL_PATCH:
                measure_pane(guide, reference, start, search.depth, SMALL_PATCH, costs, filled)
            else:
                measure_pane(guide, reference, start, search.depth, search.side, costs, filled)
            if search.reach:
                _confine(costs, filled, top + row - y, left + column - x, search.reach)
            filled += PANE
    inside = 0 <= y - top < rows and 0 <= x - left < columns
    centre = (((x - left) >> 3) * rows + y - top) * LANES + ((x - left) & 7) if inside else -1
    taken = lowest(_tag_costs(costs, filled, centre, -_FAR if home else search.head_start * unit))
    for place in range(min(search.per_frame * (2 if home else 1), filled - home)):
        if place:
            taken = lowest(_next_best(costs, filled, taken))
        row, column = tag_of(taken) >> 3, tag_of(taken) & 7
        while row >= rows:
            row, column = row - rows, column + LANES
        work.scores[np.uintp(count)] = first(taken)
        work.candidates[np.uintp(count)] = corner + row * width + column
        count += 1
        if place == 0:
            y, x = top + row, left + column
    return count, y, x


_search_track = tracker(_search_frame)


@inline
def _tag_costs(costs: Floats, filled: int, centre: int, head_start: float) -> Vector:
    """Tag each cost with its place, after a `head_start` for the `centre`. Returns each lane's least."""
    least, zero, away = splat(np.inf), splat(0), ramp() - splat(centre)
    for pane in range(0, filled, PANE):
        for row in range(PANE_ROWS):
            at = pane + row * LANES
            lead = where_less(away * away, splat(0.5), splat(head_start), zero)
            cost = tag(maximum(load(costs, at) - lead, zero), at)
            store(costs, at, cost)
            least, away = minimum(least, cost), away + splat(LANES)
    return least


@inline
def _next_best(costs: Floats, filled: int, taken: Vector) -> Vector:
    """Tagged costs are distinct, so it is the least of those above the last."""
    least = splat(np.inf)
    for pane in range(0, filled, PANE):
        for row in range(PANE_ROWS):
            cost = load(costs, pane + row * LANES)
            least = minimum(least, where_less(taken, cost, cost, splat(np.inf)))
    return least


@inline
def _confine(costs: Floats, at: int, down: int, across: int, reach: int) -> None:
    """Rule out the patches of a pane that are too far. Its first is so far `down` and `across`."""
    offsets = ramp() + splat(across)
    for row in range(PANE_ROWS):
        limit, place = splat((reach + 0.5) ** 2 * (abs(down + row) <= reach)), at + row * LANES
        store(costs, place, where_less(offsets * offsets, limit, load(costs, place), splat(_FAR / 2)))


@inline
def _keep_best(work: _Workspace, count: int, out: Offsets) -> None:
    """Sort the best candidates into `out`. Counting those ahead of each needs no branch to mispredict."""
    scores = work.scores
    store(scores, count, splat(2 * _FAR))
    for at in range(0, count, LANES):
        store(scores, at, tag(load(scores, at), at))
    for at in range(0, count, LANES):
        own, ahead = load(scores, at), splat(0)
        for other in range(count):
            ahead = ahead + where_less(broadcast(scores, other), own, splat(1), splat(0))
        store(work.ranks, at, ahead)
    for candidate in range(count):
        work.ranked[np.uint32(work.ranks[candidate])] = work.candidates[candidate]
    for rank in range(min(len(out), count)):
        out[rank] = work.ranked[rank]


@inline
def _count_below(scores: Floats, count: int, limit: Vector) -> int:
    below = splat(0)
    for at in range(0, count, LANES):
        below = below + where_less(load(scores, at), limit, splat(1), splat(0))
    return int(first(total(below)))
