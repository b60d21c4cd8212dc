import subprocess
import sys
from pathlib import Path

import dask.array
import nibabel
import numpy as np
import pytest
import xarray
from scipy import ndimage

import scans
from clearstack import denoise, estimate_noise
from commands import run, summary
from scans import PADDING, ct_noise, phantom, radius
from scenes import grainy, noisy, picture, rms

PRESETS = ["fast", "balanced", "best"]


@pytest.mark.parametrize("preset", PRESETS)
def test_the_mean_of_a_uniform_region_moves_under_1_hu(preset):
    clean = phantom(12)
    level = np.interp(radius(160), [0, 80], [1.5, 0.5]).astype(np.float32)  # as the rays' paths are longest
    data = np.rint(clean + level * ct_noise(clean.shape, 30)).clip(-1024).astype(np.int16)
    result = denoise(data, preset=preset)
    assert rms(result, clean) < 0.35 * rms(data, clean)
    for value in np.unique(clean):
        region = ndimage.binary_erosion(clean == value, np.ones((1, 5, 5)))
        assert abs(result[region].mean() - data[region].mean()) < 1


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(
    ("spacing", "white"),
    [((0.6, 0.6, 0.6), False), ((1, 0.7, 0.7), False), ((1, 1, 1), True), ((2.5, 0.7, 0.7), True)],
    ids=str,
)
def test_a_small_faint_lesion_keeps_its_contrast(preset, spacing, white):
    lesions = np.zeros((16, 128, 128), bool)
    places = np.indices(lesions.shape)
    for y, x in np.ndindex(3, 3):
        centre = np.reshape([5 + 3 * x, 22 + 41 * y, 22 + 42 * x], (3, 1, 1, 1))
        lesions |= np.linalg.norm((places - centre) * np.reshape(spacing, (3, 1, 1, 1)), axis=0) <= 2
    data = 40 + 50 * lesions + (noisy(0.0 * lesions, 30) if white else ct_noise(lesions.shape, 30))
    result = denoise(data.astype(np.float32), spacing=spacing, preset=preset)
    assert result[lesions].mean() - 40 > 0.8 * (data[lesions].mean() - 40)
    assert result[:, 35:50].std() < 8


def test_padding_stays_and_does_not_bleed_in():
    outside = np.broadcast_to(radius(160) > 79, (12, 160, 160))
    rim = np.broadcast_to(radius(160) > 76, outside.shape) & ~outside
    scan = np.rint(ct_noise(outside.shape, 20) - 900).astype(np.int16)
    results = [denoise(np.where(outside, np.int16(value), scan)) for value in (PADDING, -1100)]
    for result, value in zip(results, (PADDING, -1100), strict=True):
        assert (result[outside] == value).all()
        assert abs(result[rim].mean() - scan[rim].mean()) < 1
        assert result[rim].std() < 7
    assert rms(results[0][~outside], results[1][~outside]) < 1


def test_noise_that_slices_share_is_measured():
    model = estimate_noise(grainy(phantom(), 20, (0.6, 0.5, 0.5)), kind="volume")
    assert model.sigma == pytest.approx(20, rel=0.1)
    assert model.channels[0].correlation == pytest.approx(0.45, abs=0.08)
    assert estimate_noise(noisy(phantom(), 20), kind="volume").channels[0].correlation == 0


def test_thick_slices_are_not_taken_for_thin_ones():
    clean = np.stack([picture(96, 96, seed) for seed in range(8)])
    data = noisy(clean, 15)
    thick = denoise(data, spacing=(5, 0.6, 0.6), sigma=15)
    assert rms(thick, clean) < 0.97 * rms(denoise(data, spacing=(0.6, 0.6, 0.6), sigma=15), clean)
    places = {"z": 5 * np.arange(8), "y": 0.6 * np.arange(96), "x": 0.6 * np.arange(96)}
    np.testing.assert_array_equal(denoise(xarray.DataArray(data, places, ("z", "y", "x")), sigma=15), thick)


def test_each_volume_and_channel_of_a_series_is_denoised_alone(tmp_path):
    data = noisy(phantom(5, 48) + 300 * np.arange(6).reshape(3, 2, 1, 1, 1), 30)
    result = denoise(data, preset="fast")
    for t, c in np.ndindex(3, 2):
        np.testing.assert_array_equal(result[t, c], denoise(data[t, c], kind="volume", preset="fast"))
    np.testing.assert_array_equal(denoise(dask.array.from_array(data, 2), preset="fast").compute(), result)
    np.save(tmp_path / "in.npy", data)
    for name in ("out.npy", "out.zarr"):
        summary("denoise", tmp_path / "in.npy", tmp_path / name, "--preset", "fast")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), result)
    np.testing.assert_array_equal(xarray.open_zarr(tmp_path / "out.zarr")["image"], result)


def test_tiles_of_a_volume_leave_no_seam():
    clean = np.full((64, 48, 400), 40, np.float32)
    error = denoise(clean + ct_noise(clean.shape, 30), kind="volume") - clean
    for axis, border in ((0, 48), (2, 200)):
        steps = np.moveaxis(np.diff(error, axis=axis), axis, 0)
        assert rms(steps[border - 1]) < 1.6 * rms(steps)


def test_a_series_becomes_a_derived_series(tmp_path):
    clean = np.where(radius(160) > 79, PADDING, phantom(6))
    data = np.where(clean == PADDING, PADDING, np.rint(clean + ct_noise(clean.shape, 30)))
    scans.write_series(tmp_path / "in", data, heights=[0, 1, 2, 4, 5, 6], PixelPaddingValue=None)
    done = run("denoise", tmp_path / "in", tmp_path / "out")
    assert "1 slice is missing" in done.stderr
    (before, _), (after, result) = scans.read_series(tmp_path / "in"), scans.read_series(tmp_path / "out")
    assert rms(result, clean) < 0.4 * rms(data, clean)
    assert (result[clean == PADDING] == PADDING).all()
    for old, new in zip(before, after, strict=True):
        for name in ("PatientName", "StudyInstanceUID", "FrameOfReferenceUID", "ImagePositionPatient"):
            assert new[name] == old[name]
        assert new.SeriesInstanceUID == after[0].SeriesInstanceUID != old.SeriesInstanceUID
        assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID != old.SOPInstanceUID
        assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID
        assert new.ImageType[0] == "DERIVED"
        assert "Denoised by Clearstack" in new.DerivationDescription
    assert len({file.SOPInstanceUID for file in after}) == 6


def test_a_scaled_nifti_comes_back_in_its_own_form(tmp_path):
    clean = phantom(6, 64).T
    image = nibabel.Nifti1Image(noisy(clean, 30), np.diag([-0.7, 0.7, 1, 1]), dtype=np.int16)
    image.to_filename(tmp_path / "in.nii.gz")
    summary("denoise", tmp_path / "in.nii.gz", tmp_path / "out.nii.gz")
    before, after = nibabel.load(tmp_path / "in.nii.gz"), nibabel.load(tmp_path / "out.nii.gz")
    assert after.header.binaryblock == before.header.binaryblock
    assert after.dataobj.slope == before.dataobj.slope != 1
    assert rms(after.get_fdata(), clean) < 12


def test_a_volume_that_would_not_fit_as_floats_stays_within_the_budget():
    """The benchmark, small: it fails if the peak is over the budget."""
    script = Path(__file__).parents[3] / "benchmarks/volume.py"
    command = [sys.executable, script, "--shape", "48x1024x1024", "--memory", "520MiB", "--suffix", ".nii"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
