import dask.array as da
import numpy as np
import pytest
import xarray
from scipy import ndimage

import clearstack
from clearstack.settings.psf import as_psf
from scenes import as_bytes, colour_pan, noisy, pan, picture, psnr, rms, spoilt
from tiling import recipe_of, share_of_declared_memory, tiled

HOOK = (
    np.float32(
        [
            [0, 0, 0, 0, 0, 0, 0],
            [0, 0, 0, 0, 0, 0, 0],
            [1, 1, 1, 2, 2, 1, 1],
            [0, 0, 0, 0, 0, 0, 2],
            [0, 0, 0, 0, 0, 0, 2],
        ]
    )
    / 13
)


def blurred(clean, psf=HOOK, sigma=1.0):
    """The truth and the view of a scene that goes on beyond the borders."""
    psf = psf[..., None] if clean.shape[-1] == 3 else psf
    soft = ndimage.convolve(clean, psf[(None,) * (clean.ndim - psf.ndim)])
    inner = np.s_[..., 6:-6, 6:-6, :] if clean.shape[-1] == 3 else np.s_[..., 6:-6, 6:-6]
    return clean[inner], noisy(soft[inner], sigma)


def shrunken(clean, factor):
    *length, height, width = clean.shape
    return clean.reshape(*length, height // factor, factor, width // factor, factor).mean((-3, -1))


@pytest.mark.parametrize(("method", "gain"), [("idd", 9), ("cawf", 4)])
def test_a_lopsided_blur_is_undone_up_to_the_borders(method, gain):
    clean, soft = blurred(picture(108, 124))
    result = clearstack.deblur(soft, HOOK, method=method)
    assert psnr(result, clean) > psnr(soft, clean) + gain
    rim = np.pad(np.zeros(np.subtract(clean.shape, 12), bool), 6, constant_values=True)
    assert rms(result[rim], clean[rim]) < 0.8 * rms(soft[rim], clean[rim])


def test_tiles_leave_no_ringing_at_their_borders():
    clean, soft = blurred(picture(140, 172), np.ones((7, 7)) / 49)
    recipe = recipe_of(soft, "deblur", psf="box:7")
    whole, parts = (tiled(recipe, soft, tile) for tile in ((1, 128, 160), (1, 64, 80)))
    assert psnr(parts, clean) > psnr(whole, clean) - 0.1
    for seam in (np.s_[62:66], np.s_[:, 78:82]):
        assert rms(parts[seam], clean[seam]) < 1.1 * rms(whole[seam], clean[seam])


def test_a_psf_that_is_guessed_too_wide_does_not_ring():
    sharp = as_bytes(noisy(picture(96, 128) // 40 * 40, 0.3))
    assert rms(clearstack.deblur(sharp, "gaussian:1.5"), sharp) < 0.3 * rms(
        clearstack.deblur(sharp, "gaussian:1.5", sigma=0.5), sharp
    )


def test_the_result_does_not_depend_on_the_unit():
    _, soft = blurred(picture(60, 60))
    scaled = clearstack.deblur(soft.astype(float) * 1e-6 + 5, HOOK, sigma=1e-6)
    assert rms((scaled - 5) * 1e6, clearstack.deblur(soft, HOOK, sigma=1)) < 0.3


def test_colour_video_with_impulses_and_holes():
    clean, soft = blurred(colour_pan(4, 60, 76), sigma=2)
    mask = np.zeros(soft.shape[1:3], bool)
    mask[20:24, 30:36] = True
    result = clearstack.deblur(spoilt(as_bytes(soft * ~mask[..., None]), 0.02), HOOK, mask=mask)
    assert result.dtype == np.uint8
    assert psnr(result, clean) > psnr(soft, clean) + 5


def test_a_volume_with_a_psf_of_three_dimensions():
    psf = np.stack([HOOK, 0 * HOOK, 0.5 * HOOK[::-1]]) / 1.5
    clean, soft = blurred(pan(10, 60, 60, (1, 1)), psf)
    assert psnr(clearstack.deblur(soft, psf, kind="volume")[1:-1], clean[1:-1]) > psnr(soft, clean) + 5


@pytest.mark.parametrize(("gain", "dark"), [(1, 0), (12, 100)])
def test_counts_of_photons_in_any_unit(gain, dark):
    clean, soft = blurred((picture(108, 108) / 16) ** 2, sigma=0)
    counts = np.random.default_rng(0).poisson(soft)
    result = (clearstack.deblur((gain * counts + dark).astype("f4"), HOOK, noise="poisson") - dark) / gain
    assert rms(result, clean) < 0.55 * rms(counts, clean)
    assert result.mean() == pytest.approx(clean.mean(), rel=0.01)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_upscaling_fuses_frames_onto_aligned_pixels(factor):
    clean = pan(10, 72, 96, (1, 1))
    small = noisy(shrunken(clean, factor), 0.5)
    result = clearstack.upscale(small, factor, sigma=0.5)
    spline = ndimage.zoom(small, (1, factor, factor), grid_mode=True, mode="reflect")
    assert psnr(result, clean) > max(
        psnr(spline, clean) + 3, psnr(clearstack.upscale(small[5], factor, sigma=0.5), clean[5]) + 1
    )


def test_upscaling_with_a_psf_and_strong_noise():
    clean = pan(10, 72, 96, (1, 1))
    wide = ndimage.gaussian_filter(clean, (0, 1.4, 1.4))
    small = noisy(shrunken(wide, 2), 8)
    told, untold = (psnr(clearstack.upscale(small, 2, psf=psf), clean) for psf in ("gaussian:1.5", None))
    assert told > max(untold + 0.5, psnr(small.repeat(2, 1).repeat(2, 2), clean) + 4)


def test_upscaled_tiles_match_the_whole():
    clean = pan(6, 90, 150, (1, 1))
    small = noisy(shrunken(clean, 3), 1)
    recipe = recipe_of(small, "upscale", factor=3)
    whole, parts = (tiled(recipe, small, tile) for tile in ((6, 96, 152), (6, 56, 80)))
    assert psnr(parts, clean) > psnr(whole, clean) - 0.1


def test_a_lazy_xarray_gets_the_coordinates_of_its_new_pixels():
    small = noisy(shrunken(picture(36, 540), 3), 1)
    given = xarray.DataArray(
        da.from_array(small, 50), {"y": 3.0 * np.arange(12), "x": np.arange(180)}, ("y", "x")
    )
    result = clearstack.upscale(given, 3)
    assert isinstance(result.data, da.Array)
    np.testing.assert_allclose(result.y, np.arange(36) - 1)
    np.testing.assert_array_equal(result, clearstack.upscale(small, 3))


@pytest.mark.parametrize(("method", "gain"), [("gne", 9.5), ("cawf", 9)])
@pytest.mark.parametrize("scene", [picture(80, 96), colour_pan(3, 40, 48)])
def test_the_methods_of_denoise(method, gain, scene):
    damaged = noisy(scene, 20)
    assert psnr(clearstack.denoise(damaged, method=method), scene) > psnr(damaged, scene) + gain - 2 * (
        scene.ndim > 2
    )


def test_the_predicted_error_follows_the_true_one_and_the_mask():
    clean = colour_pan(1, 80, 96)[0]
    mask = np.random.default_rng(0).random(clean.shape[:2]) < 0.2
    damaged = np.where(mask[..., None], 1e4, noisy(clean, 8))
    result, error = clearstack.denoise(damaged, method="cawf", mask=mask, error_map=True)
    assert (error.shape, error.dtype) == (mask.shape, np.float32)
    assert rms(result[mask], clean[mask]) < 5
    assert 0.5 < rms(error) / rms(result, clean) < 1.5
    assert error[mask].mean() > 1.05 * error[~mask].mean()
    high = error > np.quantile(error, 0.8)
    assert rms(result[high], clean[high]) > 1.3 * rms(result[~high], clean[~high])
    lazy = clearstack.denoise(da.from_array(damaged), method="cawf", mask=mask, error_map=True)[1]
    np.testing.assert_array_equal(lazy, error)


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (2, 5, 7), (30, 30)])
@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_tiny_and_blank_pictures(shape, value):
    blank = np.full(shape, value)
    for result in (
        clearstack.upscale(blank, 2),
        clearstack.deblur(blank, [[1.0]], noise="poisson"),
        clearstack.denoise(blank, method="cawf"),
    ):
        np.testing.assert_allclose(result, np.nan_to_num(value), atol=1e-3)


@pytest.mark.parametrize(
    ("psf", "options", "cause"),
    [
        (np.zeros((0, 3)), {}, "is empty: give one such as gaussian"),
        ("", {}, "is empty"),
        ([[1, -1]], {}, "sums to zero"),
        ([[1, np.nan]], {}, "NaN"),
        ("box:41", {}, "41x41 is larger than the picture of 40x30"),
        ("gaussian", {}, "needs a size"),
        ("gaussian:1e9", {}, "larger than can be undone"),
        ("nothing.txt", {}, "neither a shape nor a file"),
        ("box:3,3,3", {}, "give a PSF of two dimensions, or the kind volume"),
        ("box:3,3,3", {"kind": "volume", "method": "cawf"}, "or use idd"),
        ("box:3", {"method": "gne"}, "gne is a method of denoise: to deblur, use one of idd"),
        ("box:3", {"method": "cawf", "noise": "poisson"}, "use the method idd"),
        ("box:3", {"error_map": True}, "only the method cawf"),
    ],
)
def test_what_does_not_fit_is_refused_with_what_would(psf, options, cause):
    with pytest.raises(ValueError, match=cause):
        clearstack.deblur(np.zeros((4, 30, 40)), psf, **options)


def test_a_psf_is_named_by_its_values():
    assert as_psf(HOOK) == as_psf(np.pad(2 * HOOK, 3)) != as_psf(HOOK[::-1])


@pytest.mark.parametrize(
    ("verb", "scene", "options"),
    [
        ("deblur", pan(8, 96, 128), {"psf": "box:9"}),
        ("deblur", pan(12, 96, 96), {"psf": "box:5,5,5", "kind": "volume"}),
        ("deblur", picture(192, 192), {"psf": "box:5"}),
        ("upscale", colour_pan(8, 48, 64), {"factor": 2}),
        ("denoise", picture(256, 256), {"method": "cawf"}),
    ],
)
def test_a_tile_takes_the_memory_that_it_declares(verb, scene, options):
    damaged = as_bytes(noisy(scene, 5))
    getattr(clearstack, verb)(
        damaged[..., :24, :24, :] if scene.ndim == 4 else damaged[..., :24, :24], **options
    )
    assert 0.4 < share_of_declared_memory(recipe_of(damaged, verb, **options), damaged) <= 1
