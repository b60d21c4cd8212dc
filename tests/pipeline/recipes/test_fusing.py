import cv2
import dask.array
import numpy as np
import pytest
import tifffile
import xarray
from PIL import ExifTags, Image, ImageCms, ImageOps

import videos
from bursts import mean_error, scene, shaken
from clearstack import denoise, fuse
from clearstack.settings.verbs import Hints
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.stack import Stack
from clearstack.survey.bursts import survey_burst
from commands import convert, run, summary
from scans import read
from scenes import as_bytes, noisy, pan, photons, psnr, rms

TRUTH = scene()
CLEAN, WARPS = shaken(TRUTH, 8)
COLOUR = as_bytes(
    noisy(shaken(np.dstack([scene(96, 128), scene(96, 128) * 0.8, scene(96, 128, 3)]), 4)[0], 6)
)


def surveyed(shots, reference=0):
    layout = array_layout(shots.shape, shots.dtype, "video")
    return survey_burst(Stack(layout, [shots], layout.axes).read, layout, reference, Hints())


@pytest.mark.parametrize("shape", [(256, 320), (700, 900)])
def test_registration_errs_by_under_a_twentieth_of_a_pixel(shape):
    clean, warps = shaken(scene(*shape), 4)
    found = surveyed(photons(clean, 1, 0)).shots
    assert np.mean([mean_error(found[n].homography, warps[n], shape) for n in range(1, 4)]) < 0.05


def test_dark_shots_with_no_features_are_aligned_directly():
    soft = cv2.GaussianBlur(scene(256, 320), (0, 0), 6)
    shots = np.stack([np.roll(soft, (3 * n, -5 * n), (0, 1)) for n in range(4)])
    found = surveyed(noisy(shots / 8, 4)).shots
    for n in range(4):
        assert (
            mean_error(
                found[n].homography, np.array([[1.0, 0, -5 * n], [0, 1, 3 * n], [0, 0, 1]]), soft.shape
            )
            < 1.5
        )


def test_blank_shots_are_averaged():
    assert fuse(noisy(np.full((6, 96, 96), 50.0), 10)).std() < 0.4 * 10 / 6**0.5


def test_the_noise_curve_is_measured():
    found = surveyed(as_bytes(photons(CLEAN, 1, 3)))
    levels = np.linspace(*np.percentile(TRUTH, [3, 97]), 9)
    np.testing.assert_allclose(found.noise.sigma_at(levels), np.sqrt(levels + 9), rtol=0.1)


def test_fusing_beats_the_average_and_leaves_no_rim():
    result = fuse(noisy(CLEAN, 12), reference=0)
    assert rms(result, TRUTH) < 0.8 * 12 / 8**0.5
    for rim in (np.s_[:3], np.s_[-3:], np.s_[:, :3], np.s_[:, -3:]):
        assert abs(np.mean((result - TRUTH)[rim])) < 1
        assert rms(result[rim], TRUTH[rim]) < 6


def test_a_moving_thing_appears_once_in_a_changing_light():
    clean = CLEAN.copy()
    for n in range(8):
        clean[n, 80:110, 20 + 25 * n : 50 + 25 * n] = 240
    lights = np.float32([1.1, 0.8, 1, 1.2, 0.9, 1, 0.85, 1.15])[:, None, None]
    assert np.abs(cv2.blur(fuse(noisy(clean * lights, 8), reference=0) - 1.1 * clean[0], (7, 7))).max() < 8
    assert fuse(noisy(CLEAN * lights, 8)).mean() == pytest.approx(TRUTH.mean(), rel=0.02)


def test_parallax_is_followed():
    near, clean = scene(90, 110, 5), CLEAN.copy()
    for n in range(8):
        clean[n, 50:140, 60 + 2 * n : 170 + 2 * n] = near
    shots, inside = noisy(clean, 10), np.s_[60:130, 75:155]
    assert rms(fuse(shots, reference=0)[inside], clean[0][inside]) < 0.8 * rms(
        denoise(shots[0])[inside], clean[0][inside]
    )


def test_strangers_and_blurred_shots_are_left_out_and_named():
    clean = CLEAN.copy()
    clean[0], clean[5] = (
        cv2.GaussianBlur(clean[0], (0, 0), 2.5),
        2 * scene(seed=9) - cv2.blur(scene(seed=9), (5, 5)),
    )
    with pytest.warns(UserWarning, match="left out") as notes:
        fuse(noisy(clean, 6))
    assert [str(note.message) for note in notes] == [
        "shot 0 is left out: it is blurred",
        "shot 5 is left out: it could not be registered",
    ]


def test_one_shot_is_denoised_alone():
    with pytest.warns(UserWarning, match="denoised alone"):
        assert psnr(fuse([noisy(TRUTH, 15)]), TRUTH) > psnr(denoise(noisy(TRUTH, 15)), TRUTH) - 0.3


