"""MetaImage, against headers that are written out here as ITK writes them."""

import zlib

import numpy as np
import pytest

from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scans import read, values

VOLUME = values(6, 10, 12)
RAW = VOLUME.tobytes()
PLAIN = {"ObjectType": "Image", "NDims": 3, "DimSize": "12 10 6", "ElementType": "MET_SHORT"}


def write(path, data=RAW, named="LOCAL", **fields):
    lines = (PLAIN | fields | {"ElementDataFile": named}).items()
    path.write_bytes("".join(f"{key} = {value}\n" for key, value in lines).encode() + data)
    return path


def loaded(path):
    header, _, data = path.read_bytes().partition(b"ElementDataFile = LOCAL\n")
    return dict(line.split(" = ", 1) for line in header.decode().splitlines()), data


@pytest.mark.parametrize(
    ("fields", "data"),
    [
        ({}, RAW),
        ({"BinaryDataByteOrderMSB": "True"}, VOLUME.astype(">i2").tobytes()),
        ({"ElementByteOrderMSB": "true", "ElementType": "MET_LONG"}, VOLUME.astype(">i4").tobytes()),
        ({"CompressedData": "True"}, zlib.compress(RAW)),
        ({"BinaryData": "False"}, " ".join(map(str, VOLUME.flat)).encode()),
        ({"HeaderSize": -1}, bytes(777) + RAW),
    ],
    ids=range(6),
)
def test_the_samples_are_read_after_the_header_or_beside_it(tmp_path, fields, data):
    (tmp_path / "a b.raw").write_bytes(data)
    detached = write(tmp_path / "a.mhd", b"", "a b.raw", **fields)
    for path in (write(tmp_path / "a.mha", data, **fields), detached):
        np.testing.assert_array_equal(read(path), VOLUME)
    assert open_clip(detached).files == [detached, tmp_path / "a b.raw"]


@pytest.mark.parametrize(
    "named", ["s.%03d 1 6 1", "s.%03d", "LIST 2D\n" + "\n".join(f"s.00{n}" for n in range(1, 7))]
)
def test_each_slice_may_have_a_file_with_a_header_of_its_own(tmp_path, named):
    for number, plane in enumerate(VOLUME, 1):
        (tmp_path / f"s.{number:03d}").write_bytes(bytes(80) + plane.tobytes())
    np.testing.assert_array_equal(read(write(tmp_path / "a.mhd", b"", named, HeaderSize=80)), VOLUME)


def test_a_header_may_be_spelt_as_windows_leaves_it(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "tête.raw").write_bytes(RAW)
    text = (
        "Comment = a=b\r\n\r\nndims=3\r\nDIMSIZE\t=  12 10 6\r\nElementType = met_short\r\nElementDataFile = "
    )
    (tmp_path / "a").write_bytes(b"\xef\xbb\xbf" + f"{text}data\\tête.raw".encode())
    (tmp_path / "data" / "b").write_bytes(f"{text}tête.raw".encode("cp1252"))
    for name in ("a", "data/b"):
        np.testing.assert_array_equal(read(tmp_path / name), VOLUME)


@pytest.mark.parametrize(
    "keys",
    [
        ("TransformMatrix", "Offset", "ElementSpacing"),
        ("Orientation", "Position", "ElementSize"),
        ("Rotation", "Origin", "ElementSpacing"),
    ],
)
def test_each_row_of_the_matrix_is_the_direction_of_an_axis(tmp_path, keys):
    place = "0 1 0 0 0 -1 -1 0 0", "10 -20 30", "0.5 0.75 2"
    path = write(tmp_path / "a.mha", Modality="MET_MOD_CT", **dict(zip(keys, place, strict=True)))
    assert open_clip(path).geometry.affine[:3] == [[0, 0, -2, 10], [0.5, 0, 0, -20], [0, -0.75, 0, 30]]
    header, data = loaded(convert(path, tmp_path / "b.mha"))
    assert (header["TransformMatrix"], header["Offset"], header["ElementSpacing"]) == place
    assert (header["Modality"], "Position" in header, data) == ("MET_MOD_CT", False, RAW)


@pytest.mark.parametrize(
    ("sizes", "channels", "dtype", "axes", "colour"),
    [
        ("12 10", 3, "MET_UCHAR", "yxc", "rgb"),
        ("12 10 6", 3, "MET_FLOAT", "zyxc", "other"),
        ("12 10 1", 1, "MET_UCHAR", "_yx", "grey"),
        ("12 10 6 2", 1, "MET_FLOAT", "tzyx", "grey"),
    ],
)
def test_pictures_series_and_channels_keep_their_shape(tmp_path, sizes, channels, dtype, axes, colour):
    rank = len(sizes.split())
    array = values(*map(int, sizes.split()[::-1]), channels).astype("u1" if dtype == "MET_UCHAR" else "<f4")
    fields = {"NDims": rank, "DimSize": sizes, "ElementSpacing": " ".join(["0.5", "2", "3", "4"][:rank])}
    path = write(
        tmp_path / "a.mha", array.tobytes(), ElementType=dtype, ElementNumberOfChannels=channels, **fields
    )
    layout = open_clip(path).layout
    assert (layout.axes, layout.colour) == (axes, colour)
    np.testing.assert_array_equal(read(path).ravel(), array.ravel())
    header, data = loaded(convert(path, tmp_path / "b.mha"))
    assert [header[key] for key in fields] == list(map(str, fields.values()))
    assert data == array.tobytes()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"ObjectType": "Tube"}, "no voxels"),
        ({"NDims": 5}, "5 axes"),
        ({"DimSize": "12 10"}, "DimSize has 2 numbers"),
        ({"ElementType": "MET_STRING"}, "MET_STRING"),
        ({"ElementSpacing": "0,5 0,5 1"}, "0,5"),
        ({"CompressedData": "perhaps"}, "neither True nor False"),
        ({"CompressedData": "True"}, "damaged"),
        ({"named": "gone.raw"}, "lacks its data file 'gone.raw'"),
    ],
)
def test_a_header_that_cannot_be_followed_is_refused_by_its_cause(tmp_path, fields, cause):
    with pytest.raises(FileError, match=cause):
        open_clip(write(tmp_path / "a.mha", **fields))


def test_a_data_file_is_neither_an_input_nor_replaced(tmp_path):
    for name in ("a.raw", "b.npy"):
        (tmp_path / name).write_bytes(RAW)
    path = write(tmp_path / "a.mhd", b"", "b.npy")
    with pytest.raises(FileError, match=r"only the samples of a\.mhd"):
        open_clip(tmp_path / "a.raw")
    with pytest.raises(FileError, match="never replaced"):
        convert(path, tmp_path / "b.npy", overwrite=True)
