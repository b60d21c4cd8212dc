"""People measure light in these data, so denoising must keep it."""

import numpy as np
import pytest
from scipy import ndimage

from clearstack import denoise, estimate_noise
from scans import ct_noise
from scenes import noisy, pan, rms

_SEEDS = np.random.default_rng(0).random((16, 96, 96)) < 3e-4
_BLOBS = ndimage.gaussian_filter(1.0 * _SEEDS, (2, 4, 4))
CELLS = np.clip(_BLOBS / np.quantile(_BLOBS, 0.99), 0, 1.5)


@pytest.mark.parametrize("kind", ["volume", "video"])
@pytest.mark.parametrize(("peak", "dark"), [(1, 0.02), (5, 0.05), (20, 2)])
@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (37, 100)])
def test_few_photons_keep_their_light(kind, peak, dark, gain, offset):
    truth = peak * CELLS + dark
    counts = np.random.default_rng(1).poisson(truth)
    result = (denoise((gain * counts + offset).astype(np.uint16), kind=kind, bits=32) - offset) / gain
    assert rms(result, truth) < 0.5 * rms(counts, truth)
    for region in (np.s_[:], np.s_[:, :48], np.s_[:, :, 48:]):
        assert result[region].mean() == pytest.approx(counts[region].mean(), rel=0.01)


def test_sparse_counts_in_rgb_keep_their_light():
    truth = np.stack([2 * CELLS + 0.03, CELLS[::-1] + 0.05, CELLS[:, ::-1] + 0.02], -1)
    counts = np.random.default_rng(1).poisson(truth).astype(np.float32)
    np.testing.assert_allclose(
        denoise(counts, kind="video").mean((0, 1, 2)), counts.mean((0, 1, 2)), rtol=0.01
    )


def test_points_on_an_exact_black_are_no_photons():
    stars = ndimage.gaussian_filter(500.0 * (np.random.default_rng(0).random((96, 96)) < 0.005), 0.6).round()
    clip = np.stack([np.roll(stars, t, 1) for t in range(8)]).astype(np.float32)
    assert estimate_noise(clip).channels[0].skew == 0
    assert rms(denoise(clip), clip) < 0.1 * clip.std()


@pytest.mark.parametrize("kind", ["volume", "video"])
def test_a_photomultiplier_keeps_its_means(kind):
    rng = np.random.default_rng(0)
    signal = np.float32(300 * rng.gamma(rng.poisson(pan(12, 96, 128, speed=(0, 0)) / 50), 1))
    model = estimate_noise(signal, kind=kind)
    assert model.impulse_share == 0
    assert model.channels[0].skew > 0.5
    before, after = (
        one.reshape(12, 3, 32, 4, 32).mean((0, 2, 4)) for one in (signal, denoise(signal, kind=kind))
    )
    np.testing.assert_allclose(after, before, rtol=0.01)


@pytest.mark.parametrize("preset", ["fast", "balanced"])
@pytest.mark.parametrize("counted", [True, False])
def test_a_flash_keeps_its_peak(preset, counted):
    rng, (y, x) = np.random.default_rng(3), np.indices((100, 100))
    cells = [
        np.hypot(y - row, x - column) < 4.6 for row in range(13, 100, 25) for column in range(12, 100, 25)
    ]
    light, onsets = np.full((36, 100, 100), 2.0), rng.integers(8, 28, len(cells))
    for cell, onset in zip(cells, onsets, strict=True):
        since = np.arange(len(light)) - onset
        light[:, cell] = (4 + 4 * (since >= 0) * np.exp(-since.clip(0) / 4))[:, None]
    clip = np.float32(rng.poisson(light)) if counted else noisy(light, 2)

    def rise(frames):
        return np.mean(
            [frames[t][c].mean() - frames[: t - 2, c].mean() for c, t in zip(cells, onsets, strict=True)]
        )

    assert rise(denoise(clip, kind="video", preset=preset)) > 0.85 * rise(clip)


def test_a_faint_lesion_stays_in_back_projected_noise():
    z, y, x = np.indices(shape := (16, 160, 160))
    inside = np.sqrt((z - 8) ** 2 + (y % 32 - 16.2) ** 2 + (x % 32 - 16.4) ** 2) <= 2
    scan = 50 * inside + ct_noise(shape, 30)
    assert denoise(scan, kind="volume")[inside].mean() > 0.75 * scan[inside].mean()
