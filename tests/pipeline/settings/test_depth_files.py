"""The depth of a result, in each format."""

import re

import cv2
import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import xarray
import zarr

import clearstack
import scans
import videos
from clearstack.recipes.methods import chained, step_for
from clearstack.report import views
from clearstack.settings.verbs import Denoise
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert, summary
from scenes import as_bytes, noisy, pan, rms

GREY = as_bytes(noisy(pan(4, 48, 64), 6))
WIDE = GREY.astype(int)


def restored(source, name, bits, *, sigma=0, **options):
    """With a sigma of 0 nothing is filtered, so the truth is the input on the new scale."""
    options |= {"preset": "fast", "sigma": sigma, "bits": bits}
    return convert(source, source.with_name(name), Denoise, **options)


def video(folder, pixels="yuv420p", length=4):
    return videos.write(folder / "in.mkv", videos.pictures(length), codec="ffv1", pixels=pixels)


def run_job(folder, source, output, steps, top=""):
    (folder / "job.toml").write_text(f'inputs = "{source}"\noutput = "{output}"\n{top}\nsteps = [{steps}]')
    return clearstack.run(folder / "job.toml")["inputs"][0]


@pytest.mark.parametrize(
    ("pixels", "bits", "written", "gain"),
    [
        ("yuv420p", 10, "yuv420p10le", 4),
        ("yuv420p", 16, "yuv420p16le", 256),
        ("yuv422p10le", 8, "yuv422p", 1 / 4),
        ("gray", 12, "gray12le", 16),
        ("gbrp10le", 16, "gbrp16le", 65535 / 1023),
    ],
)
def test_the_planes_of_a_video_are_shifted_and_its_rgb_is_scaled(tmp_path, pixels, bits, written, gain):
    result = restored(source := video(tmp_path, pixels), "out.mkv", bits, codec="ffv1")
    assert videos.frames(result)[0].format.name == written
    assert np.abs(videos.samples(result) - gain * videos.samples(source).astype(float)).max() < 0.51


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", None), ("a.mp4", "hevc"), ("a.webm", "av1"), ("a.mov", "prores")]
)
def test_each_codec_holds_10_bits(tmp_path, name, codec):
    source = videos.write(tmp_path / "in.mp4", videos.pictures(4, 128, 128, sigma=0))
    result = restored(source, name, 10, codec=codec)
    assert videos.frames(result)[0].format.name.endswith("p10le")
    luma = np.s_[:, : 128 * 128]
    assert rms(videos.samples(result)[luma] / 4, videos.samples(source)[luma]) < 2


def test_parts_have_the_depth_of_the_whole(tmp_path):
    source = videos.write(tmp_path / "in.mp4", videos.pictures(100), extras=["aac"])
    summary("denoise", source, tmp_path / "a.mkv", "--codec", "ffv1", "--preset", "fast", "--bits", 10)
    store = restored(source, "b.zarr", 10, sigma=None)
    assert open_clip(store).playback.pixel_format == "yuv420p10le"
    parts = videos.samples(tmp_path / "a.mkv")
    np.testing.assert_array_equal(parts, videos.samples(convert(store, tmp_path / "b.mkv", codec="ffv1")))
    assert 0.7 < np.mean(parts % 4 > 0) < 0.8
    assert videos.sound(tmp_path / "a.mkv") == videos.sound(source)


@pytest.mark.parametrize(("bits", "white"), [(8, 255), (10, 1023), (16, 65535), (32, 255)])
@pytest.mark.parametrize("pixels", ["yuv420p", "yuv411p"])
def test_a_video_becomes_rgb_on_the_scale_of_the_depth(tmp_path, pixels, bits, white):
    colours = np.uint8([[255, 255, 255], [0, 0, 0], [200, 60, 30], [20, 180, 220]])
    frames = np.broadcast_to(colours[:, None, None], (4, 48, 64, 3)).copy()
    source = videos.write(tmp_path / "in.mkv", frames, codec="ffv1", pixels=pixels)
    result = np.load(restored(source, "out.npy", bits))
    np.testing.assert_allclose(result[0], white, rtol=1e-6)
    assert np.abs(result / white * 255 - frames).max() < 2


