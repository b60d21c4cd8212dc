"""A damaged video that is concealed has the frames and times that it had before, but for those listed."""

from fractions import Fraction
from functools import cache
from typing import NamedTuple

import av
import cloudpickle
import numpy as np
import pytest
from damage import GROUP, LENGTH, beside, filmed, garbage, overwritten, packets

from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.video.decoding import bad_data
from clearstack.storage.formats.video.output import companions
from clearstack.storage.model.errors import FileError
from commands import convert

OFFER = "--on-damage conceal"
STATING_LENGTH = [
    *("h264.mp4", "h264.mkv", "h264.avi", "hevc.mp4", "hevc.mkv", "mpeg2.mxf", "mpeg2.avi", "vp9.webm"),
    *("ffv1.mkv", "mjpeg.avi", "prores.mov"),
]
BROADCASTS = ["h264.ts", "hevc.ts", "mpeg2.ts", "mpeg2.m2ts"]
ALL = [*STATING_LENGTH, *BROADCASTS, "mpeg2.mpg"]


class Seen(NamedTuple):
    start: int
    samples: bytes
    concealed: bool


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    return cache(lambda name: filmed(folder / name))


def seen(frames):
    return [Seen(one.start, b"".join(map(np.ndarray.tobytes, one.planes)), one.concealed) for one in frames]


def read(path, conceal=False):
    """As a run reads it."""
    clip = open_clip(path, conceal=conceal)
    return seen(clip.index().frames_from(0))


