"""Stacks that were written a page or a block at a time."""

import pickle

import numpy as np
import pytest
import tifffile
from PIL import Image

from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert
from scans import read

PLANES = np.random.default_rng(0).integers(1, 4000, (12, 20, 24), np.uint16)
COLOURS = np.random.default_rng(0).integers(1, 255, (5, 20, 24, 3), np.uint8)


def appended(path, blocks, **options):
    for block in blocks:
        tifffile.imwrite(path, block, append=True, **options)
    return path


@pytest.mark.parametrize("stack", [PLANES, PLANES[:2], COLOURS], ids=["grey", "two", "rgb"])
@pytest.mark.parametrize(
    "options",
    [{}, {"compression": "zlib"}, {"bigtiff": True}, {"tile": (16, 16)}, {"metadata": None}],
    ids=str,
)
def test_appended_pages_are_one_stack(tmp_path, stack, options):
    path = appended(tmp_path / "a.tif", stack, **options)
    np.testing.assert_array_equal(np.load(convert(path, tmp_path / "a.npy")), stack)
    assert not open_clip(path).warnings


def test_pages_may_differ_in_their_compression_and_remarks(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for number, plane in enumerate(PLANES):
            file.write(plane, compression="zlib" if number % 2 else None, metadata={"exposure": number})
    np.testing.assert_array_equal(read(path), PLANES)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_pages_from_pillow_are_one_stack(tmp_path, compression):
    first, *rest = map(Image.fromarray, PLANES)
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest, compression=compression)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), PLANES)


@pytest.mark.parametrize(("axes", "kind"), [("QYX", "volume"), ("ZYX", "volume"), ("TYX", "video")])
def test_appended_blocks_are_one_stack_along_their_axis(tmp_path, axes, kind):
    path = appended(tmp_path / "a.tif", np.split(PLANES, [5, 6]), metadata={"axes": axes})
    np.testing.assert_array_equal(read(path), PLANES)
    assert open_clip(path).layout.kind == kind
    assert "3 series of a.tif are read as one stack" in open_clip(path).notes[0]


def test_one_write_can_still_be_chosen(tmp_path):
    path = appended(tmp_path / "a.tif", blocks := np.split(PLANES, [5, 6]))
    for number, block in enumerate(blocks, 1):
        np.testing.assert_array_equal(read(path, series=str(number)), block)
    with pytest.raises(FileError, match="holds these series: 1: 5x20x24"):
        open_clip(path, series="4")


@pytest.mark.parametrize(
    ("second", "options"),
    [
        (PLANES[:2, :10], {}),
        (PLANES[:2].astype(np.int16), {}),
        (PLANES[:2], {"metadata": {"name": "labels"}}),
        (PLANES[:2], {"metadata": {"axes": "TYX"}}),
        (PLANES[:2], {"metadata": {"axes": "CYX"}}),
        (PLANES[:2], {"resolution": (3, 3)}),
        (PLANES[:2], {"photometric": "miniswhite"}),
        (PLANES[:2], {"truncate": True}),
        (PLANES[:10].reshape(5, 2, 20, 24), {}),
    ],
    ids=["size", "type", "name", "axis", "channels", "resolution", "inverted", "truncated", "rank"],
)
def test_series_that_differ_are_not_joined(tmp_path, second, options):
    path = appended(tmp_path / "a.tif", [PLANES], metadata={"axes": "ZYX"})
    with pytest.raises(FileError, match="Choose one with --series"):
        open_clip(appended(path, [second], **options))
    np.testing.assert_array_equal(read(path, series="1"), PLANES)


def test_a_preview_of_the_same_size_is_no_slice(tmp_path):
    path = appended(appended(tmp_path / "a.tif", [PLANES]), PLANES[:1], subfiletype=1)
    np.testing.assert_array_equal(read(path), PLANES)


def test_an_append_that_broke_off_is_refused(tmp_path):
    path = appended(tmp_path / "a.tif", PLANES)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(FileError, match="truncated"):
        open_clip(path)


def test_the_pages_are_searched_once(tmp_path, monkeypatch):
    """Each part of a run opens the file anew, and tifffile's own search compares all pairs of series."""
    stack = np.arange(1, 4001, dtype=np.uint16).reshape(1000, 2, 2)
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for plane in stack:
            file.write(plane)
    monkeypatch.delattr(tifffile.TiffFile, "series")
    seek = pickle.loads(pickle.dumps(open_clip(path).seek))
    parsed, parse = [], tifffile.TiffPage.__init__
    monkeypatch.setattr(tifffile.TiffPage, "__init__", lambda *a, **k: parsed.append(parse(*a, **k)))
    np.testing.assert_array_equal(next(seek(900)).planes[0], stack[900])
    assert len(parsed) < 20
