"""A written video is confirmed, and keeps its aspect and its length."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate, pairwise, starmap
from threading import Barrier

import av
import cloudpickle
import numpy as np
import pytest

import videos
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.video.output import muxing, track
from clearstack.storage.formats.video.output.parts import frames_in
from clearstack.storage.formats.video.pixels import pixel_layout
from clearstack.storage.formats.video.structure import matroska
from clearstack.storage.formats.writing import choose_writer
from clearstack.storage.model.choices import Encoding, Provenance
from clearstack.storage.model.clip import Clip, Frame, Playback
from clearstack.storage.model.errors import FileError
from commands import convert

WIDE = Fraction(32, 27)
QUARTER_TURN = [0, -65536, 0, 65536, 0, 0, 0, 0, 1 << 30]
HOUR = 3600


def clip_of(length, height=48, width=80, pixels="yuv420p", *, noise=False, rate=25):
    """Noise, or a cut to another flat colour at every frame."""
    layout, random = pixel_layout(pixels, length, height, width), np.random.default_rng(0)
    chroma = -(-height // 2), -(-width // 2)

    def plane(shape):
        return np.full(shape, random.integers(0, 2**layout.depth, shape if noise else ()), layout.dtype)

    shapes = [(height, width), chroma, chroma, (height, width)][: layout.channels]
    frames = [Frame([plane(shape) for shape in shapes], t) for t in range(length)]
    return Clip(layout, lambda: iter(frames), playback=Playback(pixels, Fraction(1, rate), Fraction(rate)))


def writer_of(clip, path, codec=None, crf=None):
    return choose_writer(clip, path, Encoding(codec, crf), Provenance("", {}))


def write(clip, path, codec=None, crf=None):
    writer_of(clip, path, codec, crf).write(clip, path)
    return path


def write_parts(clip, path, codec=None, lengths=(5, 3)):
    """Last to first, as another process would. Returns what joins them, and what each wrote."""
    parts = cloudpickle.loads(cloudpickle.dumps(writer_of(clip, path, codec).in_parts(clip, path.parent)))
    frames, runs = list(clip.frames()), list(starmap(range, pairwise(accumulate(lengths, initial=0))))
    extents = [
        parts.write(replace(clip, frames=frames[run.start : run.stop].__iter__), run) for run in runs[::-1]
    ]
    return lambda: parts.join(replace(clip, frames=None), runs).replace(path), extents[::-1]


def worst_error(clip, path):
    """Of the mean of a frame's luma."""
    area = clip.layout.height * clip.layout.width
    means = [frame.planes[0].mean() for frame in clip.frames()]
    return np.abs(videos.samples(path)[:, :area].mean(1) - means).max()


def aspect(path):
    with av.open(str(path)) as container:
        return container.streams.video[0].sample_aspect_ratio


@pytest.mark.parametrize("size", [(16, 16), (64, 16), (32, 32), (64, 32), (16, 48), (64, 64), (256, 64)])
def test_narrow_hevc_has_the_right_frames(tmp_path, size):
    clip = clip_of(40, *size)
    assert worst_error(clip, write(clip, tmp_path / "a.mp4", "hevc")) < 3
    assert len(videos.frames(write(clip_of(3, *size, noise=True), tmp_path / "b.mp4", "hevc"))) == 3


def test_deep_av1_has_the_right_frames_after_cuts(tmp_path):
    clip = clip_of(9, 72, 72, "yuv420p10le")
    assert worst_error(clip, write(clip, tmp_path / "a.mkv", "av1")) < 8


@pytest.mark.parametrize(
    ("codec", "crf"),
    [("h264", 0), ("h264", 51), ("hevc", 51), ("vp9", 63), ("av1", 63), ("ffv1", None), ("prores", None)],
)
@pytest.mark.parametrize(("length", "noise"), [(1, True), (6, True), (6, False)])
def test_a_right_output_is_never_rejected(tmp_path, codec, crf, length, noise):
    assert (
        len(videos.frames(write(clip_of(length, 18, 34, noise=noise), tmp_path / "a.mkv", codec, crf)))
        == length
    )