@pytest.mark.parametrize(
    ("pixels", "name", "bits", "words"),
    [
        ("yuv420p", "a.mp4", 32, "cannot hold float32"),
        ("yuv420p", "a.mp4", 16, "would write 10 bits of the 16"),
        ("yuv411p", "a.mkv", 10, "4:1:1 at 10 bits"),
        ("yuv420p", "a.jpg", 10, "JPEG cannot hold"),
        ("yuv420p", "a.png", 32, "png cannot hold"),
        ("yuv420p", "a.dcm", 32, "DICOM cannot hold"),
    ],
)
def test_an_output_that_cannot_hold_the_depth_is_refused_before_any_work(tmp_path, pixels, name, bits, words):
    with pytest.raises(FileError, match=words):
        restored(video(tmp_path, pixels, 1), name, bits)
    assert [path.name for path in tmp_path.iterdir()] == ["in.mkv"]


@pytest.mark.parametrize("name", ["a.npy", "a.zarr", "a.tif", "a.nii.gz", "a.h5", "png", "dicom"])
def test_each_format_holds_each_depth(tmp_path, name):
    np.save(source := tmp_path / "in.npy", GREY)
    form = None if "." in name else name
    for bits, gain in ((12, 4095 / 255), (32, 1))[: 1 if name == "png" else 2]:
        result = restored(source, name, bits, format=form, overwrite=True, region="8:40,0:64")
        np.testing.assert_array_equal(scans.read(result), np.rint(WIDE[:, 8:40] * gain))


def test_a_ct_series_becomes_floats_with_its_patient_and_padding(tmp_path):
    volume = np.rint(noisy(scans.phantom(4, 64), 12))
    volume[:, scans.radius(64) > 31] = scans.PADDING
    scans.write_series(tmp_path / "in", volume, PixelPaddingValue=-2000, WindowCenter=40, WindowWidth=400)
    written, values = scans.read_series(result := restored(tmp_path / "in", "out", 32, sigma=None))
    whole = scans.read_series(restored(tmp_path / "in", "whole", None, sigma=None))[1]
    assert 0.4 < np.abs(values - whole).max() <= 0.5
    first = written[0]
    assert (first.PatientID, first.WindowCenter, first.SOPClassUID.name) == (
        "42",
        40,
        "Parametric Map Storage",
    )
    assert (
        first.FloatPixelPaddingValue == open_clip(result).layout.padding == values[0, 0, 0] == scans.PADDING
    )
    with pytest.raises(ValueError, match="int16, with no full scale"):
        restored(tmp_path / "in", "bytes", 8)


@pytest.mark.parametrize("bits", [8, 10, 16])
def test_dicom_is_scaled_from_its_stored_bits_with_its_window(tmp_path, bits):
    stored, gain = (16 * WIDE[0]).astype(np.uint16), (2**bits - 1) / 4095
    file = scans.header(stored, BitsStored=12, HighBit=11, WindowCenter=[2000, 900], WindowWidth=[4000, 50])
    file.add_new("PixelPaddingValue", "US", 4095)
    file.save_as(tmp_path / "in.dcm", enforce_file_format=True)
    steps = ", ".join(f'{{do = "denoise", sigma = 0{more}}}' for more in ("", f", bits = {bits}", ""))
    assert run_job(tmp_path, "in.dcm", "chain.dcm", steps)["status"] == "done"
    for path in (restored(tmp_path / "in.dcm", "out.dcm", bits), tmp_path / "chain.dcm"):
        result = pydicom.dcmread(path)
        assert (result.BitsStored, result.PixelPaddingValue) == (bits, 2**bits - 1)
        assert list(result.WindowCenter) == pytest.approx([2000 * gain, 900 * gain])
        assert np.abs(result.pixel_array - stored * gain).max() < 0.51


def test_dicom_with_an_intercept_has_no_full_scale(tmp_path):
    file = scans.header((257 * WIDE[0]).astype(np.uint16), RescaleSlope=1, RescaleIntercept=5)
    file.save_as(tmp_path / "in.dcm", enforce_file_format=True)
    with pytest.raises(ValueError, match="slope or an intercept"):
        restored(tmp_path / "in.dcm", "out.dcm", 8)


