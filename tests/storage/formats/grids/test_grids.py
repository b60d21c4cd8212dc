"""What NRRD, MetaImage and MRC share: geometry across formats, lengths, memory, and runs in parts."""

import gzip
import zlib

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest

import videos
from clearstack.settings.verbs import Denoise
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.stamps import stamp_in
from commands import convert, outcomes, write_job
from scans import read, values, write_series
from tiling import with_peak

VOLUME = values(6, 10, 12)
NAMES = ["a.nrrd", "a.mha", "a.mrc"]
OBLIQUE = np.array([[0, 0.1, 2, 5], [-1, 0, 0, 6], [0, 1, 0.2, 7], [0, 0, 0, 1]])
UPRIGHT = np.array([[-0.5, 0, 0, 5], [0, -0.75, 0, 6], [0, 0, 2.5, 7], [0, 0, 0, 1]])


def nifti(path, array=VOLUME, affine=UPRIGHT):
    nibabel.Nifti1Image(array.T, affine).to_filename(path)
    return path


def in_millimetres(path):
    geometry = open_clip(path).geometry
    return np.array(geometry.affine)[:3] * geometry.per("millimeter")


def packed(path, array, pack, sizes=None):
    """A MetaImage whose samples are `pack`ed."""
    sizes = sizes or " ".join(map(str, array.shape[::-1]))
    header = f"NDims = 3\nDimSize = {sizes}\nElementType = MET_SHORT\nCompressedData = {pack is not bytes}\n"
    path.write_bytes(f"{header}ElementDataFile = LOCAL\n".encode() + pack(array.tobytes()))
    return path


@pytest.mark.parametrize(("name", "affine"), [("a.nrrd", OBLIQUE), ("a.mha", OBLIQUE), ("a.mrc", UPRIGHT)])
def test_a_region_comes_back_where_it_was(tmp_path, name, affine):
    source = nifti(tmp_path / "in.nii", affine=affine)
    part = convert(source, tmp_path / name, region="1:5,2:8,3:9")
    found, truth = (
        nibabel.load(convert(part, tmp_path / "out.nii")),
        nibabel.load(source).slicer[3:9, 2:8, 1:5],
    )
    scale = {"mm": 1, "micron": 1e-3}[found.header.get_xyzt_units()[0]]
    np.testing.assert_allclose(found.affine[:3] * scale, truth.affine[:3], atol=1e-5)
    np.testing.assert_array_equal(found.dataobj, truth.dataobj)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("slices", [1, 6])
def test_dicom_keeps_its_place_and_its_tilt(tmp_path, name, slices):
    write_series(tmp_path / "in", VOLUME[:slices], shear=0.2)
    result = convert(tmp_path / "in", tmp_path / name)
    np.testing.assert_allclose(in_millimetres(result), in_millimetres(tmp_path / "in"), atol=1e-5)


def test_lengths_are_written_in_the_unit_that_a_format_is_read_in(tmp_path):
    source = convert(nifti(tmp_path / "in.nii"), tmp_path / "a.mrc")
    with mrcfile.open(source) as file:
        assert file.voxel_size.item() == (0.5e7, 0.75e7, 2.5e7)
    header = nrrd.read_header(str(convert(source, tmp_path / "a.nrrd")))
    np.testing.assert_allclose(header["space directions"], np.diag([0.5, 0.75, 2.5]))
    assert header["space units"] == ["mm"] * 3


def test_mrc_says_that_it_loses_a_turn(tmp_path):
    result = convert(nifti(tmp_path / "in.nii", affine=OBLIQUE), tmp_path / "a.mrc")
    assert "not the directions" in stamp_in(result)["notes"][0]


@pytest.mark.parametrize("name", NAMES)
def test_no_geometry_is_made_up(tmp_path, name):
    np.save(tmp_path / "in.npy", VOLUME)
    clip = open_clip(convert(tmp_path / "in.npy", tmp_path / name))
    assert (clip.layout.spacing, clip.geometry.affine) == (None, None)


@pytest.mark.parametrize("name", NAMES[:2])
def test_a_video_keeps_its_colours_and_its_rate(tmp_path, name):
    source = videos.write(tmp_path / "in.mkv", videos.pictures(5), codec="ffv1", pixels="bgr0")
    clip = open_clip(result := convert(source, tmp_path / name))
    assert (clip.layout.kind, clip.layout.colour, clip.interval) == ("video", "rgb", 0.04)
    np.testing.assert_array_equal(read(result), videos.pictures(5))


@pytest.mark.parametrize("name", NAMES)
def test_a_run_in_parts_gives_what_it_gives_in_any_format(tmp_path, name):
    source, options = packed(tmp_path / "in.mha", values(200, 16, 16), zlib.compress), {"preset": "fast"}
    result = convert(source, tmp_path / name, Denoise, **options)
    np.save(tmp_path / "in.npy", values(200, 16, 16))
    truth = np.load(convert(tmp_path / "in.npy", tmp_path / "a.npy", Denoise, **options))
    np.testing.assert_array_equal(read(result), truth)
    assert stamp_in(result)["settings"]["preset"] == "fast"
    assert name != "a.mrc" or mrcfile.validate(result)


@pytest.mark.parametrize("pack", [bytes, zlib.compress, gzip.compress])
@pytest.mark.parametrize(
    ("sizes", "cut", "cause"),
    [("12 10 6", 9, "truncated"), ("12 10 7", 0, "truncated"), ("12 9 6", 0, "would be misread")],
)
def test_samples_of_the_wrong_length_are_refused_at_once(tmp_path, pack, sizes, cut, cause):
    path = packed(tmp_path / "a.mha", VOLUME, pack, sizes)
    path.write_bytes(path.read_bytes()[: -cut or None])
    with pytest.raises(FileError, match=cause):
        open_clip(path)


def test_a_few_spare_bytes_and_an_end_of_zeros_are_warnings(tmp_path):
    path = packed(tmp_path / "a.mha", VOLUME, bytes)
    content = path.read_bytes()
    for changed, told in ((content + b"abc", "3 bytes more"), (content[:-480] + bytes(480), "ends in zeros")):
        path.write_bytes(changed)
        assert told in open_clip(path).warnings[0]


def test_a_wrong_checksum_is_found(tmp_path):
    path = packed(tmp_path / "a.mha", VOLUME, gzip.compress)
    path.write_bytes(path.read_bytes()[:-8] + bytes(4) + path.read_bytes()[-4:])
    with pytest.raises(FileError, match="damaged"):
        read(path)


def test_compressed_samples_are_never_held_whole(tmp_path):
    path = packed(tmp_path / "a.mha", np.ones((1000, 128, 256), "i2"), zlib.compress)
    count, peak = with_peak(lambda: sum(frame.planes[0].all() for frame in open_clip(path).frames()))
    assert count == 1000
    assert peak < 16 << 20


@pytest.mark.parametrize(("name", "instead"), [("a.mhd", ".mha"), ("a.NHDR", ".nrrd")])
def test_a_detached_header_is_not_written(tmp_path, name, instead):
    with pytest.raises(FileError, match=f"write a {instead}"):
        convert(nifti(tmp_path / "in.nii"), tmp_path / name)


def test_a_job_is_redone_when_only_the_data_file_changes(tmp_path):
    nrrd.write(str(tmp_path / "a.nhdr"), VOLUME, {"encoding": "raw"}, index_order="C")
    job = write_job(tmp_path, ["*.nhdr"], "{stem}.mha")
    first, again = outcomes(job), outcomes(job)
    (VOLUME + 1).tofile(tmp_path / "a.raw")
    assert outcomes(job) == first != again
