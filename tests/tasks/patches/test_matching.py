import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clearstack.tasks.patches.matching import Search, match
from clearstack.tasks.patches.tracks import PULL, Motion
from clearstack.tasks.registration.motion import estimate_motion
from references import places
from scenes import noisy, pan

SEARCH = Search(size=8, depth=1, step=8, stride=1, radius=3, per_frame=2, head_start=0.0)


def steady(length, down=0, across=0):
    vectors = np.broadcast_to(
        np.float32([(down, across), (-down, -across)])[:, None, None], (length, 2, 1, 1, 2)
    )
    return Motion(vectors.copy(), 8.0, 8.0)


def tracked_distances(guide, search, t, y, x, speed):
    """The distances of one group, by exhaustive search of each window on the track."""
    length, height, width = guide.shape
    reference, last = guide[t : t + search.depth, y : y + 8, x : x + 8], length - search.depth

    def best(frame, centre, rows, columns, count):
        top = np.clip(centre[0] - rows // 2, 0, height - 7 - rows)
        left = np.clip(centre[1] - columns // 2 + 1, 0, width - 7 - columns)
        window = [(i, j) for i in range(top, top + rows) for j in range(left, left + columns)]
        frames = guide[frame : frame + search.depth]
        return sorted((np.sum((frames[:, i : i + 8, j : j + 8] - reference) ** 2), i, j) for i, j in window)[
            :count
        ]

    found = best(t, (y, x), 5 * search.home[0], 8 * search.home[1], 2 * search.per_frame + 1)
    earliest = np.clip(t - search.radius, 0, max(last - 2 * search.radius, 0))
    for sign, end in ((1, min(earliest + 2 * search.radius, last)), (-1, earliest)):
        track = np.array([y, x], float)
        for frame in range(t + sign, end + sign, sign):
            track += sign * np.array(speed)
            found += (nearest := best(frame, np.rint(track).astype(int), 5, 8, search.per_frame))
            track += PULL * (np.array(nearest[0][1:]) - track)
    return sorted(cost for cost, *_ in found)[: search.size]


@given(
    st.integers(0, 999),
    st.integers(1, 9),
    st.sampled_from([1, 2]),
    st.sampled_from([8, 16]),
    st.integers(-3, 3),
)
def test_groups_are_those_of_an_exhaustive_search(seed, length, depth, size, speed):
    guide = noisy(pan(length, 26, 33, seed=seed), 10, seed) / 10
    search = SEARCH._replace(size=size, depth=depth).fitted(guide.shape)
    groups = match(guide, steady(length, speed, 1), SEARCH._replace(size=size, depth=depth))
    agreed = []
    for corners in groups.corners[:: max(len(groups.corners) // 12, 1)]:
        patches = np.array([guide[box] for box in places(guide.shape, corners, groups.depth)])
        expected = tracked_distances(guide, search, *np.unravel_index(corners[0], guide.shape), (speed, 1))
        agreed.append(np.allclose(np.sum((patches - patches[0]) ** 2, (1, 2, 3)), expected, rtol=1e-3))
    assert np.mean(agreed) >= 0.9  # costs within 1 in 4096 tie, and may send a track another way


@given(
    st.integers(1, 7),
    st.integers(24, 45),
    st.integers(24, 45),
    st.sampled_from([1, 2]),
    st.sampled_from([8, 64]),
)
def test_references_cover_a_flat_clip_with_distinct_patches(length, height, width, depth, size):
    guide = np.zeros((length, height, width), np.float32)
    groups = match(guide, steady(length), SEARCH._replace(size=size, depth=depth, stride=depth))
    for box in places(guide.shape, groups.corners[:, 0], groups.depth):
        guide[box] = 1
    assert guide.all()
    assert all(len(set(corners)) == size for corners in groups.corners.tolist())
    t, y, x = np.unravel_index(groups.corners, guide.shape)
    assert t.max() + groups.depth <= length
    assert y.max() + 8 <= height
    assert x.max() + 8 <= width


@pytest.mark.parametrize("speed", [(0, 0), (2, 3), (0, 30), (30, 0), (21, 21)])
def test_the_search_follows_a_fast_pan(speed):
    guide = noisy(pan(7, 288, 320, speed), 6) / 6
    groups = match(guide, estimate_motion(guide), SEARCH._replace(per_frame=1, head_start=0.25))
    t, y, x = np.unravel_index(groups.corners, guide.shape)
    inner = (t[:, 0] == 3) & (abs(y[:, 0] - 140) < 40) & (abs(x[:, 0] - 156) < 56)
    y, x = (y + speed[0] * t)[inner], (x + speed[1] * t)[inner]
    on_track = (abs(y - y[:, :1]) <= 1) & (abs(x - x[:, :1]) <= 1) & (t[inner] != 3)
    assert on_track.sum(1).mean() > 5  # of the 6 other frames
