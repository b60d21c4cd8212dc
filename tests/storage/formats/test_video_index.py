"""From each entry of its index, a video gives the frames of one decoding from its start."""

from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from functools import cache
from itertools import islice

import av
import cloudpickle
import numpy as np
import pytest

import videos
from clearstack.storage.formats.video.reader import open_video
from clearstack.storage.formats.video.structure import demuxing
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.errors import FileError, InexactEntryError

LENGTH, GROUP = 42, 10
X264 = "b-adapt=0:scenecut=0:bframes=2:keyint=10"
# An encoder, its options, and its pixel format if that is not 4:2:0.
CODINGS = {
    "h264": ("libx264", {"x264-params": X264}),
    "open h264": ("libx264", {"x264-params": X264 + ":keyint=11:open-gop=1"}),
    "interlaced h264": ("libx264", {"x264-params": X264 + ":tff=1"}),
    "unordered h264": ("libx264", {"x264-params": X264 + ":bframes=0"}),
    "refreshed h264": ("libx264", {"x264-params": X264 + ":intra-refresh=1"}),
    "open hevc": ("libx265", {"x265-params": "log-level=none:b-adapt=0:scenecut=0:bframes=3"}),
    "open mpeg2": ("mpeg2video", {"bf": "2", "flags": "+qscale"}),
    "mpeg4": ("mpeg4", {}),
    "open mpeg4": ("mpeg4", {"bf": "2"}),
    "vp8": ("libvpx", {}),
    "vp9": ("libvpx-vp9", {"cpu-used": "8"}),
    "av1": ("libsvtav1", {"preset": "11"}),
    "ffv1": ("ffv1", {}),
    "wmv": ("wmv2", {}),
    "prores": ("prores", {}, "yuv422p10le"),
    "mjpeg": ("mjpeg", {}, "yuvj420p"),
    "png": ("png", {}, "rgb24"),
    "raw": ("rawvideo", {}),
    "palette": ("rawvideo", {}, "pal8"),
}
UNEVEN = [t + t // 3 + 50 * (t > 20) for t in range(LENGTH)]


@cache
def pictures():
    return videos.pictures(LENGTH, 64, 96, sigma=3)


def write(path, coding, starts=range(LENGTH), muxer=None, **muxing):
    codec, options, pixels = (*CODINGS[coding], "yuv420p")[:3]
    with av.open(str(path), "w", muxer, container_options=muxing) as output:
        stream = output.add_stream(codec, 25, {"g": str(GROUP)} | options, width=96, height=64)
        stream.pix_fmt = pixels
        for rgb, start in zip(pictures(), starts, strict=True):
            frame = av.VideoFrame.from_ndarray(rgb, "rgb24")
            if pixels == "pal8":
                frame = av.VideoFrame.from_ndarray((rgb[..., 0], np.full((256, 4), start, np.uint8)), "pal8")
            frame.pts, frame.time_base = start, Fraction(1, 25)
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return path


def remuxed(source, target, change):
    """`change` takes the list of packets, and returns those to keep."""
    with av.open(str(source)) as before, av.open(str(target), "w") as after:
        stream = after.add_stream_from_template(before.streams[0])
        for packet in change([packet for packet in before.demux() if packet.size]):
            packet.stream = stream
            after.mux(packet)
    return target


def with_content(packet, content):
    other = av.Packet(content)
    for name in ("pts", "dts", "duration", "time_base", "is_keyframe"):
        setattr(other, name, getattr(packet, name))
    return other


def described(frames):
    return [(*frame[1:], [plane.tobytes() for plane in frame.planes]) for frame in frames]


def sent(thing):
    return cloudpickle.loads(cloudpickle.dumps(thing))


def index_of(path):
    return sent(sent(open_video(Opening(path)).index)())


def checked(path):
    """The index, once each of its entries has given the right frames without reading from the start."""
    truth, index = described(open_video(Opening(path)).frames()), index_of(path)
    assert index.length == (None if index.obstacle else len(truth))
    assert index.entries[0] == 0
    assert described(index.frames_from(0)) == truth
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(demuxing, "_from_start")
        for entry in index.entries[1:]:
            assert described(index.frames_from(entry)) == truth[entry:]
    return index


@pytest.mark.parametrize(
    ("coding", "ending"),
    [
        *[("h264", ending) for ending in ("mp4", "mov", "mkv", "ts", "m2ts", "flv", "nut")],
        *[(coding, ending) for coding in ("open h264", "open hevc") for ending in ("mp4", "mkv", "ts")],
        *[("open mpeg2", ending) for ending in ("ts", "vob", "m2v", "mxf", "mkv", "avi")],
        *[(coding, "avi") for coding in ("unordered h264", "mpeg4", "open mpeg4")],
        *[("vp8", "webm"), ("vp9", "webm"), ("vp9", "ivf"), ("av1", "mp4"), ("av1", "mkv")],
        *[("interlaced h264", "ts"), ("ffv1", "mkv"), ("wmv", "wmv")],
    ],
)
def test_a_video_is_entered_at_its_key_frames(tmp_path, coding, ending):
    index = checked(write(tmp_path / f"a.{ending}", coding))
    assert len(index.entries) >= 3
    assert index.overlap == (8 if coding.startswith("open") else 2)


@pytest.mark.parametrize(
    ("coding", "muxer"),
    [("prores", "mov"), ("mjpeg", "avi"), ("mjpeg", "mjpeg"), ("png", "image2pipe"), ("raw", "yuv4mpegpipe")],
)
def test_frames_that_are_coded_alone_are_all_entries(tmp_path, coding, muxer):
    index = checked(write(tmp_path / "a", coding, muxer=muxer))
    assert (index.entries, index.overlap) == (list(range(LENGTH)), 1)


@pytest.mark.parametrize(
    ("name", "coding", "starts"),
    [
        *[(name, "open h264", UNEVEN) for name in ("a.mp4", "a.mkv", "a.ts")],
        *[("a.avi", coding, UNEVEN) for coding in ("mpeg4", "open mpeg4")],  # as dropped frames
        ("a.mkv", "h264", range(90_000, 90_000 + LENGTH)),
        ("a.ts", "h264", range(2**33 // 3600 - 20, 2**33 // 3600 - 20 + LENGTH)),  # its clock wraps
    ],
)
def test_any_rising_times_are_kept(tmp_path, name, coding, starts):
    assert len(checked(write(tmp_path / name, coding, starts)).entries) >= 3


@pytest.mark.parametrize(
    ("name", "muxing"),
    [
        ("a.mkv", {"live": "1", "cluster_time_limit": "100"}),
        ("a.mp4", {"movflags": "frag_keyframe+empty_moov"}),
    ],
)
def test_a_live_recording_is_entered(tmp_path, name, muxing):
    assert len(checked(write(tmp_path / name, "h264", **muxing)).entries) == 5


def edited(path, edits):
    """Each edit is a first frame and a length. The table of frames ends the file, so it can grow."""
    content = bytearray(path.read_bytes())
    at = content.rindex(b"elst") + 8
    delay = int.from_bytes(content[at + 8 : at + 12])
    fields = [
        len(edits),
        *(n for first, length in edits for n in (40 * length, delay + 512 * first, 1 << 16)),
    ]
    content[at : at + 16] = b"".join(field.to_bytes(4) for field in fields)
    for box in (content.rindex(kind) - 4 for kind in (b"moov", b"trak", b"edts", b"elst")):
        content[box : box + 4] = (int.from_bytes(content[box : box + 4]) + 12 * (len(edits) - 1)).to_bytes(4)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    ("coding", "edits"),
    [
        *[(coding, [edit]) for coding in ("h264", "open h264", "open hevc") for edit in ((4, 30), (13, 29))],
        ("h264", [(22, 15), (2, 25), (2, 25)]),
    ],
)
def test_an_edit_list_is_followed(tmp_path, coding, edits):
    index = checked(edited(write(tmp_path / "a.mp4", coding), edits))
    assert index.length == sum(length for _, length in edits)
    assert len(index.entries) >= 3


@pytest.mark.parametrize(
    ("coding", "obstacle"),
    [
        ("open hevc", "its edit list joins open groups of pictures"),
        ("h264", "some of its frames share a timestamp"),  # the second edit starts too soon
    ],
)
def test_edits_that_ffmpeg_joins_badly_are_foreseen(tmp_path, coding, obstacle):
    assert checked(edited(write(tmp_path / "a.mp4", coding), [(3, 12), (24, 15)])).obstacle == obstacle


@pytest.mark.parametrize("coding", ["h264", "open h264", "open hevc", "open mpeg2"])
def test_a_broadcast_may_start_within_a_group(tmp_path, coding):
    path = remuxed(write(tmp_path / "whole.ts", coding), tmp_path / "a.ts", lambda packets: packets[3:])
    assert 30 <= checked(path).length <= 32


@pytest.mark.parametrize("coding", ["open h264", "open hevc", "open mpeg2"])
def test_frames_that_lead_the_first_key_frame_are_not_counted(tmp_path, coding):
    def from_second_key(packets):
        return packets[[n for n, packet in enumerate(packets) if packet.is_keyframe][1] :]

    whole = write(tmp_path / "whole.mkv", coding)
    cut = remuxed(whole, tmp_path / "a.mkv", from_second_key)
    assert checked(cut).length == LENGTH - index_of(whole).entries[1]


def test_a_single_key_frame_is_no_obstacle(tmp_path):
    index = checked(videos.write(tmp_path / "a.mp4", pictures()[:5]))
    assert (index.length, index.entries, index.obstacle) == (5, [0], "")


def test_a_hidden_frame_is_not_counted(tmp_path):
    def hide(packets):
        content = bytes(packets[4])
        return [
            *packets[:4],
            with_content(packets[4], bytes([content[0] & ~0x10]) + content[1:]),
            *packets[5:],
        ]

    index = checked(remuxed(write(tmp_path / "all.webm", "vp8"), tmp_path / "a.webm", hide))
    assert index.length == LENGTH - 1


@pytest.mark.parametrize(("change", "entries"), [(False, [0, 10, 20, 30, 40]), (True, [0, 10, 20])])
def test_a_key_frame_needs_its_parameters_unless_they_are_the_first(tmp_path, monkeypatch, change, entries):
    monkeypatch.setitem(CODINGS, "other", ("libx264", {"x264-params": X264 + f":cabac={int(not change)}"}))
    with av.open(str(write(tmp_path / "other.ts", "other"))) as container:
        others = [bytes(packet) for packet in container.demux()]

    def stated_once(packets):
        for number, packet in enumerate(packets):
            units = (others[number] if number >= 20 else bytes(packet)).split(b"\0\0\1")
            kept = [u for u in units if number in (0, 20) or not any(u) or u[0] & 0x1F not in (7, 8)]
            yield with_content(packet, b"\0\0\1".join(kept))

    with (
        av.open(str(write(tmp_path / "first.ts", "h264"))) as before,
        av.open(tmp_path / "a.ts", "w") as after,
    ):
        stream = after.add_mux_stream("h264", 25, width=96, height=64)  # with no parameters to repeat
        for packet in stated_once(packet for packet in before.demux() if packet.size):
            packet.stream = stream
            after.mux(packet)
    assert checked(tmp_path / "a.ts").entries == entries


@pytest.mark.parametrize(
    ("name", "coding", "obstacle"),
    [
        ("a.mp4", "refreshed h264", "its key frames depend on earlier frames"),
        ("a.ts", "refreshed h264", "its key frames depend on earlier frames"),
        ("a.h264", "h264", "some of its frames have no timestamp"),
        ("a.avi", "h264", "its timestamps do not tell the order of its frames"),
        ("a.avi", "palette", "its palette passes from frame to frame"),
        ("a.m3u8", "h264", "it is a playlist"),
        ("a.ogv", "vp8", "it has no table of its key frames"),
    ],
)
def test_what_cannot_be_entered_is_foreseen(tmp_path, name, coding, obstacle):
    index = checked(write(tmp_path / name, coding))
    assert (index.entries, index.obstacle) == ([0], obstacle)


@pytest.mark.parametrize("restart", [0, 30])
def test_joined_recordings_are_not_entered(tmp_path, restart):
    starts = range(10, 10 + LENGTH), range(restart, restart + LENGTH)
    pieces = [write(tmp_path / "piece.ts", "h264", times).read_bytes() for times in starts]
    (path := tmp_path / "a.ts").write_bytes(b"".join(pieces))
    assert checked(path).obstacle == "its timestamps go back"


def test_a_repeated_timestamp_is_an_obstacle(tmp_path):
    def repeat(packets):
        packets[5].pts = packets[5].dts = packets[4].pts
        return packets

    path = remuxed(write(tmp_path / "even.mkv", "vp9"), tmp_path / "a.mkv", repeat)
    assert checked(path).obstacle == "some of its frames share a timestamp"


def test_a_frame_that_is_not_coded_is_an_obstacle(tmp_path):
    def skip(packets):
        return [*packets[:4], with_content(packets[4], b"\0\0\1\xb6\x52\x4f"), *packets[5:]]

    path = remuxed(write(tmp_path / "all.avi", "mpeg4"), tmp_path / "a.avi", skip)
    assert checked(path).obstacle == "some of its frames are packed together or left out"


@pytest.mark.parametrize(
    "change", [lambda packets: packets[:35], lambda packets: packets[:33] + packets[34:]]
)
def test_frames_are_held_to_the_index(tmp_path, change):
    whole = write(tmp_path / "whole.ts", "open mpeg2")
    index = index_of(path := remuxed(whole, tmp_path / "a.ts", list))
    remuxed(whole, path, change)
    for entry in index.entries[:2]:
        with pytest.raises(InexactEntryError):
            list(index.frames_from(entry))


def test_damage_names_its_frame_unless_an_entry_is_near(tmp_path):
    def spoil(packets):
        return [*packets[:35], with_content(packets[35], b"\xff" * 64), *packets[36:]]

    index = index_of(remuxed(write(tmp_path / "sound.mov", "prores"), tmp_path / "a.mov", spoil))
    for entry in (0, 10):
        with pytest.raises(FileError, match="damaged at frame 35"):
            list(index.frames_from(entry))
    with pytest.raises(InexactEntryError):
        list(index.frames_from(30))


def test_indexing_finds_a_hole(tmp_path):
    content = bytearray((path := write(tmp_path / "a.mkv", "ffv1")).read_bytes())
    content[len(content) // 2 : len(content) // 2 + 600] = bytes(600)
    path.write_bytes(content)
    with pytest.raises(FileError, match="zeros in place of its data"):
        index_of(path)


def test_a_jump_that_misses_is_made_up_for(tmp_path):
    """FFmpeg's times overlap where two edits meet, so that it finds the second for the end of the first."""
    path = edited(write(tmp_path / "a.mp4", "h264"), [(0, 12), (24, 15)])
    truth, index = described(open_video(Opening(path)).frames()), index_of(path)
    assert (index.length, index.entries) == (27, [0, 10, 18])
    for entry in index.entries:
        assert described(index.frames_from(entry)) == truth[entry:]


def test_another_thread_can_go_on_with_a_run(tmp_path):
    index = index_of(write(tmp_path / "a.mkv", "h264"))
    frames = index.frames_from(10)
    with ThreadPoolExecutor(1) as pool:
        both = described(islice(frames, 7)) + pool.submit(described, frames).result()
    assert both == described(index.frames_from(0))[10:]
