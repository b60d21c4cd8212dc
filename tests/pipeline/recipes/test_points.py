"""Points of light and skewed noise are measurements, and the repair of impulses must leave them alone."""

import numpy as np
import pytest
from scipy import ndimage

from clearstack import denoise, estimate_noise
from clearstack.tasks.completion.refill import refill
from clearstack.tasks.completion.stuck import stuck_pixels
from clearstack.tasks.estimation.impulses import measure_impulses
from clearstack.tasks.noise.model import ChannelNoise, Impulses
from scenes import as_bytes, noisy, pan, rms, spoilt

SIDE, SKY, SIGMA = 128, 30, 4
SCENE = pan(6, SIDE, SIDE)


def light(places, peaks, width):
    """One frame of Gaussian points. `width` is their FWHM."""
    profiles = np.exp(-4 * np.log(2) * np.square((np.arange(SIDE) - np.asarray(places)[..., None]) / width))
    return (profiles[:, 0].T * peaks) @ profiles[:, 1]


def stars(length, count, width, peaks=(30, 200), drift=0.0, twinkle=0.0):
    rng = np.random.default_rng(count)
    places, peaks = rng.uniform(0, SIDE, (count, 2)), np.geomspace(*peaks, count)
    return np.stack(
        [
            light((places + drift * t) % SIDE, peaks * rng.lognormal(0, twinkle, count), width)
            for t in range(length)
        ]
    )


def exposed(points):
    return as_bytes(noisy(SKY + points, SIGMA))


def measured(clip, **options):
    clip = np.asarray(clip, np.float32)
    return measure_impulses([clip[t : t + 2] for t in range(0, len(clip), 2)], **options)


