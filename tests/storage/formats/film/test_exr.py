"""OpenEXR, against what its own library writes and reads."""

import struct
from fractions import Fraction

import cv2
import numpy as np
import OpenEXR
import pytest

from clearstack.settings.verbs import Denoise, Upscale
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert, told
from scenes import as_bytes, pan

FAST = {"preset": "fast", "sigma": 0.1}
CLEAN = (as_bytes(pan(3, 48, 64))[..., None] / 64 - 1) * np.array([1, 0.9, 0.8])
NOISY = np.random.default_rng(0).normal(CLEAN, 0.1)
PICTURE = np.random.default_rng(1).normal(0, 50, (20, 24, 4))


def box(left, top, right, bottom):
    return np.array([left, top], "i4"), np.array([right, bottom], "i4")


def named(picture, names="RGB", dtype="f2"):
    return {name: picture[..., n].astype(dtype, order="C") for n, name in enumerate(names)}


def exr(path, channels, **header):
    if "tiles" in header:
        header["type"] = OpenEXR.tiledimage
    OpenEXR.File(header, channels).write(str(path))
    return path


def parts_of(path):
    parts = OpenEXR.File(str(path), separate_channels=True).parts
    return [(part.header, {name: one.pixels for name, one in part.channels.items()}) for part in parts]


def read(path):
    return np.array([np.dstack(frame.planes) for frame in open_clip(path).frames()])


@pytest.mark.parametrize("compression", ["NO", "RLE", "ZIPS", "ZIP", "PIZ", "PXR24", "B44", "DWAA"])
@pytest.mark.parametrize(
    ("names", "dtype", "more"),
    [("RGB", "f2", {}), ("RGBA", "f4", {"tiles": OpenEXR.TileDescription()}), ("Y", "f2", {})],
)
def test_values_and_types_stay_as_they_are(tmp_path, names, dtype, more, compression):
    coding = getattr(OpenEXR, f"{compression}_COMPRESSION")
    source = exr(tmp_path / "a.exr", named(PICTURE, names, dtype), compression=coding, **more)
    ((before, truth),) = parts_of(source)
    np.testing.assert_array_equal(read(source)[0], np.dstack([truth[name] for name in names]), strict=True)
    lossy = compression in ("B44", "DWAA") or (compression, dtype) == ("PXR24", "f4")
    assert len(told(source, tmp_path / "b.exr")) == lossy
    ((after, channels),) = parts_of(tmp_path / "b.exr")
    assert (after["type"], after["compression"]) == (
        before["type"],
        OpenEXR.ZIP_COMPRESSION if lossy else coding,
    )
    for name in names:
        np.testing.assert_array_equal(channels[name], truth[name], strict=True)


def test_a_restored_render_keeps_all_that_is_not_its_noise(tmp_path):
    (source := tmp_path / "in").mkdir()
    ids, noisy = np.arange(48 * 64, dtype="u4").reshape(48, 64), NOISY.copy()
    noisy[1, 9, 9, 0], noisy[1, 30, 30, 1] = np.nan, np.inf
    windows = {"dataWindow": box(-4, 10, 59, 57), "displayWindow": box(0, 0, 99, 79)}
    for n, frame in enumerate(noisy):
        others = {"id": ids + n, "A": np.full((48, 64), 0.1, "f4")}
        exr(source / f"shot.{1001 + n}.exr", named(frame) | others, take=f"take {n}", **windows)
    (note,) = told(source, tmp_path / "out", Denoise, report=tmp_path / "a.html", **FAST)
    assert "A, id are copied" in note
    for n, truth in enumerate(CLEAN):
        ((header, channels),) = parts_of(tmp_path / f"out/shot.{1001 + n}.exr")
        picture = np.dstack([channels[name] for name in "RGB"])
        assert (picture.dtype, channels["A"].dtype, header["take"]) == ("f2", "f4", f"take {n}")
        np.testing.assert_equal({name: header[name] for name in windows}, windows)
        np.testing.assert_array_equal(channels["id"], ids + n, strict=True)
        np.testing.assert_array_equal(
            picture[~(finite := np.isfinite(picture))], noisy[n][~np.isfinite(noisy[n])]
        )
        assert np.std((picture - truth)[finite]) < 0.06
        assert picture[finite].min() < 0 < 1 < picture[finite].max()


