import cv2
import dask.array
import numpy as np
import pytest
import xarray

import videos
from clearstack import denoise
from commands import run, summary
from scenes import as_bytes, noisy, pan, picture, psnr, rms, spoilt

CLEAN = pan(12, 96, 128)
NOISY = as_bytes(noisy(CLEAN, 10))


def scratches():
    mask = cv2.putText(np.zeros((96, 128), np.uint8), "Clear", (8, 50), cv2.FONT_HERSHEY_SIMPLEX, 1, 255, 2)
    mask[:, 100:102] = 255
    return mask > 127


@pytest.mark.parametrize(("share", "extremes", "loss"), [(0.1, True, 1.5), (0.5, True, 7), (0.1, False, 2)])
def test_impulses_are_removed_unasked(share, extremes, loss):
    result = denoise(spoilt(NOISY, share, extremes=extremes))
    assert psnr(result, CLEAN) > psnr(denoise(NOISY), CLEAN) - loss


def test_hot_and_dead_pixels_are_removed():
    data = NOISY.copy()
    data[:, 20, 30], data[:, 70, 90] = 255, 0
    assert np.abs(denoise(data) - CLEAN)[:, [20, 70], [30, 90]].max() < 15


@pytest.mark.parametrize("share", [0, 0.05])
def test_highlights_and_small_moving_objects_are_no_impulses(share):
    objects = np.zeros(CLEAN.shape, bool)
    objects[:, 10:30, 90:120] = objects[:, 70:73, 100:103] = True
    for t in range(12):
        objects[t, 40 + t : 43 + t, 10 + 4 * t : 13 + 4 * t] = True
    result = denoise(spoilt(np.where(objects, 255, NOISY), share))
    for part in (np.s_[:, :35], np.s_[:, 35:65], np.s_[:, 65:]):
        assert result[part][objects[part]].mean() > 235


def test_nans_are_filled():
    data = noisy(CLEAN, 10)
    missing = np.random.default_rng(1).random(data.shape) < 0.1
    assert psnr(denoise(np.where(missing, np.nan, data)), CLEAN) > psnr(denoise(data), CLEAN) - 1


def test_what_lies_under_a_mask_has_no_say():
    mask = scratches()
    white, black = (denoise(np.where(mask, value, NOISY), mask=mask) for value in np.uint8([255, 0]))
    np.testing.assert_array_equal(white, black)
    assert rms(white[:, mask], CLEAN[:, mask]) < 6


def test_inpainting_a_clean_picture_leaves_the_rest_as_it_is():
    clean = as_bytes(picture(128, 128))
    mask = np.random.default_rng(0).random(clean.shape) < 0.1
    result = denoise(clean * ~mask, mask=mask, sigma=0)
    np.testing.assert_array_equal(result[~mask], clean[~mask])
    assert rms(result[mask], clean[mask]) < 3


def test_a_mask_works_on_lazy_and_labelled_arrays():
    mask = scratches()
    labelled = xarray.DataArray(dask.array.from_array(NOISY.transpose(2, 0, 1), 40), dims=("x", "time", "y"))
    result = denoise(labelled, mask=mask).transpose("time", "y", "x").values
    np.testing.assert_array_equal(result, denoise(NOISY, mask=mask))


@pytest.mark.parametrize("name", ["mask.png", "mask.npy"])
def test_a_mask_file_gives_what_the_array_gives(tmp_path, name):
    mask = scratches()
    np.save(tmp_path / "in.npy", NOISY)
    np.save(tmp_path / "mask.npy", np.broadcast_to(mask, NOISY.shape))
    cv2.imwrite(str(tmp_path / "mask.png"), 255 * mask.astype(np.uint8))
    summary("denoise", tmp_path / "in.npy", tmp_path / "out.npy", "--mask", tmp_path / name)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), denoise(NOISY, mask=mask))


def test_a_mask_repairs_subsampled_video(tmp_path):
    clean, mask = videos.pictures(12, 96, 128, sigma=0), scratches()
    damaged = np.where(mask[..., None], np.uint8([255, 0, 255]), videos.pictures(12, 96, 128, sigma=5))
    source = videos.write(tmp_path / "in.mkv", damaged, codec="ffv1")
    cv2.imwrite(str(tmp_path / "mask.png"), cv2.dilate(255 * mask.astype(np.uint8), np.ones((3, 3))))
    summary("denoise", source, tmp_path / "out.mkv", "--mask", tmp_path / "mask.png")
    assert rms(videos.rgb(tmp_path / "out.mkv")[:, mask], clean[:, mask]) < 15


def test_a_mask_of_another_size_is_refused(tmp_path):
    np.save(tmp_path / "in.npy", NOISY)
    np.save(tmp_path / "mask.npy", np.zeros((50, 60), bool))
    done = run("denoise", tmp_path / "in.npy", tmp_path / "out.npy", "--mask", tmp_path / "mask.npy")
    assert "the mask is 60x50" in done.stderr
    with pytest.raises(ValueError, match="shape"):
        denoise(NOISY, mask=np.zeros((50, 60)))


def test_the_published_completion_removes_mixed_noise():
    assert psnr(denoise(spoilt(NOISY, 0.3), method="completion"), CLEAN) > 30
