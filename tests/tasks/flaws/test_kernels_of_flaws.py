"""The kernels against plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from clearstack.tasks.flaws import guessing
from clearstack.tasks.flaws.film.dust import probes
from clearstack.tasks.flaws.film.dust.suspects import find_suspects
from clearstack.tasks.flaws.film.scratches import courses, flanks, lines, outlines
from clearstack.tasks.flaws.pairs import Pair
from clearstack.tasks.kernels.jit import kernel
from scenes import noisy, picture


def test_suspects_are_the_clusters_beyond_the_range_of_both_neighbours():
    frame, one, other = (noisy(picture(60, 70), 4, seed) for seed in range(3))
    frame[10:14, 20:26], frame[40:43, 3:5] = 255, 0
    one[:, :8] = np.nan
    both = np.stack([one, other])
    high, low = (
        sign * ndimage.maximum_filter(np.nanmax(sign * both, 0), 3, mode="nearest") for sign in (1, -1)
    )
    slack, far = 2.5 + 0.2 * (high - low), ~(np.abs(frame - both) <= 5).any(0)
    expected = []
    for sign, marks in ((1, far & (frame > high + slack)), (-1, far & (frame < low - slack))):
        joined = ndimage.label(ndimage.maximum_filter(marks, 2), np.ones((3, 3)))[0] * marks
        expected += [[y.start, x.start, y.stop, x.stop, sign] for y, x in ndimage.find_objects(joined)]
    assert len(expected) > 4
    assert sorted(find_suspects(frame, one, other, 5).tolist()) == sorted(expected)


@kernel
def probed(frame, other, box, probe):
    count = probes.take(frame, box, 3, 5, probe)
    _, dy, dx = probes.search(other, probe, count, 9.0, 2, -1)
    return (
        count,
        dy,
        dx,
        probes.fit(other, probe, count, dy, dx),
        probes.error_at(other, probe, count, 9.0, 0, 0),
    )


@pytest.mark.parametrize("box", [(20, 30, 24, 33), (14, 22, 44, 50), (0, 12, 3, 15)])
def test_a_ring_is_found_again_whatever_it_encloses(box):
    whole, (top, left, bottom, right) = noisy(picture(80, 90), 6), box
    frame, other = whole[10:70, 10:80].copy(), whole[5:65, 16:86] - 9
    frame[top:bottom, left:right] = 0
    probe = probes.blank_probe()
    padded = (np.pad(one, probes.PAD, "edge") for one in (frame, other))
    count, dy, dx, (light, misfit), error = probed(*padded, np.array(box, np.int32), probe)
    ys, xs = probe.ys[:count], probe.xs[:count]
    assert 20 < count <= 96
    assert set(np.max([top - ys, ys + 1 - bottom, left - xs, xs + 1 - right], 0)) <= {3, 4, 5}
    assert (dy, dx, light, misfit) == pytest.approx((5, -6, 9, 0), abs=1e-4)
    assert error == pytest.approx(np.abs(frame[ys, xs] - 9 - other[ys, xs]).mean(), 1e-5)


def test_a_ridge_is_the_lesser_step_to_its_two_sides():
    frame = noisy(picture(40, 50), 9)
    bands, expected = frame.reshape(5, 8, 50).mean(1), np.zeros((2, 5, 50))
    for (n, sign), side in itertools.product(enumerate((1, -1)), (2, 4)):
        steps = [sign * (bands[:, side:-side] - bands[:, at:][:, : 50 - 2 * side]) for at in (0, 2 * side)]
        expected[n, :, side:-side] = np.maximum(expected[n, :, side:-side], np.min(steps, 0))
    np.testing.assert_allclose(lines.ridges_of(frame), expected, atol=1e-4)


@pytest.mark.parametrize(("sign", "slope"), [(1, 0), (-1, 0.05), (1, -0.09)])
def test_a_line_and_its_pixels_are_found(sign, slope):
    frame, rows = noisy(picture(160, 90), 3), np.arange(32, 160)
    lefts = np.rint(40.2 + slope * rows).astype(int)
    frame[rows, lefts] += 40 * sign
    frame[rows, lefts + 1] += 40 * sign
    (line,) = lines.find_lines(lines.ridges_of(frame), 3)
    assert (line.sign, line.top, line.contrast) == pytest.approx((sign, 32, 40), 0.3)
    np.testing.assert_allclose(line.columns(rows), 40.7 + slope * rows, atol=0.5)
    runs = outlines.outline(frame, line)
    assert runs[:, 0].tolist() == rows.tolist()
    assert set(runs[:, 2]) == {2}
    assert (runs[:, 1] == lefts).mean() > 0.9
    assert not len(outlines.outline(noisy(picture(160, 90), 3), line))


def test_the_path_is_the_best_of_all():
    matches, path = np.random.default_rng(1).normal(0, 3, (6, 4)).astype(np.float32), np.zeros(6, np.int32)
    outlines._follow(matches, np.empty_like(matches), path)
    paths = np.array([one for one in itertools.product(range(4), repeat=6) if abs(np.diff(one)).max() < 2])
    sums = matches[range(6), paths].sum(1) - outlines._TURN * np.abs(np.diff(paths)).sum(1)
    assert path.tolist() == paths[sums.argmax()].tolist()


@pytest.mark.parametrize(
    ("left", "right"), [((0, 0), (0, 0)), ((0.4, -0.3), (0, 1.6)), ((-2, 5.2), (-2, 5.2))]
)
def test_the_flanks_of_a_line_are_registered_each_by_itself(left, right):
    later = picture(120, 128)
    sides = (ndimage.shift(later, shift, order=3, mode="mirror") for shift in (left, right))
    earlier = np.where(np.arange(128) < 64, *sides) + 7
    earlier[:, 64] = later[:, 64] = 255
    pair = Pair.of(
        *(ndimage.gaussian_filter(noisy(one, 3, n), 0.7) for n, one in enumerate((earlier, later)))
    )
    shifts = flanks.flank_shifts(lines.Line(1, 64.0, 0.0, 0, 120), pair, 2.5)
    np.testing.assert_allclose(shifts, [left, right], atol=0.15)


@pytest.mark.parametrize("opacity", [0, 0.5, 1])
def test_the_transparency_of_a_line_is_what_it_lets_through(opacity):
    frame = ndimage.gaussian_filter(picture(160, 90), (0, 6))
    frame[:, 40] += 30 + opacity * (200 - frame[:, 40])
    found = flanks.transparency(lines.Line(1, 40.0, 0.0, 0, 160), noisy(frame, 2))
    assert found == pytest.approx(1 - opacity, abs=0.08)


TIMES = np.arange(31)
SHAKE, REST = 3 * np.sin(TIMES / 2), 0.0 * TIMES


def steps_of(own, flank, dominant, transparency):
    moves = np.diff([own, flank, flank, dominant]).T
    return {t: courses.Step(1, 1, transparency, *move) for t, move in enumerate(moves, 1)}


@pytest.mark.parametrize(
    ("own", "flank", "dominant", "transparency", "expected"),
    [
        pytest.param(SHAKE, SHAKE, SHAKE, 1, False, id="in step"),
        pytest.param(1.7 * SHAKE, SHAKE, SHAKE, 0, False, id="nearer"),
        pytest.param(SHAKE + 2 * TIMES, SHAKE, SHAKE, 0, False, id="crossing"),
        pytest.param(REST, REST, REST, 1, False, id="all at rest"),
        pytest.param(REST, SHAKE, REST, 0, False, id="a pole with life behind it"),
        pytest.param(REST, SHAKE, REST, 1, True, id="life shows through it"),
        pytest.param(REST, SHAKE, SHAKE, 0, True, id="left behind by the camera"),
        pytest.param(SHAKE, REST, REST, 0, True, id="wandering"),
        pytest.param(SHAKE / 8, REST, REST, 0, False, id="a trembling wire"),
        pytest.param(SHAKE / 8, REST, REST, 1, True, id="a trembling scratch"),
    ],
)
def test_a_course_tells_a_scratch(own, flank, dominant, transparency, expected):
    assert courses.is_scratch(list(steps_of(own, flank, dominant, transparency).values())) == expected


def test_the_frames_in_which_the_scene_carried_a_track_are_known():
    own = np.minimum(TIMES, 12) * 1.2
    assert list(courses.carried(steps_of(own, 1.2 * TIMES, 1.2 * TIMES, 1))) == list(range(13))


def test_the_detail_that_shows_through_a_scratch_is_kept():
    truth = np.full((1, 60, 20), 100, np.uint8)
    truth[:, ::5, 8:11] = 70
    flags = np.broadcast_to((np.arange(20) > 7) & (np.arange(20) < 11), truth.shape)
    plane, places = truth + np.uint8(40) * flags, np.nonzero(flags)
    guessing.see_through(plane, places, flags, 255)
    np.testing.assert_array_equal(plane[:, 4:], truth[:, 4:])


def test_a_guess_across_a_line_is_linear():
    truth = np.broadcast_to(np.arange(20, dtype=np.uint8) * 9, (2, 30, 20))
    flags = np.broadcast_to((np.arange(20) > 6) & (np.arange(20) < 11), truth.shape)
    plane = np.where(flags, 255, truth)
    guessing.interpolate(plane, np.nonzero(flags), flags, 255)
    np.testing.assert_array_equal(plane, truth)


def test_whole_numbers_lose_a_fraction_on_average_and_stay_saturated():
    given = np.random.default_rng(0).integers(50, 200, (20, 40, 12)).astype(np.uint16)
    given[:, 0, ::2], given[:, 30:] = 1023, 64
    plane, offsets = given.copy(), np.broadcast_to(np.linspace(-2, 2, 12, dtype=np.float32), (40, 12))
    guessing.subtract(plane, offsets, (0, 0), 1023)
    np.testing.assert_allclose((given - plane.astype(float))[:, 1:30].mean((0, 1)), offsets[0], atol=0.03)
    assert (plane[:, 0, ::2] == 1023).all()
    assert (plane[:, 30:] == 64).all()