def multiplied(rate, shape, read):
    """A photomultiplier's output: each photon's gain is 40 on average, and has a gamma distribution."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(rate * SCENE / 128)
    return 40 * (rng.gamma(counts * shape, 1 / shape) + rng.normal(0, read, counts.shape))


@pytest.mark.parametrize("length", [1, 6])
@pytest.mark.parametrize("width", [1.2, 2])
@pytest.mark.parametrize("count", [30, 300, 2000])
@pytest.mark.parametrize("peaks", [(40, 40), (30, 200), (100, 3000)], ids=["faint", "mixed", "saturated"])
def test_stars_are_no_impulses(length, width, count, peaks):
    field = stars(length, count, width, peaks, drift=2.6, twinkle=0.3)
    for clip in (exposed(field), 255 - exposed(field), noisy(SKY + field, SIGMA)):
        assert measured(clip) == Impulses()


@pytest.mark.parametrize("length", [1, 6])
@pytest.mark.parametrize("rate", [0.003, 0.05, 1, 10])
@pytest.mark.parametrize("shape", [1, 4, 400])
@pytest.mark.parametrize("read", [0, 0.1])
def test_a_photomultiplier_makes_no_impulses(length, rate, shape, read):
    clip = multiplied(rate, shape, read)[:length]
    assert measured(clip) == Impulses()
    assert measured(clip.round().clip(0, 120 + 80 * rate)) == Impulses()


@pytest.mark.parametrize("rate", [0.002, 0.02, 0.3, 2])
@pytest.mark.parametrize("gain", [1, 7.3, 255])
def test_sparse_counts_are_no_impulses(rate, gain):
    counts = gain * np.random.default_rng(0).poisson(rate * SCENE / 128)
    assert measured(counts) == measured(counts[:1]) == measured(counts.clip(0, 255)) == Impulses()


@pytest.mark.parametrize("share", [0, 0.02])
def test_a_satellite_keeps_its_peak(share):
    sky, times = stars(12, 80, 1.4), np.arange(12)
    clip = exposed(sky + [light([(60, 8 + 7 * t)], 60, 1.4) for t in times])
    result = denoise(spoilt(clip, share, extremes=False), kind="video")
    assert np.mean((result - sky - SKY)[times, 60, 8 + 7 * times]) > 0.55 * 60


@pytest.mark.parametrize("length", [1, 6])
def test_a_star_field_keeps_its_flux(length):
    field = stars(length, 300, 1.4, (60, 200), drift=0.4)
    result = denoise(noisy(SKY + field, SIGMA), kind="video")
    assert np.sum(result - SKY) == pytest.approx(field.sum(), rel=0.03)
    assert rms(result, SKY + field) < SIGMA


@pytest.mark.parametrize("length", [1, 6])
@pytest.mark.parametrize("extremes", [True, False])
def test_impulses_among_stars_go_and_the_stars_stay(length, extremes):
    field = stars(length, 150, 1.4, (80, 200), drift=0.4)
    sound = exposed(field)
    clip = spoilt(sound, 0.03, extremes=extremes)
    assert estimate_noise(clip, kind="video").impulse_share == pytest.approx(0.03, rel=0.3)
    result = denoise(clip, kind="video") - np.float32(SKY)
    peaks = (field == ndimage.maximum_filter(field, (1, 3, 3))) & (field > 40) & (clip == sound)
    assert result[peaks].sum() > 0.85 * field[peaks].sum()
    left = result[(clip != sound) & (field < 1)]
    like_a_point = np.abs(left) > 8 * SIGMA  # three impulses side by side may look just like one
    assert like_a_point.mean() < 0.003
    assert rms(left[~like_a_point]) < SIGMA


def test_salt_and_pepper_are_found_where_unclipped_noise_reaches_past_them():
    assert measured(spoilt(noisy(SCENE, 25), 0.1)).share > 0.05


def test_the_steps_of_flat_chroma_are_no_impulses():
    chroma = np.rint(127 + ndimage.gaussian_filter(noisy(0 * SCENE, 0.8), (0, 0.8, 0.8))).clip(126, 128)
    assert measured(chroma) == measured(chroma[:1]) == Impulses()


def test_impulses_are_found_on_a_flat_picture_with_no_other_noise():
    assert measured(spoilt(np.full(SCENE.shape, 128), 0.05)).share == pytest.approx(0.05, rel=0.2)


def test_bars_do_not_hide_impulses():
    clip = np.pad(spoilt(as_bytes(noisy(SCENE, 5)), 0.05, extremes=False), ((0, 0), (32, 32), (0, 0)))
    assert measured(clip).random == pytest.approx(0.05, rel=0.2)


def test_salt_needs_no_pepper_if_it_is_common():
    salted = np.random.default_rng(1).random(SCENE.shape) < 0.02
    found = measured(np.where(salted, 255, as_bytes(noisy(SCENE, 5))))
    assert found.share == found.salt == pytest.approx(0.02, rel=0.2)


@pytest.mark.parametrize("count", [3, 200])
def test_hot_specks_are_repaired_only_on_insistence(count):
    rng = np.random.default_rng(2)
    field = stars(1, 40, 1.4, (80, 200))
    clip = noisy(SKY + field, SIGMA) / SIGMA
    specks = np.zeros(clip.shape, bool)
    specks.flat[rng.choice(np.flatnonzero(ndimage.maximum_filter(field, 5) < 1), count, replace=False)] = True
    clip[specks] += 15 + rng.exponential(10, count)
    assert measured(clip) == Impulses()
    found = measured(clip, insist=True)
    assert 0 < found.share < 5 * specks.mean()
    result = SIGMA * refill(clip.copy(), found, (0, 0, 0)) - SKY
    assert rms(result[specks]) < SIGMA
    assert result[field > 40].sum() == pytest.approx(field[field > 40].sum(), rel=0.05)


def test_insisting_leaves_plain_noise_as_it_is():
    clip = noisy(SCENE / 10, 1)
    found = measured(clip, insist=True)
    assert 0 < found.share < 1e-3
    assert rms(refill(clip.copy(), found, (0, 0, 0)), clip) < 0.05


@pytest.mark.parametrize("width", [1.2, 1.6, 3])
@pytest.mark.parametrize("offset", [(0, 0), (0.3, 0), (0.2, 0.3)])
def test_a_saturated_star_is_no_stuck_pixel(width, offset):
    clip = exposed(np.stack([light([np.add((40, 50), offset)], 340, width)] * 8))
    assert (clip[:, 40, 50] == 255).all()
    clip[:, 90, 20], clip[:, 100, 70], clip[:, 0, 5] = 255, 0, 120
    found = stuck_pixels(clip.astype(np.float32), ChannelNoise(SIGMA))
    assert np.argwhere(found).tolist() == [[0, 5], [90, 20], [100, 70]]