def test_frames_shorter_than_a_millisecond_all_play(tmp_path):
    assert len(videos.frames(write(clip_of(4, rate=5000), tmp_path / "a.mp4"))) == 4


@pytest.mark.parametrize(("codec", "change"), [("h264", 40), ("prores", 160), ("ffv1", 1)])
@pytest.mark.parametrize("in_parts", [False, True])
def test_an_encoder_that_changes_the_picture_is_caught(tmp_path, monkeypatch, codec, change, in_parts):
    def note_and_spoil(encoded, frame, note=track.Encoded.note):
        note(encoded, frame)
        for plane in frame.planes:
            np.frombuffer(plane, "u2" if codec == "prores" else "u1")[:] ^= change

    clip, path = clip_of(8), tmp_path / "a.mkv"
    monkeypatch.setattr(track.Encoded, "note", note_and_spoil)  # the last step before the encoder
    join, _ = write_parts(clip, path, codec)
    with pytest.raises(FileError, match="decodes to another picture"):
        join() if in_parts else write(clip, path, codec)


def test_a_lost_frame_is_caught_and_nothing_is_published(tmp_path, monkeypatch):
    source, interleaved = videos.write(tmp_path / "in.mp4", videos.pictures()), muxing._interleaved
    monkeypatch.setattr(muxing, "_interleaved", lambda *streams: list(interleaved(*streams))[:9])
    with pytest.raises(FileError, match="9 frames, not 10"):
        convert(source, tmp_path / "out.mkv")
    assert not (tmp_path / "out.mkv").exists()


def test_a_lost_aspect_is_caught(tmp_path, monkeypatch):
    monkeypatch.setattr(matroska, "set_display_size", lambda *_: None)
    clip = clip_of(2)
    with pytest.raises(FileError, match="aspect of 1, not 32/27"):
        write(replace(clip, playback=replace(clip.playback, aspect=WIDE)), tmp_path / "a.webm")


def test_parts_keep_the_opacity_of_vp9(tmp_path):
    clip, path = clip_of(8, pixels="yuva420p"), tmp_path / "a.webm"
    join, _ = write_parts(clip, path)
    join()
    decoder = av.CodecContext.create("libvpx-vp9", "r")  # FFmpeg's own ignores the opacity
    with av.open(str(path)) as container:
        frames = [frame for packet in container.demux() for frame in decoder.decode(packet)]
    opacities = [bytes(frame.planes[3])[0] for frame in frames]
    assert opacities == pytest.approx([frame.planes[3][0, 0] for frame in clip.frames()], abs=3)


def test_any_flipped_bit_in_a_part_is_noticed(tmp_path):
    clip, path = clip_of(8), tmp_path / "a.mp4"
    join, ([(part, start, size)], _) = write_parts(clip, path, lengths=(3, 5))
    content = part.read_bytes()
    assert (start, size, frames_in(part)) == (0, len(content), 3)
    for at, byte in enumerate(content):
        part.write_bytes(content[:at] + bytes([byte ^ 1 << at % 8]) + content[at + 1 :])
        assert frames_in(part) == 0
    with pytest.raises(FileError, match="damaged"):
        join()
    part.write_bytes(content)
    (tmp_path / "unfinished").write_bytes(b"left over")
    assert worst_error(clip, join()) < 3


@pytest.mark.parametrize("lengths", [(1,), (2,), (1, 9, 2, 1, 3, 8, 1)])
@pytest.mark.parametrize("kind", ["video", "volume"])
@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *[(name, codec) for name in ("a.mkv", "a.mp4") for codec in ("h264", "hevc")],
        *[("a.webm", "vp9"), ("a.mp4", "av1"), ("a.mkv", "ffv1"), ("a.mov", "prores")],
    ],
)
def test_parts_of_any_lengths_join(tmp_path, name, codec, kind, lengths):
    """A slow fade, which an encoder reorders. A volume has no playback."""
    levels = range(60, 60 + 4 * sum(lengths), 4)
    clip = clip_of(len(levels), pixels="gray")
    if kind == "volume":
        clip = replace(clip, playback=None, layout=replace(clip.layout, slices=len(levels), axes="zyx"))
    frames = [Frame([np.full((48, 80), level, np.uint8)], t) for t, level in enumerate(levels)]
    join, _ = write_parts(replace(clip, frames=frames.__iter__), tmp_path / name, codec, lengths)
    joined = videos.frames(join())
    assert [round(25 * frame.time) for frame in joined] == list(range(len(levels)))
    assert [frame.to_ndarray(format="gray").mean() for frame in joined] == pytest.approx(levels, abs=2)


