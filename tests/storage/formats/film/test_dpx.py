"""DPX: files that are put together bit by bit here, and FFmpeg as a second reader of what is written."""

import struct
from fractions import Fraction

import av
import numpy as np
import pytest

import videos
from clearstack.settings.verbs import Denoise, Fuse
from clearstack.storage.formats.assembly.seals import is_sealed
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.errors import FileError
from commands import convert, told
from scenes import as_bytes, pan

FAST = {"preset": "fast", "sigma": 20}
START = 2304  # of the pixels, after some user data


def codes(bits, channels=3, width=13, height=6):
    return np.random.default_rng(bits).integers(1, 2**bits, (height, width, channels))


def row_of(samples, bits, packing, order, luma):
    samples = list(map(int, samples))
    if bits in (8, 16) or (bits == 12 and packing):
        values = [value << 4 * (bits == 12 and packing == 1) for value in samples]
        return struct.pack(f"{order}{len(values)}{'B' if bits == 8 else 'H'}", *values)
    if packing:
        shifts = (0, 10, 20) if luma else (20, 10, 0)
        threes = (zip(samples[n : n + 3], shifts, strict=False) for n in range(0, len(samples), 3))
        words = [sum(value << shift for value, shift in three) << 2 * (packing == 1) for three in threes]
    else:
        stream = sum(value << bits * n for n, value in enumerate(samples))
        words = [stream >> n & 0xFFFFFFFF for n in range(0, bits * len(samples), 32)]
    return struct.pack(f"{order}{len(words)}I", *words)


def dpx(path, picture, bits=10, packing=1, order=">", fields=(), align=4, padding=0, running_on=False):
    """`fields` are each a place, a type and a value."""
    height, width, channels = picture.shape
    rows = [
        row_of(row, bits, packing, order, channels == 1)
        for row in picture.reshape(1 if running_on else height, -1)
    ]
    data = b"".join(row + bytes(-len(row) % align) + b"\xaa" * padding for row in rows)
    header = bytearray(b"SDPX" if order == ">" else b"XPDS").ljust(START, b"\0")
    for place, kind, value in (
        *((4, "I", START), (8, "8s", b"V2.0"), (16, "I", START + len(data)), (32, "I", START - 2048)),
        *((770, "H", 1), (772, "I", width), (776, "I", height), (792, "I", 2**bits - 1)),
        *((800, "B", {1: 6, 3: 50, 4: 51}[channels]), (801, "B", 1), (802, "B", 1), (803, "B", bits)),
        *((804, "H", packing), (808, "I", START), (812, "I", padding), (2048, "32s", b"the lab's own")),
        *fields,
    ):
        struct.pack_into(order + kind, header, place, value)
    path.write_bytes(header + data)
    return path


def read(path):
    return np.array([np.dstack(frame.planes) for frame in open_clip(path).frames()])


def by_ffmpeg(path):
    with av.open(path) as container:
        (frame,) = container.decode(video=0)
    if frame.format.name.startswith("gray1"):
        dtype = ">u2" if frame.format.is_big_endian else "<u2"
        return np.frombuffer(frame.planes[0], dtype).reshape(frame.height, -1, 1)[:, : frame.width]
    return np.atleast_3d(frame.to_ndarray())


def scan(folder, length=4, rate=23.976):
    """A noisy log scan, whose frames each have their own time code and key code. Returns the clean one."""
    clean = 95 + 2.3 * as_bytes(pan(length, 48, 64))[..., None] * np.array([1, 0.9, 0.8])
    folder.mkdir()
    for n, frame in enumerate(np.rint(np.random.default_rng(0).normal(clean, 20)).clip(0, 1023)):
        fields = [(1920, "I", 0x01000000 + n), (1676, "4s", b"%04d" % (n + 1)), (1724, "f", rate)]
        dpx(folder / f"reel.{86400 + n:07d}.dpx", frame, fields=[*fields, (1628, "I", 2), (1632, "I", 1)])
    return clean


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize(
    ("bits", "packing"), [(8, 0), (16, 0), *((b, p) for b in (10, 12) for p in (0, 1, 2))]
)
def test_each_packing_is_read_exactly_and_written_as_it_was(tmp_path, bits, packing, channels, order):
    source = dpx(tmp_path / "a.dpx", truth := codes(bits, channels), bits, packing, order)
    assert open_clip(source).layout.depth == bits
    np.testing.assert_array_equal(read(source), [truth])
    assert convert(source, tmp_path / "b.dpx").read_bytes() == source.read_bytes()


@pytest.mark.parametrize(
    ("bits", "channels", "how"),
    [
        (8, 3, {"align": 1}),
        (16, 1, {"align": 1}),
        (10, 3, {"padding": 8}),
        (10, 1, {"running_on": True}),
        (10, 1, {"running_on": True, "fields": [(1556, "32s", b"Scanity")]}),
        (10, 1, {"running_on": True, "fields": [(160, "32s", b"Lasergraphics Inc.")]}),
        (10, 3, {"fields": [(808, "I", 0xFFFFFFFF), (812, "I", 0xFFFFFFFF), (16, "I", 0)]}),
    ],
)
def test_the_ways_in_which_writers_end_a_row(tmp_path, bits, channels, how):
    source = dpx(tmp_path / "a.dpx", truth := codes(bits, channels), bits, **how)
    np.testing.assert_array_equal(read(source), [truth])
    np.testing.assert_array_equal(by_ffmpeg(convert(source, tmp_path / "b.dpx")), truth)