def test_lists_lazy_and_labelled_arrays_give_the_same_picture():
    expected = fuse(list(COLOUR))
    assert (expected.shape, expected.dtype) == (COLOUR.shape[1:], np.uint8)
    labelled = xarray.DataArray(
        dask.array.from_array(COLOUR.transpose(3, 0, 1, 2), 50), dims=("c", "shot", "y", "x")
    )
    np.testing.assert_array_equal(fuse(labelled).transpose("y", "x", "c"), expected)
    with pytest.raises(ValueError, match="shot 1 has the shape"):
        fuse([TRUTH, TRUTH[1:]])


@pytest.fixture
def folder(tmp_path):
    """As a camera that was held on its side saves them."""
    (tmp_path / "shots").mkdir()
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for name, shot in zip("abcd", COLOUR, strict=True):
        exif = Image.Exif()
        exif.update({ExifTags.Base.Orientation: 6, ExifTags.Base.Model: "Camera"})
        exif[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: f"shot {name}", ExifTags.Base.FNumber: 2.5}
        Image.fromarray(np.rot90(shot)).save(tmp_path / f"shots/{name}.png", exif=exif, icc_profile=profile)
    return tmp_path / "shots"


@pytest.mark.parametrize("name", ["out.tif", "out.png", "out.jpg"])
def test_the_result_is_upright_with_the_reference_s_tags(folder, name):
    source = {"out.tif": [folder], "out.png": [folder / "*.png"], "out.jpg": sorted(folder.iterdir())}[name]
    bits, target = 8 if name == "out.jpg" else 16, folder.with_name(name)
    assert summary("fuse", *source, target, "--reference", 2, "--bits", bits)["reference"] == "c.png"
    (result,) = read(target)
    assert rms(result, fuse(COLOUR, reference=2, bits=bits)) < (3 if bits == 8 else 1e-9)
    assert bits == 8 or len(np.unique(result)) > 1000
    with Image.open(target) as picture, Image.open(folder / "c.png") as shot:
        exif = picture.getexif()
        assert (exif[ExifTags.Base.Model], exif.get(ExifTags.Base.Orientation, 1)) == ("Camera", 1)
        assert exif.get_ifd(ExifTags.IFD.Exif) == shot.getexif().get_ifd(ExifTags.IFD.Exif)
        assert picture.info["icc_profile"] == shot.info["icc_profile"]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_each_orientation_is_honoured(tmp_path, orientation):
    (exif := Image.Exif())[ExifTags.Base.Orientation] = orientation
    for name in ("a.png", "a.tif"):
        Image.fromarray(COLOUR[0]).save(tmp_path / name, exif=exif)
        with Image.open(tmp_path / "a.png") as picture:
            np.testing.assert_array_equal(read(tmp_path / name)[0], ImageOps.exif_transpose(picture))


def test_a_shot_of_another_size_is_named_and_no_shot_is_replaced(folder):
    assert "never replaced" in run("fuse", *folder.iterdir(), folder / "b.png", "--overwrite").stderr
    cv2.imwrite(str(folder / "c.png"), COLOUR[0, 1:])
    assert "c.png is 128x95" in run("fuse", folder, folder.with_name("out.tif")).stderr


def test_a_short_video_is_a_burst(tmp_path):
    source = videos.write(tmp_path / "in.mp4", COLOUR)
    summary("fuse", source, tmp_path / "out.zarr", "--reference", 0)
    assert (
        rms(read(tmp_path / "out.zarr")[0], fuse(np.load(convert(source, tmp_path / "in.npy")), reference=0))
        == 0
    )


def test_camera_raw_is_developed(tmp_path):
    tags = [
        (50706, "B", 4, (1, 4, 0, 0)),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50717, "H", 1, 4095),
    ]
    tags += [(272, "s", 0, "Camera"), (50728, "2I", 3, (1, 1, 1, 1, 1, 1)), (274, "H", 1, 6)]
    tifffile.imwrite(
        tmp_path / "a.dng", np.uint16(8 * TRUTH), photometric="cfa", extratags=tags, metadata=None
    )
    (picture,) = read(tmp_path / "a.dng")
    assert rms(picture[..., 1] / 65535, np.rot90(1.055 * (8 * TRUTH / 4095) ** (1 / 2.4) - 0.055, -1)) < 0.02
    assert b"Camera" in open_clip(tmp_path / "a.dng").photo.exif


def test_deflicker_evens_the_light_and_stops_at_a_cut():
    clean = np.concatenate([pan(30, 96, 128, (0, 1)), 0.5 * pan(30, 96, 128, (0, 1), seed=4)])
    lights = np.float32(1 + 0.15 * np.sin(2.2 * np.arange(60)))[:, None, None]
    result = denoise(as_bytes(noisy(clean * lights, 5)), deflicker=True, preset="fast")
    np.testing.assert_allclose(result.mean((1, 2)), clean.mean((1, 2)), rtol=0.04)
    assert np.abs(np.diff(result.mean((1, 2))[:30])).max() < 2
    assert psnr(result, clean) > 37
