import math

import numpy as np
import pytest

from bursts import mean_error, scene
from clearstack.tasks.burst.orsa import dominant_plane, log_false_alarms
from clearstack.tasks.pixels import equalization
from scenes import rms


def test_the_number_of_false_alarms_is_its_formula():
    errors = np.linspace(0.2, 9, 12)
    expected = [
        8 * math.comb(12, k) * math.comb(k, 4) * (np.pi * errors[k - 1] ** 2 / 1e4) ** (k - 4)
        for k in range(5, 13)
    ]
    np.testing.assert_allclose(log_false_alarms(errors, 1e4), np.log(expected))


def test_all_shots_agree_on_one_plane_even_where_one_alone_would_not():
    rng = np.random.default_rng(0)
    points, near = rng.uniform(0, 400, (100, 2)).astype("f4"), np.arange(100) >= 60
    shifts = [(5, 1), (-3, 4), (2, -6), (7, 7)]
    matches = [
        np.float32(points + np.where(near[:, None], 3, 1) * s + rng.normal(0, 0.2, (100, 2))) for s in shifts
    ]
    matches[3][:35] = np.nan  # here the nearer plane has more points
    *found, stranger = dominant_plane(points, [*matches, rng.permutation(points)], 400 * 400)
    for homography, (x, y) in zip(found, shifts, strict=True):
        assert mean_error(homography, np.array([[1.0, 0, x], [0, 1, y], [0, 0, 1]]), (400, 400)) < 0.3
    assert stranger is None or mean_error(stranger, np.eye(3), (400, 400)) > 20


def test_the_midway_of_two_lights_is_their_mean_whatever_moves():
    truth = scene()
    shots = [truth, 255 * (truth / 255) ** 0.7]
    shots[1][:30, :60] = 250
    tones = equalization.to_midway([equalization.tones_between(shot, truth) for shot in shots])
    for own, shot in zip(tones, shots, strict=True):
        assert rms(own.apply(shot)[30:], np.mean(shots, axis=0)[30:]) < 0.5


def test_a_sliding_midway_drops_a_flicker_and_keeps_a_fade():
    fade = np.linspace(100, 40, 60)[:, None] + 20 * equalization.SHARES
    assert equalization.sliding_midway(fade + 8 * (-1) ** np.arange(60)[:, None]) == pytest.approx(
        fade, abs=2.5
    )
