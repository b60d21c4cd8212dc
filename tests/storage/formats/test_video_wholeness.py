"""A video that is cut off or has unwritten parts is refused, or carries a warning. A sound one has none."""

import os
import struct
from fractions import Fraction

import av
import numpy as np
import pytest

import videos
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.video.reader import open_video
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.errors import FileError

LENGTH = 30
INDEX_FIRST, FRAGMENTS = {"movflags": "faststart"}, {"movflags": "frag_keyframe+empty_moov"}
STATING_LENGTH = {
    "h264.mp4": ("libx264", "yuv420p", INDEX_FIRST),
    "index_last.mp4": ("libx264", "yuv420p", {}),
    "fragments.mp4": ("libx264", "yuv420p", FRAGMENTS),
    "hevc.mp4": ("libx265", "yuv420p", INDEX_FIRST),
    "prores.mov": ("prores_ks", "yuv422p10le", INDEX_FIRST),
    "mjpeg.mov": ("mjpeg", "yuvj420p", INDEX_FIRST),
    "h264.mkv": ("libx264", "yuv420p", {}),
    "ffv1.mkv": ("ffv1", "yuv420p", {}),
    "vp9.webm": ("libvpx-vp9", "yuv420p", {}),
    "h264.avi": ("libx264", "yuv420p", {}),
    "huffyuv.avi": ("huffyuv", "yuv422p", {}),
    "h264.flv": ("libx264", "yuv420p", {}),
    "mpeg2.mxf": ("mpeg2video", "yuv420p", {}),
    "raw.y4m": ("rawvideo", "yuv420p", {}),
    "vp8.ivf": ("libvpx", "yuv420p", {}),
    "wmv2.wmv": ("wmv2", "yuv420p", {}),
    "mpeg2.mpg": ("mpeg2video", "yuv420p", {}),
}
FRAMED = {**STATING_LENGTH, "h264.ts": ("libx264", "yuv420p", {}), "vp8.ogv": ("libvpx", "yuv420p", {})}
RAW = {"raw.h264": ("libx264", "yuv420p", {}), "raw.hevc": ("libx265", "yuv420p", {})}
ALL = FRAMED | RAW
_OPTIONS = {"libx265": {"x265-params": "log-level=none"}, "libvpx-vp9": {"cpu-used": "8"}}


def write(path, codec, pixels, muxer, frames=None):
    frames = videos.pictures(LENGTH, 64, 80) if frames is None else frames
    with av.open(str(path), "w", container_options=muxer) as output:
        options = {"g": "10", "b": "1M", **_OPTIONS.get(codec, {})}
        stream = output.add_stream(codec, 25, options, width=frames.shape[2], height=frames.shape[1])
        stream.pix_fmt = pixels
        for number, rgb in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(rgb, "rgb24").reformat(format=pixels)
            frame.pts = number
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return path


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    return {name: write(folder / name, *how).read_bytes() for name, how in ALL.items()}


def read(path, content=None):
    """The number of frames, and the warnings."""
    if content is not None:
        path.write_bytes(content)
    clip = open_video(Opening(path))
    return sum(1 for _ in clip.frames()), list(clip.warnings)


def zeroed(content, start, count):
    return (content[:start] + bytes(count) + content[start + count :])[: len(content)]


@pytest.mark.parametrize("name", FRAMED)
def test_a_sound_video_has_no_warning(tmp_path, sound, name):
    assert read(tmp_path / name, sound[name]) == (LENGTH, [])


