import numpy as np
import pytest

from clearstack.tasks.pixels.shrinking import shrink
from clearstack.tasks.registration.cuts import find_changes, thumbnails
from clearstack.tasks.registration.motion import estimate_motion
from scenes import noisy, pan, picture


@pytest.mark.parametrize("speed", [(0, 0), (1, 2), (0, 30), (30, 5)])
@pytest.mark.parametrize("sigma", [0, 30])
def test_a_pan_is_measured(speed, sigma):
    vectors = estimate_motion(noisy(pan(4, 240, 320, speed), sigma)).vectors
    for found, truth in ((vectors[:-1, 0], -np.array(speed)), (vectors[1:, 1], np.array(speed))):
        assert np.mean(np.abs(found - truth).max(-1) < 0.6) > 0.85


def test_an_object_keeps_its_own_motion():
    frames = np.stack([picture(160, 224)] * 3)
    for t in range(3):
        frames[t, 48:112, 60 + 7 * t : 140 + 7 * t] = picture(64, 80, seed=5)
    vectors = estimate_motion(noisy(frames, 5)).vectors[0, 0]
    np.testing.assert_allclose(np.median(vectors[4:6, 5:8], (0, 1)), (0, 7), atol=1)
    np.testing.assert_allclose(vectors[:2], 0, atol=0.5)


@pytest.mark.parametrize(("down", "across"), [(2, 2), (1, 2), (3, 5)])
def test_shrink_is_a_box_mean(down, across):
    frames = noisy(np.zeros((2, 19, 23)), 1)
    boxes = frames[:, : 19 // down * down, : 23 // across * across].reshape(2, -1, down, 23 // across, across)
    np.testing.assert_allclose(shrink(frames, down, across), boxes.mean((2, 4)), atol=1e-6)


def cuts(frames, sigma):
    return find_changes(thumbnails(noisy(frames, sigma))).cuts


@pytest.mark.parametrize("sigma", [0, 10, 40])
def test_cuts_are_found_however_close(sigma):
    shots = [pan(length, 160, 200, seed=seed) for seed, length in enumerate((9, 1, 3, 8))]
    assert cuts(np.concatenate(shots), sigma) == [9, 10, 13]


def test_a_cut_of_low_contrast_is_found():
    assert cuts(np.concatenate([pan(8, 160, 200, seed=seed) for seed in (0, 1)]) / 8, 15) == [8]


@pytest.mark.parametrize(
    "frames",
    [
        pan(12, 240, 320, (0, 30)),
        pan(8, 160, 200, (3, 5)).repeat(3, axis=0),
        pan(20, 160, 200) * np.linspace(1, 0.3, 20)[:, None, None],
        np.zeros((12, 160, 200)),
    ],
    ids=["fast pan", "repeated frames", "fade", "nothing"],
)
@pytest.mark.parametrize("sigma", [0, 25])
def test_these_are_no_cuts(frames, sigma):
    assert cuts(frames, sigma) == []