def test_a_part_can_be_written_twice_at_once(tmp_path):
    clip, halfway = clip_of(8), Barrier(2, timeout=30)
    parts = writer_of(clip, tmp_path / "a.mp4").in_parts(clip, tmp_path)

    def in_step():
        for frame in clip.frames():
            halfway.wait()
            yield frame

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(parts.write, [replace(clip, frames=in_step)] * 2, [range(8)] * 2)
    assert first == second
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [first[0].path]
    assert worst_error(clip, parts.join(clip, [range(8)])) < 3
    with pytest.raises(FileError, match="damaged"):
        parts.join(clip, [range(9)])


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *[("a.mkv", codec) for codec in ("h264", "hevc", "vp9", "av1", "ffv1", "prores")],
        *[("a.mp4", codec) for codec in ("h264", "hevc", "vp9", "av1")],
        ("a.webm", "vp9"),
        ("a.webm", "av1"),
        ("a.mov", "prores"),
    ],
)
def test_the_aspect_survives_in_every_container_and_codec(tmp_path, name, codec):
    tags = {"sample_aspect_ratio": WIDE}
    in_bitstream = videos.write(tmp_path / "in.ts", videos.pictures(3), tags=tags)
    in_container = convert(in_bitstream, tmp_path / name, codec=codec)
    assert aspect(in_container) == WIDE
    assert aspect(convert(in_container, tmp_path / "back.mp4")) == WIDE


def test_the_aspect_survives_a_store_and_parts_beside_rotation(tmp_path):
    tags = {"sample_aspect_ratio": WIDE}
    source = videos.write(tmp_path / "in.mp4", videos.pictures(3), tags=tags, matrix=QUARTER_TURN)
    result = convert(convert(source, tmp_path / "a.zarr"), tmp_path / "a.mkv", codec="ffv1")
    assert (aspect(result), videos.frames(result)[0].rotation) == (WIDE, videos.frames(source)[0].rotation)
    clip = clip_of(8)
    clip = replace(clip, playback=replace(clip.playback, aspect=WIDE))
    join, _ = write_parts(clip, tmp_path / "b.webm")
    join()
    assert aspect(tmp_path / "b.webm") == WIDE


@pytest.mark.parametrize("title", [None, "Kamera Süd"])
def test_setting_the_aspect_keeps_the_title_of_the_track(tmp_path, title):
    source = videos.write(tmp_path / "in.mkv", videos.pictures(3), tags={"sample_aspect_ratio": WIDE})
    titled = delayed(source, tmp_path / "titled.mkv", 0, title=title)
    with av.open(str(convert(titled, tmp_path / "out.mkv", codec="ffv1"))) as container:
        assert container.streams.video[0].metadata.get("title") == title
        assert container.streams.video[0].sample_aspect_ratio == WIDE


def delayed(source, target, seconds, video_delay=0, title=None):
    """A copy whose clock starts later."""
    with av.open(str(source)) as before, av.open(str(target), "w") as after:
        streams = [after.add_stream_from_template(stream) for stream in before.streams]
        streams[0].metadata.update({"title": title} if title else {})
        chapters = before.chapters()
        for chapter in chapters:
            chapter.update(
                {key: chapter[key] + int(seconds / chapter["time_base"]) for key in ("start", "end")}
            )
        after.set_chapters(chapters)
        for packet in (packet for packet in before.demux() if packet.size):
            ticks = int((seconds + video_delay * (packet.stream.type == "video")) / packet.time_base)
            packet.pts, packet.dts = packet.pts + ticks, None if packet.dts is None else packet.dts + ticks
            packet.stream = streams[packet.stream.index]
            after.mux(packet)
    return target