@pytest.mark.parametrize(
    ("field", "turn"),
    [((768, "H", 1), np.s_[:, ::-1]), ((768, "H", 2), np.s_[::-1]), ((800, "B", 52), np.s_[..., ::-1])],
)
def test_a_mirrored_scan_is_read_upright_and_stored_as_it_was(tmp_path, field, turn):
    source = dpx(tmp_path / "a.dpx", (truth := codes(10, 4))[turn], fields=[field])
    np.testing.assert_array_equal(read(source), [truth])
    assert convert(source, tmp_path / "b.dpx").read_bytes() == source.read_bytes()


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ((770, "H", 3), "3 image elements"),
        ((780, "I", 1), "signed"),
        ((800, "B", 150), "descriptor 150"),
        ((800, "B", 100), "YCbCr"),
        ((803, "B", 32), "32 bits"),
        ((804, "H", 0), "declared as packed"),
        ((804, "H", 5), "packing 5"),
        ((806, "H", 1), "run-length"),
        ((768, "H", 5), "exchanged"),
        ((8, "8s", b"V2.0HDR"), "V2.0HDR"),
        ((772, "I", 0), "damaged header"),
        ((776, "I", 2**30), "truncated"),
    ],
)
def test_what_would_be_misread_is_refused_with_its_cause(tmp_path, field, cause):
    with pytest.raises(FileError, match=cause):
        open_clip(dpx(tmp_path / "a.dpx", codes(10, width=32), fields=[field]))


@pytest.mark.parametrize("kept", [10, 1000, 2100, -1, -6])  # the last leaves rows that just fit unaligned
def test_a_truncated_frame_is_refused_before_any_is_read(tmp_path, kept):
    *_, last = (dpx(tmp_path / f"{n}.dpx", codes(8), 8) for n in range(3))
    last.write_bytes(last.read_bytes()[:kept])
    with pytest.raises(FileError, match=r"2\.dpx is truncated"):
        open_clip(tmp_path)


def test_spare_bytes_do_not_hide_that_rows_are_unaligned(tmp_path):
    path = dpx(tmp_path / "a.dpx", truth := codes(8), 8, align=1)
    path.write_bytes(path.read_bytes().ljust(4096, b"\0"))
    np.testing.assert_array_equal(read(path), [truth])


def test_frames_in_one_file_never_give_only_the_first(tmp_path):
    path = dpx(tmp_path / "1", truth := codes(10, width=128, height=32), fields=[(24, "I", 1664)])
    path.write_bytes(2 * path.read_bytes())
    np.testing.assert_array_equal(read(path), [truth, truth])
    with pytest.raises(FileError, match="several pictures"):
        open_clip(tmp_path)


def test_frames_of_another_depth_are_refused(tmp_path):
    for bits in (10, 12):
        dpx(tmp_path / f"{bits}.dpx", codes(bits), bits)
    with pytest.raises(FileError, match=r"12-bit.*10-bit"):
        open_clip(tmp_path)


def test_a_restored_scan_keeps_its_names_its_scale_and_each_header(tmp_path):
    clean = scan(source := tmp_path / "in")
    assert told(source, tmp_path / "out", Denoise, **FAST) == []
    names = sorted(path.name for path in source.iterdir())
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == names
    for name, truth in zip(names, clean, strict=True):
        before, after = (source / name).read_bytes(), (written := tmp_path / "out" / name).read_bytes()
        assert (len(after), after[:742], after[768:START]) == (len(before), before[:742], before[768:START])
        assert np.std(by_ffmpeg(written) - truth) < 12
        assert is_sealed(written)
    written.write_bytes(after[:1920] + b"\2" + after[1921:])
    assert not is_sealed(written)


def test_another_depth_and_a_region_change_only_their_fields(tmp_path):
    clean = scan(tmp_path / "in")
    convert(tmp_path / "in", tmp_path / "out", Denoise, bits=16, region="2:4,8:40,0:33", **FAST)
    content = (written := tmp_path / "out/reel.0086403.dpx").read_bytes()
    assert np.std(by_ffmpeg(written) / 65535 * 1023 - clean[3, 8:40, :33]) < 13
    fields = [struct.unpack_from(">I", content, place)[0] for place in (16, 792, 1920)]
    assert fields == [len(content), 65535, 0x01000003]


def test_a_fused_picture_has_the_header_of_its_reference(tmp_path):
    scan(tmp_path / "in")
    fused = convert(tmp_path / "in/reel.%07d.dpx", tmp_path / "a.dpx", Fuse, reference=2, preset="fast")
    assert fused.read_bytes()[:START] == (tmp_path / "in/reel.0086402.dpx").read_bytes()[:START]


def test_a_video_gets_the_codes_the_rate_and_the_aspect(tmp_path):
    scan(source := tmp_path / "in")
    (note,) = told(source, tmp_path / "a.mkv")
    assert note.endswith("the time code, the key code, the user data")
    np.testing.assert_array_equal(read(tmp_path / "a.mkv"), read(source))
    playback = open_clip(tmp_path / "a.mkv").playback
    assert (playback.rate, playback.aspect) == (Fraction(24000, 1001), 2)
    assert told(tmp_path / "a.mkv", tmp_path / "back", format="dpx") == []
    content = (first := tmp_path / "back/000000.dpx").read_bytes()
    np.testing.assert_array_equal(by_ffmpeg(first), read(source)[0])
    assert struct.unpack_from(">II", content, 1628) == (2, 1)
    assert struct.unpack_from(">f", content, 1724) == pytest.approx((23.976,), abs=1e-3)


def test_frames_with_no_timing_take_a_rate(tmp_path):
    np.save(tmp_path / "a.npy", frames := videos.pictures(2))
    clip = open_clip(convert(tmp_path / "a.npy", tmp_path / "out", format="dpx", fps="18"))
    assert clip.interval == pytest.approx(1 / 18)
    np.testing.assert_array_equal(by_ffmpeg(tmp_path / "out/000001.dpx"), np.atleast_3d(frames[1]))
