"""What the eye catches, and a PSNR does not."""

import numpy as np
import pytest

from clearstack import denoise
from scenes import grainy, noisy, pan, picture, psnr, rms

PRESETS = ["fast", "balanced", "best"]


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("blur", [0, (0, 0.7, 0.7)], ids=["white", "coloured"])
def test_pure_noise_comes_out_flat(preset, blur):
    result = denoise(grainy(np.full((16, 96, 96), 100.0), 20, blur), preset=preset)
    assert result.mean() == pytest.approx(100, abs=0.4)
    assert result.std() < (4 if blur else 1.2)
    assert np.abs(result - 100).max() < (30 if blur else 15)
    steps = np.abs(np.diff(result)).mean((0, 1))[8:88].reshape(-1, 8).mean(0)
    assert steps.max() < 1.5 * steps.min()  # no grid


@pytest.mark.parametrize("preset", PRESETS)
def test_a_shallow_16_bit_ramp_shows_no_steps(preset):
    ramp = np.broadcast_to(np.linspace(30000, 30256, 128), (12, 64, 128))  # one step of 8 bits
    result = denoise(np.rint(noisy(ramp, 40)).astype(np.uint16), preset=preset)
    assert rms(result, ramp) < 4
    slopes = np.diff(result.mean((0, 1))[4:-4:4]) / 4
    np.testing.assert_allclose(slopes, 2, atol=1)  # a step has 0; what noise is left reaches 0.9
    assert np.percentile(np.abs(np.diff(result.astype(int))), 99) < 10


@pytest.mark.parametrize("preset", PRESETS)
def test_a_faint_moving_object_leaves_no_trail(preset):
    background = pan(16, 64, 128, speed=(0, 0))
    places = [np.s_[24:40, 8 + 6 * t : 24 + 6 * t] for t in range(16)]
    clean = background.copy()
    for t, place in enumerate(places):
        clean[t][place] += 10
    extra = denoise(noisy(clean, 10), preset=preset) - background
    inside, behind, ahead = (
        np.mean([extra[t, 26:38, 6 * t + start : 6 * t + stop].mean() for t in range(3, 13)])
        for start, stop in ((10, 22), (-4, 6), (26, 36))
    )
    assert inside > 8.5
    assert max(abs(behind), abs(ahead)) < 1


@pytest.mark.parametrize("clean", [picture(128, 128), pan(10, 64, 64)], ids=["image", "video"])
def test_slower_presets_are_better_and_bm3d_is_among_them(clean):
    data = noisy(clean, 20)
    fast, balanced, best = (psnr(denoise(data, preset=preset), clean) for preset in PRESETS)
    assert psnr(data, clean) + 9 < fast < balanced < best
    assert psnr(denoise(data, method="bm3d"), clean) > fast