def concealed(path):
    """The frames, once each way to them has given the same."""
    clip = open_clip(path, conceal=True)
    frames, index = seen(clip.frames()), cloudpickle.loads(cloudpickle.dumps(clip.index()))
    assert index.length in (None, len(frames))
    for entry in index.entries[:: len(index.entries) // 4 + 1]:
        assert seen(index.frames_from(entry)) == frames[entry:]
    return frames


def listed(frames):
    return [number for number, frame in enumerate(frames) if frame.concealed]


def assert_passed(damaged, whole):
    """Frames may differ only from the B-frames before one that is listed, up to the next key frame."""
    with pytest.raises(FileError, match=OFFER):
        read(damaged)
    frames, truth = concealed(damaged), read(whole)
    assert [frame.start for frame in frames] == [frame.start for frame in truth]
    numbers = listed(frames)
    first, stop = max(numbers[0] - 4, 0), numbers[-1] + GROUP + 4
    assert frames[:first] + frames[stop:] == truth[:first] + truth[stop:]
    return numbers


@pytest.mark.parametrize("name", ALL)
def test_a_sound_video_is_read_as_without_it(sound, name):
    plain, concealing = open_clip(sound(name)), open_clip(sound(name), conceal=True)
    assert concealed(sound(name)) == seen(plain.frames())
    assert seen(concealing.frames_from(25)) == seen(plain.frames())[25:]
    assert concealing.index()._replace(frames_from=None) == plain.index()._replace(frames_from=None)
    assert concealing.warnings == plain.warnings


@pytest.mark.parametrize("filling", [bytes, garbage])
@pytest.mark.parametrize("name", ALL)
def test_a_hole_over_many_frames_is_filled(sound, name, filling):
    size = sound(name).stat().st_size
    numbers = assert_passed(overwritten(sound(name), size // 3, filling(size // 5)), sound(name))
    assert 4 < len(numbers) < LENGTH * 2 / 3


@pytest.mark.parametrize(
    ("which", "filling"),
    [("first", bytes), ("first", garbage), ("key", garbage), ("other", bytes), ("last", garbage)],
)
@pytest.mark.parametrize("name", [name for name in STATING_LENGTH if name != "mpeg2.avi"])
def test_one_bad_packet_is_passed(sound, name, which, filling):
    every = packets(sound(name))
    keys = [packet for packet in every if packet.is_keyframe]
    packet = {"first": every[0], "key": keys[len(keys) // 2], "other": every[14], "last": every[-1]}[which]
    assert_passed(overwritten(sound(name), packet.pos, filling(min(packet.size, 512))), sound(name))


@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize("name", ["h264.mp4", "h264.mkv", "vp9.webm", "mjpeg.avi", "prores.mov"])
def test_an_end_that_is_cut_off_or_unwritten_is_held_to_the_stated_length(sound, name, zeros):
    whole = sound(name).read_bytes()
    damaged = beside(sound(name), whole[: len(whole) * 2 // 3].ljust(len(whole) * zeros, b"\0"))
    assert assert_passed(damaged, sound(name))[-1] == LENGTH - 1
    assert zeros or "is truncated" in open_clip(damaged, conceal=True).warnings[0]


@pytest.mark.parametrize("count", [1, 5, 40])
@pytest.mark.parametrize("name", BROADCASTS[:3])
def test_lost_packets_of_a_broadcast_are_made_up_for(sound, name, count):
    whole, start = sound(name).read_bytes(), packets(sound(name))[11].pos + 188
    assert_passed(beside(sound(name), whole[:start] + whole[start + 188 * count :]), sound(name))


def test_a_loss_is_found_whatever_it_leaves_of_the_counter(sound):
    whole, start = sound("mpeg2.ts").read_bytes(), packets(sound("mpeg2.ts"))[11].pos + 188
    for count in range(100, 120):
        clip = open_clip(
            beside(sound("mpeg2.ts"), whole[:start] + whole[start + 188 * count :]), conceal=True
        )
        assert clip.index().length == LENGTH


@pytest.mark.parametrize("name", ["h264.ts", "mpeg2.ts", "mpeg2.mpg"])
def test_a_first_key_frame_that_lost_its_headers_is_listed(tmp_path, name):
    whole = filmed(tmp_path / name, sound="mp2", size=(144, 176))
    assert assert_passed(overwritten(whole, packets(whole)[0].pos + 40, bytes(1500)), whole)[0] == 0


def test_a_frame_that_a_broadcast_lost_whole_is_put_back(sound):
    whole, (lost, following) = sound("mpeg2.ts").read_bytes(), packets(sound("mpeg2.ts"))[14:16]
    damaged = beside(sound("mpeg2.ts"), whole[: lost.pos] + whole[following.pos :])
    assert assert_passed(damaged, sound("mpeg2.ts")) == [13]


def test_a_packet_that_a_receiver_marked_as_wrong_is_listed(sound):
    start = packets(sound("hevc.ts"))[0].pos + 188 + 1
    marked = bytes([sound("hevc.ts").read_bytes()[start] | 0x80])
    assert assert_passed(overwritten(sound("hevc.ts"), start, marked), sound("hevc.ts")) == [0]


@pytest.mark.parametrize("restart", [0, LENGTH, LENGTH + 30, 9000])
def test_joined_recordings_are_not_damaged(tmp_path, sound, restart):
    first = filmed(tmp_path / "h264.ts", range(10, 10 + LENGTH)).read_bytes()
    second = filmed(tmp_path / "h264.ts", range(10 + restart, 10 + restart + LENGTH)).read_bytes()
    frames = concealed(joined := beside(tmp_path / "h264.ts", first + second))
    assert (len(frames), listed(frames), frames) == (2 * LENGTH, [], read(joined))


def test_a_lost_frame_is_the_one_before_or_at_the_start_the_one_after(sound):
    path, truth = sound("prores.mov"), [frame.samples for frame in read(sound("prores.mov"))]
    every = packets(path)
    for first, last in ((0, 2), (17, 30)):
        path = overwritten(path, every[first].pos, garbage(every[last + 1].pos - every[first].pos))
    frames = concealed(path)
    assert listed(frames) == [0, 1, 2, *range(17, 31)]
    assert [frame.samples for frame in frames] == [
        *truth[3:4] * 3,
        *truth[3:17],
        *truth[16:17] * 14,
        *truth[31:],
    ]


def test_the_decoder_conceals_what_it_can_as_in_one_run_from_the_start(sound):
    key = packets(sound("h264.mp4"))[2 * GROUP]
    damaged = overwritten(sound("h264.mp4"), key.pos + key.size // 2, garbage(200))
    with av.open(str(damaged)) as container:
        container.streams.video[0].thread_count = 1
        expected = [frame.to_ndarray().ravel() for frame in container.decode(video=0)]
    frames = concealed(damaged)
    assert listed(frames) == [2 * GROUP]
    assert (
        np.abs(np.int16([np.frombuffer(one.samples, np.uint8) for one in frames]) - expected)
        .mean(axis=1)
        .max()
        < 1
    )


@pytest.mark.parametrize(("name", "content"), [("ffv1.mkv", b"\x55"), ("mjpeg.mov", b"\xff\0" * 40)])
def test_damage_that_a_decoder_keeps_quiet_about_is_listed(sound, name, content):
    packet = packets(sound(name))[7]
    damaged = overwritten(sound(name), packet.pos + packet.size // 2, content)
    assert assert_passed(damaged, sound(name)) == [7]


def raw_dv(path, length, height=576, rate=25, pixels="yuv420p"):
    with av.open(str(path), "w") as output:
        video = output.add_stream("dvvideo", rate, width=720, height=height, pix_fmt=pixels)
        audio = output.add_stream("pcm_s16le", 48000, layout="stereo")
        for number in range(length):
            tone = av.AudioFrame.from_ndarray(np.full((1, 2 * round(48000 / rate)), 99, np.int16), "s16")
            tone.sample_rate, tone.pts = 48000, number * tone.samples
            frame = av.VideoFrame.from_ndarray(np.full((height, 720), 60 + 9 * number, np.uint8), "gray")
            frame.pts = number
            output.mux([*audio.encode(tone), *video.encode(frame)])
    return path


@pytest.mark.parametrize("filling", [bytes, garbage])
@pytest.mark.parametrize("system", [(), (480, Fraction(30000, 1001), "yuv411p")])
def test_raw_dv_keeps_its_step_past_a_lost_header(tmp_path, filling, system):
    whole = raw_dv(tmp_path / "dv.dv", 8, *system)
    step = whole.stat().st_size // 8
    frames, truth = concealed(overwritten(whole, 4 * step, filling(step + 1000))), read(whole)
    assert listed(frames) == [4, 5]
    assert [frame.start for frame in frames] == [frame.start for frame in truth]
    assert frames[6:] == truth[6:]


def test_frames_of_dv_that_start_within_others_are_listed(tmp_path):
    whole = raw_dv(tmp_path / "dv.dv", 6)
    content, step = whole.read_bytes(), whole.stat().st_size // 6
    assert listed(concealed(beside(whole, content[: 3 * step] + content[3 * step + 48000 :])))[:2] == [3, 4]


def test_an_error_of_the_demuxer_is_not_blamed_on_the_output(tmp_path, monkeypatch):
    def failing(source, *streams, damaged):
        yield next(source.demux(*streams))
        raise bad_data()

    monkeypatch.setattr(companions, "demuxed", failing)
    with pytest.raises(FileError, match=f"dv.dv is damaged.*{OFFER}"):
        convert(raw_dv(tmp_path / "dv.dv", 3), tmp_path / "a.mkv")


def test_stray_blocks_of_dv_are_listed(tmp_path):
    whole = filmed(tmp_path / "dv.avi", range(3), size=(576, 720))
    assert assert_passed(overwritten(whole, packets(whole)[1].pos + 9000, garbage(900)), whole) == [1]


@pytest.mark.parametrize("name", ["h264.mp4", "h264.mkv", "h264.ts", "mjpeg.avi"])
def test_a_pause_is_no_damage_even_in_a_damaged_file(tmp_path, name):
    whole = filmed(tmp_path / name, [t + 30 * (t > 4) + 2 * (t > 34) for t in range(LENGTH)])
    assert_passed(overwritten(whole, packets(whole)[22].pos, bytes(600)), whole)


def test_lost_frames_get_the_times_of_a_clock_that_rounds(tmp_path):
    whole = filmed(tmp_path / "h264.mkv", rate=Fraction(30000, 1001))
    assert_passed(overwritten(whole, packets(whole)[12].pos, bytes(600)), whole)


def test_a_file_with_no_index_is_refused_with_advice_that_fits(tmp_path, sound):
    content = sound("h264.mp4").read_bytes().replace(b"moov", b"junk")
    for conceal in (False, True):
        with pytest.raises(FileError, match=r"lacks the index of its frames .* rebuild") as refusal:
            open_clip(beside(sound("h264.mp4"), content), conceal=conceal)
        assert OFFER not in str(refusal.value)


@pytest.mark.parametrize("conceal", [False, True])
def test_concealing_is_not_offered_where_no_frame_is_left(sound, conceal):
    path = sound("h264.mp4")
    with pytest.raises(FileError, match="zeros in place") as refusal:
        read(overwritten(path, packets(path)[0].pos, bytes(1 << 20)), conceal)
    assert OFFER not in str(refusal.value)
