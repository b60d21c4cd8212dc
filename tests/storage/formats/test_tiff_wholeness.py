import logging

import numpy as np
import pytest
import tifffile
from PIL import Image

from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from scans import read

VOLUME = np.random.default_rng(0).integers(1, 256, (6, 20, 24), np.uint8)


def with_tifffile(**options):
    return lambda path: tifffile.imwrite(path, VOLUME, **options)


def with_pillow(compression):
    first, *rest = map(Image.fromarray, VOLUME)
    return lambda path: first.save(path, save_all=True, append_images=rest, compression=compression)


WRITERS = {
    "plain": with_tifffile(metadata=None),
    "shaped": with_tifffile(rowsperstrip=4),
    "big": with_tifffile(metadata=None, bigtiff=True, byteorder=">", compression="zlib"),
    "lzw": with_tifffile(metadata=None, compression="lzw", rowsperstrip=8),
    "jpeg": with_tifffile(compression="jpeg"),
    "zstd": with_tifffile(compression="zstd", tile=(16, 16)),
    "imagej": with_tifffile(imagej=True, metadata={"axes": "TYX"}),
    "one header": with_tifffile(imagej=True, truncate=True, metadata={"axes": "TYX"}),
    "ome": with_tifffile(ome=True, metadata={"axes": "TYX"}),
    "pillow": with_pillow(None),
    "libtiff": with_pillow("tiff_lzw"),
    "packbits": with_pillow("packbits"),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("zeroed", [False, True])
def test_a_tiff_that_stops_anywhere_is_whole_or_refused_or_warned_of(tmp_path, writer, zeroed):
    WRITERS[writer](path := tmp_path / "a.tif")
    content, truth, sound = path.read_bytes(), read(path), open_clip(path)
    assert not sound.warnings
    for end in range(0, len(content) - 160 * zeroed, 59):
        path.write_bytes(content[:end] + bytes(len(content) - end) * zeroed)
        try:
            clip, pixels = open_clip(path), read(path)
        except FileError:
            continue
        if not (zeroed and "all zeros" in " ".join(clip.warnings)):
            assert clip.layout == sound.layout, end
            np.testing.assert_array_equal(pixels, truth, str(end))


@pytest.mark.parametrize("options", [{"rowsperstrip": 4}, {"tile": (16, 16)}])
@pytest.mark.parametrize("tag", ["Offsets", "ByteCounts"])
@pytest.mark.parametrize("damage", [lambda values: (values[0], 0, *values[2:]), lambda values: values[:-1]])
def test_a_missing_strip_or_tile_is_refused(tmp_path, options, tag, damage):
    tifffile.imwrite(path := tmp_path / "a.tif", VOLUME, compression="zlib", **options)
    with tifffile.TiffFile(path, mode="r+") as file:
        entry = file.pages[3].tags[("Tile" if "tile" in options else "Strip") + tag]
        entry.overwrite(damage(entry.value))
    with pytest.raises(FileError, match=r"a\.tif is truncated, damaged"):
        read(path)


def test_a_broken_chain_is_seen_when_logging_is_off(tmp_path):
    WRITERS["pillow"](path := tmp_path / "a.tif")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    logging.disable()
    try:
        with pytest.raises(FileError, match="break off after 3"):
            open_clip(path)
    finally:
        logging.disable(logging.NOTSET)


def test_an_object_on_black_is_not_suspected(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.pad(VOLUME, 9), imagej=True, truncate=True)
    assert not open_clip(tmp_path / "a.tif").warnings