@pytest.mark.parametrize("highlight", [3000, 65504])
def test_a_clipped_highlight_leaves_the_rest_where_it_was(tmp_path, highlight):
    (source := tmp_path / "in").mkdir()
    for n, frame in enumerate(NOISY.copy()):
        frame[:16, :32] = highlight
        exr(source / f"{n}.exr", named(frame))
    result = read(convert(source, tmp_path / "out", Denoise, **FAST))
    assert (result[:, :16, :32] == highlight).all()
    assert np.abs(result - CLEAN)[:, 16:].mean() < 0.05


def test_an_attribute_keeps_its_bytes_whatever_its_type(tmp_path):
    source = exr(tmp_path / "a.exr", named(PICTURE), owner="Andre", gain="12345678")
    changes = {
        b"Andre": b"Andr\xe9",
        b"string\0\x08\0\0\x0012345678": b"double\0\x08\0\0\0" + struct.pack("<d", 0.1),
    }
    for old, new in changes.items():
        source.write_bytes(source.read_bytes().replace(old, new))
    written = convert(source, tmp_path / "b.exr").read_bytes()
    assert all(new in written for new in changes.values())


def test_each_frame_keeps_a_data_window_that_moves(tmp_path):
    (source := tmp_path / "in").mkdir()
    truth = np.zeros((2, 22, 27, 3), "f2")
    for n, (top, left) in enumerate([(0, 0), (2, 3)]):
        truth[n, top : top + 20, left : left + 24] = PICTURE[..., :3]
        window = box(left + 5, top + 5, left + 28, top + 24)
        exr(source / f"{n}.exr", named(PICTURE), dataWindow=window, displayWindow=box(0, 0, 39, 39))
    np.testing.assert_array_equal(read(source), truth)
    ((header, channels),) = parts_of(convert(source, tmp_path / "out", Denoise, **FAST) / "1.exr")
    np.testing.assert_equal(header["dataWindow"], window)
    assert np.abs(channels["R"] - PICTURE[..., 0]).max() < 1


def test_a_region_and_an_enlargement_move_the_windows(tmp_path):
    depth = np.float32(NOISY[0, ..., 0])
    source = exr(tmp_path / "a.exr", named(NOISY[0]) | {"Z": depth})
    ((header, channels),) = parts_of(convert(source, tmp_path / "b.exr", Denoise, region="8:40,4:36", **FAST))
    np.testing.assert_equal(
        (header["dataWindow"], header["displayWindow"]), (box(4, 8, 35, 39), box(0, 0, 63, 47))
    )
    np.testing.assert_array_equal(channels["Z"], depth[8:40, 4:36])
    (note,) = told(source, tmp_path / "c.exr", Upscale, factor=2, region="0:16,8:24", sigma=0.1)
    assert "(Z)" in note
    ((header, channels),) = parts_of(tmp_path / "c.exr")
    np.testing.assert_equal(
        (header["dataWindow"], header["displayWindow"]), (box(16, 0, 47, 31), box(0, 0, 127, 95))
    )
    assert channels.keys() == set("RGB")


