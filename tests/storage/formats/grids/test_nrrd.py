"""NRRD, against pynrrd and against headers that are written out here."""

import bz2
import gzip

import nrrd
import numpy as np
import pytest

from clearstack.settings.verbs import Denoise, Upscale
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scans import read, values

VOLUME = values(6, 10, 12)
EDGES = np.array([[0.6, 0.8, 0], [-0.4, 0.3, 0], [0, 0, 2.5]])
ORIGIN = np.array([10.0, -20, 30])
PLACE = {"space": "left-posterior-superior", "space directions": EDGES, "space origin": ORIGIN}
PLAIN = "NRRD0004\ntype: short\ndimension: 3\nsizes: 12 10 6\nendian: little\nencoding: raw\n"


def by_pynrrd(path, array=VOLUME, **fields):
    nrrd.write(str(path), array, {key.replace("_", " "): v for key, v in fields.items()}, index_order="C")
    return path


def by_hand(path, header, data=b""):
    path.write_bytes(header.encode() + data)
    return path


def loaded(path):
    return nrrd.read(str(path), index_order="C")


@pytest.mark.parametrize("name", ["a.nrrd", "a b.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("dtype", ["i1", ">i2", "<u4", ">f4", "<f8", "<i8"])
def test_each_encoding_and_type_is_read(tmp_path, name, encoding, dtype):
    array = (VOLUME % 100).astype(dtype)
    path = by_pynrrd(tmp_path / name, array, encoding=encoding)
    np.testing.assert_array_equal(read(path), array.astype(array.dtype.name), strict=True)
    clip = open_clip(path)
    assert (clip.layout.kind, bool(clip.stack), clip.warnings) == ("volume", encoding == "raw", [])
    assert sorted(clip.files) == sorted(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("space", "signs"),
    [("LPS", [1, 1, 1]), ("right-anterior-superior", [-1, -1, 1]), ("LAS", [1, -1, 1]), ("scanner-xyz", 1)],
)
def test_a_space_is_turned_into_lps_and_kept_for_an_nrrd(tmp_path, space, signs):
    path = by_pynrrd(tmp_path / "a.nrrd", **PLACE | {"space": space}, measurement_frame=np.eye(3))
    clip = open_clip(path)
    np.testing.assert_allclose(np.array(clip.geometry.affine)[:3].T, np.vstack([EDGES, ORIGIN]) * signs)
    assert (clip.layout.spacing, clip.geometry.unit) == ((2.5, 0.5, 1), "millimeter")
    _, header = loaded(convert(path, tmp_path / "b.nrrd", Upscale, factor=2, sigma=5))
    assert (header["space"], header["measurement frame"].tolist()) == (space, np.eye(3).tolist())
    np.testing.assert_allclose(header["space directions"], EDGES / [[2], [2], [1]])
    np.testing.assert_allclose(header["space origin"], ORIGIN - EDGES[:2].sum(0) / 4)


def test_spacings_have_their_units_and_cells_their_centres(tmp_path):
    fields = {"spacings": [500, 0.25, 2], "units": ["nm", "um", "um"], "axis_mins": [1000, 0, 4]}
    clip = open_clip(by_pynrrd(tmp_path / "a.nrrd", **fields))
    np.testing.assert_allclose(
        np.multiply(clip.layout.spacing, clip.geometry.per("micrometer")), [2, 0.25, 0.5]
    )
    np.testing.assert_allclose(np.array(clip.geometry.affine)[:3, 3], [1250, 125, 5000])


@pytest.mark.parametrize(
    ("fields", "told"),
    [({"space units": ["furlong"] * 3}, "furlong"), ({"space directions": EDGES * 0}, "place no grid")],
)
def test_a_geometry_that_makes_no_sense_gives_way_to_a_spacing(tmp_path, fields, told):
    clip = open_clip(by_pynrrd(tmp_path / "a.nrrd", **PLACE | fields), spacing=(3, 2, 1))
    assert told in clip.warnings[0]
    assert clip.layout.spacing == (3, 2, 1)


@pytest.mark.parametrize("encoding", ["raw", "gzip"])
@pytest.mark.parametrize("position", range(4))
@pytest.mark.parametrize("kind", ["RGB-color", "vector", "list", "time"])
def test_a_further_axis_may_lie_anywhere(tmp_path, kind, position, encoding):
    truth = values(3, 6, 10, 12)
    kinds, edges = ["domain"] * 3, np.insert(EDGES, position, np.nan, 0)
    kinds.insert(position, kind)
    array = np.ascontiguousarray(np.moveaxis(truth, 0, 3 - position))
    path = by_pynrrd(
        tmp_path / "a.nrrd", array, kinds=kinds, encoding=encoding, **PLACE | {"space directions": edges}
    )
    layout, series = open_clip(path).layout, kind == "time" or (kind, position) == ("list", 3)
    np.testing.assert_array_equal(read(path), np.concatenate(truth) if series else np.moveaxis(truth, 0, 3))
    assert (layout.spacing, layout.colour == "rgb") == ((2.5, 0.5, 1), kind == "RGB-color")
    result, header = loaded(convert(path, tmp_path / "b.nrrd"))
    moved = kind == "time" and position < 2
    np.testing.assert_array_equal(result, truth if moved else array)
    assert moved or header["kinds"] == kinds


def test_the_fourth_axis_of_a_space_is_time(tmp_path):
    fields = {"space_dimension": 4, "space_directions": np.diag([1, 2, 3, 250.0])}
    path = by_pynrrd(tmp_path / "a.nrrd", values(2, 6, 10, 12), space_units=["mm"] * 3 + ["ms"], **fields)
    clip = open_clip(path)
    assert (clip.layout.axes, clip.layout.spacing, clip.interval) == ("tzyx", (3, 2, 1), 0.25)
    assert open_clip(convert(convert(path, tmp_path / "b.nii"), tmp_path / "c.nrrd")).interval == 0.25


def test_a_picture_in_colour_needs_no_kinds(tmp_path):
    picture = values(10, 12, 3).astype("u1")
    path = by_pynrrd(tmp_path / "a.nrrd", picture, spacings=[np.nan, 0.5, 0.25])
    layout = open_clip(path).layout
    assert (layout.kind, layout.colour, layout.spacing) == ("image", "rgb", (0.5, 0.25, 0.5))
    np.testing.assert_array_equal(read(path)[0], picture)


@pytest.mark.parametrize(
    ("fields", "encoding", "data"),
    [
        ("line skip: 2\nbyte skip: 3\n", "raw", b"one\ntwo\nabc" + VOLUME.tobytes()),
        ("byteskip: -1\n", "raw", b"\n" * 999 + VOLUME.tobytes()),
        ("lineskip: 1\nbyte skip: 3\n", "gz", b"one\n" + gzip.compress(b"abc" + VOLUME.tobytes())),
        ("byte skip: -1\n", "bz2", bz2.compress(b"abc" + VOLUME.tobytes())),
        ("", "gzip", b"".join(gzip.compress(plane.tobytes()) for plane in VOLUME) + b"\n"),
        ("byte skip: 3\n", "text", b"abc" + ",\r\n".join(map(str, VOLUME.flat)).encode()),
        ("", "raw", VOLUME.tobytes() + b"\r\n"),
    ],
    ids=range(7),
)
def test_what_surrounds_the_samples_is_skipped(tmp_path, fields, encoding, data):
    header = PLAIN.replace("raw", encoding) + fields
    (tmp_path / "data").write_bytes(data)
    for path in (
        by_hand(tmp_path / "a", header + "\n", data),
        by_hand(tmp_path / "b", header + "datafile: data"),
    ):
        np.testing.assert_array_equal(read(path), VOLUME)
        assert not open_clip(path).warnings


def test_a_header_may_be_spelt_as_an_editor_leaves_it(tmp_path):
    (tmp_path / "tête 1.raw").write_bytes(VOLUME.tobytes())
    header = PLAIN.upper() + "# a: b\nSpace : RAS\nspace directions: (1, 0, 0) ( 0,2,0 )(0,0,3)\n"
    text = "\ufeff" + (header + "data file:  tête 1.raw \n").replace("\n", "\r\n")
    path = by_hand(tmp_path / "a.nhdr", text)
    np.testing.assert_array_equal(read(path), VOLUME)
    assert np.diag(open_clip(path).geometry.affine).tolist() == [-1, -2, 3, 1]


@pytest.mark.parametrize("encoding", ["raw", "gzip"])
@pytest.mark.parametrize(
    ("named", "count"),
    [("s %02d 5 0 -1", 6), ("s %02d 1 0 -1 3", 2), ("LIST\ns 02\ns 01\ns 00\n", 3), ("s %02d 59 0 -1 1", 60)],
)
def test_the_samples_may_lie_in_several_files(tmp_path, named, count, encoding):
    for number, share in enumerate(VOLUME.reshape(count, -1)[::-1]):
        (tmp_path / f"s {number:02d}").write_bytes(
            (bytes if encoding == "raw" else gzip.compress)(share.tobytes())
        )
    path = by_hand(tmp_path / "a.nhdr", PLAIN.replace("raw", encoding) + f"data file: {named}")
    np.testing.assert_array_equal(read(path), VOLUME)
    clip = open_clip(path)
    np.testing.assert_array_equal([frame.planes[0] for frame in clip.frames_from(3)], VOLUME[3:])
    assert len(clip.files) == count + 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("raw", "hex", "encoding hex"),
        ("short", "block", "type block"),
        ("endian: little\n", "", "lacks the field 'endian'"),
        ("12 10 6", "12 10", "2 entries for 3 axes"),
        ("12 10 6", "12 0 6", "no samples"),
        ("12 10 6", "12 10 999999999", "the limit"),
        ("0004", "0009", "NRRD0009"),
        ("raw\n", "raw\ntype: int\n", "two values for type"),
        ("raw\n", "raw\nkinds: vector vector domain\n", "axes of the kinds"),
        ("raw\n", "raw\ndata file: gone.raw\n", "lacks its data file 'gone.raw'"),
        ("raw\n", "raw\ndata file: LIST\n" + "a.nrrd\n" * 5, "names 5 data files"),
        ("raw", "text", "no int16"),
    ],
)
def test_a_header_that_cannot_be_followed_is_refused_by_its_cause(tmp_path, old, new, cause):
    header = PLAIN.replace(old, new)
    with pytest.raises(FileError, match=cause):
        open_clip(by_hand(tmp_path / "a.nrrd", header + "\n", b"" if "LIST" in new else VOLUME.tobytes()))


def test_keys_are_kept_and_the_range_of_the_input_is_not(tmp_path):
    keys = "DWMRI_b-value:=1000\nSegment0_Tags:=a:b|größe:=2\nmin: -7\n\n"
    source = by_hand(tmp_path / "a.nrrd", PLAIN + keys, VOLUME.tobytes())
    once = convert(source, tmp_path / "b.nrrd", Denoise, preset="fast", sigma=5)
    twice = convert(once, tmp_path / "c.nrrd", Denoise, preset="fast", sigma=7)
    _, header = loaded(twice)
    assert "Segment0_Tags:=a:b|größe:=2\n".encode() in twice.read_bytes()
    assert (header["DWMRI_b-value"], "min" in header, '"sigma":7' in header["clearstack"]) == (
        "1000",
        False,
        True,
    )
