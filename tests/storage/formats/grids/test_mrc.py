"""MRC, against mrcfile and against headers that are changed here byte by byte."""

import struct

import mrcfile
import numpy as np
import pytest

from clearstack.settings.verbs import Denoise, Upscale
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.stamps import stamp_in
from commands import convert
from scans import read, values

VOLUME = values(6, 10, 12)
IMOD = 1146047817


def write(path, array=VOLUME, compression=None, extension=None, **fields):
    with mrcfile.new(path, array, compression) as file:
        file.voxel_size = 1.5, 2, 2.5
        if extension:
            file.set_extended_header(np.frombuffer(extension, "V1"))
        for name, value in fields.items():
            file.header[name] = value
    return path


def patched(path, offset, form, *numbers):
    content = bytearray(path.read_bytes())
    struct.pack_into(form, content, offset, *numbers)
    path.write_bytes(content)
    return path


def loaded(path):
    assert mrcfile.validate(path)
    with mrcfile.open(path) as file:
        return file.data, file.header


def affine(path):
    return np.array(open_clip(path).geometry.affine)[:3]


@pytest.mark.parametrize("compression", [None, "gzip", "bzip2"])
@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", ">f4", "<u2", "<f2"])
def test_each_mode_and_byte_order_is_read_and_written(tmp_path, dtype, compression):
    array = (VOLUME // 100).astype(dtype)
    path = write(tmp_path / "a", array, compression, b"tilt" * 25, exttyp=b"AGAR")
    np.testing.assert_array_equal(read(path), array.astype(array.dtype.name), strict=True)
    clip = open_clip(path)
    assert (clip.layout.spacing, clip.geometry.unit) == ((2.5, 2, 1.5), "angstrom")
    data, header = loaded(result := convert(path, tmp_path / "b.mrc"))
    np.testing.assert_array_equal(data, array, strict=True)
    assert (header.dmin, header.dmax, header.exttyp) == (array.min(), array.max(), b"AGAR")
    assert result.read_bytes()[1024:1124] == b"tilt" * 25


@pytest.mark.parametrize("dtype", ["i1", "<f4", ">f4"])
@pytest.mark.parametrize("name", ["a.rec", "a"])
def test_an_old_header_has_neither_the_word_map_nor_a_stamp(tmp_path, dtype, name):
    path = write(tmp_path / name, array := VOLUME.astype(dtype), map=b"", machst=0, nversion=0, ispg=0)
    np.testing.assert_array_equal(read(path), array)
    np.testing.assert_array_equal(loaded(convert(path, tmp_path / "b.map"))[0], array)


@pytest.mark.parametrize(
    ("change", "dtype"),
    [((152, "<2i", IMOD, 0), "u1"), ((152, "<2i", IMOD, 1), "i1"), ((76, "<2f", 0, 255), "u1")],
)
def test_bytes_are_unsigned_where_imod_or_their_range_says_so(tmp_path, change, dtype):
    path = patched(write(tmp_path / "a.mrc", VOLUME.astype("i1")), *change)
    np.testing.assert_array_equal(read(path), VOLUME.astype(dtype), strict=True)
    np.testing.assert_array_equal(loaded(convert(path, tmp_path / "b.mrc"))[0], VOLUME.astype(dtype))


def test_the_origin_outranks_the_start_and_imod_has_it_reversed(tmp_path):
    path = write(tmp_path / "a.mrc", nxstart=-2, nystart=3, nzstart=4)
    assert affine(path)[:, 3].tolist() == [-3, 6, 10]
    assert affine(patched(path, 196, "<3f", 1, 2, 3))[:, 3].tolist() == [1, 2, 3]
    assert affine(patched(path, 152, "<2i", IMOD, 4))[:, 3].tolist() == [1, 2, 3]
    assert affine(patched(path, 152, "<2i", IMOD, 0))[:, 3].tolist() == [-1, -2, -3]
    larger = convert(path, tmp_path / "b.mrc", Upscale, factor=2, sigma=5)
    assert loaded(larger)[1].origin.item() == (1.375, 2.5, 3)


def test_the_axes_follow_the_edges_of_a_cell_in_any_order(tmp_path):
    cell = {"mapc": 3, "mapr": 1, "maps": 2, "cellb": (90, 90, 120), "nxstart": 2, "ispg": 168}
    path = write(tmp_path / "a.map", **cell)
    np.testing.assert_array_equal(read(path), VOLUME)
    truth = np.array([[0, 1.5, -1, 0], [0, 0, 3**0.5, 0], [2.5, 0, 0, 5]])
    np.testing.assert_allclose(affine(path), truth)
    assert convert(path, tmp_path / "b.map").read_bytes()[:76] == path.read_bytes()[:76]
    part = convert(path, tmp_path / "c.map", region="1:5,2:8,3:9")
    truth[:, 3] = truth @ [3, 2, 1, 1]
    np.testing.assert_allclose(affine(part), truth, atol=1e-5)
    assert loaded(part)[1].mapc == 3


@pytest.mark.parametrize(
    ("name", "fields", "axes", "group"),
    [
        ("a.mrc", {}, "zyx", 1),
        ("a.mrc", {"ispg": 0, "mz": 1}, "tyx", 0),
        ("a.rec", {"ispg": 0}, "zyx", 0),
        ("a.mrcs", {}, "tyx", 0),
        ("a.st", {"ispg": 0}, "tyx", 0),
        ("a.mrc", {"ispg": 401, "mz": 3}, "tzyx", 401),
    ],
)
def test_pictures_are_told_from_volumes(tmp_path, name, fields, axes, group):
    path = write(tmp_path / name, **fields)
    result = convert(path, tmp_path / "b.mrc")
    assert open_clip(path).layout == open_clip(result).layout
    assert (open_clip(path).layout.axes, loaded(result)[1].ispg) == (axes, group)
    assert open_clip(path, kind="volume").stack


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ((12, "<i", 4), "mode 4 .complex"),
        ((12, "<i", 16), "RGB"),
        ((12, "<i", 101), "4 bits"),
        ((64, "<3i", 1, 1, 3), "axes are not"),
        ((88, "<i", 401), "no volumes of 4"),
        ((92, "<i", -8), "extended header"),
        ((96, "<h", -16224), "DeltaVision"),
        ((0, "<i", 0), "is not MRC"),
    ],
)
def test_a_header_that_cannot_be_followed_is_refused_by_its_cause(tmp_path, change, cause):
    with pytest.raises(FileError, match=cause):
        open_clip(patched(write(tmp_path / "a.mrc", mz=4), *change))


@pytest.mark.parametrize("array", [VOLUME.astype("i4"), VOLUME / 7, values(6, 10, 12, 3)], ids=range(3))
def test_what_mrc_cannot_hold_is_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FileError, match="MRC cannot hold"):
        convert(tmp_path / "a.npy", tmp_path / "b.mrc")


@pytest.mark.parametrize("fill", [0.1, np.nan])
def test_statistics_that_cannot_be_confirmed_are_undetermined(tmp_path, fill):
    np.save(tmp_path / "a.npy", np.full((6, 10, 12), fill, "f4"))
    assert loaded(convert(tmp_path / "a.npy", tmp_path / "b.mrc"))[1].rms < 0


def test_a_record_follows_the_labels_and_replaces_an_earlier_one(tmp_path):
    path = patched(write(tmp_path / "0.st", extension=bytes(12), ispg=0), 128, "<2h", 2, 1)
    for number in (1, 2):
        path = convert(path, tmp_path / f"{number}.st", Denoise, preset="fast", sigma=number)
        assert stamp_in(path)["settings"]["sigma"] == number
    _, header = loaded(path)
    assert header.label[0].startswith(b"Created by mrcfile")
    assert (header.exttyp, header.nsymbt) == (b"SERI", 12)
