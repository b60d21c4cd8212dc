import dask.array as da
import numpy as np
import pytest
import xarray as xr

import clearstack
from scenes import as_bytes, colour_pan, noisy, pan, psnr, rms

presets = pytest.mark.parametrize("preset", ["fast", "balanced"])


@pytest.mark.parametrize(("preset", "need"), [("fast", 34.7), ("balanced", 36.0)])
def test_blind_denoising_reaches_its_quality(preset, need):
    clean = pan(20, 96, 128)
    blind = psnr(clearstack.denoise(noisy(clean, 20), preset=preset), clean)
    assert blind > need
    assert blind > psnr(clearstack.denoise(noisy(clean, 20), preset=preset, sigma=20), clean) - 0.15


def test_colour_gains_on_its_channels_filtered_apart():
    clean = colour_pan(12, 64, 80)
    damaged = noisy(clean, 20)
    apart = np.stack([clearstack.denoise(damaged[..., c]) for c in range(3)], axis=-1)
    assert psnr(clearstack.denoise(damaged), clean) > psnr(apart, clean) + 1


def test_a_fast_pan_gains_from_its_other_frames():
    clean = pan(12, 160, 480, (0, 30))
    damaged = noisy(clean, 20)
    assert (
        psnr(clearstack.denoise(damaged)[6], clean[6]) > psnr(clearstack.denoise(damaged[6]), clean[6]) + 2.5
    )


@presets
def test_the_two_sides_of_a_cut_never_mix(preset):
    before, after, other = (noisy(pan(10, 96, 128, seed=seed), 15, seed) for seed in range(3))
    first, second = (
        clearstack.denoise(np.concatenate([before, rest]), preset=preset) for rest in (after, other)
    )
    np.testing.assert_array_equal(first[:10], second[:10])


@presets
@pytest.mark.parametrize("shape", [(1, 40, 40), (2, 40, 40), (3, 41, 37), (30, 5, 7), (30, 3, 90), (9, 8, 8)])
def test_short_and_small_clips_lose_their_noise(preset, shape):
    clean = pan(*shape, speed=(0, 0))
    assert rms(clearstack.denoise(noisy(clean, 20), kind="video", preset=preset), clean) < 12


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 1, 1), (1, 1, 9), (4, 40, 40), (4, 40, 40, 3)])
@pytest.mark.parametrize("sigma", [None, 10])
@pytest.mark.parametrize("value", [np.uint16(0), np.uint16(65535), np.int8(-128), np.float32(-3.5)])
def test_a_constant_stays_constant(shape, sigma, value):
    result = clearstack.denoise(np.full(shape, value), kind="video", sigma=sigma)
    assert result.dtype == value.dtype
    np.testing.assert_allclose(result, value, atol=1e-3)


def test_the_ends_of_uint16_do_not_wrap():
    clean = np.where(pan(8, 64, 64) > 128, 65535.0, 0.0)
    result = clearstack.denoise(noisy(clean, 2000).clip(0, 65535).astype(np.uint16), sigma=2000)
    assert np.abs(result - clean).max() < 20000


@pytest.mark.parametrize(("gain", "offset"), [(1 / 255, 0), (1, -1000), (1e-12, 0), (1e12, 1e15)])
def test_the_result_does_not_depend_on_the_units(gain, offset):
    damaged = noisy(pan(8, 48, 64), 15).astype(np.float64)
    assert (
        rms((clearstack.denoise(damaged * gain + offset) - offset) / gain, clearstack.denoise(damaged)) < 0.3
    )


@presets
def test_noise_free_input_comes_back_nearly_unchanged(preset):
    clean = as_bytes(pan(10, 96, 128))
    assert rms(clearstack.denoise(clean, preset=preset), clean) < 0.5


def test_any_order_of_axes_gives_the_same_pixels():
    damaged = as_bytes(noisy(colour_pan(6, 40, 48), 15))
    damaged.flags.writeable = False
    first = clearstack.denoise(np.moveaxis(damaged, 3, 0), channel_axis=0)
    np.testing.assert_array_equal(np.moveaxis(first, 0, 3), clearstack.denoise(damaged))


def test_dask_stays_lazy_and_equals_numpy():
    damaged, touched = as_bytes(noisy(colour_pan(50, 40, 400), 15)), []
    lazy = da.from_array(damaged, (7, 33, 100, 1)).map_blocks(
        lambda block: touched.append(1) or block, meta=damaged[:0]
    )
    result = clearstack.denoise(lazy, preset="fast")
    assert not touched
    np.testing.assert_array_equal(result.compute(), clearstack.denoise(damaged, preset="fast"))


@pytest.mark.parametrize("chunked", [False, True])
def test_an_xarray_keeps_its_labels(chunked):
    damaged = noisy(pan(6, 40, 48), 15)
    labelled = xr.DataArray(
        damaged, {"time": np.arange(6) / 2}, ("time", "y", "x"), "film", {"units": "counts"}
    )
    turned = labelled.transpose("x", "time", "y")
    result = clearstack.denoise(turned.chunk(time=2) if chunked else turned)
    assert (result.chunks is not None) == chunked
    xr.testing.assert_identical(
        result.transpose(*labelled.dims), labelled.copy(data=clearstack.denoise(damaged))
    )


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (np.zeros(9), {}, "shape"),
        (np.zeros((0, 9, 9)), {}, "no pixels"),
        (np.zeros((9, 9), complex), {}, "complex"),
        (np.zeros((9, 9)), {"preset": "slow"}, "fast, balanced"),
        (np.zeros((9, 9)), {"sigma": -1}, "sigma"),
        (np.zeros((9, 9)), {"kind": "film"}, "video"),
        (np.zeros((9, 9, 3)), {"channel_axis": 3}, "channel_axis"),
    ],
)
def test_a_mistake_is_named(data, options, words):
    with pytest.raises(ValueError, match=words):
        clearstack.denoise(data, **options)