def test_the_picture_is_found_among_parts_and_layers_and_the_rest_is_kept(tmp_path):
    layers = named(PICTURE, [f"view.Combined.{c}" for c in "RGBA"]) | named(
        -PICTURE, [f"view.AO.{c}" for c in "RGB"]
    )
    parts = [OpenEXR.Part({}, named(PICTURE, "Z", "f4"), "depth"), OpenEXR.Part({}, layers, "colour")]
    OpenEXR.File(parts).write(str(source := tmp_path / "a.exr"))
    np.testing.assert_array_equal(read(source), [np.float16(PICTURE)])
    for (before, truth), (after, channels) in zip(
        *map(parts_of, (source, convert(source, tmp_path / "b.exr"))), strict=True
    ):
        assert after["name"] == before["name"]
        np.testing.assert_equal(channels, truth)
    (note,) = told(source, tmp_path / "a.tif")
    assert "view.AO.R, depth" in note


def test_what_has_no_plain_picture_is_refused(tmp_path):
    samples = np.empty((2, 2), object)
    samples.fill(np.ones(2, "f4"))
    deep = {"type": OpenEXR.deepscanline, "compression": OpenEXR.ZIPS_COMPRESSION}
    for cause, channels, header in (
        ("deep", {"Z": samples}, deep),
        ("no R, G and B", named(PICTURE, ["Y", "RY", "BY"]), {}),
        ("no R, G and B", named(abs(PICTURE), dtype="u4"), {}),
    ):
        with pytest.raises(FileError, match=cause):
            open_clip(exr(tmp_path / "a.exr", channels, **header))


@pytest.mark.parametrize(
    "more", [{}, {"tiles": OpenEXR.TileDescription()}, {"lineOrder": OpenEXR.DECREASING_Y}]
)
def test_a_file_that_is_cut_anywhere_or_damaged_is_refused(tmp_path, more):
    content = (source := exr(tmp_path / "a.exr", named(NOISY[0]), **more)).read_bytes()
    np.testing.assert_array_equal(read(convert(source, tmp_path / "b.exr")), np.float16(NOISY[:1]))
    for kept in (*range(4, 500, 7), len(content) // 2, len(content) - 1):
        source.write_bytes(content[:kept])
        with pytest.raises(FileError, match="truncated"):
            open_clip(source)
    source.write_bytes(2 * content)
    with pytest.raises(FileError, match="several pictures"):
        open_clip(source)
    source.write_bytes(content[:-200] + bytes(200))
    with pytest.raises(FileError, match="damaged"):
        read(source)


@pytest.mark.parametrize("name", ["a.png", "a.dpx", "a.mkv"])
def test_white_is_one_and_the_clipping_is_told(tmp_path, name):
    source = exr(tmp_path / "a.exr", named(NOISY[0], dtype="f4"), framesPerSecond=Fraction(48))
    (note,) = told(source, tmp_path / name)
    assert "0 to 65535" in note
    np.testing.assert_allclose(read(tmp_path / name)[0], NOISY[0].clip(0, 1) * 65535, atol=0.51)
    assert name == "a.png" or open_clip(tmp_path / name).interval == pytest.approx(1 / 48)


def test_a_chosen_depth_has_that_white_too(tmp_path):
    source = exr(tmp_path / "a.exr", named(NOISY[0]))
    result = read(convert(source, tmp_path / "a.dpx", Denoise, bits=10, **FAST))
    assert np.std(result / 1023 - CLEAN[0].clip(0, 1)) < 0.06
    assert read(convert(source, tmp_path / "b.exr", Denoise, bits=32, **FAST)).dtype == "f4"
    with pytest.raises(FileError, match="an EXR holds floats"):
        convert(source, tmp_path / "out", Denoise, bits=16, **FAST)


@pytest.mark.parametrize(("dtype", "floats"), [("u1", "f2"), ("u2", "f4")])
def test_integers_become_floats_that_give_them_back(tmp_path, dtype, floats):
    white = np.iinfo(dtype).max
    cv2.imwrite(str(tmp_path / "a.png"), truth := np.arange(white + 1, dtype=dtype).reshape(16, -1))
    ((_, channels),) = parts_of(convert(tmp_path / "a.png", tmp_path / "a.exr"))
    assert channels["Y"].dtype == floats
    np.testing.assert_array_equal(np.rint(np.float64(channels["Y"]) * white), truth)