@pytest.mark.parametrize("name", FRAMED)
def test_a_black_ending_has_no_warning(tmp_path, name):
    frames = videos.pictures(6, 240, 320)
    frames[2:] = 0
    assert read(write(tmp_path / name, *FRAMED[name], frames)) == (6, [])


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [("a.y4m", "rawvideo", "gray"), ("a.avi", "rawvideo", "bgr24"), ("a.mkv", "ffv1", "gray")],
)
def test_frames_of_zeros_are_black(tmp_path, name, codec, pixels):
    assert read(write(tmp_path / name, codec, pixels, {}, np.zeros((4, 64, 80, 3), np.uint8))) == (4, [])


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("share", [0.3, 0.5, 0.8])
def test_an_unwritten_tail_is_refused(tmp_path, sound, name, share):
    content = sound[name]
    with pytest.raises(FileError, match="zeros in place of its data"):
        read(tmp_path / name, zeroed(content, int(share * len(content)), len(content)))


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("share", [0.3, 0.45, 0.6])
def test_a_hole_is_refused(tmp_path, sound, name, share):
    content = sound[name]
    with pytest.raises(FileError, match=r"zeros in place of its data|damaged"):
        read(tmp_path / name, zeroed(content, int(share * len(content)), len(content) // 8))


@pytest.mark.parametrize(
    "name", ["h264.mp4", "hevc.mp4", "prores.mov", "mjpeg.mov", "ffv1.mkv", "huffyuv.avi", "mpeg2.mxf"]
)
def test_a_hole_within_one_frame_is_refused(tmp_path, sound, name):
    (tmp_path / name).write_bytes(sound[name])
    with av.open(str(tmp_path / name)) as container:
        largest = max(list(container.demux(video=0))[1:], key=lambda packet: packet.size)
    with pytest.raises(FileError, match="zeros in place of its data"):
        read(tmp_path / name, zeroed(sound[name], largest.pos + largest.size - 600, 512))


@pytest.mark.parametrize("name", STATING_LENGTH)
@pytest.mark.parametrize("share", [0.31, 0.77])
def test_a_cut_is_refused(tmp_path, sound, name, share):
    with pytest.raises(FileError, match="truncated"):
        read(tmp_path / name, sound[name][: int(share * len(sound[name]))])


@pytest.mark.parametrize(("name", "mark", "before"), [("fragments.mp4", b"moof", 4), ("vp8.ogv", b"OggS", 0)])
def test_a_cut_between_units_gives_a_warning(tmp_path, sound, name, mark, before):
    frames, (warning,) = read(tmp_path / name, sound[name][: sound[name].rindex(mark) - before])
    assert frames < LENGTH
    assert "frames may be missing" in warning


@pytest.mark.parametrize("name", RAW)
def test_a_raw_stream_gives_a_warning(tmp_path, sound, name):
    frames, (warning,) = read(tmp_path / name, sound[name])
    assert frames == LENGTH
    assert "no length that can be checked" in warning


def test_a_live_recording_gives_a_warning(tmp_path):
    frames, (warning,) = read(write(tmp_path / "a.mkv", "libx264", "yuv420p", {"live": "1"}))
    assert frames == LENGTH
    assert "states no length" in warning


@pytest.mark.parametrize(("spare", "words"), [(0, "within a frame"), (70, "within a packet")])
def test_a_broadcast_that_stops_in_a_frame_gives_a_warning(tmp_path, spare, words):
    path = write(tmp_path / "a.ts", "libx265", "yuv420p", {})
    os.truncate(path, path.stat().st_size - 2 * 188 - spare)
    assert words in open_clip(path).warnings[0]


def test_an_avi_is_held_to_its_count_of_frames(tmp_path, sound):
    content = bytearray(sound["h264.avi"])
    struct.pack_into("<I", content, content.index(b"strh") + 40, 2 * LENGTH)
    with pytest.raises(FileError, match="30 of 60 frames"):
        read(tmp_path / "a.avi", content)


def test_an_flv_that_states_no_size_is_held_to_its_duration(tmp_path, sound):
    content = bytearray(sound["h264.flv"].replace(b"filesize", b"whatever"))
    assert read(tmp_path / "a.flv", content) == (LENGTH, [])
    struct.pack_into(">d", content, content.index(b"duration") + 9, 9)
    with pytest.raises(FileError, match=r"of 9\.0 seconds"):
        read(tmp_path / "a.flv", content)


def test_zeros_after_the_first_fragment_are_refused(tmp_path):
    content = write(tmp_path / "a.mp4", "libx264", "yuv420p", {"movflags": "frag_keyframe"}).read_bytes()
    with pytest.raises(FileError, match="zeros in place of its data"):
        read(tmp_path / "a.mp4", zeroed(content, content.index(b"moof") - 4, len(content)))


@pytest.mark.parametrize("name", ["h264.mp4", "fragments.mp4", "h264.mkv", "h264.avi"])
def test_padding_after_a_whole_file_does_no_harm(tmp_path, sound, name):
    assert read(tmp_path / name, sound[name] + bytes(4096)) == (LENGTH, [])


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.flv", "a.ts"])
def test_a_variable_rate_and_longer_sound_give_no_warning(tmp_path, name):
    with av.open(str(tmp_path / name), "w") as output:
        video = output.add_stream("libx264", 25, width=64, height=48, time_base=Fraction(1, 1000))
        audio = output.add_stream("aac", 48000, layout="mono")
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 6 * 48000), np.float32), "fltp", "mono")
        silence.sample_rate, silence.pts = 48000, 0
        for rgb, start in zip(videos.pictures(4), [0, 40, 1500, 1540], strict=True):
            frame = av.VideoFrame.from_ndarray(rgb, "rgb24")
            frame.pts, frame.time_base = start, Fraction(1, 1000)
            output.mux(video.encode(frame))
        output.mux([*video.encode(None), *audio.encode(silence), *audio.encode(None)])
    assert read(tmp_path / name) == (4, [])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "list.m3u8",
            "#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXTINF:1,\na.ts\n#EXTINF:1,\nb.ts\n#EXT-X-ENDLIST\n",
        ),
        ("list.txt", "ffconcat version 1.0\nfile a.ts\nfile 'b.ts'\n"),
    ],
)
def test_a_playlist_is_held_to_the_files_that_it_names(tmp_path, sound, name, text):
    whole = sound["h264.ts"]
    for segment in ("a.ts", "b.ts"):
        (tmp_path / segment).write_bytes(whole)
    assert read(tmp_path / name, text.encode())[0] == 2 * LENGTH
    assert [file.name for file in open_clip(tmp_path / name).files] == [name, "a.ts", "b.ts"]
    (tmp_path / "b.ts").write_bytes(whole[: len(whole) // 2].ljust(len(whole), b"\0"))
    with pytest.raises(FileError, match="incomplete"):
        read(tmp_path / name, text.encode())
    (tmp_path / "b.ts").unlink()
    with pytest.raises(FileError, match=r"names b\.ts, which is missing"):
        read(tmp_path / name, text.encode())


@pytest.mark.parametrize("name", ["take%d.mkv", "concat:take1.mkv", "file:take1.mkv"])
def test_a_name_is_only_a_name(tmp_path, sound, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    videos.write(tmp_path / "take1.mkv", videos.pictures(3))
    assert read((tmp_path / name).relative_to(tmp_path), sound["h264.mkv"]) == (LENGTH, [])


def test_a_name_with_a_number_pattern_reads_no_other_file(tmp_path):
    for number in range(3):
        write(tmp_path / f"{number}.tga", "targa", "bgr24", {"update": "1"}, videos.pictures(1))
    assert read(tmp_path / "%d.tga", (tmp_path / "0.tga").read_bytes())[0] == 1