@pytest.mark.parametrize("name", ["out.mkv", "out.mp4", "out.webm"])
def test_a_late_clock_starts_at_0_with_all_streams_in_step(tmp_path, name):
    source = videos.write(tmp_path / "in.mkv", videos.pictures(), extras=["flac", "subrip", "chapters"])
    result = convert(delayed(source, tmp_path / "late.mkv", HOUR, Fraction(1, 5)), tmp_path / name)
    assert [round(1000 * frame.time) for frame in videos.frames(result)] == list(range(200, 600, 40))
    assert videos.subtitles(result) == videos.LINES
    with av.open(str(result)) as container:
        assert container.duration / av.time_base == pytest.approx(0.6, abs=0.05)
        assert next(container.decode(audio=0)).time == pytest.approx(0, abs=0.01)
        assert [one["start"] * one["time_base"] for one in container.chapters()] == [0, Fraction(1, 5)]


@pytest.mark.parametrize("route", [["a.mkv"], ["a.mp4"], ["a.zarr", "a.mkv"]])
@pytest.mark.parametrize("start", [HOUR, 2**33 // 90000 - 10])  # FFmpeg reads the second as before 0
def test_a_late_broadcast_keeps_its_length(tmp_path, route, start):
    path = delayed(videos.write(tmp_path / "in.mp4", videos.pictures()), tmp_path / "late.ts", start)
    for name in route:
        path = convert(path, tmp_path / name)
    assert [round(1000 * frame.time) for frame in videos.frames(path)] == list(range(0, 400, 40))
    with av.open(str(path)) as container:
        assert container.duration / av.time_base == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("start", [0, 25 * HOUR])
def test_parts_start_at_0(tmp_path, start):
    frames = [frame._replace(start=frame.start + start) for frame in clip_of(8).frames()]
    clip, path = replace(clip_of(8), frames=lambda: iter(frames)), tmp_path / "a.mkv"
    join, _ = write_parts(clip, path)
    join()
    assert [round(1000 * frame.time) for frame in videos.frames(path)] == list(range(0, 320, 40))


@pytest.mark.parametrize("name", ["out.mkv", "out.mp4"])
@pytest.mark.parametrize("after", range(1, 7))
def test_a_pause_does_not_lengthen_the_file(tmp_path, name, after):
    starts = [0, 40, 80, *range(9000, 9000 + 40 * after, 40)]
    source = videos.write(tmp_path / "in.mp4", videos.pictures(len(starts), sigma=0), starts=starts)
    with av.open(convert(source, tmp_path / name)) as result:
        assert result.duration / av.time_base < starts[-1] / 1000 + 0.1


def test_an_aspect_that_changes_or_that_the_output_cannot_keep_is_told(tmp_path):
    pieces = [
        videos.write(
            tmp_path / f"{n}.ts",
            videos.pictures(30),
            tags={"sample_aspect_ratio": aspect},
            starts=range(1200 * n, 1200 * (n + 1), 40),
        )
        for n, aspect in enumerate((Fraction(1), Fraction(4, 3)))
    ]
    (joined := tmp_path / "joined.ts").write_bytes(b"".join(piece.read_bytes() for piece in pieces))
    assert not open_clip(pieces[1]).warnings
    assert "1:1 and 4:3" in open_clip(joined).warnings[0]
    assert b"the aspect 4/3" in convert(pieces[1], tmp_path / "out.npy").read_bytes()


def test_sound_whose_last_frame_has_no_time_is_converted_whole(tmp_path):
    source = videos.write(tmp_path / "in.wmv", videos.pictures(), codec="wmv2", extras=["wmav2"])
    samples = []
    for path in (source, convert(source, tmp_path / "out.mkv")):
        with av.open(path) as container:
            samples.append(sum(frame.samples for frame in container.decode(audio=0)))
    assert samples[0] == samples[1] > 0


def test_fields_of_unequal_height_go_into_a_codec_that_holds_them(tmp_path):
    frames = videos.pictures(height=47)
    source = videos.write(tmp_path / "in.mkv", frames, codec="ffv1", tags={"field_order": 2})
    assert np.array_equal(videos.samples(convert(source, tmp_path / "out.mkv")), videos.samples(source))
    with pytest.raises(FileError, match=r"libx264 cannot write 47 interlaced rows: .*write a \.mkv"):
        convert(source, tmp_path / "out.mp4")
