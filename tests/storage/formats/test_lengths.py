"""NIfTI and .npy files that are shorter or longer than their headers say, or whose end was never written."""

import gzip

import nibabel
import numpy as np
import pytest
import zarr

import scans
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scans import read

VOLUME = scans.values(40, 20, 30)
Z, Y, X = np.ogrid[:40, :20, :30]


def save(path, values):
    if path.suffix == ".npy":
        np.save(path, values)
    else:
        nibabel.save(nibabel.Nifti1Image(values.T, np.eye(4)), path)
    return path


@pytest.mark.parametrize("name", ["in.npy", "in.nii", "in.nii.gz", "in.img"])
@pytest.mark.parametrize("lost", [1, 5000])
def test_a_short_file_is_refused_as_it_is_opened(tmp_path, name, lost):
    path = save(tmp_path / name, VOLUME)
    assert not open_clip(path).warnings
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(FileError, match="truncated"):
        open_clip(path)


def test_a_gzip_is_held_to_the_length_of_its_content(tmp_path):
    content, path = save(tmp_path / "in.nii", VOLUME).read_bytes(), tmp_path / "in.nii.gz"
    path.write_bytes(gzip.compress(content[:9000]) + gzip.compress(content[9000:]))
    np.testing.assert_array_equal(read(path), VOLUME)
    path.write_bytes(gzip.compress(content[:-2]))
    with pytest.raises(FileError, match="truncated"):
        open_clip(path)


@pytest.mark.parametrize("name", ["in.npy", "in.nii"])
def test_frames_that_the_header_does_not_count_are_a_warning(tmp_path, name):
    with save(path := tmp_path / name, VOLUME).open("ab") as file:
        file.write(VOLUME[:2].tobytes())
    assert "2,400 bytes after" in open_clip(path).warnings[0]


@pytest.mark.parametrize("name", ["in.npy", "in.nii", "in.img"])
@pytest.mark.parametrize(
    ("zeros", "told"),
    [
        (600, "10 of 20 rows"),
        (1200, "1 of 40"),
        (21_111, "17 of 40"),
        (46_800, "39 of 40"),
        (48_000, "40 of 40"),
    ],
)
def test_an_unwritten_tail_is_a_warning(tmp_path, name, zeros, told):
    path = save(tmp_path / name, VOLUME)
    path.write_bytes(path.read_bytes()[:-zeros] + bytes(zeros))
    (warning,) = open_clip(path).warnings
    assert told in warning


@pytest.mark.parametrize(
    "values", [np.asfortranarray(VOLUME), np.stack([VOLUME] * 3, -1), np.stack([VOLUME] * 5), VOLUME[0]]
)
def test_an_unwritten_tail_is_found_in_any_order_of_axes(tmp_path, values):
    path, zeros = save(tmp_path / "in.npy", values), values.nbytes // 4
    path.write_bytes(path.read_bytes()[:-zeros] + bytes(zeros))
    assert "ends in zeros" in open_clip(path).warnings[0]


@pytest.mark.parametrize("name", ["in.npy", "in.nii"])
@pytest.mark.parametrize(
    "values",
    [
        VOLUME * ((Z >= 2) & (Z < 36)),
        VOLUME * (Y < 15),
        VOLUME * ((Z - 10) ** 2 / 4 + (Y - 10) ** 2 + (X - 15) ** 2 < 81),
        ((Z < 20) & (Y > 5) & (X > 5)).astype(np.uint8),
    ],
    ids=["padded", "bordered", "stripped", "mask"],
)
def test_empty_space_is_no_unwritten_tail(tmp_path, name, values):
    assert not open_clip(save(tmp_path / name, values)).warnings


@pytest.mark.parametrize(
    ("unit", "millimetres"), [("meter", 1000), ("mm", 1), ("micron", 0.001), ("unknown", 1)]
)
def test_the_units_of_a_nifti_are_read(tmp_path, unit, millimetres):
    image = nibabel.Nifti1Image(np.stack([VOLUME] * 2).T, None)
    image.header.set_zooms((1, 2, 3, 500))
    image.header.set_xyzt_units(unit, "msec")
    image.to_filename(path := tmp_path / "in.nii")
    for options, expected in (({}, np.multiply((3, 2, 1), millimetres)), ({"spacing": (4, 5, 6)}, (4, 5, 6))):
        clip = open_clip(convert(path, tmp_path / "out.nii", overwrite=True, **options))
        np.testing.assert_allclose(
            np.multiply(clip.layout.spacing, clip.geometry.per("millimeter")), expected
        )
        assert clip.interval == 0.5


def test_a_nifti_with_two_spacings_is_a_warning(tmp_path):
    image = nibabel.Nifti1Image(VOLUME.T, np.diag([1, 1, 5, 1]))
    image.to_filename(path := tmp_path / "in.nii")
    with path.open("r+b") as file:
        image.header["pixdim"][3], image.header["vox_offset"] = 2, 352
        file.write(image.header.binaryblock)
    assert "1 x 1 x 2 in pixdim, which is taken, but 1 x 1 x 5" in open_clip(path).warnings[0]


def test_an_uncompressed_zarr_that_ends_in_zeros_gets_a_warning(tmp_path):
    values = np.random.default_rng(0).integers(1, 255, (8, 16, 16), np.uint8)
    zarr.create_array(path := tmp_path / "in.zarr", data=values, chunks=(4, 16, 16), compressors=None)
    assert not open_clip(path).warnings
    (chunk := path / "c/1/0/0").write_bytes(chunk.read_bytes()[:512] + bytes(512))
    assert "ends in zeros" in open_clip(path).warnings[0]