def test_nifti_takes_the_new_type_and_loses_the_old_scaling(tmp_path):
    image = nibabel.Nifti1Image(GREY.T, np.diag([2, 2, 3, 1]))
    image.header["cal_max"] = 200
    image.to_filename(tmp_path / "in.nii")
    result = nibabel.load(restored(tmp_path / "in.nii", "out.nii", 16))
    assert (result.get_data_dtype(), result.header["cal_max"]) == (np.uint16, 200 * 257)
    np.testing.assert_array_equal(result.get_fdata().T, 257 * WIDE)
    image.header.set_slope_inter(0.5, -10)
    image.to_filename(tmp_path / "packed.nii")
    result = nibabel.load(restored(tmp_path / "packed.nii", "floats.nii", 32))
    assert result.get_data_dtype() == np.float32
    np.testing.assert_array_equal(result.get_fdata().T, WIDE / 2 - 10)


def test_colours_that_a_header_holds_only_in_bytes_get_deeper(tmp_path):
    colours = videos.pictures(4)
    np.save(tmp_path / "in.npy", colours)
    tifffile.imwrite(tmp_path / "in.tif", colours, imagej=True, metadata={"axes": "TYXS"})
    for source in (convert(tmp_path / "in.npy", tmp_path / "in.nii"), tmp_path / "in.tif"):
        result = restored(source, f"out{source.suffix}", 16)
        np.testing.assert_array_equal(scans.read(result), 257 * colours.astype(int))


def test_a_palette_does_not_outlive_its_values(tmp_path):
    palette = np.tile(np.arange(256, dtype=np.uint16) * 257, (3, 1))
    tifffile.imwrite(tmp_path / "in.tif", GREY[0], photometric="palette", colormap=palette)
    result = restored(tmp_path / "in.tif", "out.tif", 16)
    np.testing.assert_array_equal(cv2.imread(str(result), cv2.IMREAD_UNCHANGED), 257 * WIDE[0])


def test_attributes_still_lead_to_the_real_values(tmp_path):
    attributes = {"scale_factor": 0.5, "add_offset": 3, "_FillValue": 255}
    zarr.create_array(tmp_path / "in.zarr", data=GREY, attributes=attributes)
    for bits in (16, 32):
        result = xarray.open_zarr(restored(tmp_path / "in.zarr", f"{bits}.zarr", bits))
        np.testing.assert_allclose(result["image"], WIDE / 2 + 3, rtol=1e-6)
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("scan", data=GREY).attrs.update(attributes)
    with h5py.File(restored(tmp_path / "in.h5", "out.h5", 16)) as file:
        assert (file["scan"].attrs["scale_factor"], file["scan"].attrs["_FillValue"]) == (0.5 / 257, 65535)


def test_a_chain_in_floats_is_rounded_only_by_its_last_step(tmp_path):
    source, first = video(tmp_path), '{do = "denoise", preset = "fast", bits = 32}'
    steps = first + ', {do = "denoise", sigma = 0, bits = 10}'
    assert (
        run_job(tmp_path, "in.mkv", "a.mkv", steps, 'codec = "ffv1"\nreport = "a.html"')["status"] == "done"
    )
    direct = restored(source, "b.mkv", 10, sigma=None, codec="ffv1")
    np.testing.assert_array_equal(videos.samples(tmp_path / "a.mkv"), videos.samples(direct))
    outcome = run_job(tmp_path, "in.mkv", "c.mkv", first + ', {do = "deflicker"}')
    assert re.search("cannot hold float32.*--bits", outcome["error"])
    assert not list(tmp_path.glob("c.mkv*/**/*.zarr"))


@pytest.mark.parametrize(
    ("pixels", "name", "bits"),
    [
        ("yuv420p", "a.mkv", 10),
        ("yuv420p", "a.npy", 12),
        ("yuv420p10le", "a.zarr", 32),
        ("gray", "a.mkv", 16),
        ("gray", "a.mp4", 10),
        ("gray12le", "a.tif", 10),
    ],
)
def test_a_report_shows_both_sides_on_one_scale(tmp_path, pixels, name, bits):
    path = video(tmp_path, pixels)
    source, result = open_clip(path), open_clip(restored(path, name, bits))
    gain = views.gain_between(source, result, list(chained(source, [step_for(Denoise, {"bits": bits})])))
    view = next(views.crops(source, result, None, None, gain))
    assert view.before.mean() == pytest.approx(view.after.mean(), rel=0.01)
