"""The depth of a result, in arrays."""

import dask.array as da
import numpy as np
import pytest
import xarray

import clearstack
from scenes import as_bytes, colour_pan, noisy, pan, rms, spoilt
from tiling import recipe_of, share_of_declared_memory, tiled

CLIP = as_bytes(noisy(pan(6, 48, 64), 6))
VERBS = {
    "denoise": lambda data, **options: clearstack.denoise(data, preset="fast", **options),
    "cawf": lambda data, **options: clearstack.denoise(data[0], method="cawf", **options),
    "deblur": lambda data, **options: clearstack.deblur(data[0], "gaussian:0.6", **options),
    "upscale": lambda data, **options: clearstack.upscale(data[0], 2, **options),
    "fuse": lambda data, **options: clearstack.fuse(data[:3], preset="fast", **options),
}


@pytest.mark.parametrize("verb", VERBS)
def test_each_depth_is_the_floats_rounded_once(verb):
    floats = VERBS[verb](CLIP, bits=32)
    assert floats.dtype == np.float32
    assert rms(floats, np.rint(floats)) > 0.2
    for bits, dtype in ((8, np.uint8), (10, np.uint16), (16, np.uint16)):
        result, top = VERBS[verb](CLIP, bits=bits), 2**bits - 1
        assert result.dtype == dtype
        assert np.abs(result - (floats.astype(float) * top / 255).clip(0, top)).max() < 0.51


def test_a_gradient_does_not_band_and_low_counts_do_not_round_away():
    ramp = np.broadcast_to(24 + np.arange(128) / 32, (16, 64, 128))
    dithered = as_bytes(noisy(ramp, 3))
    assert rms(VERBS["denoise"](dithered).mean((0, 1)), ramp[0, 0]) > 0.15
    assert rms(VERBS["denoise"](dithered, bits=12).mean((0, 1)) * 255 / 4095, ramp[0, 0]) < 0.08
    counts = np.random.default_rng(0).poisson(np.full(ramp.shape, 6.4)).astype(np.uint16)
    assert VERBS["denoise"](counts, bits=32).mean() == pytest.approx(6.4, abs=0.08)


def test_deflicker_does_not_round_ahead_of_the_depth():
    flickering = as_bytes(CLIP * np.array([1, 0.9, 1.05, 0.93, 1, 0.97])[:, None, None])
    floats = VERBS["denoise"](flickering, deflicker=True, strength=0, bits=32)
    assert rms(floats, np.rint(floats)) > 0.2
    assert np.abs(floats - VERBS["denoise"](flickering, deflicker=True, strength=0)).max() < 0.51


@pytest.mark.parametrize("options", [{"preset": "fast"}, {"method": "cawf"}])
def test_bars_opacity_and_clean_channels_are_scaled_like_the_rest(options):
    data = as_bytes(noisy(colour_pan(4, 64, 64), 6))
    data = np.concatenate([data, np.broadcast_to(np.uint8([255, 77] * 32)[:, None], (4, 64, 64, 1))], -1)
    data[:, :24, :, :3] = 16
    layout = {"colour": "rgb", "alpha": True, "padding": 16}
    recipe = recipe_of(data, layout=layout, bits=16, **options)
    result = tiled(recipe, data, (4, 64, 32))
    assert recipe.layout.padding == 16 * 257
    np.testing.assert_array_equal(result[:, :24, :, :3], 16 * 257)
    np.testing.assert_array_equal(result[..., 3], data[..., 3].astype(int) * 257)
    np.testing.assert_array_equal(
        clearstack.denoise(CLIP, sigma=0, bits=16, **options), CLIP.astype(int) * 257
    )


def test_what_is_masked_or_spoilt_is_filled_in_on_the_new_scale():
    truth, mask = pan(6, 48, 64), np.zeros((48, 64))
    mask[20:23, 30:33] = 1
    holed = np.where(mask, 0, CLIP).astype(np.uint8)
    assert rms(VERBS["denoise"](holed, mask=mask, bits=16)[:, mask > 0] / 257, truth[:, mask > 0]) < 10
    assert rms(clearstack.denoise(spoilt(CLIP, 0.05), method="cawf", bits=16) / 257, truth) < 5


def test_an_error_map_is_in_the_units_of_the_result():
    plain, deep = (VERBS["cawf"](CLIP, error_map=True, bits=bits)[1] for bits in (None, 16))
    np.testing.assert_allclose(deep, 257 * plain, rtol=1e-4)


@pytest.mark.parametrize("verb", ["denoise", "fuse"])
def test_a_lazy_xarray_has_the_values_and_keeps_its_meaning(verb):
    labelled = xarray.DataArray(da.from_array(CLIP), dims=list("tyx"), attrs={"scale_factor": 2.0})
    labelled.encoding["dtype"] = "uint8"
    result = VERBS[verb](labelled, bits=16)
    assert (result.dtype, result.attrs, result.encoding) == (np.uint16, {"scale_factor": 2 / 257}, {})
    assert labelled.attrs == {"scale_factor": 2.0}
    np.testing.assert_array_equal(result.values, VERBS[verb](CLIP, bits=16), strict=True)


def test_slices_are_floats():
    sinogram = np.tile(np.hanning(32), (24, 1))
    single = clearstack.reconstruct(sinogram, method="fbp", bits=32)
    np.testing.assert_array_equal(
        single, clearstack.reconstruct(sinogram, method="fbp").astype("f4"), strict=True
    )
    with pytest.raises(ValueError, match=r"give 32, since .* no full scale"):
        clearstack.reconstruct(sinogram, bits=16)


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(
    ("dtype", "bits", "words"), [("i2", 16, "int16"), ("f4", 8, "float32"), ("u1", 9, "give 8, 10")]
)
def test_a_depth_with_no_meaning_is_refused(verb, dtype, bits, words):
    with pytest.raises(ValueError, match=words):
        VERBS[verb](CLIP.astype(dtype), bits=bits)


@pytest.mark.parametrize(
    "options", [{"preset": "fast"}, {"preset": "fast", "deflicker": True}, {"method": "cawf"}]
)
def test_floats_stay_within_the_declared_memory(options):
    data = as_bytes(noisy(colour_pan(12, 96, 128), 8))
    recipe = recipe_of(data, bits=32, **options)
    tiled(recipe, data, data.shape[:3])
    assert share_of_declared_memory(recipe, data) < 1
